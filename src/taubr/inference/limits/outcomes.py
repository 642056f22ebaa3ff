"""The outcomes that an experiment could have had, with their probability at each value of a ratio.

An outcome is the counts n of the sparse rows, and one Gaussian number g for what all else says of the ratio:

    P(n, g | B) = P(g | B) * sum over draws of weight * prod_i NegativeBinomial(n_i; the draw's mean_i, k_i)

The sum integrates over the nuisance parameters, as Cousins and Highland do. Each draw is a set of means from the
`Prediction` at B. There are 256 to 2,048 draws, the same at every B; or one, if the means are exact. A row's negative
binomial is a Poisson unless it has an independent variance. If the total of the counts is fixed, P is divided by the
Poisson probability of that total.

Where there are under 20,000 outcomes, all are listed, and every sum over them is exact. Otherwise they are drawn from a
mixture of all the values, and each is divided by its probability of having been drawn at all: the likely ones still
count exactly, and the rest stand for those that were missed.

An array of outcomes has the shape (outcomes, sparse rows + 1). Its last column is g's position on its grid.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, logsumexp, ndtri

from taubr.errors import FitError
from taubr.inference.likelihood.division import TINY
from taubr.inference.limits.asymptotic import SMALLEST_PROBABILITY
from taubr.inference.limits.prediction import Prediction
from taubr.stats.covariance import Floats

Integers = NDArray[np.int64]

OBSERVED = 0  # the position of the observed outcome

# These are judgements, of precision against time and memory.
_MAX_OUTCOMES = 20_000
_MAX_TOYS = 200_000
_MAX_EVENTS = 3_000_000  # in a sparse row. Draws of a mean that is this uncertain leave gaps between their Poissons
_INTEGRATION_WORK = 5_000_000  # distinct counts times draws of the means
_DRAWS = (256, 2048)  # the fewest draws of the means, and the most
_DRAWS_TO_WIDEN_TWO_ROWS = 1000
_WIDENING = 2.0  # the first rows' means are drawn this much wider, and weighted back, to reach far tails
_GAUSSIAN_REACH = 5  # sigmas
_BLOCK_SIZE = 2**16  # numbers that are worked on at once, so that they stay in the processor's cache


class Outcomes(NamedTuple):
    """The outcomes' probabilities. The first outcome is the observed one.

    Attributes:
        log_probabilities: ln P, of shape (variants, values, outcomes).
        multiplicities: How many outcomes each stands for, of shape (outcomes,).
    """

    log_probabilities: Floats
    multiplicities: Floats


@dataclass(frozen=True)
class _GaussianMeasurement:
    """What the other measurements say of the ratio: one residual in sigmas, which an outcome moves by whole steps.

    Attributes:
        residuals: The observed residual at each value of the ratio, of shape (values,).
        step: The spacing of the outcomes, in sigmas.
    """

    residuals: Floats
    step: float

    @classmethod
    def from_predictions(cls, predictions: list[Prediction]) -> "_GaussianMeasurement":
        """Return the other measurements' residuals, projected on their change from the first value to the last.

        With L the length of that change, the step is max(0.5 / L, 0.1). So the steps grow as the measurement's
        information fades. It then no longer tells equal counts apart, as it hardly could.
        """
        change = predictions[-1].other_residuals - predictions[0].other_residuals
        length = max(float(np.linalg.norm(change)), 1e-9)
        residuals = np.array([prediction.other_residuals @ change / length for prediction in predictions])
        return cls(residuals, step=max(0.5 / length, 0.1))

    @property
    def grid(self) -> Integers:
        """The outcomes, in steps from the observed one. They cover 5 sigma about every value, and include 0."""
        lowest = np.ceil((-self.residuals.max() - _GAUSSIAN_REACH) / self.step)
        highest = np.floor((_GAUSSIAN_REACH - self.residuals.min()) / self.step)
        return np.arange(min(lowest, 0), max(highest, 0) + 1).astype(np.int64)

    def log_probabilities(self) -> Floats:
        """Return ln P(g | B), of shape (values, grid): the normal density, normalised over the grid."""
        log_densities = -((self.residuals[:, None] + self.step * self.grid) ** 2) / 2
        return np.asarray(log_densities - logsumexp(log_densities, axis=1, keepdims=True))


class _NormalDraws(NamedTuple):
    """The points at which the integral over the nuisance parameters is taken.

    Attributes:
        normals: Numbers that are standard normal once they are weighted, of shape (draws, sparse rows).
        log_weights: ln of each draw's weight, of shape (draws,). The weights sum to 1.
    """

    normals: Floats
    log_weights: Floats


def possible_outcomes(
    variants: list[list[Prediction]], observed: Integers, mixture_shares: Floats, seed: int
) -> Outcomes:
    """Return the outcomes' probabilities, by the formula at the top of this module.

    Args:
        variants: For each variant of the prediction, the prediction at each value of the ratio.
        observed: The events in each sparse row.
        mixture_shares: The share of the toys that each value gives, if the outcomes must be drawn.
        seed: The seed of the toys, and of the draws of the means.

    Raises:
        FitError: If a row's count could reach millions.
    """
    rng = np.random.default_rng(seed)
    total = variants[0][0].total
    gaussian = _GaussianMeasurement.from_predictions(variants[0])
    gaussian_log_probabilities = gaussian.log_probabilities()

    sizes = [*_count_ranges(variants, observed), len(gaussian.grid)]
    if np.log(sizes).sum() < np.log(_MAX_OUTCOMES):
        outcomes = _list_outcomes(sizes, total)
        toy_count = 0
    else:
        outcomes, toy_count = _draw_outcomes(rng, variants, mixture_shares, np.exp(gaussian_log_probabilities))

    observed_outcome = np.append(observed, -gaussian.grid[0])
    is_other = (outcomes != observed_outcome).any(axis=1)
    outcomes = np.vstack([observed_outcome, outcomes[is_other]])

    of_counts = _integrate_over_means(rng, variants, counts=outcomes[:, :-1])
    log_probabilities = of_counts + gaussian_log_probabilities[:, outcomes[:, -1]]
    if total is not None:
        log_probabilities -= total * np.log(total) - total - gammaln(total + 1)

    if toy_count == 0:
        return Outcomes(log_probabilities, multiplicities=np.ones(len(outcomes)))
    return Outcomes(log_probabilities, _multiplicities(log_probabilities, mixture_shares, toy_count))


def _count_ranges(variants: list[list[Prediction]], observed: Integers) -> Integers:
    """Return how many counts, from 0 up, each sparse row would need in a list of all outcomes.

    That is its highest mean + 6 sigma + 8, and at least the observed count + 10. If the total is fixed, no count is
    above it, and the first row needs just one place, as it follows from the others.
    """
    reaches = []
    for predictions in variants:
        for prediction in predictions:
            variances = prediction.means + np.diagonal(prediction.covariance) + prediction.independent_variances
            reaches.append(prediction.means + 6 * np.sqrt(variances))
    if not np.max(reaches) < _MAX_EVENTS:
        raise FitError(
            "a selection's prediction is uncertain by many times its size, so there is no interval to give. "
            "Look for a sample, or a normalisation, that rests on an event or two."
        )

    sizes: Integers = np.maximum(np.max(reaches, axis=0) + 8, observed + 10).astype(np.int64)
    total = variants[0][0].total
    if total is not None:
        sizes = np.minimum(sizes, total + 1)
        sizes[0] = 1
    return sizes


def _list_outcomes(sizes: list[int], total: int | None) -> Integers:
    """Return every outcome whose columns are below these sizes. With a total, the first row has what the rest leave."""
    outcomes = np.indices(sizes).reshape(len(sizes), -1).T
    if total is not None:
        outcomes[:, 0] = total - outcomes[:, 1:-1].sum(axis=1)
    return np.asarray(outcomes[outcomes[:, 0] >= 0])


def _draw_outcomes(
    rng: np.random.Generator, variants: list[list[Prediction]], mixture_shares: Floats, gaussian_probabilities: Floats
) -> tuple[Integers, int]:
    """Return up to 20,000 distinct outcomes, and the number of toys that it took to find them.

    About 200,000 toys are drawn, from all variants alike. From 20 rows on there are fewer, down to 20,000.

    Args:
        rng: The random numbers.
        variants: For each variant, the prediction at each value.
        mixture_shares: The share of the toys that each value gives.
        gaussian_probabilities: P(g | B), of shape (values, grid).
    """
    row_count = len(variants[0][0].means)
    toys_wanted = max(_MAX_TOYS // max(row_count // 10, 1), _MAX_OUTCOMES)
    batches = []
    for predictions in variants:
        batch_sizes = rng.poisson(toys_wanted / len(variants) * mixture_shares)
        for prediction, size, probabilities in zip(predictions, batch_sizes, gaussian_probabilities, strict=True):
            counts = _draw_counts(rng, prediction, size)
            gaussian_positions = rng.choice(len(probabilities), size, p=probabilities / probabilities.sum())
            batches.append(np.column_stack([counts, gaussian_positions]))

    # Once shuffled, the toys up to any point are a fair sample of the mixture.
    toys = rng.permutation(np.vstack(batches))
    _, first_occurrences = np.unique(_hash_rows(toys), return_index=True)
    first_occurrences = np.sort(first_occurrences)
    if len(first_occurrences) <= _MAX_OUTCOMES:
        return toys[first_occurrences], len(toys)
    return toys[first_occurrences[:_MAX_OUTCOMES]], int(first_occurrences[_MAX_OUTCOMES])


def _draw_counts(rng: np.random.Generator, prediction: Prediction, size: int) -> Integers:
    """Return toy counts of the sparse rows, of shape (size, sparse rows)."""
    means = prediction.draw_means(rng.standard_normal((size, len(prediction.means))))
    if prediction.independent_variances.any():
        shapes = _negative_binomial_shapes(prediction)
        means *= rng.gamma(shapes, 1 / shapes, means.shape)  # a Poisson whose mean is a gamma is a negative binomial
    if prediction.total is None:
        return rng.poisson(means)
    return rng.multinomial(prediction.total, means / means.sum(axis=1, keepdims=True))


def _multiplicities(log_probabilities: Floats, mixture_shares: Floats, toy_count: int) -> Floats:
    """Return how many outcomes each drawn one stands for: 1 / (1 - (1 - p)^toys), with p its share of the mixture."""
    in_mixture = np.minimum(mixture_shares @ np.exp(log_probabilities).mean(axis=0), 1 - 1e-12)
    drawn_at_all = -np.expm1(toy_count * np.log1p(-in_mixture))
    multiplicities: Floats = 1 / np.maximum(drawn_at_all, SMALLEST_PROBABILITY)
    multiplicities[OBSERVED] = 1  # it was not drawn, and stands for itself
    return multiplicities


def _integrate_over_means(rng: np.random.Generator, variants: list[list[Prediction]], counts: Integers) -> Floats:
    """Return ln P(n | B), of shape (variants, values, outcomes), for counts of shape (outcomes, sparse rows)."""
    # Many outcomes differ only in their Gaussian number.
    _, first_occurrences, positions = np.unique(_hash_rows(counts), return_index=True, return_inverse=True)
    distinct_counts = counts[first_occurrences]

    draw_count = 1
    if any(prediction.covariance.any() for predictions in variants for prediction in predictions):
        draw_count = int(np.clip(_INTEGRATION_WORK // len(distinct_counts), *_DRAWS))
    draws = _latin_hypercube(rng, draw_count, row_count=counts.shape[1])

    log_probabilities = []
    for predictions in variants:
        by_value = [_log_probabilities(prediction, distinct_counts, draws) for prediction in predictions]
        log_probabilities.append(by_value)
    return np.array(log_probabilities)[..., positions]


def _latin_hypercube(rng: np.random.Generator, draw_count: int, row_count: int) -> _NormalDraws:
    """Return draws in which each row takes each of `draw_count` evenly spaced normal quantiles once.

    The first row, which sees the ratio best, is drawn twice as wide and weighted back. With over 1,000 draws, so is the
    second.
    """
    quantiles = ndtri((np.arange(draw_count) + 0.5) / draw_count)
    normals = rng.permuted(np.tile(quantiles, (row_count, 1)), axis=1).T
    widened_rows = 2 if draw_count > _DRAWS_TO_WIDEN_TWO_ROWS else 1
    log_weights = -(_WIDENING**2 - 1) * np.square(normals[:, :widened_rows]).sum(axis=1) / 2
    normals[:, :widened_rows] *= _WIDENING
    return _NormalDraws(normals, log_weights - logsumexp(log_weights))


def _negative_binomial_shapes(prediction: Prediction) -> Floats:
    """Return k of each row's negative binomial, whose variance is mean + mean^2 / k.

    k = mean^2 / (the independent variance), clipped to between 0.5 and 1e12. The latter is a Poisson.
    """
    variances = prediction.independent_variances
    shapes = np.where(variances > 0, prediction.means**2 / np.maximum(variances, TINY), 1e12)
    return shapes.clip(0.5, 1e12)


def _log_probabilities(prediction: Prediction, counts: Integers, draws: _NormalDraws) -> Floats:
    """Return ln(sum over draws of weight * prod_i NegativeBinomial(n_i; mean_i, k_i)), of shape (outcomes,).

        ln NegativeBinomial = sum_{j < n} ln((1 + j / k) / (1 + j)) + n ln(mean / (1 + mean / k)) - k ln(1 + mean / k)

    The first term is the same for every draw, and the others are linear in n. So a matrix product gives all draws.

    Args:
        prediction: The prediction at one value of the ratio.
        counts: n, of shape (outcomes, sparse rows).
        draws: The draws of the means.
    """
    means = prediction.draw_means(draws.normals)  # (draws, rows)
    shapes = _negative_binomial_shapes(prediction)

    j = np.arange(counts.max())
    summands = np.log1p(j / shapes[:, None]) - np.log1p(j)
    sums_by_count = np.pad(np.cumsum(summands, axis=1), [(0, 0), (1, 0)])  # (rows, every count from 0)
    first_terms = sums_by_count[np.arange(len(shapes)), counts].sum(axis=1)

    # A draw's other terms, with its weight, are (n, 1) @ its column of coefficients.
    log_dispersions = np.log1p(means / shapes)
    per_event = np.log(means) - log_dispersions
    constants = draws.log_weights - log_dispersions @ shapes
    coefficients = np.vstack([per_event.T, constants])  # (rows + 1, draws)
    counts_and_one = np.column_stack([counts, np.ones(len(counts))])

    # The most central draw is taken in double precision. What the others differ by is small, and fits single precision.
    central = coefficients[:, np.argmax(draws.log_weights)]
    differences = (coefficients.T - central).astype(np.float32)
    log_probabilities: Floats = first_terms + counts_and_one @ central

    outcomes_in_block = _BLOCK_SIZE // len(means)
    for start in range(0, len(counts), outcomes_in_block):
        block = slice(start, start + outcomes_in_block)
        log_probabilities[block] += _log_sum_exp(differences @ counts_and_one[block].T.astype(np.float32))
    return log_probabilities


def _log_sum_exp(terms: NDArray[np.floating]) -> NDArray[np.floating]:
    """Return ln(sum(exp(terms))) over the first axis. It overwrites `terms`, as this is the construction's hot loop."""
    largest = terms.max(axis=0)
    terms -= largest
    np.maximum(terms, -80, out=terms)  # further down, single precision underflows, which is slow
    np.exp(terms, out=terms)
    return np.asarray(largest + np.log(terms.sum(axis=0)))


def _hash_rows(integers: Integers) -> Integers:
    """Return a random weighted sum of each row, modulo 2^64, which all but surely tells different rows apart."""
    multipliers = np.random.default_rng(0).integers(2**62, size=integers.shape[1])
    return np.asarray(integers @ multipliers)
