"""The stages on a loaded config, as the Python functions and the commands share them."""

from taubr.config.loading import LoadedConfig
from taubr.counting.counts import Counts
from taubr.counting.recipes import Source, sources_of
from taubr.counting.runner import Options, count_sources
from taubr.counting.survey import Survey
from taubr.errors import TaubrError
from taubr.result.closure import Closure
from taubr.result.result import Result
from taubr.solving.closure import compare_halves, half_sources
from taubr.solving.measure import measure
from taubr.solving.outside_ratios import outside_ratios


def _with_files(sources: list[Source]) -> list[Source]:
    instead = {"mc": ", or give `efficiency` as numbers", "data": ", or give `data.expected` or `fractions`"}
    samples = [source.recipe.sample for source in sources if not source.files]
    if samples:
        raise TaubrError("\n".join(f"{name}: needs `files`{instead.get(name, ' or `counts`')}." for name in samples))
    return sources


def count_files(loaded: LoadedConfig, options: Options) -> Counts:
    sources = [source for source in sources_of(loaded.config) if source.files]
    return count_sources(loaded.config, sources, loaded.folder, options)


def run_all(loaded: LoadedConfig, options: Options, toys: int | None = None, seed: int = 0) -> Result:
    _with_files(sources_of(loaded.config))
    outside_ratios(loaded.config)  # a wrong PDG identifier should not wait for the counting
    return measure(loaded, count_files(loaded, options), toys, seed)


def run_closure(loaded: LoadedConfig, options: Options, seed: int, distort: str | None) -> Closure:
    config = loaded.config
    halves = [_with_files(half_sources(config, half, seed, distort)) for half in (0, 1)]
    first, second = (count_sources(config, sources, loaded.folder, options) for sources in halves)
    return compare_halves(config, [source.recipe for source in halves[0]], first, second, distort)


def check(loaded: LoadedConfig) -> tuple[int, list[str]]:
    """The number of files, and any warnings. An analysis with no events to read is solved as well."""
    sources = _with_files(sources_of(loaded.config))
    survey = Survey(sources, loaded.folder, thorough=True)
    outside_ratios(loaded.config)
    has_events = any(not source.recipe.histograms for source in sources)
    warnings = survey.warnings if has_events else run_all(loaded, Options(workers=1, cache=False)).warnings
    return sum(len(sample.files) for sample in survey.samples), list(dict.fromkeys(warnings))
