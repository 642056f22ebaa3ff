"""What the noise of the systematics' shifts adds to a fit that has pulled them: to its errors, and to its chi2.

The nominal counts m and each shift s_k are worked out from finite samples. At the pulls alpha the prediction is
m + sum_k alpha_k s_k, so the samples give it the covariance

    cov(m) + sum_k alpha_k (C_k + C_k^T) + sum_kl alpha_k alpha_l cov(s_k, s_l)        C_k = cov(s_k, m)

All but the first term is the *pulled noise*. It need not be positive: a pull of 1 towards a larger sample takes the
nominal one's noise away. cov(s_k, s_k) and C_k are counted. Two systematics are taken to share only the noise that each
shares with the nominal, so that cov(s_k, s_l) = C_k inv(cov(m)) C_l^T.

A shift that is an exact multiple of the nominal, as that of `relative` is, has no noise of its own and is left out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from taubr.inference.linear.least_squares import LeastSquares, least_squares
from taubr.model.components import component_count
from taubr.model.model import Model
from taubr.model.shift_noise import Combination, Noise, ShiftNoise, shift_noise
from taubr.model.templates import bend
from taubr.stats.covariance import Floats, correlation, propagate_covariance, standard_deviations

_NEGLIGIBLE_PULL = 1e-6  # sigmas. It is what the minimiser leaves in a square problem
_NEGLIGIBLE_VARIANCE = 1e-8  # in units in which each count has a variance of 1; a guard against rounding
_MEAN_ABSOLUTE_NORMAL = 0.8  # sqrt(2 / pi), the mean of |z| for a standard normal z
_MOST_STEPS = 100  # of the search for the lowest chi2, which takes about ten
_SETTLED_GRADIENT = 1e-4  # of chi2 by the pulls, in units of their errors


def noisy_systematics(model: Model, values: Floats) -> list[str]:
    """Return the names of the systematics whose shift has a noise that counts here."""
    return [name for name in model.systematics if _own_noise(model, name, values) is not None]


def _own_noise(model: Model, systematic: str, values: Floats) -> ShiftNoise | None:
    """Return the noise of a systematic's shift, or None if it has none that counts.

    It must be one parameter, and not exact. Its noise must have been counted, as a high estimate would hide a real
    misfit. Under `correlations: none` no noise counts, as the nominal counts lack the covariance that it adds to.
    """
    if model.diagonal_fractions or not model.systematics[systematic].kind.is_one_parameter:
        return None
    noise = shift_noise(model, systematic, values)
    for period in range(len(model.periods)):
        if not all(noise.is_exact(period, component) for component in range(component_count(model))):
            return None if noise.is_estimated else noise
    return None


def _combination(model: Model, systematic: str, bend_derivative: float = 0.0) -> Combination:
    """Return each side's coefficient in the shift odd + bend_derivative * even."""
    varied = model.systematics[systematic]
    unit_changes = dict(zip(varied.models, np.eye(len(varied.models)), strict=True))
    odd, even = varied.kind.odd_and_even(unit_changes, nominal=np.ones(len(unit_changes)))
    coefficients = odd[0] + bend_derivative * even[0]
    return dict(zip(varied.models, coefficients.tolist(), strict=True))


