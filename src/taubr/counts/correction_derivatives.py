"""How a tally's sums change with each bin of its correction tables.

They are counted in the same pass as the sums. A table's errors can then be propagated, and edited, without reading
the events again.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from taubr import limits
from taubr.counts.products import Products, add_by_key
from taubr.expressions.columns import Array

STRIDE = limits.TABLE_CELLS  # no table has more bins, so cell * STRIDE + bin is a unique key


@dataclass(frozen=True)
class CorrectionDerivatives:
    """The derivatives d sums[cell] / d factor[bin] of one tally, held sparsely.

    A cell is a position in the tally's flattened `sums`, and a bin is one of a correction's table. A candidate of
    weight w * factor[bin] adds w to the derivative of each cell that it enters.

    Attributes:
        by_name: For each correction, its derivatives under the keys cell * STRIDE + bin.
    """

    by_name: Mapping[str, Products] = field(default_factory=dict)

    def __add__(self, other: "CorrectionDerivatives") -> "CorrectionDerivatives":
        return CorrectionDerivatives(add_by_key(self.by_name, other.by_name))

    def entries(self, name: str) -> tuple[Array, Array, Array]:
        """Return the cell, the bin and the value of each derivative of a correction. An unused one has none."""
        derivatives = self.by_name.get(name, Products.none())
        cells = derivatives.keys // STRIDE
        bins = derivatives.keys % STRIDE
        return cells, bins, derivatives.values

    def scaled(self, factors: Array) -> "CorrectionDerivatives":
        """Return the derivatives after each cell of the tally is multiplied by its factor, of shape (cells,)."""
        by_name = {}
        for name, derivatives in self.by_name.items():
            cells = derivatives.keys // STRIDE
            by_name[name] = Products(derivatives.keys, derivatives.values * factors.take(cells))
        return CorrectionDerivatives(by_name)

    def shifted(self, cells: int) -> "CorrectionDerivatives":
        """Return the derivatives with this number added to each cell's, which moves them to another row."""
        by_name = {
            name: Products(entries.keys + cells * STRIDE, entries.values) for name, entries in self.by_name.items()
        }
        return CorrectionDerivatives(by_name)

    def merged(self, run_length: int) -> "CorrectionDerivatives":
        """Return the derivatives after each run of this many cells is added up, as in a sum over the partner's mode."""
        by_name = {}
        for name in self.by_name:
            cells, bins, values = self.entries(name)
            merged_cells = cells // run_length
            by_name[name] = Products.collect(merged_cells * STRIDE + bins, values)
        return CorrectionDerivatives(by_name)
