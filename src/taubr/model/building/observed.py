"""The data and the backgrounds as vectors of counts with their covariance."""

import numpy as np

from taubr.config.samples import Background as BackgroundSection
from taubr.config.schema import Config, Fractions
from taubr.config.selections import by_bin
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.errors import TaubrError
from taubr.model.model import Observed


def from_tally(tally: Tally, independent: bool, is_binned: bool = False) -> Observed:
    """A histogram's preselected count is its `total`."""
    rows = [*range(len(tally.sums) + PRESELECTED), ALL if is_binned else PRESELECTED]
    if independent:  # of each other; a selected candidate is still part of the total
        covariance = np.diag(tally.squares[rows, 0])
        covariance[-1, :-1] = covariance[:-1, -1] = tally.cross[:PRESELECTED, 0]
    else:
        covariance = tally.covariance()[np.ix_(rows, rows)]
    if not np.isfinite(covariance).all():
        raise TaubrError("the sums of the weights in the data or a background overflow. Check their `weight`.")
    return Observed(tally.sums[rows, 0], covariance)


def of_known_total(counted: Observed, tally: Tally, generated: float) -> Observed:
    """A sample of `generated` events varies less than one of a Poisson number: V - b b^T sum(w^2) / sum(w) / N."""
    counts, weight = counted.counts, abs(tally.squares[ALL, 0] / (tally.sums[ALL, 0] or np.inf))
    # Where all events pass, the weights' noise could take away more than there is.
    most = 1 / max(float(counts @ np.linalg.pinv(counted.covariance, hermitian=True) @ counts), 1e-300)
    return Observed(counts, counted.covariance - min(weight / generated, most) * np.outer(counts, counts))


def from_fractions(fractions: Fractions) -> Observed:
    covariance = fractions.covariance if fractions.errors is None else np.diag(fractions.errors**2)
    return Observed(np.append(fractions.values, 1.0), np.pad(np.asarray(covariance, float), (0, 1)))


def from_numbers(config: Config, section: BackgroundSection) -> Observed:
    numbers = [*map(by_bin(config.selections, section.counts or {}).get, config.selections), section.total]
    values, errors = np.array([(number.value, number.error) if number else (0, 0) for number in numbers], float).T
    # The total holds the selected events, and so their errors. Selections that add up past it must overlap.
    share = min(1.0, abs(values[-1]) / (np.abs(values[:-1]).sum() or 1))
    covariance = np.diag(errors**2)
    covariance[-1, :-1] = covariance[:-1, -1] = share * errors[:-1] ** 2
    covariance[-1, -1] = max(errors[-1] ** 2, share**2 * (errors[:-1] ** 2).sum())
    return Observed(values, covariance)
