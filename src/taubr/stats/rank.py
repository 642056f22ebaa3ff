"""Finding what makes a matrix singular."""

from collections.abc import Sequence

import numpy as np

from taubr.errors import TaubrError, listed
from taubr.stats.covariance import Floats


def require_full_rank(matrix: Floats, selections: Sequence[str], modes: Sequence[str]) -> None:
    """Refuse an efficiency matrix that does not determine every mode, and say which are to blame."""
    unseen = [mode for mode, column in zip(modes, matrix.T, strict=True) if not column.any()]
    if unseen:
        raise TaubrError(
            f"the efficiency matrix is singular: no selection takes any MC of {listed(unseen)}. "
            "Add a selection for each such mode, or give it a `fixed` value."
        )
    # Units of rows and columns do not bear on the rank.
    balanced = matrix / np.abs(matrix).max(axis=0)
    balanced /= np.where(balanced.any(axis=1), np.abs(balanced).max(axis=1), 1)[:, None]
    values = np.linalg.svd(balanced, compute_uv=False)
    rank = int((values > 1e-11 * values[0]).sum())
    if rank == len(modes):
        return
    left, _, right = np.linalg.svd(balanced)
    alike = [mode for mode, parts in zip(modes, right[rank:].T, strict=True) if np.abs(parts).max() > 1e-6]
    repeated = [name for name, parts in zip(selections, left[:, rank:], strict=True) if np.abs(parts).max() > 1e-6]
    raise TaubrError(
        f"the efficiency matrix is singular: the modes {listed(alike)} cannot be told apart, and the selections "
        f"{listed(repeated)} are empty or follow from one another. Merge or fix those modes, or change the selections."
    )
