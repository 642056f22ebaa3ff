"""Counting arrays or histograms that the user has already read, for `taubr.fill` and `taubr.from_histograms`."""

from dataclasses import replace
from numbers import Real
from typing import Any

from taubr.config.schema import Config
from taubr.counts.counts import Counts, TallyKey
from taubr.counts.exclusive import with_total
from taubr.counts.filling.chunks import ChunkCounter
from taubr.counts.filling.from_histograms.tallies import data_tally, mc_tally
from taubr.counts.filling.plans import Plans
from taubr.counts.filling.tallying.events import has_scattered_rows
from taubr.counts.samples.recipes import Recipe
from taubr.counts.samples.samples import Samples, blank_counts
from taubr.diagnostics.counting.events import alt_branch_not_in_arrays, scattered_rows
from taubr.diagnostics.counting.histograms import ambiguous_bin_order
from taubr.errors import TaubrError, suggest_name
from taubr.expressions.evaluation import Evaluation
from taubr.reading.histograms import Histogram, to_histogram
from taubr.reading.trees.arrays import ArraysInMemory
from taubr.warnings.warning import CodedWarning


def count_arrays(samples: Samples, arrays: Any, sample: str) -> Counts:
    """Return the counts of some events of one sample, taken as a single chunk.

    Args:
        samples: The config's samples.
        arrays: The events' branches, in any form that `taubr.fill` takes.
        sample: The sample's name, which is PERIOD/SAMPLE if the config has periods.
    """
    period = ""
    name = sample
    if samples.periods:
        period, _, name = sample.partition("/")
        if period not in samples.periods or not name:
            known = _names_with_periods(samples)
            raise TaubrError(f"the config has periods, and no sample {sample!r}. {suggest_name(sample, known)}")
    if name.startswith("mc.productions."):  # as the config has it
        name = name.removeprefix("mc.")
    elif name.startswith("systematics."):
        name = name.replace(" of mc.productions.", " of productions.")

    def count_if_chosen(period_samples: Samples) -> Counts | None:
        """Return the counts for the period that was named, and None for the others."""
        if period_samples.period != period:
            return None
        return _count_in_period(period_samples, arrays, name)

    return samples.count_periods(count_if_chosen)


def _names_with_periods(samples: Samples) -> list[str]:
    """Return PERIOD/SAMPLE for every sample of every period."""
    names = []
    for period_samples in samples.all_periods:
        names += [f"{period_samples.period}/{files.recipe.key}" for files in period_samples.sample_files]
    return names


def _count_in_period(samples: Samples, arrays: Any, sample: str) -> Counts:
    """Return the counts of the arrays as one of a period's samples."""
    files_by_name = {str(files.recipe.key): files for files in samples.sample_files}
    if sample not in files_by_name:
        raise TaubrError(f"the config has no sample {sample!r}. {suggest_name(sample, files_by_name)}")
    recipe = files_by_name[sample].recipe
    counts = blank_counts(samples.config, [files_by_name[sample]])
    _require_countable_from_arrays(samples.config, recipe, sample)
    events = ArraysInMemory(arrays)
    if not events.entries:
        return counts

    plans = Plans(recipe, events)
    evaluation = Evaluation(plans.program, events.read, range(events.entries))
    counter = ChunkCounter(recipe, plans, evaluation)
    warnings = list(plans.warnings)
    if plans.event_id:
        warnings += scattered_rows(recipe.sample, has_scattered_rows(plans.event_id, [evaluation]))
    for branch, is_absent in plans.program.optional.items():
        if is_absent:
            warnings += alt_branch_not_in_arrays(plans.optional_branch_keys[branch], branch, recipe.sample)

    tallies = counter.count()
    warnings += counter.warnings
    return replace(counts, tallies=tallies, warnings=tuple(dict.fromkeys(warnings)))


def _require_countable_from_arrays(config: Config, recipe: Recipe, sample: str) -> None:
    """Refuse a sample whose counts need more than its events' branches."""
    if recipe.histograms or (recipe.rules and not config.counts_events):
        raise TaubrError(f"{sample} cannot be filled from events: the config has histograms or modes without `truth`.")
    for _, key, generated in recipe.needed_totals():
        if "histogram" in generated or "tree" in generated:
            raise TaubrError(f"{key} is in the file, not in the arrays. Give it as a number.")


def count_histograms(
    config: Config, selected: Any, generated: Any, truth_axis: str | None, data: Any, total: Any
) -> Counts:
    """Return the counts of the MC, of the data or of both, from histograms in any form that taubr reads.

    Args:
        config: The analysis, for its modes and selections.
        selected: The MC's n_ij, as a histogram of modes against selections, or None.
        generated: The MC's N_j, or None to take them from `selected`.
        truth_axis: The axis of `selected` that holds the modes, "x" or "y".
        data: The data's counts by selection, or None.
        total: The data's total, as a histogram or a number, or None to take it from `data`.
    """
    modes = tuple(config.modes)
    selections = tuple(config.selections)
    tallies = {}
    warnings: list[CodedWarning] = []
    selection_axes: list[tuple[Histogram, int]] = []

    if selected is not None:
        truth_axis = str(truth_axis).lower()
        if truth_axis not in ("x", "y"):
            raise TaubrError("truth_axis must be 'x' or 'y': the axis of `selected` that holds the modes.")
        mc_histogram = to_histogram(selected, "`selected`")
        generated_histogram = None if generated is None else to_histogram(generated, "`generated`")
        tally, mc_warnings = mc_tally(
            mc_histogram,
            generated_histogram,
            truth_axis=truth_axis,
            modes=modes,
            selections=selections,
            ignore_unmatched=config.mc.unmatched == "ignore",
        )
        tallies[TallyKey("mc")] = tally
        warnings += mc_warnings
        selection_axes.append((mc_histogram, 1 if truth_axis == "x" else 0))

    if data is not None:
        total_histogram = None
        if total is not None and not isinstance(total, Real):
            total_histogram = to_histogram(total, "`total`")
        data_histogram = to_histogram(data, "`data`")
        tally, data_warnings = data_tally(data_histogram, total_histogram, selections)
        if isinstance(total, Real):
            tally = with_total(tally, float(total))
        tallies[TallyKey("data")] = tally
        warnings += data_warnings
        selection_axes.append((data_histogram, 0))

    warnings += ambiguous_bin_order(selection_axes, selections, "selections")
    recipe_digests = dict.fromkeys(tallies, "")  # no recipe made these
    return Counts(modes, selections, tallies, recipe_digests, warnings=tuple(warnings))
