"""Neyman's construction for one ratio, for where events are few.

Outcomes are ordered by q = -2 ln(P(outcome | B) / P(outcome | its best B)), as Feldman and Cousins do. B is in the
interval if the outcomes whose q is as large as the observed one's have a chance above 1 - level. With 0 events on no
background, at B = 2.3 events those are 0 and 5 or more, with 18%. From 2.44 on, 5 events are ranked above none and
0 leaves the interval.
"""

from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri

from taubr.inference.limits.asymptotic import BANDS, Profile
from taubr.inference.limits.outcomes import Outcomes
from taubr.inference.limits.prediction import observed_counts, predictions, sparse_rows
from taubr.stats.covariance import Floats

_NODES = 14  # in each of two stretches. The chances are worked out there, and interpolated between
_GRID_WORK = 3_000_000  # values times outcomes
SAMPLED = np.array([0.05, 0.5, 0.95])  # of a range: where to look for the rows that see the ratio
_TIE = 1e-3  # in q


class Construction:
    """Over the ratios from `low` to `high`. Arrays have the shape (values, outcomes), with the observed outcome first.

    The outcomes are ranked by one prediction, and have their chances from a plain one and one for testing an excess.
    """

    def __init__(self, profile: Profile, low: float, high: float, seed: int) -> None:
        likelihood, places = profile.fit.likelihood, _nodes(low == 0, high == profile.highest)
        nodes = low + (high - low) * places
        rows = sparse_rows(profile, low + (high - low) * SAMPLED)
        observed = observed_counts(likelihood, rows)
        plain, self.follows_data = predictions(profile, rows, nodes)
        has_gaps = len(rows) > 1 and (plain[0].event_weights > 0.02 * (1 + plain[0].counted) * plain[0].means).any()
        variants = [[part.for_ranking() for part in plain]] * int(has_gaps) + [plain]
        if profile.value > 0 and (plain[0].event_weight > 1e-3).any():
            variants.append([part.against_an_excess(observed) for part in plain])
        shares = np.gradient(np.sqrt(places) if low == 0 else places) * (
            1.1 - places * (low == 0 < profile.highest - high)
        )
        outcomes = Outcomes.of(variants, observed, shares / shares.sum(), seed)

        size = int(np.clip(_GRID_WORK // len(outcomes.multiplicities), 150, 2000))
        fine = np.sin(np.linspace(np.arcsin(places[1] ** 0.5), np.arcsin(places[-1] ** 0.5), size)) ** 2
        spline = CubicSpline(_stretched(places[1:], places), np.eye(len(places) - 1))
        between = np.pad(spline(_stretched(fine, places)), (1, 0))
        between[0, 0], self.values = 1, low + (high - low) * np.append(0, fine)
        log_chances = between @ outcomes.log_chances
        self._q = 2 * (log_chances[0].max(axis=0) - log_chances[0])
        self._best = self.values[log_chances[0].argmax(axis=0)]
        self._chances = np.exp(log_chances[int(has_gaps) :]) * outcomes.multiplicities
        self._chances /= self._chances.sum(axis=-1, keepdims=True)
        self._typical = np.exp(log_chances[0, 0]) * outcomes.multiplicities  # without a signal, with gaps filled

    def interval(self, level: float, outcome: int = 0) -> tuple[float, float]:
        """An edge that is out of reach is 0 or infinite."""
        p_values = (self._chances * (self._q >= self._q[:, outcome, None] - _TIE)).sum(axis=-1)
        p_values = np.where(self.values <= self._best[outcome], p_values.max(axis=0), p_values[0])
        low = -_last_above(-self.values[::-1], p_values[::-1], 1 - level, 0)
        return low, _last_above(self.values, p_values, 1 - level)

    @cached_property
    def _deficits(self) -> Floats:
        """q, made negative for the outcomes that want more than this value."""
        return np.asarray(np.where(self._best <= self.values[:, None], self._q, -self._q))

    def cls(self, level: float) -> float:
        as_low = self._deficits >= self._deficits[:, :1] - _TIE
        without_signal = as_low @ self._chances[0, 0] if self.values[0] == 0 else 1  # far from 0, all give less
        ratios = (self._chances[0] * as_low).sum(axis=1) / np.maximum(without_signal, 1e-300)
        return _last_above(self.values, ratios, 1 - level)

    def expected_cls(self, level: float) -> tuple[list[float], int]:
        """The quantiles of the limit if the ratio is 0, and the outcome that gives the median."""
        order, rows = np.argsort(-self._deficits, axis=1), np.arange(len(self.values))
        with_signal, without = np.take_along_axis(self._chances[0], order, 1), self._chances[0, 0][order]
        with_signal, without = np.cumsum(with_signal, axis=1), np.cumsum(without, axis=1)
        typical = np.cumsum(self._typical[order], axis=1) / self._typical.sum()
        places = [np.argmax(typical >= ndtr(band), axis=1) for band in BANDS]
        limits = [
            _last_above(self.values, with_signal[rows, at] / np.maximum(without[rows, at], 1e-300), 1 - level)
            for at in places
        ]
        median = min(int(np.searchsorted(self.values, limits[BANDS.index(0)])), len(rows) - 1)
        return limits, int(order[median, places[BANDS.index(0)][median]])

    def significance(self) -> float:
        """Infinite where no background could give what was seen."""
        p_value = (self._chances[:, 0] @ (self._q[0] >= self._q[0, 0] - _TIE)).max()
        is_impossible = self._q[0, 0] > 100 and p_value < 1e-25
        return np.inf if is_impossible else max(float(-ndtri(min(p_value, 1))), 0.0)


def _nodes(from_zero: bool, to_highest: bool) -> Floats:
    """From 0 to 1, and dense at an end where some row's mean may vanish."""
    near = np.geomspace(2e-4, 1 / 8, _NODES, endpoint=False)
    middle = np.linspace(8**-0.5, 1, _NODES) ** 2 if from_zero else np.linspace(1e-3, 1, _NODES + 6)
    places = np.concatenate([[0], near[: _NODES * from_zero], middle])
    return np.concatenate([places[places < 0.86], 1 - near[::-1]]) if to_highest else places


def _stretched(places: Floats, nodes: Floats) -> Floats:
    """The variable in which the logarithms of the chances are smooth."""
    towards_zero = np.log(places) if nodes[1] < 1e-3 else places
    return np.asarray(towards_zero - (np.log(1 - places) if nodes[-1] < 1 else 0))


def _last_above(values: Floats, p_values: Floats, threshold: float, otherwise: float = np.inf) -> float:
    """The last value at which the p-value falls through the threshold. It may have done so before, between counts."""
    last = int(np.flatnonzero(p_values > threshold).max(initial=0))
    if last == len(values) - 1:
        return otherwise
    before, after = np.log(np.maximum(p_values[last : last + 2], 1e-300) / threshold)
    return float(values[last] + (values[last + 1] - values[last]) * np.clip(before / ((before - after) or 1), 0, 1))
