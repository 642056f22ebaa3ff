"""What a cutflow, plots and cross-checks add to a recipe, and the counts that a cross-check is solved from."""

from collections.abc import Mapping
from dataclasses import replace

from taubr.config.inspection import Steps
from taubr.config.schema import Config
from taubr.config.selections import members
from taubr.counts.correction_derivatives import CorrectionDerivatives
from taubr.counts.counts import Counts
from taubr.counts.samples.recipes import Check, Quantity
from taubr.counts.samples.sample_files import SampleFiles
from taubr.counts.tally import Tally


def with_inspection(source: SampleFiles, config: Config, scan: Mapping[str, Check] | None) -> SampleFiles:
    checks = {f"cross_checks.{name}": Check(c.preselection, dict(c.define)) for name, c in config.cross_checks.items()}
    recipe = replace(source.recipe, checks=checks if scan is None else dict(scan))
    if scan is None and not (recipe.histograms or recipe.key.variation):
        steps = config.preselection.named if isinstance(config.preselection, Steps) else {}
        plots = {
            name: Quantity(plot.of, plot.bins, tuple(rows_of(config, view) for view in dict.fromkeys(plot.selections)))
            for name, plot in config.plots.items()
        }
        recipe = replace(recipe, steps=steps, plots=plots)
    return replace(source, recipe=recipe)


def rows_of(config: Config, selection: str) -> tuple[int, ...]:
    """Those of a selection as it was written, or that of the preselection."""
    own = members(config.selections).get(selection)
    return tuple(row for row, name in enumerate(config.selections) if name in own) if own else (len(config.selections),)


def under_check(counts: Counts, check: str) -> Counts:
    """As if the check's analysis had been counted alone."""
    size, tallies = len(counts.selections) + 1, {}
    for key, tally in counts.tallies.items():
        if key.check == check:
            own = tally if key.variation else tally.of_rows([*range(size), 2 * size])
            tallies[key._replace(check="")] = _with_outside_of(counts.tallies[key._replace(check="")], own)
    return replace(counts, tallies=tallies)


def jointly(counts: Counts, check: str) -> Counts:
    """With the check's rows before the nominal ones, and no variations."""
    tallies = {}
    for key, tally in counts.tallies.items():
        if key.check == check and not key.variation:
            bare = replace(
                tally,
                correction_derivatives=CorrectionDerivatives(),
                pairs=tally.pairs and replace(tally.pairs, correction_derivatives=CorrectionDerivatives()),
            )
            tallies[key._replace(check="")] = _with_outside_of(counts.tallies[key._replace(check="")], bare)
    return replace(counts, tallies=tallies)


def _with_outside_of(nominal: Tally, tally: Tally) -> Tally:
    """No check changes what was generated, so that is counted once."""
    pairs = tally.pairs and nominal.pairs and _with_outside_of(nominal.pairs, tally.pairs)
    return replace(tally, outside=nominal.outside, pairs=pairs)
