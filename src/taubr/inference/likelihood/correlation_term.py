"""The term of -2 ln L for the correlations between rows that the deviance leaves out.

    (z + b)^T inv(K) (z + b) - z^T inv(K0) z + constant

z is the rows' residuals over their errors, and K their correlation. K0 is the correlation that the deviance has
already, which is the unit matrix unless periods share a sample. With many events the deviance is z^T inv(K0) z and b
vanishes, so the two together are the usual chi2. Where K = K0 the term is 0.

All but z is held during a minimisation. docs/formula.md derives each part.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from taubr.inference.likelihood.profiling import Residuals
from taubr.inference.likelihood.shared_samples import SharedSamples
from taubr.stats.covariance import Floats, correlation, standard_deviations

# These are judgements.
_MAX_Z_DERIVATIVE = 1.25  # the cap on dz / dr, which is 1 for many events. A larger one could outgrow the deviance
_MAX_Z_BEYOND_RESIDUAL = 10  # the cap on |z| - |r| at the best fit. z explodes for an event where none is expected
_CONTRAST_REACH = 5  # sigmas from the best fit, at which the contrasts within groups stop following the parameters

# These guard against rounding.
_MIN_EIGENVALUE = 1e-9  # of K and K0
_NO_CORRELATION = 1e-12


@dataclass(frozen=True)
class Correlations:
    """The correlations of the rows' residuals. Arrays have the shape (rows,), unless they say otherwise.

    Attributes:
        full: K, of shape (rows, rows).
        of_shared_cells: K0, of the same shape.
        errors: The residuals' errors.
        group_errors: The error of the sum over each row's group, with the correlation K0.
        shares: Each row's covariance with that sum, over the sum's variance. It is 1 for a row by itself.
        contrast_weights: The square root of the events that each row's group expects, but at most 1. With none, the
            data would have no variance, and the slightest contrast would be many sigmas.
    """

    full: Floats
    of_shared_cells: Floats
    errors: Floats
    group_errors: Floats
    shares: Floats
    contrast_weights: Floats
    _whitenings: dict[tuple[str, bytes], Floats] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def none(cls, shared: SharedSamples) -> "Correlations":
        """Return correlations that add nothing to -2 ln L."""
        identity = np.eye(len(shared.is_in_group))
        return cls.of(identity, identity, events=np.diagonal(identity), shared=shared)

    @classmethod
    def of(cls, covariance: Floats, in_deviance: Floats, events: Floats, shared: SharedSamples) -> "Correlations":
        """Return the correlations of the residuals.

        Args:
            covariance: Their covariance, of shape (rows, rows).
            in_deviance: The covariance that the deviance has, of the same shape. Only its correlations are used.
            events: The effective events that each row expects, of shape (rows,).
            shared: The groups of rows.
        """
        errors = standard_deviations(covariance)
        of_shared_cells = correlation(in_deviance)
        with_group = errors * (of_shared_cells @ errors)  # each row's covariance with the sum over its group
        group_variances = shared.totals(with_group)
        return cls(
            full=correlation(covariance),
            of_shared_cells=of_shared_cells,
            errors=errors,
            group_errors=np.sqrt(group_variances),
            shares=with_group / group_variances,
            contrast_weights=np.sqrt(np.minimum(shared.totals(events), 1)),
        )

    @cached_property
    def has_term(self) -> bool:
        """Whether K differs from K0."""
        return bool(np.abs(self.full - self.of_shared_cells).max() > _NO_CORRELATION)

    @cached_property
    def loadings(self) -> Floats:
        """What a unit of its group's z adds to each row's. It is 1 for a row by itself."""
        return self.shares * self.group_errors / self.errors

    def contrasts(self, excesses: Floats, shared: SharedSamples, has_sum: NDArray[np.bool_] | bool = True) -> Floats:
        """Return how far each row's mean - count is from its share of its group's, over its error and weighted.

        That is 0 for a row by itself. Where `has_sum` is false, no share is taken off.
        """
        differences = excesses - has_sum * self.shares * shared.totals(excesses)
        return np.asarray(self.contrast_weights * differences / self.errors)

    def whitening(self, is_used: NDArray[np.bool_]) -> Floats:
        """Return W, of shape (rows in use, rows), with W.T @ W = inv(K) over the rows in use."""
        return self._kept_whitening("K", self.full, is_used)

    def divide_by_k0(self, vector: Floats, is_used: NDArray[np.bool_]) -> Floats:
        """Return inv(K0) @ vector, for a vector that is 0 in the rows not in use."""
        if not self._has_shared_cells:
            return vector
        whitening = self._kept_whitening("K0", self.of_shared_cells, is_used)
        return np.asarray(whitening.T @ (whitening @ vector))

    @cached_property
    def _has_shared_cells(self) -> bool:
        """Whether K0 is not the unit matrix."""
        return bool(np.count_nonzero(self.of_shared_cells) > len(self.errors))

    def _kept_whitening(self, name: str, matrix: Floats, is_used: NDArray[np.bool_]) -> Floats:
        """Return the whitening of K or K0. It is kept, as it costs a decomposition."""
        key = (name, is_used.tobytes())
        if key not in self._whitenings:
            self._whitenings[key] = _whitening(matrix, is_used)
        return self._whitenings[key]


def _whitening(matrix: Floats, is_used: NDArray[np.bool_]) -> Floats:
    """Return W, with 0 for the rows not in use. The eigenvalues are raised to 1e-9 if they are below that."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix[np.ix_(is_used, is_used)])
    whitening = np.zeros((len(eigenvalues), len(is_used)))
    whitening[:, is_used] = eigenvectors.T / np.sqrt(np.maximum(eigenvalues, _MIN_EIGENVALUE))[:, None]
    return whitening


