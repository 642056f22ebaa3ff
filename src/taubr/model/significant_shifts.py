"""What part of a systematic's change a fit may constrain.

A fit that profiles a change takes its shape for exact. So only this part enters the likelihood, and the default fit's
weights. The rest is not lost: the errors are the fit's response to the whole, raw change.
"""

from collections.abc import Mapping

import numpy as np

from taubr.model.model import Model
from taubr.stats.covariance import Floats


def profiled_changes(
    model: Model,
    systematic: str,
    changes: Mapping[str, Floats],
    nominal: Floats,  # noqa: ARG001
    sizes: Floats,  # noqa: ARG001
) -> Mapping[str, Floats]:
    """Return the part of each variation's change that is profiled: all of it, or none under `profile: false`.

    Args:
        model: The model.
        systematic: The systematic's name in the config.
        changes: For each of its variations, the varied less the nominal templates, of shape (the model's rows,
            components).
        nominal: The nominal templates, of the same shape.
        sizes: Each component's size in each row, of the same shape.

    Returns:
        The same variations, with arrays of the same shape.
    """
    if not model.systematics[systematic].kind.section.profile:
        return {side: np.zeros_like(change) for side, change in changes.items()}
    return changes
