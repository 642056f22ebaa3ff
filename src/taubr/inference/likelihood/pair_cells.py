"""The cells under `pairs`, each of which is a sum over the modes k of the partner.

    T[i, j](B) = sum_k w[j, k](B) * e[i, j, k]

e is the efficiency of a pair of modes, with the variance V, and w is its weight in its mode's efficiency. The pairs are
taken to be independent here. A cell is held at the ratios B0, and the fit finds its true value tau there. Two things
follow from the sum, and without either the MC's noise would bias a fit over many bins.

T(B) has the same MC events as T(B0), with other weights. So what the fit learns of the cell's error carries over:

    true value at B = T(B) + phi(B) * (tau - T(B0))
    phi(B) = cov(T(B), T(B0)) / var(T(B0)) = sum_k w(B) w(B0) V / sum_k w(B0)^2 V

Where a tag takes one mode of partner, phi is T(B) / T(B0).

And the MC's known totals are those of the pairs, N[j, k]. So they act on each pair's part of a fitted cell.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from taubr.counts.products import Indices
from taubr.inference.likelihood.cells import Cells
from taubr.inference.likelihood.division import divide_or_zero
from taubr.inference.likelihood.rows import Rows
from taubr.model.components import row_factors
from taubr.model.model import Model
from taubr.model.pairs import PairEfficiency, Partners
from taubr.stats.covariance import Floats


class _PeriodPairs(NamedTuple):
    """The pairs behind the MC's cells in one period. Arrays have the shape (its rows, J, K), unless they say otherwise.

    Attributes:
        rows: Its rows among the likelihood's, of shape (its rows,).
        partners: The partner's ratios B' as a function of B.
        held_partner_ratios: B' at B0, of shape (K,).
        slopes: d phi / d B'. As w is linear in B', phi = 1 + slopes @ (B' - B' at B0).
        parts: w e at B0, which is each pair's part of its cell. It is 0 in an empty cell.
        variance_shares: Each pair's share of its cell's variance, or of its mode's MC if the cell has no variance.
        mc_shares: N[j, k] / N[j], of shape (J, K).
    """

    rows: Indices
    partners: Partners
    held_partner_ratios: Floats
    slopes: Floats
    parts: Floats
    variance_shares: Floats
    mc_shares: Floats


@dataclass(frozen=True)
class PairCells:
    """The pairs of modes behind the cells.

    Attributes:
        shape: That of the cells, (rows, components).
        periods: The pairs of each period. There are none without `pairs`.
    """

    shape: tuple[int, ...]
    periods: list[_PeriodPairs]

    @classmethod
    def of(cls, model: Model, rows: Rows, cells: Cells, values: Floats) -> "PairCells":
        """Return the pairs behind cells that were made at these values of the model's parameters."""
        ratios = values[: len(model.modes)]
        periods = []
        for period, model_rows in model.periods_with_rows():
            efficiency = period.efficiency
            if not isinstance(efficiency, PairEfficiency):
                continue
            own_rows = np.flatnonzero(rows.basis[:, model_rows].any(axis=1))
            combinations = rows.basis[own_rows, model_rows] * row_factors(period, ratios)
            shape = (len(own_rows), *efficiency.generated.shape)
            has_events = ~cells.is_empty[own_rows, : shape[1], None]
            by_pair = efficiency.by_pair
            means = (combinations @ by_pair.mean).reshape(shape) * has_events
            variances = by_pair.covariance(ratios).combination_variances(combinations).reshape(shape).clip(0)
            variances *= has_events

            partner_ratios, _ = efficiency.partners.at(ratios)
            weights = efficiency.weights_by_partner @ partner_ratios  # (J, K)
            cell_variances = (weights**2 * variances).sum(axis=2, keepdims=True)
            shares_per_weight = weights * variances * divide_or_zero(1, cell_variances)
            slopes = np.einsum("ijk,jkl->ijl", shares_per_weight, efficiency.weights_by_partner)
            periods.append(
                _PeriodPairs(
                    rows=own_rows,
                    partners=efficiency.partners,
                    held_partner_ratios=partner_ratios,
                    slopes=slopes * rows.is_selection[own_rows, None, None],
                    parts=weights * means,
                    variance_shares=np.where(cell_variances > 0, weights * shares_per_weight, efficiency.mc_shares),
                    mc_shares=efficiency.mc_shares,
                )
            )
        return cls(cells.values.shape, periods)

    def factors(self, ratios: Floats) -> Floats:
        """Return phi, of shape (rows, components). It is 1 in a background, in an empty cell and in a remainder.

        It stops at 0, which it can reach where the ratios leave the partners of no mode less than nothing.
        """
        factors = np.ones(self.shape)
        for period in self.periods:
            partner_ratios, _ = period.partners.at(ratios)
            changes = period.slopes @ (partner_ratios - period.held_partner_ratios)
            factors[period.rows, : changes.shape[1]] += changes
        return factors.clip(0)

    def factor_jacobian(self, ratios: Floats, coefficients: Floats) -> Floats:
        """Return sum_c coefficients[i, c] * d phi[i, c] / d B, of shape (rows, modes), before phi stops at 0."""
        jacobian = np.zeros((self.shape[0], len(ratios)))
        for period in self.periods:
            _, partners_by_ratio = period.partners.at(ratios)
            columns = period.slopes.shape[1]
            by_partner = np.einsum("ij,ijk->ik", coefficients[period.rows, :columns], period.slopes)
            jacobian[period.rows] = by_partner @ partners_by_ratio
        return jacobian

    def by_known_total(self, yields: Floats, sizes: Floats) -> Floats:
        """Return the modes' yields split by the MC's known totals, each over the root of that total's share of N[j].

        A pair has its counted part of a cell, and its share of the variance of whatever the cell has beyond those.

        Args:
            yields: Of shape (rows, modes).
            sizes: The size of each of those cells, of the same shape.

        Returns:
            An array of shape (rows, modes, K). Without `pairs` it is the yields themselves, with K = 1.
        """
        modes = yields.shape[1]
        totals = max((period.parts.shape[2] for period in self.periods), default=1)
        split = np.zeros((*yields.shape, totals))
        split[:, :, 0] = yields
        for period in self.periods:
            counted = sizes[period.rows, :, None] * period.parts[:, :modes]
            beyond_counted = yields[period.rows] - counted.sum(axis=2)
            of_pairs = counted + period.variance_shares[:, :modes] * beyond_counted[:, :, None]
            split[period.rows] = of_pairs * np.sqrt(divide_or_zero(1, period.mc_shares[:modes].clip(0)))
        return split
