"""The commands: their arguments and what they print. The work is in `taubr.stages`.

Each command imports what it needs when it runs, so that --help is quick. A command's docstring is its --help.
"""

import gc
import json
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from taubr.errors import TaubrError
from taubr.version import __version__
from taubr.warnings.listed import ListedWarnings, coded_warnings, fails_strict, labelled_warnings, warning_fields

if TYPE_CHECKING:
    from taubr.results.result import Result
    from taubr.running.runner import Options

EXIT_BAD_INPUT = 2  # as click exits on a wrong argument
EXIT_WARNED = 3
EXIT_INTERRUPTED = 130  # as a shell reports Ctrl-C

# New objects between two searches for reference cycles. The imports make a million that live to the end, and searching
# those at Python's usual threshold would take a tenth of a second.
_GARBAGE_THRESHOLD = 100_000

_EXPORT_FORMATS = ["latex", "csv", "hepdata", "pyhf"]
_PATH = click.Path(path_type=Path, readable=False)  # click checks nothing, as the readers' messages say more


def run_as_program() -> None:
    """Run the command line in a process of its own, whose garbage collector can be tuned for a short life."""
    gc.set_threshold(_GARBAGE_THRESHOLD)
    try:
        main(prog_name="taubr")
    finally:
        gc.freeze()  # which spares the last search, on exit