@dataclass(frozen=True)
class _ProjectedNoise:
    """The noise of some shifts, in some linear combinations of the counts.

    Attributes:
        with_nominal: C_k, of shape (shifts, combinations, combinations).
        shared: G_k, for which G_k G_l^T = C_k inv(cov(m)) C_l^T, of shape (shifts, combinations, any).
        independent: cov(s_k, s_k) - G_k G_k^T, of shape (shifts, combinations, combinations).
    """

    with_nominal: Floats
    shared: Floats
    independent: Floats

    def covariance(self, pulls: Floats) -> Floats:
        """Return the pulled noise, of shape (combinations, combinations), for pulls of shape (shifts,)."""
        shared = np.tensordot(pulls, self.shared, axes=1)
        linear = np.tensordot(pulls, self.with_nominal, axes=1)
        return np.asarray(linear + linear.T + shared @ shared.T + np.tensordot(pulls**2, self.independent, axes=1))

    def gradient(self, pulls: Floats, vector: Floats) -> Floats:
        """Return the derivatives of vector @ covariance(pulls) @ vector by the pulls."""
        shared = vector @ self.shared  # (shifts, any)
        linear = self.with_nominal @ vector @ vector
        independent = self.independent @ vector @ vector
        return np.asarray(2 * linear + 2 * shared @ (pulls @ shared) + 2 * pulls * independent)

    def with_independent_scaled(self, factor: float) -> "_ProjectedNoise":
        """Return the noise with a factor on what each shift has of its own."""
        return self if factor == 1 else replace(self, independent=factor * self.independent)

    def of_shift(self, shift: int) -> Floats:
        """Return cov(s_k, s_k) of the shift at this position."""
        return np.asarray(self.independent[shift] + self.shared[shift] @ self.shared[shift].T)

    def with_prediction(self, shift: int, pulls: Floats) -> Floats:
        """Return cov(s_k, m + sum_l alpha_l s_l) of the shift at this position."""
        with_shared = self.shared[shift] @ np.tensordot(pulls, self.shared, axes=1).T
        return np.asarray(self.with_nominal[shift] + pulls[shift] * self.independent[shift] + with_shared)


class _NoiseCollector:
    """Projects one shift's noise after another, so that only one is ever held over all of the model's rows.

    Args:
        projection: The combinations, of shape (combinations, the model's rows).
        shift_count: How many shifts there will be. A single one shares its noise with no other.
    """

    def __init__(self, projection: Floats, shift_count: int) -> None:
        self._projection = projection
        self._whitening = np.zeros((projection.shape[1], 0)) if shift_count == 1 else None
        self._with_nominal: list[Floats] = []
        self._shared: list[Floats] = []
        self._independent: list[Floats] = []

    def add(self, noise: Noise) -> None:
        """Add the next shift."""
        if self._whitening is None:
            self._whitening = _whitening(noise.of_nominal)
        half_projected = self._projection @ noise.with_nominal
        shared = half_projected @ self._whitening
        self._with_nominal.append(half_projected @ self._projection.T)
        self._shared.append(shared)
        self._independent.append(propagate_covariance(self._projection, noise.of_change) - shared @ shared.T)

    def collected(self) -> _ProjectedNoise:
        """Return the noise of the shifts that were added."""
        return _ProjectedNoise(np.array(self._with_nominal), np.array(self._shared), np.array(self._independent))


def _whitening(covariance: Floats) -> Floats:
    """Return W, of shape (rows, any), with W @ W.T = inv(covariance) over the combinations that have a variance."""
    errors = standard_deviations(covariance)
    variances, directions = np.linalg.eigh(correlation(covariance))
    has_variance = variances > _NEGLIGIBLE_VARIANCE
    units = np.where(errors > 0, errors, np.inf)
    return np.asarray(directions[:, has_variance] / np.sqrt(variances[has_variance]) / units[:, None])


def pulled_noise(model: Model, values: Floats, pulls: Mapping[str, float], response: Floats) -> dict[str, Floats]:
    """Return what the pulled noise adds to the covariance of a fit's parameters, by the sample's source of error.

    Args:
        model: The model.
        values: Its parameters.
        pulls: By name, how far the fit has pulled each systematic, in sigmas.
        response: The derivative of the fit's parameters by the data, of shape (parameters, the model's rows).

    Returns:
        Matrices of shape (parameters, parameters), or none if no noisy shift is pulled.
    """
    pulled = [name for name, pull in pulls.items() if abs(pull) > _NEGLIGIBLE_PULL]
    collectors: dict[str, _NoiseCollector] = {}
    noisy_pulls = []
    for name in pulled:
        noise = _own_noise(model, name, values)
        if noise is None:
            continue
        noisy_pulls.append(pulls[name])
        for source, of_sample in noise.of_counts_by_source(_combination(model, name)).items():
            collectors.setdefault(source, _NoiseCollector(response, len(pulled))).add(of_sample)
    return {source: collector.collected().covariance(np.array(noisy_pulls)) for source, collector in collectors.items()}


