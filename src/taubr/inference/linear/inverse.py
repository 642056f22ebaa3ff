"""The inverse of the efficiency matrix at a solution, with its errors and the determinant's.

Both follow from the paper's first-order changes:

    d inv = -inv @ d eps @ inv        d det / det = tr(inv @ d eps)
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from taubr.inference.linear.solution import Solution
from taubr.model.model import Model
from taubr.stats.covariance import (
    Floats,
    FullCovariance,
    MatrixCovariance,
    propagate_covariance,
    sandwich_tensor,
    standard_deviations,
)
from taubr.stats.paper import RELIABLE_SIGNIFICANCE, Determinant, determinant_from_logarithm

_MOST_CANCELLATION = 2  # a judgement: two modes reach it if each passes the other's selection 58% as often as its own


class WeakModes(NamedTuple):
    """The modes whose linear errors do not hold.

    Attributes:
        is_weak: Which they are, of shape (measured modes,).
        are_alike: Whether the selections hardly tell them apart. If not, their efficiencies are just too uncertain.
    """

    is_weak: NDArray[np.bool_]
    are_alike: bool


@dataclass(frozen=True)
class _McSample:
    """One MC sample, with what carries its error to the inverse. The terms of different samples add.

    Attributes:
        covariance: That of its eps, which has the preselection's row and perhaps a column of no mode.
        inverse: The inverse's columns for its rows, added up over the periods that use it. The shape is
            (measured modes, its rows).
        to_measured: Picks the measured modes from its columns. The shape is (its columns, measured modes).
    """

    covariance: MatrixCovariance
    inverse: Floats
    to_measured: Floats


@dataclass(frozen=True)
class Inverse:
    """The inverse of eps; or with more selections than modes, the left inverse that the fit's weights make.

    Attributes:
        efficiency: eps at the solution, with the periods one above the other, of shape (selections, modes).
        efficiency_variances: The variance of each of its elements.
        values: The inverse, of shape (measured modes, selections).
        inverted: The part of eps that was inverted: the rows that were solved, and the columns of the measured modes.
        samples: The MC samples, and last the terms between those that have events in common, if there are any.
    """

    efficiency: Floats
    efficiency_variances: Floats
    values: Floats
    inverted: Floats
    samples: list[_McSample]

    @classmethod
    def at(cls, solution: Solution, *, through_partner: bool = False) -> "Inverse":
        """Return the inverse at a solution: inv(K @ eps) @ K, where K combines the fractions as the solution does.

        Args:
            solution: The solution.
            through_partner: Whether to invert df/dB in place of eps. The two differ only under `pairs`, where eps
                itself depends on the ratios.
        """
        model = solution.model
        ratios = solution.ratios
        modes = len(ratios)
        covariances = [period.efficiency.covariance(ratios) for period in model.periods]
        efficiency = np.vstack([period.efficiency.at(ratios)[:, :modes] for period in model.periods])  # (rows, modes)
        variances = np.vstack([covariance.variances()[:, :modes] for covariance in covariances])
        of_measured = efficiency[:, model.measured]
        if through_partner:
            jacobians = [period.fractions(ratios, 0.0)[1] for period in model.periods]
            of_measured = np.vstack(jacobians)[:, model.measured]
        combination = _combination_of_fractions(solution)
        inverse = np.asarray(np.linalg.solve(combination @ of_measured, combination), float)  # (measured modes, rows)

        samples: dict[str, _McSample] = {}
        for (period, rows), covariance in zip(model.periods_with_rows(), covariances, strict=True):
            if period.mc not in samples:
                to_measured = np.eye(period.efficiency.mean.shape[1])[:, model.measured]
                samples[period.mc] = _McSample(covariance, np.zeros_like(inverse[:, rows]), to_measured)
            samples[period.mc].inverse[:] += inverse[:, rows]

        selections = list(model.selections)
        is_solved = solution.equations.combination.any(axis=0)
        return cls(
            efficiency=efficiency[selections],
            efficiency_variances=variances[selections],
            values=inverse[:, selections],
            inverted=of_measured[is_solved],
            samples=[*samples.values(), *_terms_between(model, samples)],
        )

    def errors(self) -> Floats:
        """Return the error of each element of the inverse, of shape (measured modes, selections)."""
        variances = [
            sample.covariance.sandwich_variances(sample.inverse, sample.to_measured @ self.values)
            for sample in self.samples
        ]
        return np.asarray(np.sqrt(np.maximum(np.sum(variances, axis=0), 0)))

    def covariance(self) -> Floats:
        """Return cov(inv[a, b], inv[c, d]) as [a, b, c, d]."""
        tensors = [
            sandwich_tensor(sample.inverse, sample.covariance, sample.to_measured @ self.values)
            for sample in self.samples
        ]
        return np.asarray(np.sum(tensors, axis=0))

    def determinant(self) -> Determinant:
        """Return det(eps) with its error. The value for a matrix that is not square is sqrt(det(eps^T eps))."""
        relative_variance = 0.0
        for sample in self.samples:
            trace_weights = (sample.to_measured @ sample.inverse).T  # tr(inv @ d eps) = sum(trace_weights * d eps)
            relative_variance += sample.covariance.weighted_sum_variance(trace_weights)
        rows, columns = self.inverted.shape
        if rows == columns:
            sign, log_magnitude = np.linalg.slogdet(self.inverted)
            return determinant_from_logarithm(sign, log_magnitude, relative_variance)
        _, log_square = np.linalg.slogdet(self.inverted.T @ self.inverted)
        return determinant_from_logarithm(1, log_square / 2, relative_variance)

    def weakest_significance(self) -> float:
        """Return how many sigmas the matrix is from singular, in the one direction in which it is nearest.

        The true inverse is inv(1 + X) @ inv, with X = inv @ d eps. Linear errors drop X^2, so this is 1 / sqrt of the
        largest eigenvalue of its mean. det/sigma adds up all directions: 20 separate modes, each known to 4%, give
        det/sigma = 25 / sqrt(20) = 5.6, where this gives 25. Near a singular matrix the two agree.
        """
        largest_eigenvalue = np.abs(np.linalg.eigvals(self._mean_square)).max()
        return float(largest_eigenvalue**-0.5) if largest_eigenvalue else np.inf

    @cached_property
    def _mean_square(self) -> Floats:
        """The mean of X^2, of shape (measured modes, measured modes)."""
        mean_squares = []
        for sample in self.samples:
            between = sample.to_measured @ sample.inverse
            mean_squares.append(sample.inverse @ sample.covariance.second_order_mean(between) @ sample.to_measured)
        return np.asarray(np.sum(mean_squares, axis=0))

    def weak_modes(self, covariance: Floats, measured: list[int]) -> WeakModes:
        """Return the modes that make the matrix under 10 sigma from singular, or that depend on those which do.

        The dropped term Y = mean(X^2) changes a deviation dB of the ratios by Y dB. A mode is weak if that is over
        1 / 10^2 of its own error, and the mode in which it is largest is weak in any case.

        The terms of 1 = sum_i inv[j, i] eps[i, j] have no cancellation in a diagonal or triangular matrix. The modes
        are alike if, for a weak mode j, their magnitudes add up to over 2.

        Args:
            covariance: That of all ratios, of shape (modes, modes).
            measured: The positions of the measured modes.
        """
        covariance = covariance[np.ix_(measured, measured)]
        errors = standard_deviations(covariance)
        changes = standard_deviations(propagate_covariance(self._mean_square, covariance))
        shares = np.abs(np.diagonal(self._mean_square)).copy()  # for a ratio without an error
        np.divide(changes, errors, out=shares, where=errors > 0)
        is_weak = shares >= min(RELIABLE_SIGNIFICANCE**-2, shares.max())
        magnitudes = np.abs(self.values * self.efficiency[:, measured].T).sum(axis=1)
        return WeakModes(is_weak, are_alike=bool((magnitudes[is_weak] > _MOST_CANCELLATION).any()))


def _terms_between(model: Model, samples: dict[str, _McSample]) -> list[_McSample]:
    """Return what the correlations between MC samples add, in the form of one more sample, or nothing without any.

    Every error here follows from the covariance of the square matrix X = inv @ d eps, to which each sample adds its
    inverse @ d eps @ to_measured. The result holds the cross terms of that covariance, which may be negative.
    """
    if not model.links.mc:
        return []
    size = len(model.measured)
    cross_terms = np.zeros((size, size, size, size))
    for (first_name, second_name), link in model.links.mc.items():
        first = samples[first_name]
        second = samples[second_name]
        tensor = link.tensor(first.covariance, second.covariance)
        # Each pass sums over the first index and puts the new one last, as in `sandwich_tensor`.
        for factor in (first.inverse.T, first.to_measured, second.inverse.T, second.to_measured):
            tensor = np.tensordot(tensor, factor, axes=(0, 0))
        cross_terms += tensor + tensor.transpose(2, 3, 0, 1)
    return [_McSample(FullCovariance(cross_terms), inverse=np.eye(size), to_measured=np.eye(size))]


def _combination_of_fractions(solution: Solution) -> Floats:
    """Return the combinations of the fractions that give the ratios, of shape (measured modes, rows).

    The solution's own combinations also determine the free scales, and each N that has no equation of its own. Only
    those that are blind to such parameters are kept.
    """
    model = solution.model
    values = solution.values
    with_own_equation = [
        period.decays.parameters[0] for period in model.periods if period.normalisation.uses_preselected_count
    ]
    under_unitarity = [
        period.decays.parameters[0] for period in model.periods if period.normalisation.fixes_sum_of_ratios
    ]
    with_own_equation += under_unitarity[:1]  # unitarity is one equation, however many periods have it
    others = [position for position in model.free if position not in model.measured + with_own_equation]

    combination = solution.equations.combination
    if others:
        _, jacobian = model.expected(values)
        effects = combination @ jacobian[:, others]
        left_vectors, _, _ = np.linalg.svd(effects / np.linalg.norm(effects, axis=0))
        blind_to_others = left_vectors[:, len(others) :].T
        combination = blind_to_others @ combination

    # They combine counts, which are N f, and each period has its own N.
    decays = np.concatenate([np.full(period.rows, period.decays.at(values)) for period in model.periods])
    return np.asarray(combination * (decays / decays[0]))
