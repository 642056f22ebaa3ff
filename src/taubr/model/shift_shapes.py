"""The part of one template's shift that stands out from the shift's own noise.

A 1% scale moves a few events across each bin edge. On a flat spectrum the true shift is flat too, but the counted one
jumps from bin to bin. The data do not have those jumps, so a fit that believed them would conclude that the scale is
right. So the shift d of a template T is rebuilt from shapes, by least squares with its own covariance:

    1. its overall size, which is always kept;
    2. then, the best first, any of these that lowers chi2 by more than noise would: T times a Legendre polynomial
       along one binned selection, or a single selection or bin.

Here another sample has 10% more in each of five selections, give or take 1.4%, and a further 20% in the third:

>>> template = np.array([10_000.0, 10_000, 10_000, 10_000, 10_000, 100_000])  # the last row is the preselection
>>> shift = np.array([1150.0, 850, 3000, 1100, 900, 0])
>>> noise = Noise(np.diag(2 * template + shift), -np.diag(template), np.diag(template))
>>> part = significant_part(shift, template, noise, event=1.0, layout=Layout(names=tuple("abcde"), binned={}))
>>> part.shift.round(-2).tolist(), part.shapes
([1000.0, 1000.0, 3000.0, 1000.0, 1000.0, 0.0], ('overall size', 'c'))
"""

from collections.abc import Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from taubr.model.shift_noise import Noise
from taubr.stats.covariance import Floats, propagate_covariance

WHOLE = "whole"
OVERALL_SIZE = "overall size"

# These are judgements. With them, the pulls of benchmarks/finite_mc.py have a width of 1.
_NEGLIGIBLE_NOISE = 0.05  # the information on a nuisance that noise may fake. It would shrink the error by 2.5%
LEAST_SIGMAS = 3.5  # by which a shape must stand out
_FALSE_SHAPE_CHANCE = 0.01  # that noise alone passes for any of the shapes, where there are many
_HIGHEST_DEGREE = 12  # of the polynomials, which can then follow a peak a tenth as wide as the binned range
_EXTRA_VARIANCE = 0.05  # relative. A counted covariance is itself noisy, and its smallest eigenvalues are too small
_EXTRA_EVENTS = 0.25  # the variance of a row in which no event happens to change

_ROUNDING = 1e-9  # an eigenvalue of a correlation matrix, or the squared length of a unit vector's remainder


class Layout(NamedTuple):
    """What the rows are. A last row, which is not listed here, is the preselection.

    Attributes:
        names: The name of each selection or bin.
        binned: For each binned selection, the rows of its bins, in rising order.
    """

    names: tuple[str, ...]
    binned: Mapping[str, list[int]]


class SignificantPart(NamedTuple):
    """What is kept of a shift.

    Attributes:
        shift: The kept shift, of shape (rows,).
        shapes: The names of the shapes that make it, in the order in which they were kept.
    """

    shift: Floats
    shapes: tuple[str, ...]


def significant_part(shift: Floats, template: Floats, noise: Noise, event: float, layout: Layout) -> SignificantPart:
    """Return the part of a shift that stands out from its noise.

    The preselection's row, and the sum over the selections, always change as they were counted.

    Args:
        shift: d, of shape (rows,).
        template: T, of the same shape.
        noise: Their covariances from the size of the samples.
        event: What one event adds to the template, or 0 if that is given as numbers.
        layout: What the rows are.
    """
    if _is_noise_negligible(shift, template, noise, event):
        return SignificantPart(shift, (WHOLE,))

    # A shift of r T scales the sample with all its fluctuations, and adds no noise. So only the rest is fitted.
    overall_factor = shift[:-1].sum() / divisible_total(template[:-1])
    rest = shift - overall_factor * template
    rest_with_template = noise.with_nominal - overall_factor * noise.of_nominal
    rest_covariance = noise.of_change - overall_factor * (rest_with_template + noise.with_nominal.T)

    # A template that is high by chance makes the shift low. The shapes must not share that noise, so they are built on
    # the mean T + beta * rest that is uncorrelated with the rest. For two samples of equal size, beta is 1 / 2.
    rest_variance = np.trace(rest_covariance[:-1, :-1])
    beta = -np.trace(rest_with_template[:-1, :-1]) / rest_variance if rest_variance > 0 else 0.0
    base = (template + np.clip(beta, 0, 1) * rest)[:-1]

    # The rest has no overall size left, so that is taken out of the shapes and of the noise too.
    without_size = np.eye(len(base)) - base[:, None] / divisible_total(base)
    covariance = _cautious_covariance(rest_covariance, noise, event)
    whitening, _ = _whiten(propagate_covariance(without_size, covariance[:-1, :-1]), event)
    names, shapes = _shapes(base, event, layout)
    shapes = without_size @ shapes

    whitened_shapes = whitening @ shapes
    whitened_rest = whitening @ rest[:-1]
    chosen = _choose_shapes(whitened_shapes, whitened_rest)
    coefficients, *_ = np.linalg.lstsq(whitened_shapes[:, chosen], whitened_rest, rcond=None)

    _, exact_relations = _whiten(covariance, event)
    dropped = _without_exact_changes(rest[:-1] - shapes[:, chosen] @ coefficients, base, exact_relations, event)
    return SignificantPart(shift - np.append(dropped, 0), (OVERALL_SIZE, *(names[column] for column in chosen)))


def divisible_total(template: Floats) -> float:
    """Return the sum of a template, to divide by. It is infinite if signed weights cancel half of the sum or more."""
    total = float(template.sum())
    return total if total > np.abs(template).sum() / 2 else np.inf


