"""The outcomes that an experiment could have had, with their probability at each value of a ratio.

An outcome is the counts n of the sparse bins, and one Gaussian number g for what all else says of the ratio:

    P(n, g | B) = P(g | B) P(n | B)

`integration` gives P(n | B). If the total of the counts is fixed, P is divided by the Poisson probability of that
total.

Where there are under 20,000 outcomes, all are listed, and every sum over them is exact. Otherwise they are drawn from a
mixture of all the values, and each is divided by its probability of having been drawn at all: the likely ones still
count exactly, and the rest stand for those that were missed.

An array of outcomes has the shape (outcomes, sparse bins + 1). Its last column is g's position on its grid.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from taubr.errors import FitError
from taubr.inference.limits.asymptotic import SMALLEST_PROBABILITY
from taubr.inference.limits.drawing import EXACT_SHAPE, Prediction
from taubr.inference.limits.integration import count_log_probabilities, latin_hypercube
from taubr.inference.limits.yields import Integers
from taubr.stats.covariance import Floats

OBSERVED = 0  # the position of the observed outcome

# These are judgements, of precision against time and memory.
_MAX_OUTCOMES = 20_000
_MAX_TOYS = 200_000
_MAX_EVENTS = 3_000_000  # in a sparse bin. Draws of a mean that is this uncertain leave gaps between their Poissons
_DRAWS_FOR_RANGES = 128  # of the means, to find how far the counts reach
_DRAWS_FOR_TOYS = 1000  # of the means at each value. Its toys take them in turn
_GAUSSIAN_REACH = 5  # sigmas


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


def possible_outcomes(
    variants: list[list[Prediction]], observed: Integers, mixture_shares: Floats, seed: int
) -> Outcomes:
    """Return the outcomes' probabilities, by the formula at the top of this module.

    Args:
        variants: For each variant of the prediction, the prediction at each value of the ratio.
        observed: The events in each sparse bin.
        mixture_shares: The share of the toys that each value gives, if the outcomes must be drawn.
        seed: The seed of the toys, and of the draws of the means.

    Raises:
        FitError: If a bin's count could reach millions.
    """
    rng = np.random.default_rng(seed)
    total = variants[0][0].total
    gaussian = _GaussianMeasurement.from_predictions(variants[0])
    gaussian_log_probabilities = gaussian.log_probabilities()

    sizes = [*_count_ranges(rng, variants, observed), len(gaussian.grid)]
    if np.log(sizes).sum() < np.log(_MAX_OUTCOMES):
        outcomes = _list_outcomes(sizes, total)
        toy_count = 0
    else:
        outcomes, toy_count = _draw_outcomes(rng, variants, mixture_shares, np.exp(gaussian_log_probabilities))

    observed_outcome = np.append(observed, -gaussian.grid[0])
    is_other = (outcomes != observed_outcome).any(axis=1)
    outcomes = np.vstack([observed_outcome, outcomes[is_other]])

    # Many outcomes differ only in their Gaussian number.
    counts = outcomes[:, :-1]
    _, first_occurrences, positions = np.unique(_hash_rows(counts), return_index=True, return_inverse=True)
    of_counts = count_log_probabilities(rng, variants, counts[first_occurrences])[..., positions]
    log_probabilities = of_counts + gaussian_log_probabilities[:, outcomes[:, -1]]
    if total is not None:
        log_probabilities -= total * np.log(total) - total - gammaln(total + 1)

    if toy_count == 0:
        return Outcomes(log_probabilities, multiplicities=np.ones(len(outcomes)))
    return Outcomes(log_probabilities, _multiplicities(log_probabilities, mixture_shares, toy_count))


def _count_ranges(rng: np.random.Generator, variants: list[list[Prediction]], observed: Integers) -> Integers:
    """Return how many counts, from 0 up, each sparse bin would need in a list of all outcomes.

    That is its highest mean + 6 sigma + 8, and at least the observed count + 10. If the total is fixed, no count is
    above it, and the first bin needs just one place, as it follows from the others.
    """
    causes = variants[0][0].causes
    normals = causes.correlate(latin_hypercube(rng, _DRAWS_FOR_RANGES, causes.count))
    reaches = []
    for predictions in variants:
        for prediction in predictions:
            drawn = prediction.draw_means(normals)
            means = drawn.mean(axis=1)  # (2, bins)
            variances = (means + means**2 / prediction.shapes).sum(axis=0) + drawn.sum(axis=0).var(axis=0)
            reaches.append(means.sum(axis=0) + 6 * np.sqrt(variances))
    if not np.max(reaches) < _MAX_EVENTS:
        raise FitError(
            "a prediction is uncertain by many times its size, so there is no interval to give. Look for a sample, or "
            "a normalisation, that rests on an event or two. Give it more events, or correct the error given for it."
        )

    sizes: Integers = np.maximum(np.max(reaches, axis=0) + 8, observed + 10).astype(np.int64)
    total = variants[0][0].total
    if total is not None:
        sizes = np.minimum(sizes, total + 1)
        sizes[0] = 1
    return sizes


def _list_outcomes(sizes: list[int], total: int | None) -> Integers:
    """Return every outcome whose columns are below these sizes. With a total, the first bin has what the rest leave."""
    outcomes = np.indices(sizes).reshape(len(sizes), -1).T
    if total is not None:
        outcomes[:, 0] = total - outcomes[:, 1:-1].sum(axis=1)
    return np.asarray(outcomes[outcomes[:, 0] >= 0])


def _draw_outcomes(
    rng: np.random.Generator, variants: list[list[Prediction]], mixture_shares: Floats, gaussian_probabilities: Floats
) -> tuple[Integers, int]:
    """Return up to 20,000 distinct outcomes, and the number of toys that it took to find them.

    About 200,000 toys are drawn, from all variants alike. From 20 bins on there are fewer, down to 20,000.

    Args:
        rng: The random numbers.
        variants: For each variant, the prediction at each value.
        mixture_shares: The share of the toys that each value gives.
        gaussian_probabilities: P(g | B), of shape (values, grid).
    """
    bin_count = len(variants[0][0].is_yield)
    toys_wanted = max(_MAX_TOYS // max(bin_count // 10, 1), _MAX_OUTCOMES)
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
    """Return toy counts of the sparse bins, of shape (size, sparse bins)."""
    independent = rng.standard_normal((min(size + 1, _DRAWS_FOR_TOYS), prediction.causes.count))
    drawn = prediction.draw_means(prediction.causes.correlate(independent))
    means = np.zeros((size, drawn.shape[2]))
    for drawn_means, shapes in zip(drawn, prediction.shapes, strict=True):  # the background, and then the signal
        toy_means = drawn_means[np.arange(size) % len(drawn_means)]
        summed = np.flatnonzero(shapes < EXACT_SHAPE)
        toy_means[:, summed] *= rng.gamma(shapes[summed], 1 / shapes[summed], (size, len(summed)))
        means += toy_means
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


def _hash_rows(integers: Integers) -> Integers:
    """Return a random weighted sum of each row, modulo 2^64, which all but surely tells different rows apart."""
    multipliers = np.random.default_rng(0).integers(2**62, size=integers.shape[1])
    return np.asarray(integers @ multipliers)
