"""The stages of an analysis in their order, as the Python functions and the commands share them."""

from collections.abc import Sequence
from typing import NamedTuple

from taubr import limits
from taubr.config.loading import LoadedConfig, PathOrDict, load_config
from taubr.config.rules.inspection import describe_samples_without_events, describe_unknown_define
from taubr.counts.counts import Counts
from taubr.counts.samples.recipes import Check
from taubr.counts.samples.sample_files import SampleFiles
from taubr.counts.samples.samples import Samples
from taubr.counts.totals.sharing import require_distinguishable
from taubr.errors import TaubrError, prefix_errors
from taubr.expressions.syntax import parse
from taubr.reading.trees.inputs import Input
from taubr.results.measure import measure
from taubr.results.result import Result
from taubr.results.studies.closure import Closure, combine_periods
from taubr.results.studies.closure_halves import compare_halves, sample_files_for_half
from taubr.results.studies.scan import Scan
from taubr.results.studies.scanning import measure_scan
from taubr.running.comparing import compare_files
from taubr.running.runner import Options, count_analysis, count_sample_files
from taubr.running.survey import Survey
from taubr.warnings.listed import ListedWarnings, coded_warnings, warning_fields
from taubr.warnings.warning import CodedWarning

# How the message about a sample without `files` goes on.
_ALTERNATIVES_TO_FILES = {
    "mc": ", or give `efficiency` as numbers",
    "data": ", or give `data.counts`, `data.expected` or `fractions`",
}


class CheckedInputs(NamedTuple):
    """What `taubr check` reports. A file that several samples read counts once for each."""

    file_count: int
    warnings: ListedWarnings


def load_samples(config: PathOrDict) -> Samples:
    """Read and validate a config, and return what it has to count."""
    return Samples(load_config(config))


def count_files(samples: Samples, options: Options) -> Counts:
    """Return the counts of every sample that has files, in every period. Samples without files are left out."""
    return count_analysis(samples, options)


def solve_counts(samples: Samples, counts: Counts, toys: int | None = None, seed: int = 0) -> Result:
    """Return the result of counts that were made earlier, with a warning if the config names other files now."""
    file_warnings = list(compare_files(samples, counts))
    return measure(samples, counts, toys, seed, file_warnings)


def count_and_solve(samples: Samples, options: Options, toys: int | None = None, seed: int = 0) -> Result:
    """Return the result of a whole analysis, from its files."""
    counts = _count_every_sample(samples, options)
    return measure(samples, counts, toys, seed)


def run_scan(config: PathOrDict, define: str, values: Sequence[str], options: Options) -> Scan:
    """Return the scan of a define over some expressions. Each is counted as a cross-check, all in the same pass."""
    loaded = load_config(config)
    check_names = {value: f"scan: {define} = {value}" for value in values}
    _require_scannable(loaded, define)
    if not 0 < len(check_names) <= limits.SCAN_VALUES:
        raise TaubrError(f"scan: give from 1 to {limits.SCAN_VALUES} values.")

    checks = {}
    for value, check_name in check_names.items():
        with prefix_errors(check_name):
            parse(value)
        checks[check_name] = Check(None, {define: value})
    samples = Samples(loaded, scan=checks)
    counts = _count_every_sample(samples, options)
    return measure_scan(samples, counts, define=define, check_names=check_names)


def run_closure(samples: Samples, options: Options, seed: int, distort: str | None) -> Closure:
    """Return the closure test. Each period is tested by itself; with `distort`, each that has that systematic."""
    periods = [period for period in samples.all_periods if distort in period.config.systematics]
    if not periods:  # nothing is distorted, or the name is wrong and the first period will say so
        periods = samples.all_periods

    closures = {}
    for period in periods:
        with period.period_in_errors():
            training_counts = _count_half(period, options, half=0, seed=seed, distort=distort)
            trial_counts = _count_half(period, options, half=1, seed=seed, distort=distort)
            closures[period.period] = compare_halves(period, training_counts, trial_counts, distort=distort)
    if samples.periods:
        return combine_periods(closures, accept=samples.config.accept)
    return closures[""]


def check_inputs(samples: Samples) -> CheckedInputs:
    """Check every file and branch without counting. An analysis that has no events to read is solved as well."""
    inputs: dict[tuple[str, str], list[Input]] = {}  # by period and sample
    warnings: list[CodedWarning] = []
    has_events = False
    for period in samples.all_periods:
        with period.period_in_errors():
            _require_files(period.sample_files)
            survey = Survey(period, period.sample_files, thorough=True)
        for surveyed in survey.samples:
            inputs[period.period, str(surveyed.sample_files.recipe.key)] = surveyed.inputs
        warnings += survey.warnings
        if not all(sample.recipe.histograms for sample in period.sample_files):
            has_events = True
    _look_up_outside_ratios(samples)

    data_files = {}
    for (period_name, sample), sample_inputs in inputs.items():
        if sample == "data":
            data_files[period_name] = {file.digest for data_input in sample_inputs for file in data_input.files}
    require_distinguishable(samples.all_periods, data_files)

    if not has_events:
        result = count_and_solve(samples, Options(workers=1, cache=False))
        warnings = coded_warnings(result)  # these include the survey's
    file_count = sum(len(sample_inputs) for sample_inputs in inputs.values())
    listed_warnings = ListedWarnings(**warning_fields(warnings, samples.config.accept))
    return CheckedInputs(file_count, listed_warnings)


def _count_every_sample(samples: Samples, options: Options) -> Counts:
    """Return counts that are complete enough to solve, after the checks that should not wait for the counting."""
    for period in samples.all_periods:
        with period.period_in_errors():
            _require_files(period.sample_files)
    _look_up_outside_ratios(samples)
    return count_files(samples, options)


def _count_half(period: Samples, options: Options, *, half: int, seed: int, distort: str | None) -> Counts:
    """Return the counts of half 0 or half 1 of one period's MC."""
    mc_samples = sample_files_for_half(period, half=half, seed=seed, distort=distort)
    _require_files(mc_samples)
    return count_sample_files(period, mc_samples, options)


def _look_up_outside_ratios(samples: Samples) -> None:
    """Look up the fixed and reference ratios, so that a wrong PDG identifier is refused at once."""
    _ = samples.loaded.outside_ratios


def _require_files(sample_files: Sequence[SampleFiles]) -> None:
    """Refuse samples that have no `files`, with a line for each."""
    problems = []
    for sample in sample_files:
        if not sample.files:
            name = sample.recipe.sample
            alternative = _ALTERNATIVES_TO_FILES.get(name, " or `counts`")
            problems.append(f"{name}: needs `files`{alternative}.")
    if problems:
        raise TaubrError("\n".join(problems))


def _require_scannable(loaded: LoadedConfig, define: str) -> None:
    """Refuse a scan if any period lacks the define, or has inputs that cannot follow a change of it."""
    periods = list(loaded.periods.values()) if loaded.periods else [loaded]
    for period in periods:
        problem = describe_unknown_define(period.config, define)
        if not problem:
            problem = describe_samples_without_events(period.config)
        if problem:
            raise TaubrError(f"scan: {problem}")
