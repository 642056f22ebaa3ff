"""Warnings about what the fit leaves out: each asks how the ratios or their errors would change with it.

The thresholds are judgements.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from taubr.counts.tally import PRESELECTED
from taubr.counts.totals.pair_totals import pair_sums
from taubr.counts.totals.totals import Totals
from taubr.diagnostics.solved.period import NOTICEABLE_SIGMAS, SolvedPeriod, in_sigmas
from taubr.errors import quote_names
from taubr.inference.analysis import Problem, Solved, analyse
from taubr.inference.linear.estimation import with_best_weights
from taubr.inference.linear.propagation import propagate
from taubr.model.building.data_covariance import event_pattern
from taubr.model.data_covariance import PredictedCovariance
from taubr.model.error_sources import error_sources
from taubr.stats.covariance import Floats, propagate_covariance, standard_deviations
from taubr.warnings.warning import CodedWarning

_MOST_ERROR_CHANGE = 0.1  # relative, from correlations of the data that are not known
_WORTHWHILE_GAIN = 0.2  # the share of an error that the likelihood must save to be recommended
_NEGLIGIBLE_ERROR = 1e-12  # a guard: an error below this is rounding
_TINY = 1e-300  # a guard against dividing by a variance of 0


def unmatched_not_subtracted(solved_period: SolvedPeriod) -> Iterator[CodedWarning]:
    """Warn if selected candidates of no mode bias a ratio by a quarter of its error, and there is no background.

    `unmatched: ignore` leaves those candidates to a background. Their counts in the data are estimated by scaling the
    MC as the modes are scaled, by N sum(B_j) / sum(N_j).
    """
    totals = solved_period.totals
    config = totals.config
    if totals.mc is None or config.backgrounds or config.data.expected or config.fractions:
        return
    unmatched_in_mc = np.append(totals.mc.sums[:PRESELECTED, -1], 0)  # (rows,), with none in the preselection's
    sum_of_ratios = solved_period.solution.ratios.sum()
    unmatched_in_data = unmatched_in_mc * solved_period.decays * sum_of_ratios / totals.composition[:-1].sum()
    bias_sigmas = solved_period.largest_shift_in_sigmas(unmatched_in_data)
    if bias_sigmas > NOTICEABLE_SIGMAS:
        yield CodedWarning(
            code="unmatched_not_subtracted",
            template=(
                "MC candidates of no mode pass the selections, and no background accounts for them, which biases a "
                "ratio by about {sigmas:.1f} sigma. Add a mode with `truth: rest`, or a background."
            ),
            measured={"sigmas": bias_sigmas},
        )


def correlated_data_counts(solved_period: SolvedPeriod) -> Iterator[CodedWarning]:
    """Warn if data without events have correlations, to judge by the MC's events, that would change an error by 10%.

    With R the response, and dV what the covariance of Poisson and exclusive counts lacks, the relative change of an
    error sigma is sqrt(max(1 + R dV R^T / sigma^2, 0)) - 1.
    """
    totals = solved_period.totals
    config = totals.config
    if not (totals.has_binned_data and config.counts_events and config.correlations == "full"):
        return
    mc = pair_sums(totals).tally if config.pairs else totals.mc_under("")
    if_exclusive = _data_covariance(solved_period, PredictedCovariance())
    if_like_mc = _data_covariance(solved_period, PredictedCovariance(event_pattern(mc)))

    missing_variances = np.diagonal(propagate_covariance(solved_period.response, if_like_mc - if_exclusive))  # (modes,)
    variances = np.maximum(solved_period.errors**2, _TINY)
    error_changes = np.sqrt(np.maximum(1 + missing_variances / variances, 0)) - 1
    largest_change = error_changes[np.argmax(np.abs(error_changes))]
    if abs(largest_change) > _MOST_ERROR_CHANGE:
        yield CodedWarning(
            code="correlated_data_counts",
            template=(
                "the data's counts are taken to be Poisson and exclusive, but in the MC the selections overlap or "
                "share events. That would change an error by {change:+.0%}. Count the data from ntuples."
            ),
            measured={"change": largest_change},
        )


def _data_covariance(solved_period: SolvedPeriod, prediction: PredictedCovariance) -> Floats:
    """Return the covariance of the period's counts at the solution, under this prediction, of shape (rows, rows)."""
    period = replace(solved_period.period, predicted_covariance=prediction)
    return period.data_covariance(solved_period.solution.values, len(solved_period.totals.config.modes))