def _is_noise_negligible(shift: Floats, template: Floats, noise: Noise, event: float) -> bool:
    """Return whether the shift's noise could give a fit an information of under 0.05 on the nuisance.

    A row's residual has at least the template's own variance. So with r = d / T in each row, or 0 where T is 0, and
    with a for one event, that information is at most the sum over the selections of var(d - r T) / (var(T) + a^2).
    """
    if event == 0:  # the template is given as numbers
        return True
    factors = np.divide(shift, template, out=np.zeros_like(shift), where=template != 0)
    template_variances = np.diagonal(noise.of_nominal)
    variances = np.diagonal(noise.of_change) - 2 * factors * np.diagonal(noise.with_nominal)
    variances += factors**2 * template_variances
    information = variances / (template_variances + event**2)
    return bool(information[:-1].sum() < _NEGLIGIBLE_NOISE)


def _cautious_covariance(covariance: Floats, noise: Noise, event: float) -> Floats:
    """Return a shift's counted covariance C, raised so that no row seems exact because no event changed there.

        C + (0.05 f + min(f, 0.25 / n)) cov(T, T)        f = tr(C) / tr(cov(T, T))

    n is the template's mean number of events in the rows that have any. Unlike a diagonal, cov(T, T) respects overlaps.
    """
    template_variances = np.diagonal(noise.of_nominal)[:-1]
    is_occupied = template_variances > _ROUNDING * event**2
    if not is_occupied.any():
        return covariance
    changing_share = np.diagonal(covariance)[:-1].sum() / template_variances.sum()
    events_in_a_row = template_variances[is_occupied].mean() / event**2
    extra = _EXTRA_VARIANCE * changing_share + min(changing_share, _EXTRA_EVENTS / events_in_a_row)
    return np.asarray(covariance + extra * noise.of_nominal)


def _whiten(covariance: Floats, event: float) -> tuple[Floats, Floats]:
    """Return the combinations of the rows that have unit and independent noise, and those that have none.

    Each has the shape (combinations, rows). A union of selections less its parts is one that has none.
    """
    units = np.sqrt(np.diagonal(covariance).clip(0))
    units = np.maximum(units, 1e-3 * event)  # so that a variance that is mere rounding stays small
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / units / units[:, None])
    combinations = eigenvectors.T / units
    has_noise = eigenvalues > _ROUNDING
    return combinations[has_noise] / np.sqrt(eigenvalues[has_noise])[:, None], combinations[~has_noise]


def _shapes(base: Floats, event: float, layout: Layout) -> tuple[list[str], Floats]:
    """Return the names of the shapes that a shift may have, and the shapes, of shape (selections, shapes)."""
    names = []
    shapes = []
    for selection, rows in layout.binned.items():
        highest_degree = min(_HIGHEST_DEGREE, len(rows) // 2)
        polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(rows)), highest_degree)
        for degree, polynomial in enumerate(polynomials.T):
            shape = np.zeros_like(base)
            shape[rows] = base[rows] * polynomial
            names.append(f"{selection} (degree {degree})")
            shapes.append(shape)
    names += layout.names
    shapes += list(np.eye(len(base)) * event)
    return names, np.array(shapes).T


def _choose_shapes(shapes: Floats, shift: Floats) -> list[int]:
    """Return the positions of the shapes that stand out: the best one, then the best beside it, and so on.

    A shape stands out if it lowers chi2 by s^2. s is 3.5, or more if the chance that any of the shapes gets so far on
    noise alone would be over 1%.

    Args:
        shapes: Of shape (combinations, shapes), in combinations of the rows that have unit and independent noise.
        shift: The shift in the same combinations.
    """
    one_tail = _FALSE_SHAPE_CHANCE / (2 * shapes.shape[1])
    least_gain = max(LEAST_SIGMAS, -NormalDist().inv_cdf(one_tail)) ** 2

    # A shape that is only rounding, as the overall size is once that has been taken out, must not become a unit vector.
    lengths = np.linalg.norm(shapes, axis=0)
    is_real = lengths > _ROUNDING * lengths.max()

    # `remainders` holds what each shape has that the chosen ones lack. Its overlap with the shift gives its gain.
    remainders = shapes / np.where(is_real, lengths, np.inf)
    chosen: list[int] = []
    while True:
        squared_lengths = np.square(remainders).sum(axis=0)
        gains = (shift @ remainders) ** 2 / np.where(squared_lengths > _ROUNDING, squared_lengths, np.inf)
        if gains.max() <= least_gain:
            return chosen
        best = int(np.argmax(gains >= (1 - _ROUNDING) * gains.max()))  # the first, where rounding would decide
        chosen.append(best)
        direction = remainders[:, best] / np.sqrt(squared_lengths[best])
        remainders = remainders - np.outer(direction, direction @ remainders)


def _without_exact_changes(dropped: Floats, base: Floats, exact_relations: Floats, event: float) -> Floats:
    """Return the dropped part of the selections' shift, with none in their sum or in a relation that has no noise.

    Selections that take every preselected candidate must go on doing so under the kept shift, for example, or the fit
    would rule that shift out. The correction is the smallest in sum(correction^2 / |base|).

    Args:
        dropped: Of shape (selections,). Nothing is dropped from the preselection.
        base: The template, of the same shape.
        exact_relations: Of shape (relations, selections + 1).
        event: What one event adds to the template.
    """
    relations = np.vstack([np.ones(len(base) + 1), exact_relations])
    relations = relations / np.linalg.norm(relations, axis=1, keepdims=True)

    # In these units the smallest correction is the projection onto the relations.
    units = np.sqrt(np.abs(base) + _ROUNDING * event)
    relations = relations[:, :-1] * units
    dropped_in_units = dropped / units
    correction, *_ = np.linalg.lstsq(relations, relations @ dropped_in_units, rcond=_ROUNDING)
    return np.asarray((dropped_in_units - correction) * units)
