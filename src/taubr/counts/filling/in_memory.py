"""Counts from arrays or histograms that someone else has read."""

from dataclasses import replace
from numbers import Real
from typing import Any

from taubr.config.schema import Config
from taubr.counts.counts import Counts, TallyKey
from taubr.counts.exclusive import with_total
from taubr.counts.filling.binned import data_tally, mc_tally
from taubr.counts.filling.chunks import Chunk
from taubr.counts.filling.events import has_scattered_rows
from taubr.counts.filling.plans import Plans
from taubr.counts.samples.samples import Samples, blank_counts
from taubr.diagnostics.events import alternative_in_arrays, scattered_rows
from taubr.diagnostics.histograms import unlabelled_sibling
from taubr.errors import TaubrError, nearest
from taubr.expressions.evaluation import Evaluation
from taubr.reading.histograms import to_histogram
from taubr.reading.trees.arrays import ArraysInMemory


def count_arrays(samples: Samples, arrays: Any, sample: str) -> Counts:
    """With periods, `sample` is PERIOD/SAMPLE."""
    period, _, name = sample.partition("/") if samples.periods else ("", "", sample)
    if samples.periods and (period not in samples.periods or not name):
        known = [f"{part.period}/{source.recipe.key}" for part in samples.parts for source in part.sample_files]
        raise TaubrError(f"the config has periods, and no sample {sample!r}. {nearest(sample, known)}")
    name = name.replace("mc.productions.", "productions.")
    return samples.gathered(lambda part: _count(part, arrays, name) if part.period == period else None)


def _count(samples: Samples, arrays: Any, sample: str) -> Counts:
    config, sources = samples.config, {str(source.recipe.key): source for source in samples.sample_files}
    if sample not in sources:
        raise TaubrError(f"the config has no sample {sample!r}. {nearest(sample, sources)}")
    recipe, counts = sources[sample].recipe, blank_counts(config, [sources[sample]])
    if recipe.histograms or (recipe.rules and not config.counts_events):
        raise TaubrError(f"{sample} cannot be filled from events: the config has histograms or modes without `truth`.")
    for _, key, generated in recipe.totals():
        if {"histogram", "tree"} & set(generated):
            raise TaubrError(f"{key} is in the file, not in the arrays. Give it as a number.")
    events = ArraysInMemory(arrays)
    if not events.entries:
        return counts
    plans = Plans(recipe, events)
    evaluation = Evaluation(plans.program, events.read, range(events.entries))
    chunk = Chunk(recipe, plans, evaluation)
    if plans.event_id:
        chunk.warnings += scattered_rows(recipe.sample, has_scattered_rows(plans.event_id, [evaluation]))
    for name in (name for name, is_absent in plans.program.optional.items() if is_absent):
        chunk.warnings += alternative_in_arrays(plans.optional[name], name, recipe.sample)
    tallies = chunk.tallies()
    return replace(counts, tallies=tallies, warnings=tuple(dict.fromkeys(plans.warnings + chunk.warnings)))


def count_histograms(
    config: Config, selected: Any, generated: Any, truth_axis: str | None, data: Any, total: Any
) -> Counts:
    modes, selections = tuple(config.modes), tuple(config.selections)
    tallies, warnings, axes = {}, [], []
    if selected is not None:
        if str(truth_axis).lower() not in ("x", "y"):
            raise TaubrError("truth_axis must be 'x' or 'y': the axis of `selected` that holds the modes.")
        axes.append((to_histogram(selected, "`selected`"), int(str(truth_axis).lower() == "x")))
        tallies[TallyKey("mc")], found = mc_tally(
            axes[-1][0],
            None if generated is None else to_histogram(generated, "`generated`"),
            str(truth_axis).lower(),
            modes,
            selections,
            config.mc.unmatched == "ignore",
        )
        warnings += found
    if data is not None:
        denominator = None if total is None or isinstance(total, Real) else to_histogram(total, "`total`")
        axes.append((to_histogram(data, "`data`"), 0))
        tally, found = data_tally(axes[-1][0], denominator, selections)
        tallies[TallyKey("data")] = with_total(tally, float(total)) if isinstance(total, Real) else tally
        warnings += found
    warnings += unlabelled_sibling(axes, selections, "selections")
    return Counts(modes, selections, tallies, dict.fromkeys(tallies, ""), warnings=tuple(warnings))
