"""The second-order term of a likelihood's errors, from the noise of its templates.

Fisher's information M is made of the fitted templates, so part of what tells the modes apart in it is their noise:

    S = sum_ic misfit_share_ic * (M G_ic) (M G_ic)^T / (1 - h_ic) - sum_i b_i b_i^T
    b_i = sum_c s_c * misfit_share_ic * M G_ic / sqrt(1 - h_ic)

The terms are those of `taubr.inference.weight_noise`, and the leverage h is capped at 0.5. The b_i take out what the
fit of the templates has learnt from the data. The gradient of ln L has the variance M, but its curvature is only M - S,
as in any errors-in-variables fit. So the covariance is

    inv(M - S) M inv(M - S)

S is 0 for a square problem, and for a single template.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taubr.inference.weight_noise import (
    MOST_NOISE_SHARE,
    LinearFit,
    WeightNoises,
    second_order_strength,
    sum_of_squares,
    weight_noise,
)
from taubr.model.error_sources import DATA_STAT
from taubr.model.model import Model
from taubr.model.noisy_templates import noisy_templates
from taubr.stats.covariance import Floats, correlation, propagate_covariance, standard_deviations, whitening_matrix

_MOST_LEVERAGE = 0.5  # a judgement: a row of one or two events is beyond this expansion, and is not to dominate it
_ROUNDING = 1e-9  # added to the correlations, for combinations of the rows that have no variance


@dataclass(frozen=True)
class SecondOrder:
    """The second-order term of one fit. Matrices are in the whitened units of its estimates, in which M is 1.

    Attributes:
        noises: How the fit's weights follow its samples.
    """

    noises: WeightNoises

    @classmethod
    def of(
        cls,
        model: Model,
        values: Floats,
        basis: Floats,
        row_covariances: Mapping[str, Floats],
        response: Floats,
        covariance: Floats,
    ) -> "SecondOrder | None":
        """Return the term of a fit, or None if it has no spare row or no noisy template.

        Args:
            model: The model.
            values: Its parameters, at the point where the errors are taken.
            basis: What makes the likelihood's rows, of shape (rows, the model's rows).
            row_covariances: The covariance of those from the data and from each sample, by source of error.
            response: dx / d count, of shape (parameters, rows). x has the alphas after the model's parameters.
            covariance: inv(M), of shape (parameters, parameters).
        """
        if _spare_rows(model, basis) <= 0:
            return None
        samples = noisy_templates(model, basis)
        if not samples:
            return None

        of_rows = np.sum(list(row_covariances.values()), axis=0)
        errors = standard_deviations(of_rows)
        weights = np.linalg.inv(correlation(of_rows) + _ROUNDING * np.eye(len(basis))) / errors / errors[:, None]
        explained = whitening_matrix(covariance) @ response
        fit = LinearFit(
            model=model,
            values=values,
            basis=basis,
            response=response,
            directions=np.eye(len(values), len(covariance)),
            estimate_covariance=covariance,
            misfit_weights=weights - explained.T @ explained,
            data_covariance=row_covariances[DATA_STAT],
            sample_covariances={source: part for source, part in row_covariances.items() if source != DATA_STAT},
        )
        return cls(WeightNoises(fit, weight_noise(fit, samples)))

    @cached_property
    def _noise_information(self) -> Mapping[str, Floats]:
        """Each sample's part of S, by source. The sum over b_i is shared as they would contribute to it alone."""
        fit = self.noises.fit
        squares: dict[str, Floats] = {}
        row_terms: dict[str, Floats] = {}
        for noise in self.noises.by_sample:
            source = noise.templates.source
            gradients = np.tensordot(fit.whitening, noise.gradients, axes=1)
            gradients /= np.sqrt(1 - noise.leverages.clip(0, _MOST_LEVERAGE))
            weighted = gradients * noise.misfit_shares
            squares[source] = squares.get(source, 0) + np.tensordot(weighted, gradients, axes=([1, 2], [1, 2]))
            row_terms.setdefault(source, np.zeros((len(gradients), len(fit.basis))))
            row_terms[source][:, noise.templates.rows] += weighted @ noise.sizes

        learnt = sum_of_squares(np.sum(list(row_terms.values()), axis=0), fit.noise_covariance)
        weights = {source: np.square(terms).sum() for source, terms in row_terms.items()}
        sum_of_weights = sum(weights.values()) or 1
        information = {}
        for source, of_source in squares.items():
            shares, axes = np.linalg.eigh(of_source - learnt * weights[source] / sum_of_weights)
            information[source] = propagate_covariance(axes, np.diag(shares.clip(0)))
        return information

    @cached_property
    def _eigensystem(self) -> tuple[Floats, Floats]:
        """The eigenvalues of S, which are the shares of the information that are noise, and its eigenvectors."""
        shares, axes = np.linalg.eigh(np.sum(list(self._noise_information.values()), axis=0))
        return shares.clip(0), axes

    @cached_property
    def _used_shares(self) -> Floats:
        """The eigenvalues of S as they are used: at most 0.75, and 0 if all are negligible."""
        shares, _ = self._eigensystem
        return np.minimum(shares * second_order_strength(shares.max(initial=0)), MOST_NOISE_SHARE)

    @cached_property
    def _to_estimates(self) -> Floats:
        """Takes the eigenvectors' coordinates to the estimates, of shape (estimates, any)."""
        _, axes = self._eigensystem
        return np.asarray(self.noises.fit.estimate_covariance @ self.noises.fit.whitening.T @ axes)

    def added_covariances(self) -> dict[str, Floats]:
        """Return inv(M - S) M inv(M - S) - inv(M), split by source, each of shape (estimates, estimates).

        That is F S F with F = sqrt(2 - S) / (1 - S), so each source takes F S_s F for its own part S_s.
        """
        used = self._used_shares
        if not used.any():
            return {}
        shares, axes = self._eigensystem
        used_over_whole = used / np.where(shares > 0, shares, np.inf)
        factors = np.sqrt(used_over_whole * (2 - used)) / (1 - used)
        transform = (self._to_estimates * factors) @ axes.T
        return {source: propagate_covariance(transform, part) for source, part in self._noise_information.items()}

    def flattening(self, chi2: float) -> Floats:
        """Return the covariance that the profile's curvature has beyond inv(M), of shape (estimates, estimates).

        For real data that is inv(M - S) - inv(M). Data without noise have the curvature M, so S is multiplied by
        chi2 over the number of spare rows, or by 1 if that is less.
        """
        fit = self.noises.fit
        shares = self._used_shares * min(max(chi2, 0) / _spare_rows(fit.model, fit.basis), 1)
        return propagate_covariance(self._to_estimates, np.diag(shares / (1 - shares)))

    def amplified(self, response: Floats) -> Floats:
        """Return inv(M - S) M @ response, for a first-order response of shape (estimates, any)."""
        _, axes = self._eigensystem
        gains = self._used_shares / (1 - self._used_shares)
        return np.asarray(response + (self._to_estimates * gains) @ axes.T @ self.noises.fit.whitening @ response)


def _spare_rows(model: Model, basis: Floats) -> int:
    """Return how many more rows the likelihood has than unknowns."""
    return len(basis) - len(model.free) + model.has_unitarity