def likelihood_more_precise(solved: Solved) -> Iterator[CodedWarning]:
    """Warn if a least-squares fit's error would shrink by a fifth with every source of error in its weights.

    The likelihood has them all there, but of a systematic only the part that stands out from its noise. So does a fit
    of several periods, which is therefore not checked.
    """
    model = solved.solution.model
    is_least_squares = solved.solution.ndf and not solved.fit
    if not is_least_squares or len(solved.problem.periods) > 1 or model.diagonal_fractions:
        return
    # Solving again under a noisy variation can give a larger shift than the linear one. To save that is no gain.
    if_linear = solved.errors.covariance + _linear_systematics(solved, solved.errors.response)
    errors = np.minimum(standard_deviations(solved.covariance), standard_deviations(if_linear))
    gains = 1 - _errors_with_full_weights(solved) / np.where(errors > 0, errors, np.inf)
    improved = [mode for mode in model.measured if gains[mode] >= _WORTHWHILE_GAIN and errors[mode] > _NEGLIGIBLE_ERROR]
    if improved:
        yield CodedWarning(
            code="likelihood_more_precise",
            template=(
                "`fit: likelihood` would shrink the error of {modes} by up to "
                "{gain:.0%}, as the selections can constrain the scales and systematics."
            ),
            shown={"modes": quote_names(model.modes[mode] for mode in improved)},
            measured={"gain": gains[improved].max()},
        )


def _errors_with_full_weights(solved: Solved) -> Floats:
    """Return the ratios' errors, of shape (modes,), with scales, fixed ratios and systematics in the fit's weights."""
    best = with_best_weights(solved.solution.model, solved.data, solved.solution.values, solved.problem.rows)
    propagated = propagate(best, solved.data)
    # The likelihood has about the same second-order term, so that is no gain.
    first_order = replace(solved.solution, equations=replace(solved.solution.equations, dilution=None))
    second_order = solved.errors.covariance - propagate(first_order, solved.data).covariance
    return standard_deviations(propagated.covariance + second_order + _linear_systematics(solved, propagated.response))


def _linear_systematics(solved: Solved, response: Floats) -> Floats:
    """Return the ratios' covariance from the systematics' raw shifts, for a response of shape (modes, rows)."""
    model = solved.solution.model
    values = solved.solution.values
    count_shifts = [source.count_shifts(values) for source in error_sources(model) if source.is_solved_again]
    no_shifts = np.zeros((model.rows, 0))
    ratio_shifts = response @ np.hstack([no_shifts, *count_shifts])  # (modes, shifts)
    return np.asarray(ratio_shifts @ ratio_shifts.T)


def format_1_counts(solved: Solved) -> Iterator[CodedWarning]:
    """Warn if counts of format 1 are fitted, and the usual weights would move a ratio by a quarter of its error.

    Such counts are weighed by the observed counts, as they were when they were made, and not by the predicted ones.
    """
    totals = solved.problem.periods[0]
    is_least_squares = solved.solution.ndf and not solved.fit
    if not is_least_squares or not totals.counts.has_format_1:
        return
    as_current_format = Totals(totals.samples, replace(totals.counts, has_format_1=False))
    with_predicted_weights = analyse(Problem.of([as_current_format]))
    shifts = with_predicted_weights.solution.ratios - solved.solution.ratios
    bias_sigmas = in_sigmas(shifts, standard_deviations(solved.covariance)).max()
    if bias_sigmas > NOTICEABLE_SIGMAS:
        yield CodedWarning(
            code="format_1_counts",
            template=(
                "counts of format 1 are fitted as taubr 0.1 did, with the observed counts as variances. That biases a "
                "ratio by {sigmas:.1f} sigma here. Count again."
            ),
            measured={"sigmas": bias_sigmas},
        )
