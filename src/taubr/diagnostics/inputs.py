"""What the counts show to be wrong or doubtful, before anything is solved."""

from collections.abc import Iterator

import numpy as np

from taubr.counts.counts import TallyKey
from taubr.counts.tally import ALL, PRESELECTED
from taubr.counts.totals import Totals
from taubr.errors import TaubrError, listed
from taubr.stats.covariance import Floats

_ROUNDING = 1e-6  # histograms may be in single precision
_FEW_EVENTS = 25


def check_inputs(totals: Totals, efficiency: Floats) -> Iterator[str]:
    """Raises for what cannot be right, and warns of what may not be. `efficiency` ends with the preselection's row."""
    yield from _skims(totals)
    yield from _efficiencies_above_one(totals, efficiency)
    yield from _expected_ratios(totals)
    yield from _given_totals(totals)
    yield from _exclusive_mc(totals, efficiency)
    yield from _data_total(totals, efficiency)
    yield from _few_events(totals)


def _skims(totals: Totals) -> Iterator[str]:
    for recipe in totals.samples.mc_recipes:
        tally = totals.counts.tallies[TallyKey(recipe.sample)]
        for column, total in enumerate(totals.given_generated(recipe, tally)[:-1]):
            mode, seen, selected = recipe.modes[column], tally.sums[ALL, column], tally.sums[:PRESELECTED, column].max()
            squares = tally.squares[ALL, column]
            if total > 0 and seen > total * (1 + _ROUNDING):
                message = (
                    f"modes.{mode}.generated is {total:g}, but the files hold {seen:g} candidates of that mode. It "
                    "must cover all the files together, and be a sum of weights if the MC is weighted."
                )
                if selected > total and not recipe.scale_factor:
                    raise TaubrError(message)
                yield message
            elif total.is_integer() and not squares.is_integer() and not abs(seen) / 2 < squares < 2 * abs(seen):
                yield (
                    f"modes.{mode}.generated is the whole number {total:g}, though the weights are far from 1. "
                    "It must be their sum before the skim, and not a count."
                )


def _efficiencies_above_one(totals: Totals, efficiency: Floats) -> Iterator[str]:
    largest = efficiency[:-1, : len(totals.config.modes)].max(axis=0)
    above = [mode for mode, value in zip(totals.config.modes, largest, strict=True) if value > 1 + _ROUNDING]
    if above:
        yield (
            f"some efficiencies of {listed(above)} exceed 1, up to {largest.max():.4g}. They must be fractions of N_j."
        )


def _expected_ratios(totals: Totals) -> Iterator[str]:
    if totals.config.data.expected and len(totals.samples.mc_recipes) > 1:
        yield "data.expected takes its ratios from the sizes of the modes' MC samples, which here are separate."


def _given_totals(totals: Totals) -> Iterator[str]:
    config = totals.config
    bare = [name for name, mode in config.modes.items() if mode.generated is None]
    if bare and len(bare) < len(config.modes):
        yield f"{listed(bare)} has no `generated` though other modes have, so its N_j is only what its tree holds."
    rigid = [name for name, mode in config.modes.items() if mode.generated and not mode.generated.expression]
    if rigid and config.mc.cut:
        yield (
            f"mc.cut cannot be applied to the given N_j of {listed(rigid)}, which must count only decays that pass it. "
            "If it is part of the selection, make it the `preselection`."
        )


def _overlap(message: str, totals: Totals) -> str:
    if totals.config.correlations == "full":
        raise TaubrError(f"{message} If they do overlap, count from ntuples, or accept `correlations: none`.")
    return f"{message} Their correlations are ignored."


def _exclusive_mc(totals: Totals, efficiency: Floats) -> Iterator[str]:
    config = totals.config
    if config.counts_events or (config.efficiency and config.efficiency.selected is None):
        return
    selected = efficiency[:-1].sum(axis=0)
    if selected.max() > 1 + _ROUNDING:
        mode = list(config.modes)[int(np.argmax(selected))]
        layout = "rows are selections and columns are modes" if config.efficiency else "check `truth_axis`"
        yield _overlap(
            f"the selected counts of the mode {mode!r} sum to {selected.max():.4g} times its N_j. Either the matrix is "
            f"transposed ({layout}), or the selections overlap.",
            totals,
        )


def _data_total(totals: Totals, efficiency: Floats) -> Iterator[str]:
    config, data = totals.config, totals.data
    if data is None:
        return
    selected, total = data.sums[:PRESELECTED].sum(), data.sums[ALL, 0]
    is_binned, passing = totals.has_binned_data, efficiency[-1]
    if not data.squares.any():
        raise TaubrError("the data have no events. Check data.files and data.cut.")
    is_mixed = is_binned == config.counts_events
    if is_mixed and config.normalisation == "sample" and not config.preselection and passing.min() < 1 - _ROUNDING:
        yield (
            f"the MC holds as little as {passing.min():.1%} of a mode's N_j, and `normalisation: sample` takes the "
            "data's total to be skimmed alike. If that counts every decay, give it as `normalisation: {decays: N}`."
        )
    loses_some = not np.allclose(efficiency[:-1].sum(axis=0), passing, rtol=_ROUNDING)
    if is_binned and selected > total * (1 + _ROUNDING):
        yield _overlap(
            f"the data's selected counts sum to {selected:g}, past their total of {total:g}. "
            "Either the total is wrong, or the selections overlap.",
            totals,
        )
    elif is_binned and config.normalisation == "sample" and selected >= total * (1 - _ROUNDING) and loses_some:
        raise TaubrError(
            "`normalisation: sample` needs the number of decays, but the data's histogram holds only the selected "
            "ones. Give data.histograms.total, or choose another normalisation, such as unitarity."
        )


def _few_events(totals: Totals) -> Iterator[str]:
    for sample, tally in (("data", totals.data), ("MC", totals.mc)):
        if tally is not None:
            modes = len(totals.config.modes)
            sums, squares = (cells[:PRESELECTED, :modes].sum(axis=1) for cells in (tally.sums, tally.squares))
            effective = sums**2 / np.where(squares > 0, squares, 1)
            few = [
                name for name, events in zip(totals.config.selections, effective, strict=True) if events < _FEW_EVENTS
            ]
            if few:
                yield (
                    f"the selection {listed(few)} has few events in the {sample} (under {_FEW_EVENTS} effective ones), "
                    "so Gaussian errors may not cover."
                )
