"""What the likelihood needs where periods have data events in common.

Within a period, nested selections are made exclusive, so that each row is a Poisson count. That is not done between
periods, whose rows have different parameters. Their common events enter through the correlation K alone, which holds
only for rows that are nearly Gaussian. So a selection that repeats another period's is left out, or refused if the fit
would lose by that, and a sparse one that may share its events is refused.
"""

from itertools import chain

import numpy as np
from numpy.typing import NDArray

from taubr.errors import TaubrError, quote_names
from taubr.inference.linear.estimation import solve
from taubr.inference.linear.propagation import propagate
from taubr.model.error_sources import McStatistics
from taubr.model.model import Model, Observed
from taubr.model.shared_data import rows_with_shared_data
from taubr.stats.covariance import Floats, correlation, standard_deviations
from taubr.stats.rank import independent_rows

# These are judgements, which hold within a period too.
FEW_UNSHARED_EVENTS = 10  # a row with fewer events that it does not share with others is not Gaussian
MAX_SHARED_VARIANCE = 0.15  # of such a row's variance. Two taus that decay independently share at most 1 / 9
MC_EVENTS_HALF_BELIEVED = 3  # at which half of the correlations that they predict are believed

# What leaving out a repeated selection may do to a ratio. These are judgements too.
_MAX_ERROR_CHANGE = 0.005  # relative. A loss of so much moves the ratio by 0.1 sigma, as a standard deviation
_MAX_SHIFT = 0.3  # sigmas: three times that, which shows that the two predictions disagree


def is_well_filled(data: Observed) -> NDArray[np.bool_]:
    """Return whether each row has at least 10 effective events, count^2 / variance."""
    variances = np.diagonal(data.covariance)
    return np.asarray((variances > 0) & (data.counts**2 >= FEW_UNSHARED_EVENTS * variances))


def without_repeats_of_other_periods(model: Model, data: Observed, selections: list[int], values: Floats) -> list[int]:
    """Return the selections whose events are not just those of selections in earlier periods.

    Under an electron tag and a muon tag, the muons of the first and the electrons of the second are the same events.
    The two periods must then expect equally many of them. If they do so whatever the free parameters are, the repeat
    tells nothing. Otherwise that is a constraint, such as N_1 = N_2, which no Poisson row can hold. Without it the
    result would depend on which period comes first.

    Args:
        model: The model.
        data: The data, over the model's rows.
        selections: The model's rows to choose from.
        values: The model's parameters, with some events of every free component.

    Raises:
        TaubrError: If leaving the repeats out changes a ratio or its error.
    """
    is_compared = rows_with_shared_data(model, data.covariance) & is_well_filled(data)
    candidates = [row for row in selections if is_compared[row]]
    if not candidates:
        return selections
    independent = {candidates[place] for place in independent_rows(data.covariance[candidates])}
    repeats = [row for row in candidates if row not in independent]
    kept = [row for row in selections if row not in repeats]
    if repeats and not _give_the_same_result(model, data, selections, kept, values):
        raise TaubrError(
            f"the selection {quote_names(model.selections[row] for row in repeats)} repeats the events of another "
            "period, which predicts them differently, as with an N of its own. `fit: likelihood` cannot require the "
            "two predictions to agree. Use `fit: least_squares`, or list the selections of both in one period, each "
            "joined to its period's `preselection` by `and`."
        )
    return kept


def _give_the_same_result(model: Model, data: Observed, selections: list[int], kept: list[int], values: Floats) -> bool:
    """Return whether `kept` gives the ratios of all `selections` to 0.3 sigma, and their errors to 0.5%.

    Both are solved by least squares, which can hold a constraint between two periods.
    """
    with_all = solve(model, data, selections, values)
    try:
        with_kept = solve(model, data, kept, with_all.values)
    except TaubrError:  # only the constraint determines the parameters
        return False
    errors = standard_deviations(propagate(with_all, data).covariance)
    errors_with_kept = standard_deviations(propagate(with_kept, data).covariance)
    has_same_error = np.abs(errors_with_kept - errors) <= _MAX_ERROR_CHANGE * errors
    has_same_value = np.abs(with_kept.ratios - with_all.ratios) <= _MAX_SHIFT * errors
    return bool((has_same_error & has_same_value)[model.measured].all())


def require_distinct_remainders(rows: Observed, is_shared: NDArray[np.bool_]) -> None:
    """Refuse rows of which one follows from those of other periods, as can be left only for a preselection's remainder.

    Args:
        rows: The data in the likelihood's rows.
        is_shared: Whether each belongs to a period that has events in common with another.
    """
    covariance = rows.covariance[is_shared & is_well_filled(rows)]
    if len(covariance) and len(independent_rows(covariance)) < len(covariance):
        raise TaubrError(
            "fit: likelihood cannot take periods that preselect the same events and each find N from them, under "
            "`normalisation: sample`. List all their selections in one period, or use the default fit."
        )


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