class Linearisation(NamedTuple):
    """The z of a row, or of the sum over its group, as a linear function of the deviance residual r about the best fit.

        z = best_z + derivatives * (r - best_residuals)

    r itself would not do as z: in a sparse row its mean is not zero, and that would add up over many correlated rows.
    The plain residual would not do either, as its square outgrows the deviance far from the best fit. So z has the
    plain residual's value and slope at the best fit, and r carries it away from there. With sigma the residual's error:

    Attributes:
        best_z: (mean - count) / sigma, clipped to +-(10 + |r|), of shape (rows,).
        best_residuals: r, of shape (rows,).
        derivatives: dz / dr = 1 / (sigma dr / d mean), capped at 1.25, of shape (rows,).
        best_contrasts: The rows' contrasts, of shape (rows,).
        capped_contrasts: The same, with each group's scaled down if need be to a length of 10 + sqrt(its deviance).
        binomial_shifts: b, of shape (rows,). `with_binomial_shifts` sets it.
        constant: The term's constant, likewise.
    """

    best_z: Floats
    best_residuals: Floats
    derivatives: Floats
    best_contrasts: Floats
    capped_contrasts: Floats
    binomial_shifts: Floats
    constant: float = 0.0

    @classmethod
    def about_zero(cls, row_count: int) -> "Linearisation":
        """Return z = r, which is the linearisation about a point that meets every count."""
        zeros = np.zeros(row_count)
        return cls(
            best_z=zeros,
            best_residuals=zeros,
            derivatives=np.ones(row_count),
            best_contrasts=zeros,
            capped_contrasts=zeros,
            binomial_shifts=zeros,
        )

    @classmethod
    def about(
        cls,
        residuals: Residuals,
        excesses: Floats,
        deviances: Floats,
        correlations: Correlations,
        shared: SharedSamples,
    ) -> "Linearisation":
        """Return the linearisation about a point with these residuals, and each row's mean - count and deviance."""
        contrasts = correlations.contrasts(excesses, shared)
        weighted_contrasts = correlations.divide_by_k0(contrasts, is_used=np.ones(len(excesses), bool))
        lengths = np.sqrt(shared.totals(contrasts * weighted_contrasts).clip(0))
        max_lengths = _MAX_Z_BEYOND_RESIDUAL + np.sqrt(shared.totals(deviances))
        capped_contrasts = contrasts * max_lengths / np.maximum(lengths, max_lengths)

        max_z = _MAX_Z_BEYOND_RESIDUAL + np.abs(residuals.values)
        return cls(
            best_z=np.clip(shared.totals(excesses) / residuals.errors, -max_z, max_z),
            best_residuals=residuals.values,
            derivatives=np.minimum(1 / (residuals.derivatives * residuals.errors), _MAX_Z_DERIVATIVE),
            best_contrasts=contrasts,
            capped_contrasts=capped_contrasts,
            binomial_shifts=np.zeros_like(excesses),
        )

    def with_binomial_shifts(self, counted: Floats, fitted: Floats, shared: SharedSamples) -> "Linearisation":
        """Return this linearisation with b, which lets the MC's known totals N_j act on the fitted cells.

        A mode's total gives K the correlation -u_i u_k, with u = yield / (error sqrt(N_j)). So it constrains the sum
        of u z. But a cell that is high by chance has both a large u and a large z, and over many thin cells that would
        bias the sum. The multinomial likelihood has the fitted yields in u, and b makes up the difference:

            d_k = (fitted u_k - counted u_k) best_z_k        b_i = counted u_i sum_{k != i} d_k
            constant = sum_{i != k} d_i d_k

        Both are summed over the modes, their totals and their samples. A group of rows counts as one row.

        Args:
            counted: u as it is in K, with each row's own yield and its group's error. The shape is
                (rows, modes, totals), where a mode has one total, or under `pairs` one for each mode of partner.
            fitted: u at the best fit, of the same shape.
            shared: The groups, and which cells are of one sample.
        """
        shifts = np.zeros_like(self.best_z)
        constant = 0.0
        for mode, total in np.argwhere(counted.any(axis=0)):
            sample_ids = shared.sample_ids[:, mode]
            for sample_id in np.unique(sample_ids):
                is_of_sample = sample_ids == sample_id
                differences = (fitted[:, mode, total] - counted[:, mode, total]) * self.best_z * is_of_sample
                of_other_rows = differences.sum() - shared.totals(differences)
                shifts += shared.totals(counted[:, mode, total] * is_of_sample) * of_other_rows
                constant += float(differences @ of_other_rows)
        return self._replace(binomial_shifts=shifts, constant=constant)


