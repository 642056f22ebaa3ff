"""The commands: arguments and printing alone. Each imports what it needs, so that --help is quick."""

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

BAD_INPUT, WARNED, INTERRUPTED = 2, 3, 130
_FORMATS = ["latex", "csv", "hepdata", "pyhf"]
_PATH = click.Path(path_type=Path, readable=False)


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):  # Greek names must not fail on a terminal that lacks them
            getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
        try:
            return super().invoke(ctx)
        except TaubrError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(BAD_INPUT)
        except KeyboardInterrupt:
            click.echo("Interrupted. With the cache on, a rerun does only what is missing.", err=True)
            ctx.exit(INTERRUPTED)


def _stacked(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _folder(default: str | None) -> Callable[[Any], Any]:
    return click.option(
        "-o", "--output", type=_PATH, default=default, show_default=True, metavar="DIR", help="Output folder."
    )


def _job(_: click.Context, __: click.Parameter, text: str | None) -> tuple[int, int] | None:
    found = re.fullmatch(r"([0-9]{1,6})/([0-9]{1,6})", text or "")
    if text is not None and not (found and 1 <= int(found[1]) <= int(found[2])):
        raise click.BadParameter("write K/N with K from 1 to N, as in 3/10.")
    return (int(found[1]), int(found[2])) if found else None


_config = click.argument("config", type=_PATH)
_counting = _stacked(
    click.option("-j", "--jobs", type=click.IntRange(min=1), help="Worker processes. By default, one a core."),
    click.option("--scheduler", metavar="ADDRESS", help="Count on this Dask scheduler."),
    click.option("--no-cache", is_flag=True, help="Neither read nor write cached partial counts."),
)
_skip = click.option("--skip-bad-files", is_flag=True, help="Leave out unreadable files, where that biases nothing.")
_no_report = click.option("--no-report", is_flag=True, help="Write no report.html and no plots.")
_strict = click.option("--strict", is_flag=True, help="Exit with 3 if there is a warning.")
_seed = click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Of the random numbers.")
_counts_file = click.option("-o", "--output", type=_PATH, default="counts.root", show_default=True, help="Counts file.")


@contextmanager
def _options(jobs: int | None, scheduler: str | None, no_cache: bool, **others: Any) -> Iterator["Options"]:
    from taubr.output.progress import progress_on_stderr
    from taubr.running.runner import Options

    with progress_on_stderr() as progress:
        yield Options(jobs, scheduler, not no_cache, progress=progress, **others)


def _warn(warnings: ListedWarnings, strict: bool = False) -> None:
    for heading, text in labelled_warnings(warnings):
        click.echo(f"{heading}: {text}", err=True)
    if strict and fails_strict(warnings):
        sys.exit(WARNED)


def _finish(result: "Result", output: Path | None, no_report: bool, strict: bool) -> None:
    from taubr.output.folder import write_folder
    from taubr.results.summary import as_text

    if output is not None:
        write_folder(result, output, report=not no_report)
        click.echo(f"Saved in {output}", err=True)
    click.echo(as_text(result))
    _warn(result, strict)


def _analyse(
    config: Path, output: Path | None, counts: Path | None, toys: int | None, seed: int, **counting: Any
) -> "Result":
    from taubr.output.counts_file import read_counts
    from taubr.output.staging import require_writable
    from taubr.stages import load_samples, run_all, solve_counts

    samples = load_samples(config)
    if output is not None:
        require_writable(output)
    if counts is not None:
        return solve_counts(samples, read_counts(counts), toys, seed)
    with _options(**counting) as options:
        return run_all(samples, options, toys, seed)


def run_as_program() -> None:
    # The imports make a million objects that live to the end. Searching them for cycles would take a tenth of a second.
    gc.set_threshold(100_000)
    try:
        main(prog_name="taubr")
    finally:
        gc.freeze()


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def main() -> None:
    """Tau branching ratios with their full covariance, from ROOT ntuples. Start with: taubr demo"""


@main.command()
@_stacked(_config, _folder("results"), _counting, _skip, _no_report, _strict)
def run(config: Path, output: Path, no_report: bool, strict: bool, **counting: Any) -> None:
    """Count the events and solve for the branching ratios."""
    _finish(_analyse(config, output, None, None, 0, **counting), output, no_report, strict)


@main.command()
@_stacked(_config, _counts_file, _counting, _skip)
@click.option("--job", callback=_job, metavar="K/N", help="Count only the K-th of N shares of the files.")
def count(config: Path, output: Path, **counting: Any) -> None:
    """Do the pass over the files alone."""
    from taubr.output.counts_file import require_replaceable, write_counts
    from taubr.stages import count_files, load_samples

    samples = load_samples(config)
    require_replaceable(output)
    with _options(**counting) as options:
        counts = count_files(samples, options)
    write_counts(counts, output)
    click.echo(f"Saved {output}", err=True)
    _warn(ListedWarnings(**warning_fields(counts.warnings, samples.config.accept)))


@main.command()
@click.argument("files", nargs=-1, required=True, type=_PATH)
@_counts_file
def merge(files: tuple[Path, ...], output: Path) -> None:
    """Add the counts files of batch jobs."""
    from taubr.output.counts_file import merge_files, write_counts

    write_counts(merge_files(files), output)
    click.echo(f"Saved {output}", err=True)


@main.command()
@click.option("--counts", required=True, type=_PATH, help="A file from `taubr count` or `taubr merge`.")
@_stacked(_config, _folder("results"), _no_report, _strict)
def solve(config: Path, counts: Path, output: Path, no_report: bool, strict: bool) -> None:
    """Solve for the branching ratios from saved counts."""
    _finish(_analyse(config, output, counts, None, 0), output, no_report, strict)


@main.command()
@_stacked(_config, _strict)
def check(config: Path, strict: bool) -> None:
    """Check the config, files and branches, without counting."""
    from taubr import stages

    files, warnings = stages.check(stages.load_samples(config))
    click.echo(f"No errors in {config} or its {files} input file(s). What only the events show is not checked.")
    _warn(warnings, strict)


@main.command()
@click.option("-n", "--toys", type=click.IntRange(min=2), default=100_000, show_default=True, help="How many.")
@click.option("--counts", type=_PATH, help="Start from this counts file.")
@_stacked(_config, _seed, _folder(None), _counting, _skip, _no_report, _strict)
def toys(config: Path, output: Path | None, no_report: bool, strict: bool, **others: Any) -> None:
    """Check the linear errors with pseudo-experiments."""
    _finish(_analyse(config, output, **others), output, no_report, strict)


@main.command()
@click.option("--distort", metavar="SYSTEMATIC", help="Take the efficiencies from this systematic's up variation.")
@_stacked(_config, _seed, _counting, _strict)
def closure(config: Path, distort: str | None, seed: int, strict: bool, **counting: Any) -> None:
    """Solve one half of the MC with the efficiencies of the other."""
    from taubr.diagnostics.solution import failed_closure
    from taubr.stages import load_samples, run_closure

    with _options(**counting) as options:
        outcome = run_closure(load_samples(config), options, seed, distort)
    click.echo(str(outcome))
    warnings = [*coded_warnings(outcome), *failed_closure(outcome.passed)]
    _warn(ListedWarnings(**warning_fields(warnings, outcome.accepted_codes)), strict)


@main.command(context_settings={"ignore_unknown_options": True})  # so that a value may be negative
@_stacked(_config, click.argument("define"), click.argument("values", metavar="VALUE...", nargs=-1, required=True))
@_stacked(_folder("scan"), _counting, _skip, _no_report, _strict)
def scan(
    config: Path, define: str, values: tuple[str, ...], output: Path, no_report: bool, strict: bool, **counting: Any
) -> None:
    """Try other values of one define: each ratio's expected error, and its shift."""
    from taubr.output.scan import write_scan
    from taubr.output.staging import require_writable
    from taubr.stages import run_scan

    if unknown := [value for value in values if value.startswith("--")]:
        raise click.NoSuchOption(unknown[0])
    require_writable(output)
    with _options(**counting) as options:
        outcome = run_scan(config, define, values, options)
    write_scan(outcome, output, with_figure=not no_report)
    click.echo(f"Saved in {output}", err=True)
    click.echo(str(outcome))
    _warn(outcome, strict)


@main.command()
@click.argument("results", type=_PATH)
@click.option("--format", "kind", required=True, type=click.Choice(_FORMATS, case_sensitive=False))
@_folder(None)
def export(results: Path, kind: str, output: Path | None) -> None:
    """Write tables for a paper, a spreadsheet or HEPData, or a workspace for pyhf.

    RESULTS is an output folder, a results.root or a results.json. Without -o, a LaTeX document, the main CSV table
    or the workspace is printed, and a HEPData submission goes into the folder hepdata beside the results.
    """
    from taubr.output.exports import omissions, text_files, write_export
    from taubr.output.results_files import read_result
    from taubr.results.summary import notice

    result = read_result(results)
    if notice(result):  # printed CSV has no place for it
        click.echo(f"{notice(result)}.", err=True)
    for omission in omissions(result, kind):
        click.echo(f"Warning: {omission}", err=True)
    if output is None and kind != "hepdata":
        click.echo(next(iter(text_files(result, kind).values())), nl=False)
        return
    output = output or (results if results.is_dir() else results.parent) / "hepdata"
    write_export(result, kind, output)
    click.echo(f"Saved in {output}", err=True)


@main.command()
@click.argument("file", metavar="MC_FILE")
@click.argument("data", metavar="[DATA_FILE]", required=False)
@click.option("-o", "--output", type=_PATH, help="The config to write. By default it is printed.")
def init(file: str, data: str | None, output: Path | None) -> None:
    """Write a starter config from a ROOT file's trees and branches. With data too, it runs as it stands."""
    from taubr.output.staging import write_new
    from taubr.starter.writing import starter_config

    text = starter_config(file, data, Path() if output is None else output.parent)
    if output is None:
        click.echo(text, nl=False)
    else:
        write_new(output, text)
        click.echo(f"Saved {output}", err=True)


@main.command()
def schema() -> None:
    """Print the JSON Schema of the config."""
    from taubr.config.reference import json_schema

    click.echo(json.dumps(json_schema(), indent=2))


@main.command()
@click.argument("folder", metavar="[DIR]", type=_PATH, default="taubr-demo")
@_no_report
def demo(folder: Path, no_report: bool) -> None:
    """Simulate tau ntuples and analyse them."""
    from taubr.demo.files import write_demo

    config, output = write_demo(folder), folder / "results"
    _finish(_analyse(config, output, None, None, 0, jobs=1, scheduler=None, no_cache=True), output, no_report, False)
    click.echo("\nThe references are the true ratios with which the data were generated.")
    click.echo(f"Edit {config}, then: taubr run {config} -o {output}")
