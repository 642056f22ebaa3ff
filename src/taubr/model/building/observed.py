"""The data and the backgrounds as vectors of counts with their covariance.

Each vector has a period's rows: the selections, and last the preselection.
"""

import numpy as np

from taubr.config.samples import Background as BackgroundSection
from taubr.config.schema import Config, Fractions
from taubr.config.selections import counts_by_row
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.errors import TaubrError
from taubr.model.model import Observed


def model_rows(tally: Tally, is_binned: bool) -> list[int]:
    """Return the rows of a tally that are the model's. The preselected count of histograms is their `total`."""
    selections = len(tally.sums) - 2
    return [*range(selections), ALL if is_binned else PRESELECTED]


def from_tally(tally: Tally, independent: bool, is_binned: bool = False) -> Observed:
    """Return the counts of the data or of a background, with the covariance that their events give.

    Args:
        tally: The sample's sums.
        independent: Take the selections as independent of one another. A selected candidate is still in the total.
        is_binned: The sums come from histograms or numbers.
    """
    rows = model_rows(tally, is_binned)
    if independent:
        covariance = np.diag(tally.squares[rows, 0])
        covariance[-1, :-1] = tally.cross[:PRESELECTED, 0]
        covariance[:-1, -1] = tally.cross[:PRESELECTED, 0]
    else:
        covariance = tally.covariance()[np.ix_(rows, rows)]
    if not np.isfinite(covariance).all():
        raise TaubrError("the sums of the weights in the data or a background overflow. Check their `weight`.")
    return Observed(tally.sums[rows, 0], covariance)


def with_known_total(poisson: Observed, tally: Tally, generated: float) -> Observed:
    """Return a background's counts b with the covariance that they have in a sample of exactly `generated` events.

    Such a sample varies less than one of a Poisson number of events, whose covariance is V:

        V - c b b^T,    c = min(|sum(w^2) / sum(w)| / generated, 1 / (b^T V^-1 b))

    For one unweighted count that is the binomial b (1 - b / generated). The second bound keeps the covariance from
    turning negative, as the weights' noise could make it where all events pass.
    """
    counts = poisson.counts
    typical_weight = abs(tally.squares[ALL, 0] / (tally.sums[ALL, 0] or np.inf))
    precision = np.linalg.pinv(poisson.covariance, hermitian=True)
    largest_coefficient = 1 / max(float(counts @ precision @ counts), 1e-300)
    coefficient = min(typical_weight / generated, largest_coefficient)
    return Observed(counts, poisson.covariance - coefficient * np.outer(counts, counts))


def from_fractions(fractions: Fractions) -> Observed:
    """Return given fractions as the counts of one decay, which is preselected for certain."""
    covariance = fractions.covariance if fractions.errors is None else np.diag(fractions.errors**2)
    return Observed(np.append(fractions.values, 1.0), np.pad(np.asarray(covariance, float), (0, 1)))


def from_numbers(config: Config, section: BackgroundSection) -> Observed:
    """Return a background that is given as `counts` and a `total`. What is not given is 0.

    The selections' errors are independent. The total holds the selected events, and so shares their errors:

        cov(total, b_i) = s * error_i^2        var(total) = max(its own error^2, s^2 * sum(error_i^2))

    Here s is 1, unless the selections add up past the total and so must overlap. It is then total / sum(|b_i|).
    """
    given = counts_by_row(config.selections, section.counts or {})
    numbers = [*(given.get(selection) for selection in config.selections), section.total]
    counts = np.array([number.value if number else 0 for number in numbers], float)
    variances = np.array([number.error if number else 0 for number in numbers], float) ** 2

    share = min(1.0, abs(counts[-1]) / (np.abs(counts[:-1]).sum() or 1))
    covariance = np.diag(variances)
    covariance[-1, :-1] = share * variances[:-1]
    covariance[:-1, -1] = share * variances[:-1]
    covariance[-1, -1] = max(variances[-1], share**2 * variances[:-1].sum())
    return Observed(counts, covariance)
