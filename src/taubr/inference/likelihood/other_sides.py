"""Where to look for a lower minimum, if a systematic's two sides go the same way.

Let up and down both take 30% off a background, and let the data lack events. Then -2 ln L falls to either side of
alpha = 0, but its gradient there is 0, and a descent stays where it is. If the two sides differ in size, a descent may
likewise end on the side whose minimum is the higher one.

The deviances are convex in the means. So with g the gradient by the means at the end of a descent, another value of one
alpha cannot lower -2 ln L by more than it lowers

    g @ means(alpha) + (alpha - centre)^2

however the other parameters follow. That takes no fit, and rules out nearly every alpha.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from taubr.inference.likelihood.function import Likelihood, Point
from taubr.model.components import component_sizes
from taubr.stats.covariance import Floats

# These are judgements.
_LEAST_EVEN_FALL = 0.2  # of -2 ln L, for one sigma of the even change. Under 0.25 the constraint outweighs it
_TRIED_ALPHAS = (1.0, -1.0, 0.3, -0.3)  # the inner two show a minimum that is near 0
_LEAST_FALL = 1e-3  # of -2 ln L: a minimum that may be lower by less is not sought


class OtherSide(NamedTuple):
    """A start for another descent: the parameters x, in which the alpha at `position` has been moved."""

    x: Floats
    position: int


def starts_on_other_sides(likelihood: Likelihood, point: Point, held: Collection[int]) -> Iterator[OtherSide]:
    """Yield, for each alpha that may have a lower minimum elsewhere, the point's x with that alpha moved there.

    Args:
        likelihood: The likelihood.
        point: The end of a descent.
        held: The positions of the parameters that are held.
    """
    first_alpha = len(likelihood.model.parameters)
    even_falls = _falls_with_even_changes(likelihood, point)
    for alpha in np.argsort(-even_falls, kind="stable"):
        position = first_alpha + int(alpha)
        if even_falls[alpha] < _LEAST_EVEN_FALL or position in held:
            continue
        starts = []
        for value in (*_TRIED_ALPHAS, -point.x[position]):
            start = point.x.copy()
            start[position] = value
            starts.append(start)
        falls = [_greatest_fall(likelihood, point, start) for start in starts]
        if max(falls) > _LEAST_FALL:
            yield OtherSide(starts[int(np.argmax(falls))], position)


def _falls_with_even_changes(likelihood: Likelihood, point: Point) -> Floats:
    """Return how far -2 ln L falls to first order with each alpha's even change, of shape (alphas,)."""
    model = likelihood.model
    templates = likelihood.templates
    sizes = np.empty_like(templates.nominal)
    for rows, period in zip(templates.periods, model.periods, strict=True):
        sizes[rows], _ = component_sizes(model, period, point.x[: len(model.parameters)])
    return -np.tensordot(templates.even, sizes * point.mean_gradient[:, None], axes=2)


def _greatest_fall(likelihood: Likelihood, point: Point, x: Floats) -> float:
    """Return the most that -2 ln L can fall on the way to x, by the formula at the top of this module."""
    means, _ = likelihood.means_at(x)
    fall_in_rows = point.mean_gradient @ (point.means - means)
    fall_in_constraints = ((point.x - likelihood.centres) ** 2 - (x - likelihood.centres) ** 2) @ likelihood.precisions
    return float(fall_in_rows + fall_in_constraints)
