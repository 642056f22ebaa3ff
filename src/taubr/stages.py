"""The stages in order, as the Python functions and the commands share them."""

from taubr.config.loading import ConfigSource, load_config
from taubr.counts.counts import Counts
from taubr.counts.samples import Samples, Source
from taubr.diagnostics.files import other_files
from taubr.errors import TaubrError
from taubr.result.closure import Closure
from taubr.result.result import Result
from taubr.running.runner import Options, count_sources
from taubr.running.survey import Survey, local_files
from taubr.solving.closure import compare_halves, half_sources
from taubr.solving.measure import measure


def load_samples(config: ConfigSource) -> Samples:
    return Samples(load_config(config))


def _with_files(sources: list[Source]) -> list[Source]:
    instead = {"mc": ", or give `efficiency` as numbers", "data": ", or give `data.expected` or `fractions`"}
    samples = [source.recipe.sample for source in sources if not source.files]
    if samples:
        raise TaubrError("\n".join(f"{name}: needs `files`{instead.get(name, ' or `counts`')}." for name in samples))
    return sources


def count_files(samples: Samples, options: Options) -> Counts:
    return count_sources(samples, [source for source in samples.sources if source.files], options)


def solve_counts(samples: Samples, counts: Counts, toys: int | None, seed: int) -> Result:
    """For counts that were made earlier, and so perhaps from other files than the config names now."""
    named = local_files(samples.sources, samples.loaded.folder) if counts.inputs else {}
    return measure(samples, counts, toys, seed, other_files(counts, named))


def run_all(samples: Samples, options: Options, toys: int | None = None, seed: int = 0) -> Result:
    _with_files(samples.sources)
    _ = samples.loaded.outside_ratios  # a wrong PDG identifier should not wait for the counting
    return measure(samples, count_files(samples, options), toys, seed)


def run_closure(samples: Samples, options: Options, seed: int, distort: str | None) -> Closure:
    halves = [_with_files(half_sources(samples, half, seed, distort)) for half in (0, 1)]
    first, second = (count_sources(samples, sources, options) for sources in halves)
    return compare_halves(samples, first, second, distort)


def check(samples: Samples) -> tuple[int, list[str]]:
    """The number of files, and any warnings. An analysis with no events to read is solved as well."""
    survey = Survey(_with_files(samples.sources), samples.loaded.folder, thorough=True)
    _ = samples.loaded.outside_ratios
    has_events = any(not source.recipe.histograms for source in samples.sources)
    warnings = survey.warnings if has_events else run_all(samples, Options(workers=1, cache=False)).warnings
    return sum(len(sample.files) for sample in survey.samples), list(dict.fromkeys(warnings))
