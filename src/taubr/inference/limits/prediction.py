"""What the sparse rows that see a ratio should hold, at each value of it, by all the other measurements.

Those others are the constraints, the samples' own counts, and the rows that are well filled or do not see the ratio.
They are fitted without the sparse rows. Their uncertainty then makes each sparse row's mean a random number, as Cousins
and Highland proposed, with the skew of a gamma distribution where it comes from few events.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from taubr.inference.likelihood.function import Likelihood, Point
from taubr.inference.likelihood.minimising import covariance_root, in_sum, minimum
from taubr.inference.limits.asymptotic import Profile
from taubr.stats.covariance import Floats, correlation, standard_deviations

_BLIND_SHARE = 1e-3  # of the information on the ratio, in the rows that are taken not to see it
_FILLED, _FILLED_ALONE = 50, 2000  # events; the latter for the row that sees most
_UNDETERMINED = 25  # how much larger a free parameter's variance is without the sparse rows
_DRAWN_ALONE = 3  # rows. The others' own noise is summed over in closed form, as negative binomials


@dataclass(frozen=True)
class Prediction:
    """Of the sparse rows' means, in events."""

    means: Floats
    covariance: Floats
    skew: Floats  # the third cumulants
    own: Floats  # variances that are independent from row to row, and not in `covariance`
    event_weight: Floats  # the most that one more event in another measurement would add
    event_weights: Floats  # what one more event of each row's coarsest sample would add
    counted: Floats  # how many events of that size stand behind each row
    residuals: Floats  # of the other measurements, in sigmas
    total: int | None = None  # of the rows' counts, where nothing else fixes N. All outcomes then have the same

    def with_more_events(self, events: Floats) -> "Prediction":
        """As if each row's coarsest sample had that many more."""
        variances, is_drawn = events * self.event_weights**2, np.arange(len(events)) < _DRAWN_ALONE
        return replace(
            self,
            means=self.means + events * self.event_weights,
            covariance=self.covariance + np.diag(variances * is_drawn),
            skew=self.skew + variances * self.event_weights * is_drawn,
            own=self.own + variances * ~is_drawn,
        )

    def for_ranking(self) -> "Prediction":
        """With the gaps of thin samples filled, or one event in such a gap would outrank all others."""
        gaps = (self.event_weights > 0) / (1 + self.counted)
        return self.with_more_events(gaps * min(float(1 + self.counted @ (gaps > 0) / 2) / float(gaps.sum() or 1), 1))

    def against_an_excess(self, observed: NDArray[np.int64]) -> "Prediction":
        """With one more event in the coarsest measurement, as in Fay and Feuer's interval for a weighted sum.

        Any other row that has events may likewise owe them to a gap in a thin sample.
        """
        others = (observed > 0) * (self.event_weight < self.event_weights) / (1 + self.counted)
        covariance = self.covariance + np.outer(self.event_weight, self.event_weight)
        coarser = replace(
            self, means=self.means + self.event_weight, covariance=covariance, skew=self.skew + self.event_weight**3
        )
        return coarser.with_more_events(others)

    def draw(self, normals: Floats) -> Floats:
        """Means, of shape (draws, rows), from as many standard normal numbers."""
        errors = standard_deviations(self.covariance)
        sizes, axes = np.linalg.eigh(correlation(self.covariance))
        z = normals @ (axes * np.sqrt(sizes.clip(0))) @ axes.T
        # Wilson and Hilferty's cube gives a gamma of shape k, where s = 1 / (3 sqrt(k)), and a Gaussian as s -> 0.
        s = np.clip(self.skew / np.maximum(errors**3, 1e-200) / 3, 1e-6, 1 / 3)
        means = np.maximum(self.means + errors * ((1 - s**2 + s * z).clip(0) ** 3 - 1) / (3 * s), 1e-30)
        return np.asarray(means if self.total is None else means * self.total / means.sum(axis=1, keepdims=True))


def sparse_rows(profile: Profile, values: Floats) -> NDArray[np.int64]:
    """Those that see the ratio at any of these values, the best first. Where N is fitted, so do those that fix N."""
    likelihood, parameter, shares = profile.fit.likelihood, profile.parameter, []
    following = {period.decays.parameters[0] for period in likelihood.model.periods} | {parameter}
    following = (following | set(np.flatnonzero(in_sum(likelihood)).tolist())) & set(likelihood.model.free)
    for value in values:
        point = profile.expectation(value)
        held = set(range(len(point.x))) - following
        root = covariance_root(likelihood, likelihood.information(point, 1e-3), held)
        seen = (point.slopes @ root @ root[parameter]) ** 2 / likelihood.variances(point, 1e-3)
        shares.append(seen / (seen.sum() or 1))
    seen = np.max(shares, axis=0)
    order = np.argsort(-seen, kind="stable")
    order = order[np.cumsum(seen[order][::-1])[::-1] > _BLIND_SHARE]
    events = profile.fit.best.fitted[order] / likelihood.rows.weights[order]
    is_sparse = events < np.where(np.arange(len(order)) == 0, _FILLED_ALONE, _FILLED)
    return np.asarray(order[likelihood.rows.is_poisson[order] & is_sparse])


