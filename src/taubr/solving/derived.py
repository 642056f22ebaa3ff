"""Functions of the ratios, with their errors."""

from collections.abc import Mapping

import numpy as np

from taubr.errors import located
from taubr.expressions.columns import Column
from taubr.expressions.evaluation import Evaluation
from taubr.expressions.program import Program, Scope
from taubr.result.measurement import Measurement
from taubr.stats.covariance import Floats, standard_deviations


def derive(
    texts: Mapping[str, str], modes: tuple[str, ...], ratios: Floats, covariance: Floats
) -> dict[str, Measurement]:
    """The covariance is over all modes, so a fixed mode's correlation with the measured ones is kept."""
    if not texts:
        return {}
    # One evaluation gives the value and the central differences: its rows are B, B + steps and B - steps.
    steps = 1e-5 * np.maximum(np.abs(ratios), standard_deviations(covariance)) + 1e-15
    points = ratios + np.vstack([np.zeros(len(modes)), np.diag(steps), -np.diag(steps)])
    program = Program()
    scope = Scope(program, texts)
    compiled = {name: scope.compile(text) for name, text in texts.items()}
    evaluation = Evaluation(program, lambda mode: Column(points[:, modes.index(mode)]), range(len(points)))
    found = {}
    for name, position in compiled.items():
        with located(f"derived.{name}"), np.errstate(all="ignore"):
            values = np.broadcast_to(evaluation[position].doubles(), len(points))
            above, below = values[1:].reshape(2, -1)
            gradient = (above - below) / (2 * steps)
            found[name] = Measurement(float(values[0]), float(np.sqrt(np.maximum(gradient @ covariance @ gradient, 0))))
    return found