@dataclass(frozen=True)
class LinearMisfit:
    """A fit's residuals as a linear function of its free parameters and of some systematics' pulls.

    Attributes:
        residuals: r, the data less the prediction with those pulls at 0, of shape (residuals,).
        covariance: V, their covariance from every other source of error, of shape (residuals, residuals).
        design: The prediction's derivatives by the free parameters, of shape (residuals, any), with full column rank.
        shifts: S, its derivatives by the pulls, of shape (residuals, systematics).
    """

    residuals: Floats
    covariance: Floats
    design: Floats
    shifts: Floats

    @cached_property
    def if_exact(self) -> LeastSquares:
        """The fit that takes the shifts for exact, and so has V + S S^T as its covariance."""
        return least_squares(self.design, self.covariance + self.shifts @ self.shifts.T)

    def chi2(self) -> float:
        """Return the lowest chi2 if the shifts are exact."""
        return self.if_exact.chi2(self.residuals)


class _Cancellation(NamedTuple):
    """How far the noise of several shifts cancels in their sum.

    Two scales on one quantity move much the same events across the bins' edges, and their difference has far less noise
    than two independent shifts would. That is not counted. But no sum of shifts has more noise than its own size shows.

    Attributes:
        overlaps: S^T inv(V) S, of shape (shifts, shifts).
        noise_sizes: The noise that each shift has of its own, in the same units and at most its whole size.
    """

    overlaps: Floats
    noise_sizes: Floats

    @classmethod
    def of(cls, noise: _ProjectedNoise, covariance: Floats, shifts: Floats) -> "_Cancellation":
        """Return that of the shifts S with this noise, in residuals of the covariance V."""
        weights = np.linalg.inv(covariance)
        overlaps = shifts.T @ weights @ shifts
        return cls(overlaps, np.clip(np.tensordot(noise.independent, weights, axes=2), 0, np.diagonal(overlaps)))

    def share_left(self, pulls: Floats) -> tuple[float, Floats]:
        """Return min(size of the pulled shift / its noise if independent, 1), and its derivatives by the pulls."""
        size = pulls @ self.overlaps @ pulls
        if_independent = pulls**2 @ self.noise_sizes
        if size >= if_independent or len(pulls) == 1:
            return 1.0, np.zeros_like(pulls)
        share = float(size / if_independent)
        return share, 2 * (self.overlaps @ pulls - share * pulls * self.noise_sizes) / if_independent


