"""The covariance that recorded counts are predicted to have.

A fit must weigh each selection by this, and not by the count that it happens to hold. Otherwise counts that are low by
chance get more weight: of two bins that expect 50, counts of 40 and 60 would give 48, and an empty bin would give 0.

The rows here are a period's selections and then their total, the preselection.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from taubr.counts.products import Indices, Products, dense_from_entries
from taubr.stats.covariance import Floats, propagate_covariance
from taubr.stats.rank import independent_rows

_CLEAR_OF_NOISE = 4  # sigmas; chosen so that chance hardly ever reaches it, even in hundreds of rows
_ROUNDING = 1e-9


@dataclass(frozen=True)
class EventPattern:
    """How the candidates of some weighted events fall in the rows, and share rows and events with one another.

    Attributes:
        products: The sum of the events' outer products, over a table with these rows and one more for all candidates.
        squares: The sum of each candidate's squared weight, of shape (rows, columns).
        with_total: The sum of its weight in the row times its weight in the total, of shape (rows, columns).
        generated_squares: The sum of the squared weights of all candidates, of shape (columns,).
        totals: The sum of their weights, of shape (columns,).
    """

    products: Products
    squares: Floats
    with_total: Floats
    generated_squares: Floats
    totals: Floats

    @cached_property
    def _entries(self) -> tuple[Indices, Indices, Floats]:
        """The two cells of each product, and its value."""
        cells = (len(self.squares) + 1) * len(self.totals)
        return self.products.entries(cells)

    def scaled(self, factors: Floats) -> "EventPattern":
        """Return the pattern with each weight multiplied by the factor of its cell, of shape (rows, columns)."""
        with_last_row = np.append(factors, np.ones_like(self.totals))
        return replace(
            self,
            products=self.products.scaled(with_last_row),
            squares=self.squares * factors**2,
            with_total=self.with_total * factors,
        )

    def unweighting_factors(self, yields: Floats) -> Floats:
        """Return sqrt(|yield| / sum w^2) for each column, given its number of candidates."""
        return np.sqrt(np.abs(yields) / np.where(self.generated_squares > 0, self.generated_squares, np.inf))

    def covariance(self, yields: Floats, counts: Floats, exactly: bool) -> Floats:
        """Return the covariance, of shape (rows, rows), of unweighted events that are like these.

        Each column's weights are multiplied by sqrt(|yield| / sum w^2), so that their squares sum to the yield, as
        those of unweighted candidates do. The products, summed over the columns, are then the covariance.

        A single candidate must add as much to a row's variance as to its count. That holds by itself unless weights or
        scale factors depend on the selections. So it is imposed if any row misses it by over 4 sigma of the MC's noise.

        Args:
            yields: The number of candidates in each column, of shape (columns,).
            counts: The expected count in each row, of shape (rows,).
            exactly: Impose it in any case.
        """
        columns = len(yields)
        table_rows = len(counts) + 1
        factors = self.unweighting_factors(yields)
        left, right, products = self._entries
        products = products * factors[left % columns] * factors[right % columns]
        covariance = dense_from_entries(left // columns, right // columns, products, (table_rows, table_rows))[:-1, :-1]

        single_variances = self.squares @ factors**2  # what the candidates add, each by itself
        poisson_variances = np.abs(counts)
        yield_per_weight = yields / np.where(self.totals != 0, self.totals, np.inf)
        mc_noise = np.sqrt(self.squares @ yield_per_weight**2)
        allowed = _CLEAR_OF_NOISE * mc_noise + _ROUNDING * poisson_variances
        if not exactly and (np.abs(single_variances - poisson_variances) <= allowed).all():
            return covariance

        rescaling = np.sqrt(poisson_variances / np.where(single_variances > 0, single_variances, np.inf))
        has_no_events = single_variances <= 0
        rescaled: Floats = covariance * np.outer(rescaling, rescaling) + np.diag(poisson_variances * has_no_events)
        # Each selected candidate is in the total too, so it must add its count to their covariance.
        single_with_total = (self.with_total @ factors**2) * rescaling * rescaling[-1]
        lacking_with_total = (poisson_variances - single_with_total)[:-1]
        rescaled[-1, :-1] += lacking_with_total
        rescaled[:-1, -1] += lacking_with_total
        return _restore_relations(rescaled, covariance, counts)


def _restore_relations(rescaled: Floats, covariance: Floats, counts: Floats) -> Floats:
    """Return `rescaled` with the linear relations between selections that `covariance` and `counts` both obey.

    Rescaling single rows must not hide that one selection is, say, the union of two others. So only the independent
    rows of `rescaled` are kept, and the others are made from those again.
    """
    independent_selections = independent_rows(covariance[:-1], counts[:-1, None])
    kept = [*independent_selections, len(counts) - 1]
    if len(kept) == len(counts):
        return rescaled
    known = np.column_stack([covariance, counts])
    coefficients, *_ = np.linalg.lstsq(known[independent_selections].T, known[:-1].T)
    relations = np.zeros((len(counts), len(kept)))  # each row as a sum of the kept ones
    relations[:-1, :-1] = coefficients.T
    relations[-1, -1] = 1
    relations[np.abs(relations) < _ROUNDING] = 0  # or an empty row would be left with rounding, and look like a new one
    return propagate_covariance(relations, rescaled[np.ix_(kept, kept)])


def exclusive_covariance(counts: Floats) -> Floats:
    """Return the covariance of Poisson counts of single candidates in exclusive selections, with their total last.

    >>> exclusive_covariance(np.array([3.0, 4.0, 10.0])).tolist()
    [[3.0, 0.0, 3.0], [0.0, 4.0, 4.0], [3.0, 4.0, 10.0]]
    """
    variances = np.abs(counts)
    covariance = np.diag(variances)
    covariance[-1, :-1] = variances[:-1]
    covariance[:-1, -1] = variances[:-1]
    return covariance


@dataclass(frozen=True)
class PredictedCovariance:
    """Where a period's predicted covariance comes from. What has no pattern is taken to be exclusive.

    Attributes:
        signal: The MC's pattern. Its columns are the modes and no mode, or the pairs of those.
        backgrounds: The pattern of each background that has events.
        recorded: The data's own pattern, which serves for everything where the MC has no events.
        weights: The typical weight of a recorded event in each row, sum(w^2) / sum(w).
    """

    signal: EventPattern | None = None
    backgrounds: Mapping[str, EventPattern] = field(default_factory=dict)
    recorded: EventPattern | None = None
    weights: Floats | float = 1.0
