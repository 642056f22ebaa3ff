"""What the counts show to be wrong or doubtful, before anything is solved."""

from collections.abc import Iterator

import numpy as np

from taubr.counting.counts import TallyKey
from taubr.counting.tally import ALL, PRESELECTED
from taubr.errors import TaubrError, listed
from taubr.solving.efficiency import CountedEfficiency, given_totals
from taubr.solving.inputs import Inputs
from taubr.stats.problem import Problem

_ROUNDING = 1e-6  # histograms may be in single precision
_FEW_EVENTS = 25


def check_inputs(inputs: Inputs) -> list[str]:
    """Raises for what cannot be right, and returns warnings for what may not be."""
    checks = (
        _skims,
        _efficiencies_above_one,
        _expected_ratios,
        _given_totals,
        _exclusive_mc,
        _data_total,
        _few_events,
        _weight_variations,
    )
    return [warning for check in checks for warning in check(inputs)]


def inconsistent_backgrounds(problem: Problem, rows: list[int]) -> Iterator[str]:
    """A selection that follows from others is left out, so its backgrounds must follow from theirs too."""
    dropped = [row for row in range(len(problem.selections)) if row not in rows]
    if not dropped:
        return
    known = np.hstack(
        [problem.efficiency, problem.data.covariance / np.abs(problem.data.covariance).max(initial=1e-300)]
    )
    relations = np.linalg.lstsq(known[rows].T, known[dropped].T)[0].T
    for name, background in problem.backgrounds.items():
        off = np.abs(relations @ background.counts[rows] - background.counts[dropped])
        odd = [
            problem.selections[row]
            for row, size in zip(dropped, off, strict=True)
            if size > 1e-4 * np.abs(background.counts).max()
        ]
        if odd:
            yield (
                f"the selection {listed(odd)} follows from earlier ones and is left out, but its count in "
                f"backgrounds.{name} does not follow from theirs. Check those counts."
            )


def _skims(inputs: Inputs) -> Iterator[str]:
    config = inputs.config
    for recipe in inputs.mc_recipes:
        tally = inputs.counts.tallies[TallyKey(recipe.sample)]
        for column, total in enumerate(given_totals(config, recipe, tally)):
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


def _efficiencies_above_one(inputs: Inputs) -> Iterator[str]:
    largest = inputs.efficiency.values[:-1].max(axis=0)
    above = [mode for mode, value in zip(inputs.config.modes, largest, strict=True) if value > 1 + _ROUNDING]
    if above:
        yield (
            f"some efficiencies of {listed(above)} exceed 1, up to {largest.max():.4g}. They must be fractions of N_j."
        )


def _expected_ratios(inputs: Inputs) -> Iterator[str]:
    if inputs.config.data.expected and len(inputs.mc_recipes) > 1:
        yield "data.expected takes its ratios from the sizes of the modes' MC samples, which here are separate."


def _given_totals(inputs: Inputs) -> Iterator[str]:
    config = inputs.config
    bare = [name for name, mode in config.modes.items() if mode.generated is None]
    if bare and len(bare) < len(config.modes):
        yield f"{listed(bare)} has no `generated` though other modes have, so its N_j is only what its tree holds."
    rigid = [name for name, mode in config.modes.items() if mode.generated and not mode.generated.expression]
    if rigid and config.mc.cut:
        yield (
            f"mc.cut cannot be applied to the given N_j of {listed(rigid)}, which must count only decays that pass it. "
            "If it is part of the selection, make it the `preselection`."
        )


def _overlap(message: str, inputs: Inputs) -> str:
    if inputs.config.correlations == "full":
        raise TaubrError(f"{message} If they do overlap, count from ntuples, or accept `correlations: none`.")
    return f"{message} Their correlations are ignored."


