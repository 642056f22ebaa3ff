"""What the counts show to be wrong or doubtful, before anything is solved."""

from collections.abc import Iterator

import numpy as np

from taubr.counts.tally import ALL, PRESELECTED
from taubr.counts.totals.totals import Totals
from taubr.diagnostics.few_events import require_enough_signed_events
from taubr.diagnostics.outside import averaged_errors
from taubr.diagnostics.solved_period import SolvedPeriod
from taubr.errors import TaubrError, listed
from taubr.stats.covariance import Floats, transformed
from taubr.warnings.warning import CodedWarning

_ROUNDING = 1e-6  # histograms may be in single precision
_ERROR_OFF = 0.1


def check_inputs(totals: Totals, efficiency: Floats) -> Iterator[CodedWarning]:
    """Raises for what cannot be right, and warns of what may not be. `efficiency` ends with the preselection's row."""
    yield from _efficiencies_above_one(totals, efficiency)
    yield from _expected_ratios(totals)
    yield from averaged_errors(totals.samples.loaded.outside_ratios)
    yield from _exclusive_mc(totals, efficiency)
    yield from _data_total(totals, efficiency)
    require_enough_signed_events(totals)


def _efficiencies_above_one(totals: Totals, efficiency: Floats) -> Iterator[CodedWarning]:
    largest = efficiency[:-1, : len(totals.config.modes)].max(axis=0)
    above = [mode for mode, value in zip(totals.config.modes, largest, strict=True) if value > 1 + _ROUNDING]
    if above:
        yield CodedWarning.from_text(
            "efficiencies_above_one",
            (
                f"some efficiencies of {listed(above)} exceed 1, up to {largest.max():.4g}. They must be fractions of N_j."
            ),
        )


def _expected_ratios(totals: Totals) -> Iterator[CodedWarning]:
    if (
        totals.config.data.expected
        and len(totals.samples.mc_recipes) > 1
        and any(mode.files for mode in totals.config.modes.values())
    ):
        yield CodedWarning.from_text(
            "expected_ratios",
            "data.expected takes its ratios from the sizes of the modes' MC samples, which here are separate.",
        )
    elif (
        totals.config.data.expected
        and totals.other_decays.are_uncounted
        and not totals.config.normalisation_kind.fixes_sum_of_ratios
    ):
        yield CodedWarning.from_text(
            "expected_ratios",
            (
                "data.expected takes the modes to be all the decays there are, though the MC has candidates of no mode. "
                "If those are other decays, add a mode with `truth: rest`; if not, remove them with `mc.cut`."
            ),
        )


def _overlap(message: str, totals: Totals) -> str:
    if totals.config.correlations == "full":
        raise TaubrError(f"{message} If they do overlap, count from ntuples, or accept `correlations: none`.")
    return f"{message} Their correlations are ignored."


def _exclusive_mc(totals: Totals, efficiency: Floats) -> Iterator[CodedWarning]:
    config = totals.config
    if config.counts_events or (config.efficiency and config.efficiency.selected is None):
        return
    selected = efficiency[:-1].sum(axis=0)
    if selected.max() > 1 + _ROUNDING:
        mode = list(config.modes)[int(np.argmax(selected))]
        layout = "rows are selections and columns are modes" if config.efficiency else "check `truth_axis`"
        yield CodedWarning.from_text(
            "exclusive_mc",
            _overlap(
                f"the selected counts of the mode {mode!r} sum to {selected.max():.4g} times its N_j. Either the matrix is "
                f"transposed ({layout}), a scale factor exceeds 1, or the selections overlap.",
                totals,
            ),
        )


def _data_total(totals: Totals, efficiency: Floats) -> Iterator[CodedWarning]:
    config, data = totals.config, totals.data
    if data is None:
        return
    selected, total = data.sums[:PRESELECTED].sum(), data.sums[ALL, 0]
    is_binned, passing = totals.has_binned_data, efficiency[-1]
    if not data.squares.any() and not (config.uses_likelihood and config.normalisation_kind.is_given):
        raise TaubrError(
            "the data have no events. Check data.files and data.cut. If a search found none, give the number of decays "
            "in `normalisation`, and set `fit: likelihood`."
        )
    if not data.squares.any() and not is_binned:
        yield CodedWarning.from_text(
            "data_total",
            "the data have no candidates at all, even before the preselection. Check data.files and data.cut.",
        )
    is_mixed = is_binned == config.counts_events
    if (
        is_mixed
        and config.normalisation_kind.uses_preselected_count
        and not config.preselection
        and passing.min() < 1 - _ROUNDING
    ):
        yield CodedWarning.from_text(
            "data_total",
            (
                f"the MC holds as little as {100 * passing.min():.3g}% of a mode's N_j, and `normalisation: sample` takes "
                "the data's total to be skimmed alike. If that counts every decay, give it as `normalisation: {decays: N}`."
            ),
        )
    loses_some = not np.allclose(efficiency[:-1].sum(axis=0), passing, rtol=_ROUNDING)
    if is_binned and selected > total * (1 + _ROUNDING):
        yield CodedWarning.from_text(
            "data_total",
            _overlap(
                f"the data's selected counts sum to {selected:g}, past their total of {total:g}. "
                "Either the total is wrong, or the selections overlap.",
                totals,
            ),
        )
    elif (
        is_binned
        and config.normalisation_kind.uses_preselected_count
        and selected >= total * (1 - _ROUNDING)
        and loses_some
    ):
        raise TaubrError(
            "`normalisation: sample` needs the number of decays, but the data's histogram holds only the selected "
            "ones. Give data.histograms.total, or choose another normalisation, such as unitarity."
        )


def correlated_counts(evidence: SolvedPeriod, missing: Floats) -> Iterator[CodedWarning]:
    """`missing` is what the MC's events show that the covariance of Poisson and exclusive counts lacks."""
    variances = np.maximum(evidence.errors**2, 1e-300)
    change = np.sqrt(np.maximum(1 + np.diagonal(transformed(evidence.response, missing)) / variances, 0)) - 1
    if np.abs(change).max() > _ERROR_OFF:
        yield CodedWarning.from_text(
            "correlated_counts",
            (
                "the data's counts are taken to be Poisson and exclusive, but in the MC the selections overlap or share "
                f"events. That would change an error by {change[np.argmax(np.abs(change))]:+.0%}. Count the data from "
                "ntuples."
            ),
        )