def predictions(profile: Profile, rows: NDArray[np.int64], values: Floats) -> tuple[list[Prediction], bool]:
    """And whether any parameter follows the sparse rows' own best fit at each value, as nothing else determines it."""
    whole = profile.fit.likelihood
    others = replace(whole, is_used=np.isin(np.arange(len(whole.counts)), rows, invert=True))
    held, x, found = [profile.parameter], profile.fit.best.x, []
    for point in (profile.fit.filled, profile.expectation(values[1]), profile.expectation(values[-1])):
        held = _with_undetermined(held, whole, others, point)
    outwards = sorted(values[1:], key=lambda value: abs(value - profile.value)) if len(held) > 1 else []
    following = {value: profile.at(float(value)).x for value in outwards}
    for value in values:
        x = x.copy()
        x[held], x[profile.parameter] = following.get(max(value, values[1]), x)[held], value
        point = minimum(others, x, held)
        x = point.x
        found.append(_prediction(others, point, rows, held))
    if len(rows) > 1 and all(period.decays.parameters[0] in held for period in whole.model.periods):
        total = int(observed_counts(whole, rows).sum())
        found = [replace(part, total=total or None) for part in found]
    return found, len(held) > 1


def observed_counts(likelihood: Likelihood, rows: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.asarray(np.round(likelihood.counts[rows].clip(0) / likelihood.rows.weights[rows]), np.int64)


def _with_undetermined(held: list[int], whole: Likelihood, others: Likelihood, point: Point) -> list[int]:
    full = whole.information(point, 1 / len(point.means))
    partial = others.information(point, 1 / len(point.means)) + 1e-4 * full
    while True:
        without, known = (np.square(covariance_root(whole, part, held)).sum(axis=1) for part in (partial, full))
        growth = np.where(np.isinf(whole.widths) & (known > 0), without / np.where(known > 0, known, 1), 0)
        if growth.max() < _UNDETERMINED:
            return held
        held = [*held, int(np.argmax(growth))]


def _prediction(others: Likelihood, point: Point, rows: NDArray[np.int64], held: list[int]) -> Prediction:
    point = others.without_pull(point.x, ~others.is_used)
    weights, units, means = others.rows.weights[rows], others.units, point.means[rows].clip(0)
    root, errors = (
        covariance_root(others, others.information(point, 1e-3), held),
        np.sqrt(others.variances(point, 1e-3)),
    )
    moves, whitening = point.slopes[rows] @ root, others.decorrelation
    response = moves @ (whitening @ (point.slopes @ root / errors[:, None])).T @ whitening / errors  # to other rows
    steps = response * (units * others.rows.is_poisson)

    scatter = np.sqrt(units[rows] * means + point.noise[rows])
    covariance = moves @ moves.T + others.correlation[np.ix_(rows, rows)] * np.outer(scatter, scatter)
    own = np.where(np.arange(len(rows)) < _DRAWN_ALONE, 0, np.minimum(point.noise[rows], 2 * means**2))
    sizes, axes = np.linalg.eigh(covariance - np.diag(weights * means + own))
    skew = (
        steps**3 @ (point.fitted.clip(0) / units) + (own == 0) * point.skew[rows] + (units[rows] - weights) ** 2 * means
    )
    event_weights = np.hstack([np.diag(point.event_weights[rows]), steps.clip(0)])
    event_weight = event_weights[
        :, np.argmax(point.slopes[rows, held[0]] / errors[rows].clip(weights) ** 2 @ event_weights)
    ]
    residuals = np.append(whitening @ point.roots, (point.x - others.centres) * np.sqrt(others.precisions))
    covariance = (axes * sizes.clip(0)) @ axes.T / np.outer(weights, weights)
    counted = (
        point.counted_noise[rows] / np.where(point.event_weights[rows] > 0, point.event_weights[rows], np.inf) ** 2
    )
    in_events = means / weights, covariance, skew / weights**3, own / weights**2, event_weight / weights
    return Prediction(*in_events, point.event_weights[rows] / weights, counted, residuals)
