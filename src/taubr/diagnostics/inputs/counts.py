"""What the efficiencies and the data's counts show to be wrong or doubtful.

Throughout, `efficiency` has the shape (selections + 1, columns). Its last row is the preselection's. Its columns are
the modes, and perhaps last the decays of no mode.
"""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from taubr.config.schema import Config
from taubr.counts.tally import ALL, PRESELECTED, Tally
from taubr.counts.totals.totals import Totals
from taubr.diagnostics.inputs.fixed_ratios import averaged_errors
from taubr.diagnostics.inputs.fraction import largest_sound_efficiencies
from taubr.errors import TaubrError, quote_names
from taubr.stats.covariance import Floats
from taubr.warnings.precedence import in_place_of
from taubr.warnings.warning import CodedWarning

_ROUNDING = 1e-6  # a guard, as histograms may be in single precision
_LEAST_SIGNED_EVENTS = 10  # a judgement: the effective events that are needed to estimate their own variance
_TINY = 1e-300  # a floor on a sum of squared weights, so that an empty selection has few events


def check_inputs(totals: Totals, efficiency: Floats) -> Iterator[CodedWarning]:
    """Run the checks on one period's efficiencies, fixed ratios and data.

    Raises:
        TaubrError: The inputs cannot be right.
    """
    config = totals.config
    yield from _efficiency_above_one(config, efficiency, largest_sound_efficiencies(totals))
    yield from _expected_ratios(totals)
    yield from averaged_errors(totals.samples.loaded.outside_ratios)
    yield from _efficiency_sum_above_one(config, efficiency)
    if totals.data is None:
        return
    yield from _no_data(totals, totals.data)
    yield from _skim_assumed_in_data(totals, efficiency)
    if totals.has_binned_data:
        yield from _check_data_total(config, totals.data, efficiency)
    _require_enough_signed_events(config, totals.data)


def _efficiency_above_one(config: Config, efficiency: Floats, largest_sound: Floats) -> Iterator[CodedWarning]:
    """Warn if any eps_ij exceeds 1, as when it is given in percent, or a `largest_sound` above 1, of shape (modes,)."""
    largest_by_mode = efficiency[:-1, : len(config.modes)].max(axis=0)
    is_above_one = largest_by_mode > largest_sound + _ROUNDING
    if is_above_one.any():
        yield CodedWarning(
            code="efficiency_above_one",
            template="some efficiencies of {modes} exceed 1, up to {largest:.4g}. They must be fractions of N_j.",
            shown={"modes": quote_names(compress(config.modes, is_above_one))},
            measured={"largest": largest_by_mode.max()},
        )


def _expected_ratios(totals: Totals) -> Iterator[CodedWarning]:
    """Warn if `data.expected` takes the MC's own ratios, and the MC does not tell them."""
    config = totals.config
    if config.data.expected:
        separate_mc = _expected_from_separate_mc(totals)
        yield from in_place_of(separate_mc, _expected_without_other_decays(totals), accept=config.accept)


def _expected_from_separate_mc(totals: Totals) -> Iterator[CodedWarning]:
    """Warn if the modes' MC samples are separate, so that their sizes need not tell the ratios."""
    config = totals.config
    has_separate_samples = len(totals.samples.mc_recipes) > 1 and any(mode.files for mode in config.modes.values())
    if has_separate_samples:
        yield CodedWarning(
            code="expected_from_separate_mc",
            template="data.expected takes its ratios from the sizes of the modes' MC samples, which here are separate. "
            "Check that they are in the proportions that you expect of the data, or use generic MC.",
        )


def _expected_without_other_decays(totals: Totals) -> Iterator[CodedWarning]:
    """Warn if the MC has candidates of no mode, and does not tell what share of all decays those are."""
    other_decays = totals.other_decays
    is_allowed_for = other_decays.share is not None and other_decays.are_in_denominator
    if other_decays.are_uncounted and not is_allowed_for and not totals.config.normalisation_kind.fixes_sum_of_ratios:
        yield CodedWarning(
            code="expected_without_other_decays",
            template=(
                "data.expected takes the modes to be all the decays there are, though the MC has candidates of no "
                "mode. If those are other decays, add a mode with `truth: rest`, and its `generated` if the MC is "
                "skimmed. If not, remove them with `mc.cut`."
            ),
        )


def _overlap_consequence(config: Config) -> str:
    """Return the sentence that ends a message about selections that may overlap, in counts without events."""
    if config.correlations == "full":
        return "If they do overlap, count from ntuples, or set `correlations: none` to ignore that."
    return "Their correlations are ignored."


def _refuse_if_correlated(config: Config, overlap_warning: CodedWarning) -> None:
    """Raise the warning as an error under `correlations: full`, which takes counts without events to be exclusive."""
    if config.correlations == "full":
        raise TaubrError(overlap_warning.text)