def chi2_with_noise(
    misfit: LinearMisfit, model: Model, values: Floats, pulls: Mapping[str, float], to_residuals: Floats
) -> float:
    """Return the lowest chi2 where the shifts are known only within their noise, as in any errors-in-variables fit.

        chi2 = (r - S alpha)^T inv(V + pulled noise(alpha)) (r - S alpha) + alpha^T alpha

    At the true pulls this has a chi2 distribution, whatever the true shifts are. So at its minimum over the pulls and
    the free parameters, a real shift does not show as a misfit, even one that is hidden in its noise. The search starts
    from the best pulls for exact shifts. The noise is lowered by `_Cancellation`, and `_chance_gain` is added to the
    minimum.

    Args:
        misfit: r, V and S.
        model: The model.
        values: Its parameters.
        pulls: For the systematic of each column of S, by name, the pull at which that derivative was taken. Away from 0
            it has some of the even change, and so of its noise.
        to_residuals: Takes data - expected in the model's rows to the residuals, of shape (residuals, model's rows).
    """
    if not (pulls and misfit.if_exact.ndf):
        return misfit.chi2()
    from scipy.linalg import cho_factor, cho_solve
    from scipy.optimize import minimize

    # In these combinations the free parameters have no effect, and V + S S^T is the unit matrix.
    whitening = misfit.if_exact.whitening
    residuals = whitening @ misfit.residuals
    shifts = whitening @ misfit.shifts
    covariance = propagate_covariance(whitening, misfit.covariance) + _NEGLIGIBLE_VARIANCE * np.eye(len(residuals))

    collector = _NoiseCollector(whitening @ to_residuals, len(pulls))
    _, bend_derivatives = bend(np.array(list(pulls.values())))
    for name, bend_derivative in zip(pulls, bend_derivatives, strict=True):
        collector.add(shift_noise(model, name, values).of_counts(_combination(model, name, bend_derivative)))
    noise = collector.collected()

    # The search is made in units of the pulls' errors, which may differ widely.
    start = shifts.T @ residuals
    variances, directions = np.linalg.eigh(np.eye(len(start)) - shifts.T @ shifts)
    steps = directions * np.sqrt(variances.clip(_NEGLIGIBLE_VARIANCE))
    chi2_if_exact = float(residuals @ residuals)
    cancellation = _Cancellation.of(noise, covariance, shifts)

    def chi2_and_gradient(position: Floats) -> tuple[float, Floats]:
        """Return chi2 at alpha = start + steps @ position, and its derivatives by the position."""
        alphas = start + steps @ position
        left = residuals - shifts @ alphas
        share, share_gradient = cancellation.share_left(alphas)
        noise_left = noise.with_independent_scaled(share)
        try:
            weighted = cho_solve(cho_factor(covariance + noise_left.covariance(alphas)), left)
        except np.linalg.LinAlgError:  # the estimates of the noise disagree, and leave these pulls no covariance
            return chi2_if_exact + float(position @ position), 2 * position
        gradient = 2 * alphas - 2 * shifts.T @ weighted - noise_left.gradient(alphas, weighted)
        gradient -= share_gradient * (alphas**2 @ (noise.independent @ weighted @ weighted))
        return float(left @ weighted + alphas @ alphas), steps.T @ gradient

    options = {"maxiter": _MOST_STEPS, "gtol": _SETTLED_GRADIENT}
    lowest = minimize(chi2_and_gradient, np.zeros(len(start)), jac=True, method="BFGS", options=options)
    best_pulls = start + steps @ lowest.x
    share, _ = cancellation.share_left(best_pulls)
    gain = _chance_gain(
        noise.with_independent_scaled(share), best_pulls, residuals - shifts @ best_pulls, covariance, shifts
    )
    return float(lowest.fun + gain)


def _chance_gain(noise: _ProjectedNoise, pulls: Floats, residuals: Floats, covariance: Floats, shifts: Floats) -> float:
    """Return how much the pulls lower chi2 on average by fitting the shifts' noise, beyond what exact shifts would.

    Left in, that would hide a misfit. With W the inverse of the whole covariance, and each shift's noise taken given
    the residuals, noise fakes an information T_k = tr(W cov(s_k, s_k)) on pull k. The real information is
    H = 1 + max(S^T W S - T, 0). While the pulls move little, each gains g_k = T_k inv(H)_kk. Larger pulls widen the
    covariance too, so that K of them gain no more than about 0.8 sqrt(n K) from n residuals. The result joins the two:

        1 / gain = 1 / sum(g) + 1 / (0.8 sqrt(n K))        K = sum(h)^2 / sum(h^2), h = min(g, sqrt(n))

    Args:
        noise: That of the shifts.
        pulls: The best pulls, of shape (shifts,).
        residuals: What those leave, of shape (n,).
        covariance: V, of shape (n, n).
        shifts: S, of shape (n, shifts).
    """
    weights = np.linalg.inv(covariance + noise.covariance(pulls))
    best_shifts = shifts.copy()
    faked_information = np.zeros(len(pulls))
    for shift in range(len(pulls)):
        with_prediction = noise.with_prediction(shift, pulls)
        by_residual = with_prediction @ weights
        best_shifts[:, shift] += by_residual @ residuals
        faked_information[shift] = (weights * (noise.of_shift(shift) - by_residual @ with_prediction.T)).sum()
    faked_information = faked_information.clip(0)

    real_information, directions = np.linalg.eigh(best_shifts.T @ weights @ best_shifts - np.diag(faked_information))
    pull_variances = directions**2 @ (1 / (1 + real_information.clip(0)))
    gains = faked_information * pull_variances
    if not gains.any():
        return 0.0
    capped_gains = np.minimum(gains, np.sqrt(len(residuals)))
    effective_pulls = capped_gains.sum() ** 2 / np.square(capped_gains).sum()
    most_gain = _MEAN_ABSOLUTE_NORMAL * np.sqrt(len(residuals) * effective_pulls)
    return float(1 / (1 / gains.sum() + 1 / most_gain))
