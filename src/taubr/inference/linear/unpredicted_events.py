"""Data where the model predicts no variance, as in a bin in which the MC has no event at all.

Only the data can give such a bin a variance. But its events are also in every selection that holds it, and in the
preselected count. If they varied in the bin alone, a fit under `sample` would take them for decays of no mode, and the
ratios' sum would fall short of 1 by a margin that looks significant.
"""

import numpy as np

from taubr.stats.covariance import Floats, null_projector, propagate_covariance

_ROUNDING = 1e-11  # of the largest variance of the data: what is left of an exact 0 in a difference of rows


def with_unpredicted_events(covariance: Floats, of_data: Floats) -> Floats:
    """Return the covariance, with that of the data's events in the combinations that it gives no variance.

    With C the data's own covariance, and the columns of Z those combinations, what is added is the part of C that
    follows them: C Z inv(Z^T C Z) Z^T C. A variance that is too small to divide by is added to its combination alone.

    Here the second row holds the first, whose 4 events the model lacks:

    >>> with_unpredicted_events(np.diag([0.0, 100.0]), np.array([[4.0, 4.0], [4.0, 90.0]])).round(9).tolist()
    [[4.0, 4.0], [4.0, 104.0]]

    Args:
        covariance: The predicted covariance, of shape (rows, rows).
        of_data: C, of the same shape.
    """
    projector = null_projector(covariance)
    if not projector.any():
        return covariance
    variances, axes = np.linalg.eigh(propagate_covariance(projector, of_data))
    is_resolved = variances > _ROUNDING * np.diagonal(of_data).max()
    shifts = of_data @ projector.T @ axes[:, is_resolved] / np.sqrt(variances[is_resolved])  # (rows, combinations)
    unresolved = propagate_covariance(axes, np.diag(variances.clip(0) * ~is_resolved))
    return np.asarray(covariance + shifts @ shifts.T + unresolved)
