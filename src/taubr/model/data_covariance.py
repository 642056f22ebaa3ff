"""The covariance that recorded counts are predicted to have.

A fit must weigh each selection by this, and not by the count that it happens to hold. Otherwise counts that are low by
chance get more weight: of two bins that expect 50, counts of 40 and 60 would give 48, and an empty bin would give 0.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from taubr.counts.products import Indices, Products, summed
from taubr.inference.linear.least_squares import independent_rows
from taubr.stats.covariance import Floats, transformed

_CLEAR_OF_NOISE = 4  # sigmas


@dataclass(frozen=True)
class EventPattern:
    """How the candidates of some weighted events share rows and events. Arrays have the shape (rows, columns)."""

    products: Products  # over a table with one more row; the rows here are the selections and their total
    squares: Floats  # each candidate's weight, squared
    with_total: Floats  # its weight in the row, times its weight in the total
    generated: Floats  # (columns,): the squared weights of all candidates
    totals: Floats  # (columns,): their weights

    @cached_property
    def _entries(self) -> tuple[Indices, Indices, Floats]:
        return self.products.entries((len(self.squares) + 1) * len(self.generated))

    def scaled(self, factors: Floats) -> "EventPattern":
        """With each candidate's weight in a row multiplied by that row's and column's factor."""
        products = self.products.scaled(np.append(factors, np.ones_like(self.generated)))
        return replace(self, products=products, squares=self.squares * factors**2, with_total=self.with_total * factors)

    def covariance(self, yields: Floats, counts: Floats, exactly: bool) -> Floats:
        """Of unweighted events like these, with `yields` in the columns and `counts` in the rows.

        A single candidate must add as much to a row's variance as to its count. That holds by itself unless weights or
        scale factors depend on the selections. It is then imposed, as it always is if `exactly`.
        """
        (left, right, products), size, table = self._entries, len(yields), len(counts) + 1
        factors = np.sqrt(np.abs(yields) / np.where(self.generated > 0, self.generated, np.inf))
        products = products * factors[left % size] * factors[right % size]
        covariance = summed(left // size, right // size, products, (table, table))[:-1, :-1]
        single, wanted = self.squares @ factors**2, np.abs(counts)
        noise = np.sqrt(self.squares @ (yields / np.where(self.totals != 0, self.totals, np.inf)) ** 2)
        if not exactly and (np.abs(single - wanted) <= _CLEAR_OF_NOISE * noise + 1e-9 * wanted).all():
            return covariance
        rescaling = np.sqrt(wanted / np.where(single > 0, single, np.inf))
        rescaled: Floats = covariance * np.outer(rescaling, rescaling) + np.diag(wanted * (single <= 0))
        in_total = (wanted - (self.with_total @ factors**2) * rescaling * rescaling[-1])[:-1]
        rescaled[-1, :-1] += in_total
        rescaled[:-1, -1] += in_total
        return _with_relations_of(covariance, counts, rescaled)


def _with_relations_of(covariance: Floats, counts: Floats, rescaled: Floats) -> Floats:
    """Rescaling single rows must not hide that one selection is the union of others."""
    kept = [*independent_rows(covariance[:-1], counts[:-1, None]), len(counts) - 1]
    if len(kept) == len(counts):
        return rescaled
    known, relations = np.column_stack([covariance, counts]), np.zeros((len(counts), len(kept)))
    relations[:-1, :-1], relations[-1, -1] = np.linalg.lstsq(known[kept[:-1]].T, known[:-1].T)[0].T, 1
    relations[np.abs(relations) < 1e-9] = 0  # or an empty row would be left with rounding, and look like a new one
    return transformed(relations, rescaled[np.ix_(kept, kept)])


def exclusive_covariance(counts: Floats) -> Floats:
    """For single candidates in exclusive selections, with their total last."""
    covariance = np.diag(np.abs(counts))
    covariance[-1, :-1] = covariance[:-1, -1] = np.abs(counts[:-1])
    return covariance


@dataclass(frozen=True)
class PredictedCovariance:
    """Where a period's predicted covariance comes from. What has no pattern is taken as exclusive."""

    signal: EventPattern | None = None  # its columns are the modes and no mode, or the pairs of those
    backgrounds: Mapping[str, EventPattern] = field(default_factory=dict)
    recorded: EventPattern | None = None  # the data's own, which serves for everything where the MC has no events
    weights: Floats | float = 1.0  # sum(w^2) / sum(w) of the data in each row