def _efficiency_sum_above_one(config: Config, efficiency: Floats) -> Iterator[CodedWarning]:
    """Warn if sum_i eps_ij exceeds 1 for some mode, in an MC that is given as histograms or as counts.

    Raises:
        TaubrError: Likewise, under `correlations: full`.
    """
    has_given_errors = config.efficiency is not None and config.efficiency.selected is None
    if config.counts_events or has_given_errors:  # in neither case are the selections taken to be exclusive
        return
    sums_by_mode = efficiency[:-1].sum(axis=0)
    if sums_by_mode.max() > 1 + _ROUNDING:
        mode = list(config.modes)[int(np.argmax(sums_by_mode))]
        layout = "rows are selections and columns are modes" if config.efficiency else "check `truth_axis`"
        warning = CodedWarning(
            code="efficiency_sum_above_one",
            template=(
                "the selected counts of the mode {mode!r} sum to {total:.4g} times its N_j. Either the matrix is "
                "transposed ({layout}), a scale factor exceeds 1, or the selections overlap. {consequence}"
            ),
            shown={"mode": mode, "layout": layout, "consequence": _overlap_consequence(config)},
            measured={"total": sums_by_mode.max()},
        )
        _refuse_if_correlated(config, warning)
        yield warning


def _no_data(totals: Totals, data: Tally) -> Iterator[CodedWarning]:
    """Warn if a search's ntuples have no candidates at all. Counts of zero that are given as such are meant.

    Raises:
        TaubrError: The data are empty, and this is not a likelihood with a given N.
    """
    if data.squares.any():
        return
    config = totals.config
    if not (config.uses_likelihood and config.normalisation_kind.is_given):
        raise TaubrError(
            "the data have no events. Check data.files and data.cut. If a search found none, give the number of decays "
            "in `normalisation`, and set `fit: likelihood`."
        )
    if not totals.has_binned_data:
        yield CodedWarning(
            code="no_data_candidates",
            template="the data have no candidates at all, even before the preselection. Check data.files and data.cut.",
        )


def _skim_assumed_in_data(totals: Totals, efficiency: Floats) -> Iterator[CodedWarning]:
    """Warn if N comes from the data's total, the MC is skimmed, and only one of the two comes from ntuples."""
    config = totals.config
    if not config.normalisation_kind.uses_preselected_count or config.preselection:
        return
    only_one_has_events = totals.has_binned_data == config.counts_events
    least_share_kept = efficiency[-1].min()
    if only_one_has_events and least_share_kept < 1 - _ROUNDING:
        yield CodedWarning(
            code="skim_assumed_in_data",
            template=(
                "the MC holds as little as {percent:.3g}% of a mode's N_j, and `normalisation: sample` takes the "
                "data's total to be skimmed alike. If that counts every decay, give it as "
                "`normalisation: {{decays: N}}`."
            ),
            measured={"percent": 100 * least_share_kept},
        )


def _check_data_total(config: Config, data: Tally, efficiency: Floats) -> Iterator[CodedWarning]:
    """Warn if the selected counts of data without events sum to more than their total.

    Raises:
        TaubrError: Likewise, under `correlations: full`. Or N is to come from a total that holds only the selected
            decays, though the MC shows that there are others.
    """
    selected = data.sums[:PRESELECTED].sum()
    total = data.sums[ALL, 0]
    if selected > total * (1 + _ROUNDING):
        warning = CodedWarning(
            code="data_above_total",
            template=(
                "the data's selected counts sum to {selected:g}, past their total of {total:g}. "
                "Either the total is wrong, or the selections overlap. {consequence}"
            ),
            shown={"consequence": _overlap_consequence(config)},
            measured={"selected": selected, "total": total},
        )
        _refuse_if_correlated(config, warning)
        yield warning
        return

    all_data_are_selected = selected >= total * (1 - _ROUNDING)
    all_mc_is_selected = np.allclose(efficiency[:-1].sum(axis=0), efficiency[-1], rtol=_ROUNDING)
    if config.normalisation_kind.uses_preselected_count and all_data_are_selected and not all_mc_is_selected:
        raise TaubrError(
            "`normalisation: sample` needs the number of decays, but the data's histogram holds only the selected "
            "ones. Give data.histograms.total, or choose another normalisation, such as unitarity."
        )


def _require_enough_signed_events(config: Config, data: Tally) -> None:
    """Refuse a likelihood on data with negative weights, if a selection has (sum |w|)^2 / sum w^2 under 10.

    Signed weights are not Poisson, so a likelihood has only their own variance, which few events hardly give.
    """
    if not config.uses_likelihood or not data.is_signed:
        return
    absolute_sums = data.absolute_sums[:PRESELECTED, 0]
    squares = data.squares[:PRESELECTED, 0]
    has_few_events = absolute_sums**2 < _LEAST_SIGNED_EVENTS * np.maximum(squares, _TINY)
    if has_few_events.any():
        selections = quote_names(compress(config.selections, has_few_events))
        raise TaubrError(
            f"the data have negative weights, and the selection {selections} has under {_LEAST_SIGNED_EVENTS} events, "
            "so it is neither Poisson nor Gaussian. Give what is subtracted as a background, or merge selections."
        )
