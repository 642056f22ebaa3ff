"""The covariance of what a variation changes in a tally's sums.

Let event e add x_e to one column of the nominal tally, and x_e + d_e under a variation. The change of the sums is
sum_e d_e, and as in `products` its covariances are sums over events:

    with itself: sum_e d_e d_e^T      with the nominal sums: sum_e d_e x_e^T      with another side: sum_e d_e d'_e^T

An event of weight 2 that moves from the first row to the second has x = (2, 0) and d = (-2, 2). An event that the
variation leaves alone has d = 0 and adds nothing, so the matrices are held sparsely. Only rows of one column are
paired, which leaves out the correlation between the changes of different modes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from taubr.counts.products import Products, add_by_key, dense_from_entries
from taubr.stats.covariance import Floats


@dataclass(frozen=True)
class ChangeProducts:
    """The sums over events of one variation's change d, times the nominal x and times the changes d' of its systematic.

    Attributes:
        by_variation: Under "", sum_e d_e x_e^T. Under the variation's own name, sum_e d_e d_e^T, and under that of an
            earlier side, sum_e d_e d'_e^T. The element [i, k] of column j has the key (j * rows + i) * rows + k. Of the
            symmetric sum_e d_e d_e^T, only the elements with i <= k are kept.
    """

    by_variation: Mapping[str, Products] = field(default_factory=dict)

    def __add__(self, other: "ChangeProducts") -> "ChangeProducts":
        return ChangeProducts(add_by_key(self.by_variation, other.by_variation))

    def scaled(self, factor: float) -> "ChangeProducts":
        """Return the products after every weight is multiplied by a factor."""
        scaled = {name: Products(sums.keys, sums.values * factor**2) for name, sums in self.by_variation.items()}
        return ChangeProducts(scaled)


def column_block(blocks: Products, column: int, n_rows: int, is_symmetric: bool) -> Floats:
    """Return one column's matrix, of shape (rows, rows), from sums that have the keys of `ChangeProducts`.

    >>> column_block(Products(np.array([0, 4, 5]), np.array([9.0, 4.0, -4.0])), 1, 2, is_symmetric=True).tolist()
    [[4.0, -4.0], [-4.0, 0.0]]
    """
    first_key = column * n_rows**2
    start, stop = np.searchsorted(blocks.keys, [first_key, first_key + n_rows**2])
    left, right = np.divmod(blocks.keys[start:stop] - first_key, n_rows)
    block = dense_from_entries(left, right, blocks.values[start:stop], (n_rows, n_rows))
    if is_symmetric:
        block += np.triu(block, 1).T
    return block


def within_columns(products: Products, n_rows: int, n_columns: int) -> Products:
    """Return those of a tally's products that pair two rows of one column, with the keys of `ChangeProducts`."""
    left, right = np.divmod(products.keys, n_rows * n_columns)
    is_kept = (right - left) % n_columns == 0
    left_row, column = np.divmod(left[is_kept], n_columns)
    right_row = right[is_kept] // n_columns
    return Products.collect((column * n_rows + left_row) * n_rows + right_row, products.values[is_kept])
