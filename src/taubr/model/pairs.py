"""`pairs`: efficiencies that depend on how the other tau decayed, and so on the ratios.

    eps[i, j](B) = sum_k B'[k] * n[i, j, k] / N[j, k]

N[j, k] counts the MC's candidates of mode j whose partner, the other tau of the event, is of mode k. Of those,
n[i, j, k] pass selection i. The last of the K values of k is for a partner of no mode. B' is the partner's ratios.

If a selection takes half of the pions whose partner is an electron and no others, then eps = 0.5 * B(e). So the MC's
mean efficiency is right only if the MC has the true B(e).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from taubr.counts.products import Products
from taubr.model.efficiency import ConstantEfficiency
from taubr.model.mc_covariance import CountedCovariance
from taubr.stats.covariance import ColumnCovariance, Floats, MatrixCovariance


@dataclass(frozen=True)
class Partners:
    """The partner's ratios B' as a function of B.

    The partner certainly decays, so B' must sum to 1 although the solved B need not. B' is therefore B, with the
    remainder 1 - sum(B) given to some of the modes. Here the second mode gets the remainder of 0.25:

    >>> partner_ratios, _ = Partners(np.array([False, True, False])).at(np.array([0.25, 0.5]))
    >>> partner_ratios.tolist()
    [0.25, 0.75, 0.0]

    Attributes:
        receivers: Which of the modes, and last no mode, get the remainder, of shape (K,). Several share it in
            proportion to their ratios.
        unlisted: The share of partners of no mode, where B gives only the modes' shares of their own sum.
    """

    receivers: NDArray[np.bool_]
    unlisted: float = 0.0

    @property
    def is_complete(self) -> bool:
        """Whether the ratios should sum to 1, as no decays of no mode can take the remainder."""
        return not self.receivers[-1] and not self.unlisted

    def at(self, ratios: Floats) -> tuple[Floats, Floats]:
        """Return B', of shape (..., K), and dB'/dB, of shape (..., K, modes), for B of shape (..., modes).

            start = ((1 - unlisted) * B, unlisted)
            B' = start + (1 - sum(start)) * portions

        The portions are 1 for a single receiver, and start / sum(start) over the receivers where there are several.
        """
        size = len(self.receivers)
        start_by_ratio = (1 - self.unlisted) * np.eye(size, size - 1)  # (K, modes)
        start = ratios @ start_by_ratio.T
        start[..., -1] += self.unlisted
        remainder = 1 - start.sum(axis=-1, keepdims=True)

        if self.receivers.sum() > 1:
            sum_of_receivers = start[..., self.receivers].sum(axis=-1, keepdims=True)
            portions = start * self.receivers / sum_of_receivers
            growth = remainder / sum_of_receivers  # the relative rise of each receiver
        else:
            portions = self.receivers + np.zeros_like(start)
            growth = np.zeros_like(remainder)
        partner_ratios = start + remainder * portions

        # A larger ratio raises its own start, lowers the remainder, and takes a larger portion of that.
        through_remainder = portions[..., None] * start_by_ratio.sum(axis=0)
        receivers_by_ratio = start_by_ratio * self.receivers[:, None]
        through_portions = growth[..., None] * (
            receivers_by_ratio - portions[..., None] * receivers_by_ratio.sum(axis=0)
        )
        return partner_ratios, start_by_ratio - through_remainder + through_portions


@dataclass(frozen=True)
class PairEfficiency:
    """An `Efficiency` that follows the other tau. It has J columns, and K kinds of partner.

    Attributes:
        selected: n, of shape (rows, J, K).
        generated: N, of shape (J, K).
        has_mc: Which pairs have MC, of shape (J, K). A pair without takes its mode's mean efficiency.
        partners: B' as a function of B.
        sums_covariance: The covariance of n and N. Under `correlations: none` it is instead the variance of each
            n - eps N, of shape (rows, J, K).
        generated_by_total: dN / dT, of shape (J, K, totals), where a skim's N is estimated from totals T.
        factors: What multiplies eps, of shape (rows, J).
    """

    selected: Floats
    generated: Floats
    has_mc: NDArray[np.bool_]
    partners: Partners
    sums_covariance: Products | Floats
    generated_by_total: Floats
    factors: Floats | float = 1.0

    def at(self, ratios: Floats, /) -> Floats:
        """Return eps[i, j](B) = sum_k B'[k] * n[i, j, k] / N[j, k], of shape (..., rows, J)."""
        partner_ratios, _ = self.partners.at(ratios)
        efficiency = np.tensordot(partner_ratios, self._efficiency_by_pair, axes=(-1, -1))  # the sum over k
        return np.asarray(efficiency * self.factors)

    @cached_property
    def _efficiency_by_pair(self) -> Floats:
        """n[i, j, k] / N[j, k], or the mode's mean efficiency for a pair without MC. The shape is (rows, J, K)."""
        counted = self.selected / self._generated_or_one
        return np.where(self.has_mc, counted, self._mean_efficiency[..., None])

    @property
    def _generated_or_one(self) -> Floats:
        """N, with 1 for the pairs without MC, so that it can divide."""
        return np.where(self.has_mc, self.generated, 1)

    @cached_property
    def _mean_efficiency(self) -> Floats:
        """sum_k n / sum_k N, of shape (rows, J), before the factors."""
        return np.asarray(self.selected.sum(axis=2) / self.generated.sum(axis=1))

    @property
    def mean(self) -> Floats:
        """n_ij / N_j, the matrix at the MC's own ratios."""
        return self._mean_efficiency * self.factors

    def jacobian_through_partner(self, ratios: Floats, shares: Floats, /) -> Floats:
        """Return sum_j shares[j] * d eps[i, j] / d B[m], of shape (..., rows, modes)."""
        efficiency_by_pair = self._efficiency_by_pair * np.asarray(self.factors)[..., None]
        fractions_by_partner = np.tensordot(shares, efficiency_by_pair, axes=(-1, 1))  # the sum over j; (..., rows, K)
        _, partners_by_ratio = self.partners.at(ratios)
        return np.asarray(fractions_by_partner @ partners_by_ratio)

    def scaled(self, factors: Floats) -> "PairEfficiency":
        """Return the matrix with each element multiplied by its factor."""
        return replace(self, factors=self.factors * factors)

    @cached_property
    def by_pair(self) -> ConstantEfficiency:
        """n[i, j, k] / N[j, k] as a matrix with the column j * K + k for each pair. That of a pair without MC is 0."""
        rows = len(self.selected)
        by_count = np.asarray(self.factors)[..., None] * self.has_mc / self._generated_or_one
        by_count = np.broadcast_to(by_count, self.selected.shape).reshape(rows, -1)
        selected = self.selected.reshape(rows, -1)
        if not isinstance(self.sums_covariance, Products):
            variances = by_count**2 * self.sums_covariance.reshape(rows, -1)
            return ConstantEfficiency(by_count * selected, ColumnCovariance.independent(variances))

        modes, partners, totals = self.generated_by_total.shape
        pairs = modes * partners
        # Each N is its own column of the table, or is estimated from the totals that follow the pairs there.
        generated_by_column = np.column_stack([np.ones(pairs), self.generated_by_total.reshape(pairs, totals)])
        columns = np.column_stack([np.arange(pairs), np.tile(partners**2 + np.arange(totals), (pairs, 1))])
        by_generated = by_count * selected / self._generated_or_one.ravel()
        covariance = CountedCovariance(
            products=self.sums_covariance,
            by_count=by_count[..., None],
            by_total=by_generated[..., None] * generated_by_column,
            totals=columns,
            columns=partners**2 + totals,
        )
        return ConstantEfficiency(by_count * selected, covariance)

    @property
    def mc_shares(self) -> Floats:
        """Each pair's share of its mode's MC, N[j, k] / sum_k N[j, k], of shape (J, K)."""
        return np.asarray(self.generated / self.generated.sum(axis=1, keepdims=True))

    @cached_property
    def weights_by_partner(self) -> Floats:
        """The derivative by B'[l] of the weight that each column of `by_pair` has in eps, of shape (J, K, l).

        A partner adds to its own pair. If that has no MC, it adds to the others in proportion to their N.
        """
        through_mean = self.mc_shares[:, :, None] * ~self.has_mc[:, None, :]
        return np.asarray(self.has_mc[:, :, None] * (np.eye(self.has_mc.shape[1]) + through_mean))

    def pair_weights(self, ratios: Floats) -> Floats:
        """Return the weight on each pair's MC events that turns the MC's partners into B', of shape (J, K)."""
        by_count, _ = self._derivatives(self._partner_weights(ratios))
        return np.asarray(by_count[0] * self.generated.sum(axis=1)[:, None])

    def share_without_mc(self, ratios: Floats) -> Floats:
        """Return, for each mode, the share of its partners for which there is no MC."""
        partner_ratios, _ = self.partners.at(ratios)
        return np.asarray(~self.has_mc @ partner_ratios)

    def covariance(self, ratios: Floats, /) -> MatrixCovariance:
        """Return the covariance of eps(B) at this B, from the size of the MC.

        The latest one is kept, as many callers ask for that at the solution, and its dense form is costly.
        """
        key = ratios.tobytes()
        if key not in self._latest_covariance:
            self._latest_covariance.clear()
            self._latest_covariance[key] = self._covariance(ratios)
        return self._latest_covariance[key]

    @cached_property
    def _latest_covariance(self) -> dict[bytes, MatrixCovariance]:
        """At most one covariance, by the bytes of its ratios."""
        return {}

    def _covariance(self, ratios: Floats) -> MatrixCovariance:
        """Return the covariance of eps(B), by propagating that of n and N."""
        by_count, by_generated = self._derivatives(self._partner_weights(ratios))
        if isinstance(self.sums_covariance, Products):
            return self._counted_covariance(by_count, by_generated)
        variances = (by_count**2 * self.sums_covariance).sum(axis=2)
        return ColumnCovariance.independent(variances * self.factors**2)

    def covariance_of_change(self, ratios: Floats) -> MatrixCovariance:
        """Return the covariance of eps(B) - mean. Both come from the same events, so most of their errors cancel."""
        by_count, by_generated = self._derivatives(self._partner_weights(ratios))
        mean_by_count, mean_by_generated = self._derivatives(np.zeros_like(self.generated))
        return self._counted_covariance(by_count - mean_by_count, by_generated - mean_by_generated)

    def _partner_weights(self, ratios: Floats) -> Floats:
        """Return B'[k] for the pairs that have MC, and 0 for the others, of shape (J, K)."""
        partner_ratios, _ = self.partners.at(ratios)
        return self.has_mc * partner_ratios

    def _derivatives(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return d eps / d n and -d eps / d N, each of shape (rows, J, K), before the factors.

        With w = `weights`, of shape (J, K), and the weight left to the mean, w_0 = 1 - sum_k w:

            eps = sum_k w n / N + w_0 * sum_k n / sum_k N
            d eps / d n = w / N + w_0 / sum_k N
            -d eps / d N = w / N * (n / N) + w_0 / sum_k N * mean
        """
        through_pair = weights / self._generated_or_one
        weight_of_mean = 1 - weights.sum(axis=1)
        through_mean = (weight_of_mean / self.generated.sum(axis=1))[:, None]
        by_count = np.broadcast_to(through_pair + through_mean, self.selected.shape)
        by_generated = through_pair * self._efficiency_by_pair + through_mean * self._mean_efficiency[..., None]
        return by_count, by_generated

    def _counted_covariance(self, by_count: Floats, by_generated: Floats) -> CountedCovariance:
        """Return the covariance of a matrix with these derivatives by n and N.

        The table of sums has a column for each of the K^2 pairs, and then one for each total T.
        """
        assert isinstance(self.sums_covariance, Products)
        modes, partners, totals = self.generated_by_total.shape
        pair_columns = np.arange(modes * partners).reshape(modes, partners)
        total_columns = np.tile(partners**2 + np.arange(totals), (modes, 1))
        by_estimating_total = np.einsum(
            "ijk,jkt->ijt", by_generated, self.generated_by_total
        )  # the chain rule through N(T)
        factors = np.asarray(self.factors)[..., None]
        return CountedCovariance(
            products=self.sums_covariance,
            by_count=by_count * factors,
            by_total=np.concatenate([by_generated, by_estimating_total], axis=2) * factors,
            totals=np.hstack([pair_columns, total_columns]),
            columns=partners**2 + totals,
        )
