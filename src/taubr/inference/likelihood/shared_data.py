"""What the likelihood needs where periods have data events in common.

Within a period, nested selections are made exclusive, so that each row is a Poisson count. That is not done between
periods, whose rows have different parameters. Their common events enter through the correlation K alone, which holds
only for rows that are nearly Gaussian. So a sparse selection that may share its events is refused.

Under an electron tag and a muon tag, the muons of the first and the electrons of the second are the same events. Such a
repeat is left out if it tells nothing. Otherwise it ties the two periods' predictions together, as in N_1 = N_2. K
holds that tie by itself, as two rows that are fully correlated must have the same residual.
"""

from itertools import chain, compress

import numpy as np
from numpy.typing import NDArray

from taubr.errors import TaubrError, quote_names
from taubr.inference.likelihood.division import divide_or_zero
from taubr.model.error_sources import McStatistics, constraint_shifts, error_sources, sample_covariances
from taubr.model.model import Model, Observed
from taubr.model.shared_data import rows_with_shared_data
from taubr.stats.covariance import Floats, correlation, standard_deviations
from taubr.stats.rank import independent_rows

# These are judgements, which hold within a period too.
FEW_UNSHARED_EVENTS = 10  # a row with fewer events that it does not share with others is not Gaussian
MAX_SHARED_VARIANCE = 0.15  # of such a row's variance. Two taus that decay independently share at most 1 / 9
MC_EVENTS_HALF_BELIEVED = 3  # at which half of the correlations that they predict are believed

# A judgement too. The deviances of two rows with the same events differ by up to 2% of an error, as their samples are
# profiled apart. A tie must be ten times as uncertain beforehand, or that difference would act as a measurement.
_LEAST_TIE_VARIANCE = 0.04  # of the repeat's own variance
_FLAT_PRIOR = 100  # sigmas, by which a free parameter may move the row that shows it best


def is_well_filled(data: Observed) -> NDArray[np.bool_]:
    """Return whether each row has at least 10 effective events, count^2 / variance."""
    variances = np.diagonal(data.covariance)
    return np.asarray((variances > 0) & (data.counts**2 >= FEW_UNSHARED_EVENTS * variances))


def find_repeats(rows: Observed, is_shared: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return which of the well-filled rows of periods with shared data follow from earlier ones, of shape (rows,).

    Args:
        rows: The data in some rows.
        is_shared: Whether each belongs to a period that has events in common with another.
    """
    is_repeat = is_shared & is_well_filled(rows)
    compared = np.flatnonzero(is_repeat)
    if len(compared):
        is_repeat[compared[independent_rows(rows.covariance[compared])]] = False
    return is_repeat


def without_idle_repeats(model: Model, data: Observed, selections: list[int], values: Floats) -> list[int]:
    """Return the selections without those that repeat the events of earlier periods, and tell next to nothing.

    The data of a repeat are known from other rows. It tells something only if its prediction does not follow from
    theirs, as when it has an N or an MC of its own. So it is kept if, given all other rows and the earlier repeats that
    are kept, its residual still has over 4% of its variance. Of three tags, two ties make all N equal, and the third is
    left out.

    Args:
        model: The model.
        data: The data, over the model's rows.
        selections: The model's rows to choose from.
        values: The model's parameters, with some events of every free component.
    """
    of_selections = Observed(data.counts[selections], data.covariance[np.ix_(selections, selections)])
    is_repeat = find_repeats(of_selections, rows_with_shared_data(model, data.covariance)[selections])
    if not is_repeat.any():
        return selections
    repeats = list(compress(selections, is_repeat))
    others = list(compress(selections, ~is_repeat))
    for period, rows in model.periods_with_rows():
        if period.normalisation.uses_preselected_count:
            others.append(rows.stop - 1)

    covariance = _prior_covariance(model, data, values)
    with_others = covariance[np.ix_(repeats, others)]
    precision = np.linalg.pinv(covariance[np.ix_(others, others)], hermitian=True)
    unexplained = covariance[np.ix_(repeats, repeats)] - with_others @ precision @ with_others.T

    idle = set()
    for place, row in enumerate(repeats):
        variance = unexplained[place, place]
        if variance > _LEAST_TIE_VARIANCE:
            unexplained = unexplained - np.outer(unexplained[place], unexplained[place]) / variance
        else:
            idle.add(row)
    return [row for row in selections if row not in idle]


def _prior_covariance(model: Model, data: Observed, values: Floats) -> Floats:
    """Return the covariance of data - expected before a fit, of shape (rows, rows), in units of the samples' errors.

    It has every source of error, and a very wide prior on each direction in which the free parameters can move.
    """
    of_samples = np.sum(list(sample_covariances(error_sources(model, data.covariance), values).values()), axis=0)
    inverse_errors = divide_or_zero(1, standard_deviations(of_samples))[:, None]

    _, jacobian = model.expected(values)
    if model.has_unitarity:  # the first measured ratio makes up for the others
        first = model.measured[0]
        jacobian[:, : len(model.modes)] -= jacobian[:, [first]]
    of_free = jacobian[:, model.free] * inverse_errors
    of_free *= divide_or_zero(_FLAT_PRIOR, np.abs(of_free).max(axis=0))
    shifts = np.hstack([of_free, constraint_shifts(model, values) * inverse_errors])
    return np.asarray(of_samples * inverse_errors * inverse_errors.T + shifts @ shifts.T)


def require_no_sparse_shared_row(model: Model, data: Observed, selections: list[int], values: Floats) -> None:
    """Refuse a Poisson selection of under 10 events, if over 15% of its variance may be shared with another period.

    So few events cannot show what they share. That share is taken as the sum of the selection's squared correlations
    with the other period's selections in the MC, if the two periods select differently from the same MC. Otherwise it
    is the squared correlation between the two periods' preselected counts.

    Args:
        model: The model.
        data: The data, over the model's rows.
        selections: The model's rows that the likelihood uses.
        values: The model's parameters, with some events of every free component.
    """
    if not model.links.data:
        return
    periods = list(model.periods_with_rows())
    data_correlations = correlation(data.covariance)
    mc_covariance = McStatistics(model).sample_covariance(values)
    mc_correlations = correlation(mc_covariance)
    means, _ = model.expected(values)
    believed = means**2 / np.maximum(means**2 + MC_EVENTS_HALF_BELIEVED * np.diagonal(mc_covariance), 1e-300)

    shares = np.zeros(model.rows)
    for first, second in chain(model.links.data, (pair[::-1] for pair in model.links.data)):
        period, rows = periods[first]
        other_period, other_rows = periods[second]
        if period.predicted_covariance is None:  # its rows are Gaussian
            continue
        share = np.full(period.rows, data_correlations[rows.stop - 1, other_rows.stop - 1] ** 2)
        if {(period.mc, other_period.mc), (other_period.mc, period.mc)} & model.links.mc.keys():
            other_selections = [row for row in selections if other_rows.start <= row < other_rows.stop]
            in_mc = believed[rows] * np.square(mc_correlations[rows][:, other_selections]).sum(axis=1)
            share = np.where(np.diagonal(mc_covariance)[rows] > 0, in_mc, share)
        shares[rows] += share

    is_refused = ~is_well_filled(data) & (shares > MAX_SHARED_VARIANCE)
    names = [model.selections[row] for row in selections if is_refused[row]]
    if names:
        raise TaubrError(
            f"the selection {quote_names(names)} has under {FEW_UNSHARED_EVENTS} events, and may share them with "
            "another period, so it is neither Poisson nor Gaussian. Give each event to one period alone, by their "
            "`preselection`, or use the default fit."
        )
