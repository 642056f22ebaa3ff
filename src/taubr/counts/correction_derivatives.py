"""How a tally's sums change with each bin of its correction tables."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from taubr import limits
from taubr.counts.products import Products
from taubr.expressions.columns import Array

STRIDE = limits.TABLE_CELLS  # a key is the tally's flattened cell times this, plus the bin


@dataclass(frozen=True)
class CorrectionDerivatives:
    """d sums[cell] / d factor[bin], held sparsely, by the correction's name."""

    by_name: Mapping[str, Products] = field(default_factory=dict)

    def __add__(self, other: "CorrectionDerivatives") -> "CorrectionDerivatives":
        both = {name: self.by_name[name] + part for name, part in other.by_name.items() if name in self.by_name}
        return CorrectionDerivatives({**self.by_name, **other.by_name, **both})

    def entries(self, name: str) -> tuple[Array, Array, Array]:
        """The cells, the bins and the slopes."""
        part = self.by_name.get(name, Products.none())
        return part.keys // STRIDE, part.keys % STRIDE, part.values

    def scaled(self, factors: Array) -> "CorrectionDerivatives":
        """With a factor for each cell."""
        parts = self.by_name.items()
        return CorrectionDerivatives(
            {name: Products(part.keys, part.values * factors.take(part.keys // STRIDE)) for name, part in parts}
        )

    def merged(self, cells: int) -> "CorrectionDerivatives":
        """With each run of this many cells made one."""
        parts = ((name, *self.entries(name)) for name in self.by_name)
        return CorrectionDerivatives(
            {name: Products.collect(cell // cells * STRIDE + bins, values) for name, cell, bins, values in parts}
        )
