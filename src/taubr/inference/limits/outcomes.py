"""The outcomes that an experiment could have had, with their probability at each value of a ratio.

An outcome is the counts of the sparse rows, and one Gaussian number for what all else says of the ratio. Where there
are few, all are listed, and every sum over them is exact. Otherwise they are drawn from a mixture of all the values,
and each is divided by its chance of having been drawn at all: the likely ones still count exactly, and the rest stand
for those that were missed.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, logsumexp, ndtri

from taubr.errors import FitError
from taubr.inference.limits.prediction import Prediction
from taubr.stats.covariance import Floats

Counts = NDArray[np.int64]
_MOST_OUTCOMES = 20_000
_MOST_TOYS = 200_000
_MOST_EVENTS = 3_000_000  # in a sparse row. Draws of a mean that is this uncertain leave gaps between their Poissons
_WORK = 5_000_000  # outcomes times draws of the means
_IN_CACHE = 2**16
_WIDER = 2.0  # the first rows' means are drawn this much wider, and weighted back, to reach far tails


@dataclass(frozen=True)
class Gaussian:
    """What the other measurements say of the ratio: a residual in sigmas, which an outcome moves by whole steps.

    The steps grow as its information fades. It then no longer tells equal counts apart, as it hardly could.
    """

    residuals: Floats  # as observed, at each value
    step: float

    @classmethod
    def of(cls, predictions: list[Prediction]) -> "Gaussian":
        change = predictions[-1].residuals - predictions[0].residuals
        length = max(float(np.linalg.norm(change)), 1e-9)
        return cls(np.array([part.residuals @ change / length for part in predictions]), max(0.5 / length, 0.1))

    @property
    def moves(self) -> Counts:
        low, high = (-self.residuals.max() - 5) / self.step, (5 - self.residuals.min()) / self.step
        return np.arange(min(np.ceil(low), 0), max(np.floor(high), 0) + 1).astype(np.int64)

    def log_chances(self) -> Floats:
        """Of shape (values, moves)."""
        densities = -((self.residuals[:, None] + self.step * self.moves) ** 2) / 2
        return np.asarray(densities - logsumexp(densities, axis=1, keepdims=True))


@dataclass(frozen=True)
class Outcomes:
    """The first is the observed one."""

    log_chances: Floats  # (variants, values, outcomes)
    multiplicities: Floats  # how many outcomes each stands for

    @classmethod
    def of(cls, variants: list[list[Prediction]], observed: Counts, shares: Floats, seed: int) -> "Outcomes":
        """Each variant has a prediction for every value. `shares` are those of the values in the mixture."""
        rng, gaussian = np.random.default_rng(seed), Gaussian.of(variants[0])
        seen, of_moves = np.append(observed, -gaussian.moves[0]), gaussian.log_chances()
        reaches = [p.means + 6 * np.sqrt(p.means + np.diagonal(p.covariance) + p.own) for ps in variants for p in ps]
        if not np.max(reaches) < _MOST_EVENTS:
            raise FitError(
                "a selection's prediction is uncertain by many times its size, so there is no interval to give. "
                "Look for a sample, or a normalisation, that rests on an event or two."
            )
        sizes = [*np.maximum(np.max(reaches, axis=0) + 8, observed + 10).astype(int), of_moves.shape[1]]
        total = variants[0][0].total
        sizes = sizes if total is None else [1, *np.minimum(sizes[1:-1], total + 1), sizes[-1]]
        if np.log(sizes).sum() < np.log(_MOST_OUTCOMES):
            found, toys = np.indices(sizes).reshape(len(sizes), -1).T, 0
            found[:, 0] = found[:, 0] if total is None else total - found[:, 1:-1].sum(axis=1)
            found = found[found[:, 0] >= 0]
        else:
            found, toys = _drawn(rng, variants, shares, of_moves)
        found = np.vstack([seen, found[(found != seen).any(axis=1)]])
        counts, positions = _distinct(found[:, :-1])
        is_smeared = any(part.covariance.any() for parts in variants for part in parts)
        normals, weights = _normals(
            rng, int(np.clip(_WORK // len(counts), 256, 2048)) if is_smeared else 1, len(observed)
        )
        chances = np.array([[_log_chances(part, counts, normals, weights) for part in parts] for parts in variants])
        chances = chances[..., positions] + of_moves[:, found[:, -1]]
        chances -= total * np.log(total) - total - gammaln(total + 1) if total else 0  # given that total
        if not toys:
            return cls(chances, np.ones(len(found)))
        in_mixture = np.minimum(shares @ np.exp(chances).mean(axis=0), 1 - 1e-12)
        drawn_at_all = -np.expm1(toys * np.log1p(-in_mixture))
        # The observed outcome was not drawn, and stands for itself.
        return cls(chances, np.append(1, 1 / np.maximum(drawn_at_all[1:], 1e-300)))


def _normals(rng: np.random.Generator, draws: int, rows: int) -> tuple[Floats, Floats]:
    """A Latin hypercube of shape (draws, rows), with the logarithms of its weights."""
    normals = rng.permuted(np.tile(ndtri((np.arange(draws) + 0.5) / draws), (rows, 1)), axis=1).T
    wide = normals[:, : 1 + (draws > 1000)]
    weights = -(_WIDER**2 - 1) * np.square(wide).sum(axis=1) / 2
    wide *= _WIDER
    return normals, weights - logsumexp(weights)


def _shapes(prediction: Prediction) -> Floats:
    """k of each row's negative binomial, whose variance is mean + mean^2 / k."""
    return np.where(prediction.own > 0, prediction.means**2 / np.maximum(prediction.own, 1e-200), 1e12).clip(0.5, 1e12)


