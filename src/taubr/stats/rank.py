"""The rank of a matrix: which rows follow from others, and which modes and selections make eps singular."""

from collections.abc import Sequence

import numpy as np

from taubr.errors import TaubrError, quote_names
from taubr.stats.covariance import Floats

# Both are guards against rounding.
_ZERO_SINGULAR_VALUE = 1e-11  # relative to the largest
_ZERO_COMPONENT = 1e-6  # of a unit vector
_DEPENDENT = 1e-9  # the share of a row's length that rounding may leave when the earlier rows are taken out


def require_full_rank(matrix: Floats, selections: Sequence[str], modes: Sequence[str]) -> None:
    """Refuse an efficiency matrix that does not determine every mode, and say which modes and selections are to blame.

    The rank is the number of singular values above 1e-11 of the largest, once columns and rows are scaled alike.

    Args:
        matrix: The efficiencies, shape (selections, modes).
        selections: The names of its rows.
        modes: The names of its columns.

    Raises:
        TaubrError: If the rank is less than the number of modes.
    """
    unselected_modes = [mode for mode, column in zip(modes, matrix.T, strict=True) if not column.any()]
    if unselected_modes:
        raise TaubrError(
            f"the efficiency matrix is singular: no selection takes any MC of {quote_names(unselected_modes)}. "
            "Add a selection for each such mode, or give it a `fixed` value."
        )

    balanced = _balance(matrix)
    singular_values = np.linalg.svd(balanced, compute_uv=False)
    rank = np.count_nonzero(singular_values > _ZERO_SINGULAR_VALUE * singular_values[0])
    if rank == len(modes):
        return

    # The singular vectors beyond the rank are the combinations of selections, and of modes, that vanish.
    left_vectors, _, right_vectors = np.linalg.svd(balanced)
    degenerate_modes = _names_involved(modes, right_vectors[rank:].T)
    if rank == len(selections):
        raise TaubrError(
            f"the efficiency matrix is singular: the modes {quote_names(degenerate_modes)} cannot be told apart by so "
            "few selections. Merge or fix those modes, or add selections."
        )
    redundant_selections = _names_involved(selections, left_vectors[:, rank:])
    raise TaubrError(
        f"the efficiency matrix is singular: the modes {quote_names(degenerate_modes)} cannot be told apart, and the "
        f"selections {quote_names(redundant_selections)} are empty or follow from one another. Merge or fix those "
        "modes, or change the selections."
    )


def _balance(matrix: Floats) -> Floats:
    """Return the matrix with each column, and then each row that is not empty, scaled to a largest magnitude of 1.

    The units of rows and columns do not bear on the rank, so a mode with tiny efficiencies must not look singular.
    """
    balanced: Floats = matrix / np.abs(matrix).max(axis=0)
    row_scales = np.where(balanced.any(axis=1), np.abs(balanced).max(axis=1), 1)
    balanced /= row_scales[:, None]
    return balanced


def _names_involved(names: Sequence[str], null_vectors: Floats) -> list[str]:
    """Return the names that have a component in any of the null vectors, which have shape (names, vectors)."""
    involved = []
    for name, components in zip(names, null_vectors, strict=True):
        if np.abs(components).max() > _ZERO_COMPONENT:
            involved.append(name)
    return involved


def independent_rows(*blocks: Floats) -> list[int]:
    """Return the rows, taken in order, that are not one and the same combination of earlier rows in every block.

    The third row here is the sum of the first two:

    >>> independent_rows(np.array([[1.0, 0.0], [0.0, 2.0], [1.0, 2.0]]))
    [0, 1]

    Args:
        blocks: Matrices with equally many rows. Each is divided by its largest element, so their units do not matter.
    """
    rows = np.hstack([block / (np.abs(block).max() or 1) for block in blocks])
    orthonormal = np.zeros_like(rows)
    kept: list[int] = []
    for position, row in enumerate(rows):  # Gram-Schmidt
        basis = orthonormal[: len(kept)]
        remainder = row - (basis @ row) @ basis
        remainder -= (basis @ remainder) @ basis  # a second pass restores the orthogonality that rounding loses
        length = np.linalg.norm(remainder)
        if length > _DEPENDENT * np.linalg.norm(row):
            orthonormal[len(kept)] = remainder / length
            kept.append(position)
    return kept
