"""Efficiencies that depend on how the other tau decayed, and so on the ratios.

    eps[i, j](B) = sum_k B'[k] * n[i, j, k] / N[j, k]

n and N count candidates of mode j whose partner is of mode k. The last k is for a partner of no mode. B' is the
partner's ratios. If a selection takes half of the pions whose partner is an electron and no others, then
eps = 0.5 * B(e): the MC's mean efficiency is right only if the MC has the true B(e).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from taubr.counts.products import Products
from taubr.model.mc_covariance import CountedCovariance
from taubr.stats.covariance import ColumnCovariance, Floats, MatrixCovariance


@dataclass(frozen=True)
class Partners:
    """B', which sums to 1 as the partner certainly decays. It is B, with the remainder given to `receivers`.

    >>> Partners(np.array([False, True, False])).at(np.array([0.25, 0.5]))[0].tolist()
    [0.25, 0.75, 0.0]
    """

    receivers: NDArray[np.bool_]  # (K,). Several share the remainder in proportion to their ratios
    unlisted: float = 0.0  # the share of no mode, where B gives only the modes' shares of their own sum

    @property
    def is_complete(self) -> bool:
        """Whether the ratios should sum to 1, as nothing else can take the remainder."""
        return not self.receivers[-1] and not self.unlisted

    def at(self, ratios: Floats) -> tuple[Floats, Floats]:
        """B', of shape (..., K), and dB'/dB, of shape (..., K, modes)."""
        size = len(self.receivers)
        direct = (1 - self.unlisted) * np.eye(size, size - 1)
        given = ratios @ direct.T + self.unlisted * np.eye(size)[-1]
        remainder = 1 - given.sum(axis=-1, keepdims=True)
        portions, growth = self.receivers + np.zeros_like(given), np.zeros_like(remainder)
        if self.receivers.sum() > 1:
            total = given[..., self.receivers].sum(axis=-1, keepdims=True)
            portions, growth = given * self.receivers / total, remainder / total
        own = direct * self.receivers[:, None]
        slopes = direct - portions[..., None] * direct.sum(axis=0)
        slopes = slopes + growth[..., None] * (own - portions[..., None] * own.sum(axis=0))
        return given + remainder * portions, slopes


@dataclass(frozen=True)
class PairEfficiency:
    """An Efficiency. Its rows i are the selections and the preselection."""

    selected: Floats  # n, of shape (rows, J, K)
    generated: Floats  # N, of shape (J, K)
    has_mc: NDArray[np.bool_]  # (J, K). A pair without takes its mode's mean efficiency
    partners: Partners
    # The covariance of n and N; or, if all candidates are independent, the variance of each n - eps N.
    spread: Products | Floats
    by_total: Floats  # dN / dT, of shape (J, K, totals), for the part of N that is estimated from totals T
    factors: Floats | float = 1.0  # (rows, J): on eps

    @cached_property
    def _mean(self) -> Floats:
        return np.asarray(self.selected.sum(axis=2) / self.generated.sum(axis=1))

    @cached_property
    def _by_pair(self) -> Floats:
        return np.where(self.has_mc, self.selected / np.where(self.has_mc, self.generated, 1), self._mean[..., None])

    @property
    def mean(self) -> Floats:
        return self._mean * self.factors

    def at(self, ratios: Floats, /) -> Floats:
        return np.asarray(np.tensordot(self.partners.at(ratios)[0], self._by_pair, (-1, -1)) * self.factors)

    def through_partner(self, ratios: Floats, shares: Floats, /) -> Floats:
        by_partner = np.tensordot(shares, self._by_pair * np.asarray(self.factors)[..., None], (-1, 1))
        return np.asarray(by_partner @ self.partners.at(ratios)[1])

    def scaled(self, factors: Floats) -> "PairEfficiency":
        return replace(self, factors=self.factors * factors)

    def pair_weights(self, ratios: Floats) -> Floats:
        """What turns the MC's partners into those at these ratios: a factor on each pair's events, of shape (J, K)."""
        return np.asarray(
            self._slopes(self.has_mc * self.partners.at(ratios)[0])[0][0] * self.generated.sum(axis=1)[:, None]
        )

    def share_without_mc(self, ratios: Floats) -> Floats:
        """For each mode, the share of its partners for which there is no MC."""
        return np.asarray(~self.has_mc @ self.partners.at(ratios)[0])

    @cached_property
    def _latest(self) -> dict[bytes, MatrixCovariance]:
        return {}

    def covariance(self, ratios: Floats, /) -> MatrixCovariance:
        """The latest is kept, as many ask for that at the solution, and its dense form is costly."""
        if ratios.tobytes() not in self._latest:
            self._latest.clear()
            self._latest[ratios.tobytes()] = self._covariance(ratios)
        return self._latest[ratios.tobytes()]

    def _covariance(self, ratios: Floats) -> MatrixCovariance:
        by_count, by_total = self._slopes(self.has_mc * self.partners.at(ratios)[0])
        if isinstance(self.spread, Products):
            return self._counted(by_count, by_total)
        return ColumnCovariance.independent((by_count**2 * self.spread).sum(axis=2) * self.factors**2)

    def covariance_of_change(self, ratios: Floats) -> MatrixCovariance:
        """Of eps(B) - mean. Both come from the same events, so most of their errors cancel."""
        at_ratios = self._slopes(self.has_mc * self.partners.at(ratios)[0])
        of_mean = self._slopes(np.zeros_like(self.generated))
        return self._counted(at_ratios[0] - of_mean[0], at_ratios[1] - of_mean[1])

    def _slopes(self, weights: Floats) -> tuple[Floats, Floats]:
        """d eps / d n and -d eps / d N, for eps = sum_k weights[j, k] n / N + (1 - sum_k weights[j, k]) * mean."""
        counted = np.where(self.has_mc, self.generated, 1)
        of_mean = ((1 - weights.sum(axis=1)) / self.generated.sum(axis=1))[:, None]
        by_count = np.broadcast_to(weights / counted + of_mean, self._by_pair.shape)
        return by_count, weights / counted * self._by_pair + of_mean * self._mean[..., None]

    def _counted(self, by_count: Floats, by_pair: Floats) -> CountedCovariance:
        """The table of sums has a column for each pair, and then one for each T."""
        assert isinstance(self.spread, Products)
        modes, size, totals = self.by_total.shape
        columns = np.hstack(
            [np.arange(modes * size).reshape(modes, size), np.tile(size**2 + np.arange(totals), (modes, 1))]
        )
        by_total = np.concatenate([by_pair, np.einsum("ijk,jkt->ijt", by_pair, self.by_total)], axis=2)
        factors = np.asarray(self.factors)[..., None]
        return CountedCovariance(self.spread, by_count * factors, by_total * factors, columns, size**2 + totals)