class _Commands(click.Group):
    """A group of commands that turns bad input and Ctrl-C into a message and an exit code, with no traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        """Run the chosen command."""
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):  # Greek names must not fail on a terminal that lacks them
                stream.reconfigure(errors="backslashreplace")
        try:
            return super().invoke(ctx)
        except TaubrError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(EXIT_BAD_INPUT)
        except KeyboardInterrupt:
            click.echo("Interrupted. With the cache on, a rerun does only what is missing.", err=True)
            ctx.exit(EXIT_INTERRUPTED)


# The arguments and options that several commands share.

_config_argument = click.argument("config", type=_PATH)
_jobs_option = click.option(
    "-j", "--jobs", type=click.IntRange(min=1), help="Worker processes. By default, one a core."
)
_scheduler_option = click.option("--scheduler", metavar="ADDRESS", help="Count on this Dask scheduler.")
_no_cache_option = click.option("--no-cache", is_flag=True, help="Neither read nor write cached partial counts.")
_skip_bad_files_option = click.option(
    "--skip-bad-files", is_flag=True, help="Leave out unreadable files, where that biases nothing."
)
_no_report_option = click.option("--no-report", is_flag=True, help="Write no report.html and no plots.")
_strict_option = click.option("--strict", is_flag=True, help="Exit with 3 if there is a warning.")
_seed_option = click.option(
    "--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Of the random numbers."
)
_output_file_option = click.option(
    "-o", "--output", type=_PATH, default="counts.root", show_default=True, help="Counts file."
)


def _output_folder_option(default: str | None) -> Callable[[Any], Any]:
    """Return the option -o of a command that writes a folder."""
    return click.option(
        "-o", "--output", type=_PATH, default=default, show_default=True, metavar="DIR", help="Output folder."
    )


def _parse_job(_context: click.Context, _parameter: click.Parameter, text: str | None) -> tuple[int, int] | None:
    """Return the (K, N) of `--job K/N`, or None if the option is absent."""
    if text is None:
        return None
    match = re.fullmatch(r"([0-9]{1,6})/([0-9]{1,6})", text)
    if match is not None:
        job_number = int(match[1])
        job_count = int(match[2])
        if 1 <= job_number <= job_count:
            return job_number, job_count
    raise click.BadParameter("write K/N with K from 1 to N, as in 3/10.")


# The steps that several commands share.


@contextmanager
def _counting_options(
    *,
    jobs: int | None,
    no_cache: bool,
    scheduler: str | None = None,
    skip_bad_files: bool = False,
    job: tuple[int, int] | None = None,
) -> Iterator["Options"]:
    """Yield the options for counting, which show its progress while the context lasts.

    The commands hand on the arguments of this function as `**counting`.
    """
    from taubr.output.progress import progress_on_stderr
    from taubr.running.runner import Options

    with progress_on_stderr() as progress:
        yield Options(
            workers=jobs,
            scheduler=scheduler,
            cache=not no_cache,
            skip_bad_files=skip_bad_files,
            job=job,
            progress=progress,
        )


def _compute_result(
    config: Path,
    output: Path | None,
    *,
    counts_path: Path | None = None,
    toys: int | None = None,
    seed: int = 0,
    **counting: Any,
) -> "Result":
    """Return the result from a counts file if one is given, or else from the config's files.

    Nothing is written, but an output folder that cannot be written to is refused before the work starts.
    """
    from taubr.output.counts_file import read_counts
    from taubr.output.staging import require_writable
    from taubr.stages import count_and_solve, load_samples, solve_counts

    samples = load_samples(config)
    if output is not None:
        require_writable(output)
    if counts_path is not None:
        return solve_counts(samples, read_counts(counts_path), toys=toys, seed=seed)
    with _counting_options(**counting) as options:
        return count_and_solve(samples, options, toys=toys, seed=seed)


def _save_and_print(result: "Result", output: Path | None, *, no_report: bool, strict: bool) -> None:
    """Save a result if there is an output folder, and print its tables and warnings."""
    from taubr.output.folder import write_folder
    from taubr.results.summary import as_text

    if output is not None:
        write_folder(result, output, report=not no_report)
        click.echo(f"Saved in {output}", err=True)
    click.echo(as_text(result))
    _print_warnings(result, strict=strict)


def _print_warnings(warnings: ListedWarnings, *, strict: bool) -> None:
    """Print the warnings. Under --strict, then exit if the config does not accept them all."""
    for heading, text in labelled_warnings(warnings):
        click.echo(f"{heading}: {text}", err=True)
    if strict and fails_strict(warnings):
        sys.exit(EXIT_WARNED)


# The commands.


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def main() -> None:
    """Tau branching ratios with their full covariance, from ROOT ntuples. Start with: taubr demo"""


@main.command()
@_config_argument
@_output_folder_option(default="results")
@_jobs_option
@_scheduler_option
@_no_cache_option
@_skip_bad_files_option
@_no_report_option
@_strict_option
def run(config: Path, output: Path, no_report: bool, strict: bool, **counting: Any) -> None:
    """Count the events and solve for the branching ratios."""
    result = _compute_result(config, output, **counting)
    _save_and_print(result, output, no_report=no_report, strict=strict)


@main.command()
@_config_argument
@_output_file_option
@_jobs_option
@_scheduler_option
@_no_cache_option
@_skip_bad_files_option
@click.option("--job", callback=_parse_job, metavar="K/N", help="Count only the K-th of N shares of the files.")
def count(config: Path, output: Path, **counting: Any) -> None:
    """Do the pass over the files alone."""
    from taubr.output.counts_file import require_replaceable, write_counts
    from taubr.stages import count_files, load_samples

    samples = load_samples(config)
    require_replaceable(output)
    with _counting_options(**counting) as options:
        counts = count_files(samples, options)
    write_counts(counts, output)
    click.echo(f"Saved {output}", err=True)
    warnings = ListedWarnings(**warning_fields(counts.warnings, samples.config.accept))
    _print_warnings(warnings, strict=False)


@main.command()
@click.argument("files", nargs=-1, required=True, type=_PATH)
@_output_file_option
def merge(files: tuple[Path, ...], output: Path) -> None:
    """Add the counts files of batch jobs."""
    from taubr.output.counts_file import merge_files, write_counts

    counts = merge_files(files)
    write_counts(counts, output)
    click.echo(f"Saved {output}", err=True)


@main.command()
@click.option("--counts", required=True, type=_PATH, help="A file from `taubr count` or `taubr merge`.")
@_config_argument
@_output_folder_option(default="results")
@_no_report_option
@_strict_option
def solve(config: Path, counts: Path, output: Path, no_report: bool, strict: bool) -> None:
    """Solve for the branching ratios from saved counts."""
    result = _compute_result(config, output, counts_path=counts)
    _save_and_print(result, output, no_report=no_report, strict=strict)


@main.command()
@_config_argument
@_strict_option
def check(config: Path, strict: bool) -> None:
    """Check the config, files and branches, without counting."""
    from taubr.stages import check_inputs, load_samples

    file_count, warnings = check_inputs(load_samples(config))
    click.echo(f"No errors in {config} or its {file_count} input file(s). What only the events show is not checked.")
    _print_warnings(warnings, strict=strict)


@main.command()
@click.option("-n", "--toys", type=click.IntRange(min=2), default=100_000, show_default=True, help="How many.")
@click.option("--counts", type=_PATH, help="Start from this counts file.")
@_config_argument
@_seed_option
@_output_folder_option(default=None)
@_jobs_option
@_scheduler_option
@_no_cache_option
@_skip_bad_files_option
@_no_report_option
@_strict_option
def toys(
    config: Path,
    toys: int,
    counts: Path | None,
    seed: int,
    output: Path | None,
    no_report: bool,
    strict: bool,
    **counting: Any,
) -> None:
    """Check the linear errors with pseudo-experiments."""
    result = _compute_result(config, output, counts_path=counts, toys=toys, seed=seed, **counting)
    _save_and_print(result, output, no_report=no_report, strict=strict)


@main.command()
@click.option("--distort", metavar="SYSTEMATIC", help="Take the efficiencies from this systematic's up, or else down.")
@_config_argument
@_seed_option
@_jobs_option
@_scheduler_option
@_no_cache_option
@_strict_option
def closure(config: Path, distort: str | None, seed: int, strict: bool, **counting: Any) -> None:
    """Solve one half of the MC with the efficiencies of the other."""
    from taubr.diagnostics.solved.result import failed_closure
    from taubr.stages import load_samples, run_closure

    samples = load_samples(config)
    with _counting_options(**counting) as options:
        outcome = run_closure(samples, options, seed=seed, distort=distort)
    click.echo(str(outcome))

    # In Python a failure is `passed`, not a warning. Here it is a warning too, so that --strict and `accept` apply.
    warnings = [*coded_warnings(outcome), *failed_closure(outcome.passed)]
    listed_warnings = ListedWarnings(**warning_fields(warnings, samples.config.accept))
    _print_warnings(listed_warnings, strict=strict)


@main.command(context_settings={"ignore_unknown_options": True})  # so that a value may be negative
@_config_argument
@click.argument("define")
@click.argument("values", metavar="VALUE...", nargs=-1, required=True)
@_output_folder_option(default="scan")
@_jobs_option
@_scheduler_option
@_no_cache_option
@_skip_bad_files_option
@_no_report_option
@_strict_option
def scan(
    config: Path, define: str, values: tuple[str, ...], output: Path, no_report: bool, strict: bool, **counting: Any
) -> None:
    """Try other values of one define: each ratio's expected error, and its shift."""
    from taubr.output.scan import write_scan
    from taubr.output.staging import require_writable
    from taubr.stages import run_scan

    for value in values:
        if value.startswith("--"):  # a misspelt option, which click has taken for a value
            raise click.NoSuchOption(value)
    require_writable(output)
    with _counting_options(**counting) as options:
        outcome = run_scan(config, define=define, values=values, options=options)
    write_scan(outcome, output, with_figure=not no_report)
    click.echo(f"Saved in {output}", err=True)
    click.echo(str(outcome))
    _print_warnings(outcome, strict=strict)