def _log_chances(prediction: Prediction, counts: Counts, normals: Floats, weights: Floats) -> Floats:
    """ln of sum_draws weight * prod_rows NegativeBinomial(count; mean, k), for counts of shape (outcomes, rows)."""
    means, k, earlier = prediction.draw(normals), _shapes(prediction), np.arange(counts.max())
    steps = np.log1p(earlier / k[:, None]) - np.log1p(earlier)
    combinations = np.pad(np.cumsum(steps, axis=1), [(0, 0), (1, 0)])[np.arange(len(k)), counts].sum(axis=1)
    # Each draw adds counts @ slopes + constant. What differs from the middle one is small, and fits single precision.
    terms = np.vstack([(np.log(means) - np.log1p(means / k)).T, weights - np.log1p(means / k) @ k])
    middle, extended = terms[:, np.argmax(weights)], np.column_stack([counts, np.ones(len(counts))])
    found, differences = combinations + extended @ middle, (terms.T - middle).astype(np.float32)
    for start in range(0, len(counts), size := _IN_CACHE // len(weights)):
        block = differences @ extended[start : start + size].T.astype(np.float32)
        block -= (largest := block.max(axis=0))
        found[start : start + size] += largest + np.log(
            np.exp(np.maximum(block, -80, out=block), out=block).sum(axis=0)
        )
    return np.asarray(found)


def _drawn(
    rng: np.random.Generator, variants: list[list[Prediction]], shares: Floats, of_moves: Floats
) -> tuple[Counts, int]:
    """Distinct outcomes, and the number of toys that it took to find them."""
    rows, toys = len(variants[0][0].means), []
    wanted = max(_MOST_TOYS // max(rows // 10, 1), _MOST_OUTCOMES) / len(variants)
    for parts in variants:
        for part, size, moves in zip(parts, rng.poisson(wanted * shares), np.exp(of_moves), strict=True):
            means = part.draw(rng.standard_normal((size, rows)))
            means *= rng.gamma(_shapes(part), 1 / _shapes(part), means.shape) if part.own.any() else 1
            counts = (
                rng.multinomial(part.total, means / means.sum(axis=1, keepdims=True))
                if part.total
                else rng.poisson(means)
            )
            toys.append(np.column_stack([counts, rng.choice(len(moves), size, p=moves / moves.sum())]))
    every = rng.permutation(np.vstack(toys))
    first = np.sort(np.unique(_hashed(every), return_index=True)[1])
    return every[first[:_MOST_OUTCOMES]], len(every) if len(first) <= _MOST_OUTCOMES else int(first[_MOST_OUTCOMES])


def _distinct(counts: Counts) -> tuple[Counts, Counts]:
    """The distinct rows, and each row's position among them."""
    _, first, positions = np.unique(_hashed(counts), return_index=True, return_inverse=True)
    return counts[first], positions


def _hashed(counts: Counts) -> Counts:
    return np.asarray(counts @ np.random.default_rng(0).integers(2**62, size=counts.shape[1]))