def _exclusive_mc(inputs: Inputs) -> Iterator[str]:
    config = inputs.config
    if config.counts_events or (config.efficiency and config.efficiency.selected is None):
        return
    totals = inputs.efficiency.values[:-1].sum(axis=0)
    if totals.max() > 1 + _ROUNDING:
        mode = list(config.modes)[int(np.argmax(totals))]
        layout = "rows are selections and columns are modes" if config.efficiency else "check `truth_axis`"
        yield _overlap(
            f"the selected counts of the mode {mode!r} sum to {totals.max():.4g} times its N_j. Either the matrix is "
            f"transposed ({layout}), or the selections overlap.",
            inputs,
        )


def _data_total(inputs: Inputs) -> Iterator[str]:
    config, data = inputs.config, inputs.data_tally
    if data is None:
        return
    selected, total = data.sums[:PRESELECTED].sum(), data.sums[ALL, 0]
    is_binned, passing = inputs.has_binned_data, inputs.efficiency.values[-1]
    if not data.squares.any():
        raise TaubrError("the data have no events. Check data.files and data.cut.")
    is_mixed = is_binned == config.counts_events
    if is_mixed and config.normalisation == "sample" and not config.preselection and passing.min() < 1 - _ROUNDING:
        yield (
            f"the MC holds as little as {passing.min():.1%} of a mode's N_j, and `normalisation: sample` takes the "
            "data's total to be skimmed alike. If that counts every decay, give it as `normalisation: {decays: N}`."
        )
    if is_binned and selected > total * (1 + _ROUNDING):
        yield _overlap(
            f"the data's selected counts sum to {selected:g}, past their total of {total:g}. "
            "Either the total is wrong, or the selections overlap.",
            inputs,
        )
    elif is_binned and config.normalisation == "sample" and selected >= total * (1 - _ROUNDING):
        efficiency = inputs.efficiency.values
        if not np.allclose(efficiency[:-1].sum(axis=0), efficiency[-1], rtol=_ROUNDING):
            raise TaubrError(
                "`normalisation: sample` needs the number of decays, but the data's histogram holds only the selected "
                "ones. Give data.histograms.total, or choose another normalisation, such as unitarity."
            )


def _few_events(inputs: Inputs) -> Iterator[str]:
    tallies = {"data": inputs.data_tally}
    if isinstance(inputs.efficiency, CountedEfficiency):
        tallies["MC"] = inputs.efficiency.tally
    for sample, tally in tallies.items():
        if tally is not None:
            sums, squares = tally.sums[:PRESELECTED].sum(axis=1), tally.squares[:PRESELECTED].sum(axis=1)
            effective = sums**2 / np.where(squares > 0, squares, 1)
            few = [
                name for name, events in zip(inputs.config.selections, effective, strict=True) if events < _FEW_EVENTS
            ]
            if few:
                yield (
                    f"the selection {listed(few)} has few events in the {sample} (under {_FEW_EVENTS} effective ones), "
                    "so Gaussian errors may not cover."
                )


def _weight_variations(inputs: Inputs) -> Iterator[str]:
    config = inputs.config
    rigid = [
        name
        for name, mode in config.modes.items()
        if mode.generated and (mode.generated.expression is None or mode.generated.weight)
    ]
    for name, systematic in config.systematics.items():
        keys = [f"{name}.{side}" for side, variation in systematic.sides.items() if variation.weight]
        varied = {source.recipe.sample for source in inputs.sources if set(keys) & set(source.recipe.changes)}
        if rigid and any(TallyKey(sample).is_mc for sample in varied):
            yield (
                f"systematics.{name} changes the weights but cannot change the given N_j of {listed(rigid)}, so it "
                "also moves their overall efficiency. That is right only if it keeps the sum of the weights."
            )
        for background, section in config.backgrounds.items():
            if (
                f"backgrounds.{background}" in varied
                and section.weight not in (None, config.mc.weight)
                and not systematic.samples
            ):
                yield (
                    f"systematics.{name} also takes the place of backgrounds.{background}.weight, which differs from "
                    "mc.weight. Say where it applies with `samples`."
                )
