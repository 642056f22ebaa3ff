"""The probability of the sparse bins' counts, integrated over the nuisance parameters.

    P(n | B) = sum over draws of weight * prod_i P(n_i | the draw's background and signal in bin i)

There are 256 to 2,048 draws, which are the same at every B; or one, if the means are exact. A bin's count is Poisson,
unless its samples' errors are summed over in closed form. It is then the sum of two negative binomials, one for the
background and one for the signal. So hundreds of bins need not be hundreds of dimensions.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix
from scipy.special import gammaln, logsumexp, ndtri

from taubr.inference.likelihood.division import nonzero
from taubr.inference.limits.drawing import EXACT_SHAPE, Prediction
from taubr.inference.limits.yields import Integers
from taubr.stats.covariance import Floats

# These are judgements, of precision against time and memory.
_INTEGRATION_WORK = 5_000_000  # distinct counts times draws of the means
_DRAWS = (256, 2048)  # the fewest draws of the means, and the most
_DRAWS_TO_WIDEN_TWO = 1000
_WIDENING = 2.0  # the leading directions are drawn this much wider, and weighted back, to reach far tails
_PROBE_SIGMAS = 3  # far enough to lift a yield off its floor
_PROBES_AT_ONCE = 256
_BLOCK_SIZE = 2**16  # numbers that are worked on at once, so that they stay in the processor's cache

# The multiples of these, modulo 1, fill a cube evenly. The first is the golden ratio.
_LATTICE_STEPS = np.array([(1 + 5**0.5) / 2, 2**0.5, 3**0.5, 7**0.5, 11**0.5])


class _Draws(NamedTuple):
    """The points at which the integral is taken.

    Attributes:
        normals: Numbers that are independent and standard normal once they are weighted, of shape (draws, causes).
        log_weights: ln of each draw's weight, of shape (draws,). The weights sum to 1.
    """

    normals: Floats
    log_weights: Floats


def count_log_probabilities(rng: np.random.Generator, variants: list[list[Prediction]], counts: Integers) -> Floats:
    """Return ln P(n | B), of shape (variants, values, outcomes), for counts of shape (outcomes, sparse bins)."""
    draw_count = int(np.clip(_INTEGRATION_WORK // len(counts), *_DRAWS))
    log_probabilities = []
    for predictions in variants:
        draws = _draw_normals(rng, draw_count, directions=_leading_directions(predictions))
        normals = predictions[0].causes.correlate(draws.normals)
        is_summed = np.any([prediction.shapes < EXACT_SHAPE for prediction in predictions], axis=(0, 1))
        summation = _Summation(counts, is_summed, draws.log_weights)
        by_value = [summation.at(prediction.draw_means(normals), prediction.shapes) for prediction in predictions]
        log_probabilities.append(by_value)
    return np.array(log_probabilities)


def _normal_quantiles(count: int) -> Floats:
    """Return that many evenly spaced quantiles of the standard normal distribution."""
    return np.asarray(ndtri((np.arange(count) + 0.5) / count))


def latin_hypercube(rng: np.random.Generator, draw_count: int, dimensions: int) -> Floats:
    """Return draws, of shape (draws, dimensions), in which each column takes each normal quantile once."""
    return rng.permuted(np.tile(_normal_quantiles(draw_count), (dimensions, 1)), axis=1).T


def _leading_directions(predictions: list[Prediction]) -> Floats:
    """Return up to 6 orthonormal combinations of the causes that move the means most, of shape (those, causes).

    The first is the one that looks most like signal at the lowest value of the ratio, which sets a significance. The
    second does so at the highest. The others follow by their effect on the means, in Poisson errors. There are none
    if the means are exact.
    """
    ends = (predictions[0], predictions[-1])
    signal_shape = ends[1].central_means.sum(axis=0) - ends[0].central_means.sum(axis=0)
    effects = []
    signal_like = []
    for prediction in ends:
        errors = np.sqrt(prediction.central_means.sum(axis=0) + 1)
        odd, even = _effects_of_causes(prediction) / errors  # each (causes, bins)
        effects += [odd.T, even.T]
        signal_like.append(odd @ (signal_shape / errors))
    largest = np.abs(effects).max(initial=0)
    if largest < 1e-9:
        return np.zeros((0, ends[0].causes.count))

    # Factors far apart make the singular vectors take these two first.
    for direction, priority in zip(signal_like, (1e5, 1e3), strict=True):
        length = float(np.linalg.norm(direction))
        effects.append(priority * largest * direction[None] / nonzero(length))
    _, singular_values, directions = np.linalg.svd(np.vstack(effects), full_matrices=False)
    return np.asarray(directions[singular_values > 1e-6 * largest][: len(_LATTICE_STEPS) + 1])


def _effects_of_causes(prediction: Prediction) -> Floats:
    """Return the odd and the even change of the means for 3 sigma of each cause alone, of shape (2, causes, bins)."""
    causes = prediction.causes

    def means_at(independent: Floats) -> Floats:
        """Return the means of these draws, of shape (draws, bins)."""
        return np.asarray(prediction.draw_means(causes.correlate(independent)).sum(axis=0))

    central = means_at(np.zeros((1, causes.count)))
    effects = np.zeros((2, causes.count, central.shape[1]))
    for start in range(0, causes.count, _PROBES_AT_ONCE):
        probes = _PROBE_SIGMAS * np.eye(min(_PROBES_AT_ONCE, causes.count - start), causes.count, k=start)
        up = means_at(probes)
        down = means_at(-probes)
        effects[:, start : start + len(probes)] = [(up - down) / 2, (up + down) / 2 - central]
    return effects


def _draw_normals(rng: np.random.Generator, draw_count: int, directions: Floats) -> _Draws:
    """Return draws that are spread evenly along the leading directions, and are a Latin hypercube in the rest.

    Along each leading direction they take each of `draw_count` normal quantiles once, in the order of a lattice. The
    first is drawn twice as wide and weighted back. With over 1,000 draws, so is the second.
    """
    direction_count, cause_count = directions.shape
    if direction_count == 0:
        return _Draws(np.zeros((1, cause_count)), log_weights=np.zeros(1))

    positions = np.arange(draw_count)
    lattice = (np.outer(positions, _LATTICE_STEPS) + rng.random(len(_LATTICE_STEPS))) % 1
    ranks = np.column_stack([positions, lattice.argsort(axis=0).argsort(axis=0)])
    leading = _normal_quantiles(draw_count)[ranks[:, :direction_count]]

    widened = 2 if draw_count > _DRAWS_TO_WIDEN_TWO else 1
    log_weights = -(_WIDENING**2 - 1) * np.square(leading[:, :widened]).sum(axis=1) / 2
    leading[:, :widened] *= _WIDENING

    normals = latin_hypercube(rng, draw_count, cause_count)
    normals = normals + (leading - normals @ directions.T) @ directions
    return _Draws(normals, log_weights - logsumexp(log_weights))


class _Summation:
    """The sum over the draws, for one list of counts.

    A Poisson bin adds n ln(mean) - mean - ln(n!) to a draw's ln P. That is linear in n, so a matrix product gives all
    draws and outcomes. A summed bin adds an entry of a table, which a sparse matrix of 0 and 1 picks out.

    Args:
        counts: n, of shape (outcomes, bins).
        is_summed: In which bins the samples' errors are summed over in closed form.
        log_weights: ln of each draw's weight.
    """

    def __init__(self, counts: Integers, is_summed: NDArray[np.bool_], log_weights: Floats) -> None:
        self._is_summed = is_summed
        self._log_weights = log_weights
        poisson_counts = counts[:, ~is_summed]
        self._log_factorials = gammaln(poisson_counts + 1).sum(axis=1)
        self._counts_and_one = np.column_stack([poisson_counts, np.ones(len(counts))])

        summed_counts = counts[:, is_summed]
        self._highest_count = int(summed_counts.max(initial=0))
        outcomes, bins = np.nonzero(summed_counts)
        entries = (summed_counts[outcomes, bins] - 1) * summed_counts.shape[1] + bins
        shape = (len(counts), self._highest_count * summed_counts.shape[1])
        self._picks = csr_matrix((np.ones(len(entries), np.float32), (outcomes, entries)), shape=shape)

        outcomes_in_block = _BLOCK_SIZE // len(log_weights)
        self._blocks = [slice(start, start + outcomes_in_block) for start in range(0, len(counts), outcomes_in_block)]
        self._picks_by_block = [self._picks[block] for block in self._blocks] if self._highest_count else []

    def at(self, means: Floats, shapes: Floats) -> Floats:
        """Return ln P(n), of shape (outcomes,), from `Prediction.draw_means` and `Prediction.shapes`."""
        poisson_means = means[:, :, ~self._is_summed].sum(axis=0)
        summed_means = means[:, :, self._is_summed].transpose(0, 2, 1)
        log_of_none, table = _negative_binomial_table(summed_means, shapes[:, self._is_summed], self._highest_count)
        constants = self._log_weights - poisson_means.sum(axis=1) + log_of_none.sum(axis=0)
        coefficients = np.vstack([np.log(poisson_means).T, constants])  # (Poisson bins + 1, draws)
        table = table.reshape(-1, len(constants))

        # The central draw is taken in double precision. What the others differ by is small, and fits single precision.
        central = np.argmax(self._log_weights)
        log_probabilities = self._counts_and_one @ coefficients[:, central] + self._picks @ table[:, central]
        coefficient_differences = (coefficients - coefficients[:, [central]]).T.astype(np.float32)
        table_differences = (table - table[:, [central]]).astype(np.float32)

        for number, block in enumerate(self._blocks):
            terms = coefficient_differences @ self._counts_and_one[block].T.astype(np.float32)  # (draws, outcomes)
            if self._picks_by_block:
                terms += (self._picks_by_block[number] @ table_differences).T
            log_probabilities[block] += _log_sum_exp(terms)
        return np.asarray(log_probabilities - self._log_factorials)


def _negative_binomial_table(means: Floats, shapes: Floats, highest_count: int) -> tuple[Floats, Floats]:
    """Return ln P(0), and ln(P(n) / P(0)) from n = 1 up, for the sum of two negative binomials.

    Each has a mean and a shape k. With r = mean / (k + mean), P(0) = prod (1 - r)^k, and Panjer's recursion is

        P(n) / P(n - 1) = sum u(n) / n        u(n) = r (k + u(n - 1) P(n - 2) / P(n - 1))        u(0) = 0

    A geometric count of mean 1 plus a Poisson one of mean 2 has P(1) / P(0) = 1 / 2 + 2:

    >>> _, table = _negative_binomial_table(np.array([[[1.0]], [[2.0]]]), np.array([[1], [EXACT_SHAPE]]), 1)
    >>> np.exp(table).round(6).item()
    2.5

    Args:
        means: Of shape (2, bins, draws).
        shapes: k, of shape (2, bins).
        highest_count: The last n.

    Returns:
        Arrays of the shapes (bins, draws) and (highest_count, bins, draws).
    """
    k = shapes[:, :, None]
    r = means / (k + means)
    first_terms = r * k
    ratios = np.empty((highest_count, *means.shape[1:]))
    u = first_terms
    for n in range(1, highest_count + 1):
        ratios[n - 1] = (u[0] + u[1]) / n
        u = first_terms + r * u / ratios[n - 1]
    return -(k * np.log1p(means / k)).sum(axis=0), np.cumsum(np.log(ratios), axis=0)


def _log_sum_exp(terms: NDArray[np.floating]) -> NDArray[np.floating]:
    """Return ln(sum(exp(terms))) over the first axis. It overwrites `terms`, as this is the construction's hot loop."""
    largest = terms.max(axis=0)
    terms -= largest
    np.maximum(terms, -80, out=terms)  # further down, single precision underflows, which is slow
    np.exp(terms, out=terms)
    return np.asarray(largest + np.log(terms.sum(axis=0)))
