"""What the sparse rows that see a ratio should hold, at each value of it, by all the other measurements.

Those others are the constraints, the samples' own counts, and the rows that are well filled or do not see the ratio.
They are fitted without the sparse rows. Their uncertainty then makes each sparse row's mean a random number, as Cousins
and Highland proposed, with the skew of a gamma distribution where it comes from few events.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from taubr.stats.covariance import Floats, correlation, standard_deviations
from taubr.stats.likelihood.asymptotic import Profile
from taubr.stats.likelihood.function import Likelihood, Point
from taubr.stats.likelihood.minimising import covariance_root, minimum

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
    grain: Floats  # the most that one more event in another measurement would add
    residuals: Floats  # of the other measurements, in sigmas

    def with_one_more_event(self) -> "Prediction":
        """Which an excess must stand against, as in Fay and Feuer's interval for a weighted sum of counts."""
        covariance = self.covariance + np.outer(self.grain, self.grain)
        return replace(self, means=self.means + self.grain, covariance=covariance, skew=self.skew + self.grain**3)

    def draw(self, normals: Floats) -> Floats:
        """Means, of shape (draws, rows), from as many standard normal numbers."""
        errors = standard_deviations(self.covariance)
        sizes, axes = np.linalg.eigh(correlation(self.covariance))
        z = normals @ (axes * np.sqrt(sizes.clip(0))) @ axes.T
        # Wilson and Hilferty's cube gives a gamma of shape k, where s = 1 / (3 sqrt(k)), and a Gaussian as s -> 0.
        s = np.clip(self.skew / np.maximum(errors**3, 1e-200) / 3, 1e-6, 1 / 3)
        return np.asarray(np.maximum(self.means + errors * ((1 - s**2 + s * z).clip(0) ** 3 - 1) / (3 * s), 1e-30))


def sparse_rows(profile: Profile, value: float) -> NDArray[np.int64]:
    """Those that see most of the ratio at this value come first."""
    likelihood = profile.fit.likelihood
    point = profile.expectation(value)
    seen = point.slopes[:, profile.parameter] ** 2 / likelihood.variances(point, 1e-3)
    order = np.argsort(-seen, kind="stable")
    order = order[np.cumsum(seen[order][::-1])[::-1] > _BLIND_SHARE * seen.sum()]
    events = profile.fit.best.fitted[order] / likelihood.rows.weights[order]
    is_sparse = events < np.where(order == order[0], _FILLED_ALONE, _FILLED)
    return np.asarray(order[likelihood.rows.is_poisson[order] & is_sparse])


def predictions(profile: Profile, rows: NDArray[np.int64], values: Floats) -> list[Prediction]:
    whole = profile.fit.likelihood
    others = replace(whole, is_used=np.isin(np.arange(len(whole.counts)), rows, invert=True))
    held, x, found = _held(profile, others), profile.fit.best.x, []
    for value in values:
        # What only the sparse rows determine follows their own best fit at this value.
        x = x.copy()
        x[held] = profile.at(float(value)).x[held] if len(held) > 1 else value
        point = minimum(others, x, held)
        x = point.x
        found.append(_prediction(others, point, rows, held))
    return found


def _held(profile: Profile, others: Likelihood) -> list[int]:
    whole, point, held = profile.fit.likelihood, profile.fit.filled, [profile.parameter]
    full = whole.information(point, 1 / len(point.means))
    partial = others.information(point, 1 / len(point.means)) + 1e-4 * full
    while True:
        without, known = (np.square(covariance_root(whole, part, held)).sum(axis=1) for part in (partial, full))
        growth = np.where(np.isinf(whole.widths) & (known > 0), without / np.where(known > 0, known, 1), 0)
        if growth.max() < _UNDETERMINED:
            return held
        held.append(int(np.argmax(growth)))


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
    grains = np.hstack([np.diag(point.grains[rows]), steps.clip(0)])
    grain = grains[:, np.argmax(point.slopes[rows, held[0]] / errors[rows].clip(weights) ** 2 @ grains)]
    residuals = np.append(whitening @ point.roots, (point.x - others.centres) * np.sqrt(others.precisions))
    covariance = (axes * sizes.clip(0)) @ axes.T / np.outer(weights, weights)
    return Prediction(means / weights, covariance, skew / weights**3, own / weights**2, grain / weights, residuals)