@main.command()
@click.argument("results", type=_PATH)
@click.option("--format", "export_format", required=True, type=click.Choice(_EXPORT_FORMATS, case_sensitive=False))
@_output_folder_option(default=None)
def export(results: Path, export_format: str, output: Path | None) -> None:
    """Write tables for a paper, a spreadsheet or HEPData, or a workspace for pyhf.

    RESULTS is an output folder, a results.root or a results.json. Without -o, a LaTeX document, the main CSV table
    or the workspace is printed, and a HEPData submission goes into the folder hepdata beside the results.
    """
    from taubr.output.exports import export_omissions, text_files, write_export
    from taubr.output.results_files import read_result
    from taubr.results.sections.metadata import notice

    result = read_result(results)
    blind_or_expected = notice(result)
    if blind_or_expected:  # printed CSV has no place for it
        click.echo(f"{blind_or_expected}.", err=True)
    for omission in export_omissions(result, export_format):
        click.echo(f"Warning: {omission}", err=True)

    if output is None and export_format != "hepdata":
        texts = text_files(result, export_format)
        main_text = next(iter(texts.values()))
        click.echo(main_text, nl=False)
        return
    if output is None:
        results_folder = results if results.is_dir() else results.parent
        output = results_folder / "hepdata"
    write_export(result, export_format, output)
    click.echo(f"Saved in {output}", err=True)


@main.command()
@click.argument("file", metavar="MC_FILE")
@click.argument("data", metavar="[DATA_FILE]", required=False)
@click.option("-o", "--output", type=_PATH, help="The config to write. By default it is printed.")
def init(file: str, data: str | None, output: Path | None) -> None:
    """Write a starter config from a ROOT file's trees and branches. With data too, it runs as it stands."""
    from taubr.output.staging import write_new_file
    from taubr.starter.writing import starter_config

    config_folder = Path() if output is None else output.parent
    text = starter_config(file, data, config_folder)
    if output is None:
        click.echo(text, nl=False)
    else:
        write_new_file(output, text)
        click.echo(f"Saved {output}", err=True)


@main.command()
def schema() -> None:
    """Print the JSON Schema of the config."""
    from taubr.config.reference import json_schema

    click.echo(json.dumps(json_schema(), indent=2))


@main.command()
@click.argument("folder", metavar="[DIR]", type=_PATH, default="taubr-demo")
@_no_report_option
def demo(folder: Path, no_report: bool) -> None:
    """Simulate tau ntuples and analyse them."""
    from taubr.demo.files import write_demo

    config = write_demo(folder)
    output = folder / "results"
    result = _compute_result(config, output, jobs=1, no_cache=True)
    _save_and_print(result, output, no_report=no_report, strict=False)
    click.echo("\nThe references are the true ratios with which the data were generated.")
    click.echo(f"Edit {config}, then: taubr run {config} -o {output}")
