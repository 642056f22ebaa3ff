"""The stages in order, as the Python functions and the commands share them."""

from collections.abc import Sequence
from pathlib import PurePath

from taubr import limits
from taubr.config.loading import ConfigSource, load_config
from taubr.config.rules.inspection import cannot_follow_a_cut, not_a_define
from taubr.counts.counts import Counts
from taubr.counts.samples.recipes import Check
from taubr.counts.samples.sample_files import SampleFiles
from taubr.counts.samples.samples import Samples
from taubr.counts.samples.sharing import shared_events
from taubr.diagnostics.files import other_files
from taubr.errors import TaubrError, located
from taubr.expressions.syntax import parse
from taubr.reading.trees.inputs import Input
from taubr.results.making.measure import measure
from taubr.results.result import Result
from taubr.results.studies.closure import Closure
from taubr.results.studies.closure_test import compare_halves, half_sources
from taubr.results.studies.scan import Scan
from taubr.results.studies.scanning import measure_scan
from taubr.running.listing import local_files
from taubr.running.runner import Options, count_sample_files
from taubr.running.survey import Survey
from taubr.warnings.listed import ListedWarnings, coded_warnings, warning_fields


def load_samples(config: ConfigSource) -> Samples:
    return Samples(load_config(config))


def _with_files(sources: list[SampleFiles]) -> list[SampleFiles]:
    instead = {
        "mc": ", or give `efficiency` as numbers",
        "data": ", or give `data.counts`, `data.expected` or `fractions`",
    }
    samples = [source.recipe.sample for source in sources if not source.files]
    if samples:
        raise TaubrError("\n".join(f"{name}: needs `files`{instead.get(name, ' or `counts`')}." for name in samples))
    return sources


def count_files(samples: Samples, options: Options) -> Counts:
    return samples.gathered(
        lambda part: count_sample_files(part, [source for source in part.sample_files if source.files], options)
    )


def solve_counts(samples: Samples, counts: Counts, toys: int | None, seed: int) -> Result:
    """For counts that were made earlier, and so perhaps from other files than the config names now."""
    counted = {PurePath(file.path).name for file in counts.inputs}
    named = {
        f"{part.period}/" * bool(part.period) + sample: files
        for part in samples.parts
        for sample, files in (local_files(part.sample_files, part.loaded.folder, counted) if counted else {}).items()
    }
    return measure(samples, counts, toys, seed, other_files(counts, named))


def _count_all(samples: Samples, options: Options) -> Counts:
    for part in samples.parts:
        with part.within():
            _with_files(part.sample_files)
    _ = samples.loaded.outside_ratios  # a wrong PDG identifier should not wait for the counting
    return count_files(samples, options)


def run_all(samples: Samples, options: Options, toys: int | None = None, seed: int = 0) -> Result:
    return measure(samples, _count_all(samples, options), toys, seed)


def run_scan(config: ConfigSource, define: str, values: Sequence[str], options: Options) -> Scan:
    loaded, keys = load_config(config), {value: f"scan: {define} = {value}" for value in values}
    for part in loaded.periods.values() or [loaded]:
        if problem := not_a_define(part.config, define) or cannot_follow_a_cut(part.config):
            raise TaubrError(f"scan: {problem}")
    if not 0 < len(keys) <= limits.SCAN_VALUES:
        raise TaubrError(f"scan: give from 1 to {limits.SCAN_VALUES} values.")
    for value, key in keys.items():
        with located(key):
            parse(value)
    samples = Samples(loaded, scan={key: Check(None, {define: value}) for value, key in keys.items()})
    return measure_scan(samples, _count_all(samples, options), define, keys)


def run_closure(samples: Samples, options: Options, seed: int, distort: str | None) -> Closure:
    """Each period is tested by itself."""
    outcomes = {}
    for part in [part for part in samples.parts if distort in part.config.systematics] or samples.parts:
        with part.within():
            halves = [_with_files(half_sources(part, half, seed, distort)) for half in (0, 1)]
            first, second = (count_sample_files(part, sources, options) for sources in halves)
            outcomes[part.period] = compare_halves(part, first, second, distort)
    return Closure.of_periods(outcomes) if samples.periods else outcomes[""]


def check(samples: Samples) -> tuple[int, ListedWarnings]:
    """The number of files, and any warnings. An analysis with no events to read is solved as well."""
    files, warnings = dict[tuple[str, str], list[Input]](), []
    for part in samples.parts:
        with part.within():
            survey = Survey(part, _with_files(part.sample_files), thorough=True)
        files |= {(part.period, str(found.source.recipe.key)): found.inputs for found in survey.samples}
        warnings += survey.warnings
    _ = samples.loaded.outside_ratios
    shared_events(samples.parts, lambda part, sample: {found.file.digest for found in files[part.period, sample]})
    if all(source.recipe.histograms for part in samples.parts for source in part.sample_files):
        warnings = coded_warnings(run_all(samples, Options(workers=1, cache=False)))
    return sum(map(len, files.values())), ListedWarnings(**warning_fields(warnings, samples.config.accept))
