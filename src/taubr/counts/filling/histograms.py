"""Filling the histograms of plots and of the cutflow.

As for the tally, the weights are summed by code and bin in one pass, and the few codes are then spread over the
selections and modes. A weight and its square go in together, as one complex number.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np

from taubr.counts.filling.codes import Classified
from taubr.counts.filling.terms import Side, Term
from taubr.counts.filling.weights import Candidates
from taubr.counts.histograms import CUTFLOW, FARTHEST, Binning, Histograms
from taubr.counts.products import Products
from taubr.counts.samples.recipes import Quantity, Recipe
from taubr.counts.tally import ALL
from taubr.expressions.columns import Array
from taubr.expressions.evaluation import Evaluation

_ON_EDGE = 1e-9  # of a bin. Without it, rounding would put 0.3 below the edge 0.3
_FINE_BINS, _WINDOW = 128, 1024  # across the bulk of a chunk's values; and around it, that are filled densely
_FEW = 200  # values, which are kept all but exactly


class Filler:
    """For one side's candidates. `found` has their codes, by mode or by pair of modes in that many `columns`."""

    def __init__(self, candidates: Candidates, found: Classified, columns: int, evaluation: Evaluation) -> None:
        self._candidates, self._found, self._columns, self._evaluation = candidates, found, columns, evaluation
        self._complex: dict[int, Array] = {}
        self._offsets: dict[int, Array] = {}
        self._incidences: dict[bytes, tuple[Array, Array]] = {}

    def histograms(self, recipe: Recipe, side: Side) -> Iterator[Histograms]:
        items = self._found.items
        if side.steps:
            passing, level = np.ones(items.size, np.uint8), np.zeros(items.size, np.uint16)
            for step in side.steps:
                passing &= items.truth(step, self._evaluation).view(np.uint8)
                level += passing
            exists = ~self._found.is_absent & (self._found.rows.any(axis=1) | ~self._found.is_unmatched)
            binning = Binning(CUTFLOW, 1, self._columns)
            yield self._dense(binning, level.astype(np.intp), len(side.steps) + 1, exists[:, None], self._weights(ALL))
        for (name, plot), term in zip(recipe.plots.items(), side.plotted, strict=True):
            yield from self._plot(Binning(name, len(plot.views), self._columns), plot, self._values(term))

    def _values(self, term: Term) -> Array:
        """In their own type where none is missing, as a copy in doubles would take a fifth of the time."""
        items, column = self._found.items, self._found.items.align(term, term.of(self._evaluation))
        return items.spread(column.data if column.present is None else column.doubles(), column.layout)

    @cached_property
    def _by_row(self) -> Sequence[Array]:
        return self._candidates.one_each().by_row

    def _weights(self, row: int) -> Array:
        plain = self._by_row[row]
        if id(plain) not in self._complex:
            both = self._complex[id(plain)] = np.empty(len(plain), complex)
            both.real, both.imag = plain, plain * plain
        return self._complex[id(plain)]

    def _plot(self, binning: Binning, plot: Quantity, values: Array) -> Iterator[Histograms]:
        entered = np.column_stack([self._found.rows[:, list(rows)].any(axis=1) for rows in plot.views])
        weights = [self._weights(rows[0]) for rows in plot.views]
        for own in {id(part): part for part in weights}.values():
            chosen = entered & np.array([part is own for part in weights])
            if plot.edges:
                yield self._dense(binning, _bins(values, plot.edges), len(plot.edges) + 1, chosen, own)
            elif len(kept := np.flatnonzero(chosen.any(axis=1).take(self._found.codes))):
                yield self._unbinned(binning, values[kept].astype(float), self._found.codes[kept], chosen, own[kept])

    def _dense(self, binning: Binning, bins: Array, size: int, entered: Array, weights: Array) -> Histograms:
        if size not in self._offsets:
            self._offsets[size] = np.multiply(self._found.codes, size, dtype=np.intp)
        table = np.zeros(len(entered) * size, complex)
        bins += self._offsets[size]
        np.add.at(table, bins, weights)
        return self._spread(binning, table.reshape(-1, size), np.arange(size), entered)

    def _unbinned(self, binning: Binning, values: Array, codes: Array, entered: Array, weights: Array) -> Histograms:
        finite = values[np.isfinite(values)]
        low, high = np.quantile(finite[:: len(finite) // 2000 + 1], [0.05, 0.95]) if len(finite) else (0, 0)
        finest = max(abs(low), abs(high), 1e-20 if low or high else 1) / 2**20
        exponent = int(np.floor(np.log2(max((high - low) / _FINE_BINS * (len(finite) >= _FEW), finest))))
        bins = np.fmin(np.floor(np.ldexp(values, -exponent)), FARTHEST).clip(-FARTHEST).astype(np.int64)
        first = int(np.ldexp((low + high) / 2, -exponent)) - _WINDOW // 2
        places = bins - first
        outside = np.flatnonzero((places < 0) | (places >= _WINDOW))
        far, places[outside] = np.unique(bins[outside], return_inverse=True)
        places[outside] += _WINDOW
        table = np.zeros((len(entered), _WINDOW + len(far)), complex)
        np.add.at(table.ravel(), np.multiply(codes, table.shape[1], dtype=np.intp) + places, weights)
        return self._spread(
            binning._replace(exponent=exponent), table, np.append(first + np.arange(_WINDOW), far), entered
        )

    def _spread(self, binning: Binning, table: Array, bins: Array, entered: Array) -> Histograms:
        """`table` has the shape (codes, bins), and `entered` (codes, views)."""
        if entered.tobytes() not in self._incidences:
            code, view = np.nonzero(entered)
            cells, position = np.unique(view * self._columns + self._found.columns[code], return_inverse=True)
            incidence = np.zeros((len(cells), len(table)))
            incidence[position, code], self._incidences[entered.tobytes()] = 1, (cells, incidence)
        cells, incidence = self._incidences[entered.tobytes()]
        sums = (incidence @ table.view(float)).reshape(len(cells), len(bins), 2).transpose(1, 0, 2)
        keys = binning.keys(bins[:, None], *np.divmod(cells, self._columns))[..., None] + np.arange(2)
        if binning.exponent is None and sums.size < 10_000:  # the same keys in each chunk add fastest
            return Histograms({binning: Products(keys.ravel(), sums.ravel())})
        return Histograms({binning: Products.collect(keys[sums != 0], sums[sums != 0])})


def _bins(values: Array, edges: tuple[float, ...]) -> Array:
    """From 0 for the underflow. NaN is in the overflow."""
    if not _are_even(edges):
        return np.searchsorted(edges, values.astype(float), side="right")
    if values.itemsize == 1:
        return _bins(np.arange(256, dtype=np.uint8).view(values.dtype).astype(float), edges).take(values.view(np.uint8))
    per_unit = (len(edges) - 1) / (edges[-1] - edges[0])
    if values.dtype.kind == "f":
        values = np.fmin(values, values.dtype.type(edges[-1] + 0.5 / per_unit))
    places = np.multiply(values, per_unit, dtype=float)
    places += 1 + _ON_EDGE - edges[0] * per_unit
    return places.clip(0, len(edges), out=places).astype(np.intp)


@lru_cache
def _are_even(edges: tuple[float, ...]) -> bool:
    widths = np.diff(edges)
    return bool(np.ptp(widths) < 1e-12 * widths[0] and max(map(abs, edges)) < min(1e4 * widths[0], 1e30))