class CorrelationTerm(NamedTuple):
    """The term's value, and half of its derivatives, which have the shape (rows,).

    Attributes:
        value: The term.
        by_summed_mean: The derivative through r, by the mean of each row's group or of a row by itself.
        by_mean: The derivative by each row's mean through the rest of z, which is 0 for a row by itself.
    """

    value: float
    by_summed_mean: Floats
    by_mean: Floats


def correlation_term(
    correlations: Correlations,
    linearisation: Linearisation,
    residuals: Residuals,
    excesses: Floats,
    shared: SharedSamples,
    is_used: NDArray[np.bool_],
) -> CorrelationTerm:
    """Return the term at the top of this module, given the deviance residuals and each row's mean - count.

    A row of a group gets its share of the group's z, and adds its contrast c. The contrasts follow the parameters only
    within about 5 sigma of the best fit, since they could outgrow the deviance further away:

        z = loading * (the group's z) + capped c at the best fit + change / (1 + (length / 5)^4)^(1 / 4)

    `change` is c less its value at the best fit, and length^2 = change^T inv(K0) change. Periods that differ only in
    size have constant contrasts, so splitting a row into them adds a constant to -2 ln L. If only some of a group's
    rows are in use, they have no sum, and their whole residuals are the change.
    """
    has_sum = shared.totals(np.logical_not(is_used).astype(float)) == 0
    loadings = correlations.loadings * has_sum

    change = (correlations.contrasts(excesses, shared, has_sum) - has_sum * linearisation.best_contrasts) * is_used
    weighted_change = correlations.divide_by_k0(change, is_used) / _CONTRAST_REACH**2
    relative_square = change @ weighted_change  # (length / 5)^2
    damping = (1 + relative_square**2) ** -0.25

    summed_z = linearisation.best_z + linearisation.derivatives * (residuals.values - linearisation.best_residuals)
    z = loadings * summed_z + has_sum * linearisation.capped_contrasts + damping * change
    whitening = correlations.whitening(is_used)
    whitened = whitening @ (z + loadings * linearisation.binomial_shifts)
    in_deviance = correlations.divide_by_k0(z, is_used)

    by_z = whitening.T @ whitened - in_deviance
    by_change = damping * by_z - damping**5 * relative_square * (by_z @ change) * weighted_change
    by_excess = by_change * correlations.contrast_weights / correlations.errors
    return CorrelationTerm(
        value=float(whitened @ whitened - z @ in_deviance + linearisation.constant),
        by_summed_mean=shared.totals(by_z * loadings) * linearisation.derivatives * residuals.derivatives,
        by_mean=by_excess - shared.totals(by_excess * correlations.shares * has_sum),
    )
