"""Another route: however the events come to be counted and the counts to be solved, the result is that of `run`."""

import dataclasses
import json
import os
from pathlib import Path
from unittest import mock

import uproot
from click.testing import CliRunner

import taubr
from identities.checking import (
    TOLERANCE,
    BrokenIdentityError,
    NotApplicableError,
    count,
    differences,
    identity,
    overlaid,
    run,
    unless_refused,
)
from identities.keys import KEYS, configs_around
from identities.options import is_sound
from identities.spellings import pick
from taubr.cli import main

ATTEMPTS = 20  # at drawing a key that can be changed in the analysis


def assert_identical(got, expected, what, ignore=()):
    """Raise an error unless two results hold the same numbers, names and warnings."""
    differing = differences(got, expected, TOLERANCE[expected.metadata["fit"]])
    differing = [name for name in differing if not name.startswith(ignore)]
    if differing:
        raise BrokenIdentityError(f"{what}: {differing[0]} differs, among {differing[:6]}")


def command(*arguments):
    """Run a command of taubr in this process, and return what it prints."""
    outcome = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
    if outcome.exit_code:
        raise taubr.TaubrError(outcome.output)
    return outcome.stdout


def _run_with_cache(config, cache_folder):
    with mock.patch.dict(os.environ, TAUBR_CACHE_DIR=cache_folder):
        return taubr.run(config, jobs=1)


@identity()
def cache(analysis, _):
    """A run from the cache equals a fresh one."""
    cache_folder = analysis.folder.new_path()
    _run_with_cache(analysis.config(), cache_folder)
    assert_identical(_run_with_cache(analysis.config(), cache_folder), analysis.result(), "from the cache")


@identity()
def saved_and_loaded(analysis, _):
    """A result that is saved and loaded is the same, and so is the one that its saved counts give."""
    output = analysis.folder.new_path()
    taubr.save(analysis.result(), output, report=False)
    assert_identical(taubr.load(output), analysis.result(), "saved and loaded")
    counts = taubr.load_counts(Path(output) / "results.root")
    assert_identical(taubr.solve(analysis.config(), counts), analysis.result(), "from results.root")


@identity(lambda o: o.files == 2)
def batch_jobs(analysis, _):
    """`count` in two jobs, `merge` and `solve` equal `run`."""
    folder = analysis.folder
    config = Path(folder.new_path(".json"))
    config.write_text(json.dumps(analysis.config(), ensure_ascii=False), encoding="utf-8")
    first, second, merged = (folder.new_path(".root") for _ in range(3))
    command("count", config, "--job", "1/2", "-o", first, "-j", 1, "--no-cache")
    command("count", config, "--job", "2/2", "-o", second, "-j", 1, "--no-cache")
    command("merge", second, first, "-o", merged)
    output = folder.new_path()
    command("solve", config, "--counts", merged, "-o", output, "--no-report")
    assert_identical(taubr.load(output), analysis.result(), "in batch jobs")


def _samples_with_files(config):
    """Return the files of each sample, by the name that `fill` has for it."""
    sections = {"mc": config["mc"], "data": config["data"]}
    named = {"productions": config["mc"].get("productions"), "backgrounds": config.get("backgrounds")}
    for kind, samples in (named | {"modes": config["modes"]}).items():
        sections |= {f"{kind}.{name}": sample for name, sample in (samples or {}).items()}
    return {name: section["files"] for name, section in sections.items() if "files" in section}


@identity(lambda o: o.generated in ("", "number", "expression") and "files" not in o.systematics)
def fill(analysis, _):
    """`fill` with each file's arrays equals `run`. It cannot read what a file holds beside its tree.

    Arrays do not tell which events are the same. So periods cannot share a sample, and those that cut the same files
    get the warning that they are taken to be independent.
    """
    config = analysis.config()
    files = _samples_with_files(config)
    if "periods" in config:
        files = {}
        for period, keys in config["periods"].items():
            files |= {f"{period}/{name}": paths for name, paths in _samples_with_files(overlaid(config, keys)).items()}
    if analysis.options.periods and (analysis.options.periods == "one mc" or analysis.options.has_simulated_background):
        raise NotApplicableError
    counts = []
    for sample, paths in files.items():
        for path in paths:
            with uproot.open(path) as file:
                counts.append(taubr.fill(config, file["events"].arrays(), sample))
    filled = taubr.solve(config, sum(counts))
    if analysis.options.periods == "cuts":
        filled = _without_warning(filled, "periods_assumed_independent")
    assert_identical(filled, analysis.result(), "filled")


def _without_warning(result, code):
    """Return the result without the warnings of this code, of which it must have one."""
    if code not in result.warning_codes:
        raise BrokenIdentityError(f"there is no warning {code}")
    kept = [number for number, other in enumerate(result.warning_codes) if other != code]
    warnings = tuple(result.warnings[number] for number in kept)
    codes = tuple(result.warning_codes[number] for number in kept)
    return dataclasses.replace(result, warnings=warnings, warning_codes=codes)


def _draw_change(analysis, rng, keys):
    """Return a key, and two configs of about this analysis that differ in it, in either order."""
    options = analysis.options.but(suffix="")
    for _ in range(ATTEMPTS):
        key = pick(rng, keys)
        if is_sound(options.but(**key.needs)):
            configs = configs_around(key, analysis.but(suffix="", **key.needs))
            return key, *(configs if rng.random() < 0.5 else configs[::-1])
    raise NotApplicableError


def assert_fresh_or_refused(config, counts, what):
    """Raise an error unless the counts give what a fresh run gives, or are refused.

    Solving reads no files, so it can only warn that the config names other ones.
    """
    got = unless_refused(taubr.solve, config, counts)
    if got is None or "other_files_counted" in got.warning_codes:
        return
    fresh = unless_refused(run, config)
    if fresh is None:
        raise BrokenIdentityError(f"{what}: the counts are solved, though a fresh run is refused")
    assert_identical(got, fresh, what)


def check_saved_counts(key, before, after):
    """Raise an error unless counts from one config give what a fresh run of the other gives, or are refused."""
    counts = unless_refused(count, before)
    if counts is None:
        raise NotApplicableError
    assert_fresh_or_refused(after, counts, f"saved counts, after a change of {key.path}")


@identity()
def saved_counts_after_a_change(analysis, rng):
    """After a change of any key, saved counts give what a fresh run gives, or are refused."""
    check_saved_counts(*_draw_change(analysis, rng, KEYS))


@identity()
def cache_after_a_change(analysis, rng):
    """After a change of any key, a run with the old cache equals a fresh one."""
    key, before, after = _draw_change(analysis, rng, KEYS)
    cache_folder = analysis.folder.new_path()
    fresh = unless_refused(run, after)
    if fresh is None or unless_refused(_run_with_cache, before, cache_folder) is None:
        raise NotApplicableError
    assert_identical(_run_with_cache(after, cache_folder), fresh, f"the cache, after a change of {key.path}")


def _share_of_files(value, job):
    """Return a config, or a part of one, with only one of each sample's two files."""
    if not isinstance(value, dict):
        return value
    share = {key: _share_of_files(item, job) for key, item in value.items()}
    if isinstance(value.get("files"), list):
        share["files"] = value["files"][job]
    return share


def check_added_counts(key, before, after):
    """Raise an error unless the halves that two configs count add up to a fresh run of the second, or are refused."""
    halves = [unless_refused(count, _share_of_files(config, job)) for job, config in enumerate((before, after))]
    if any(half is None for half in halves):
        raise NotApplicableError
    for order in (halves, halves[::-1]):
        counts = unless_refused(sum, order)
        if counts is not None:
            assert_fresh_or_refused(after, counts, f"added counts that differ in {key.path}")


def keys_of_added_counts():
    """Return the keys in which two jobs' configs could wrongly differ. They are meant to differ in `files`."""
    return [key for key in KEYS if "files" not in key.path and not key.path.startswith("periods")]


@identity()
def added_counts_that_differ(analysis, rng):
    """Counts from configs that differ in one key add up to what a fresh run gives, or are refused."""
    check_added_counts(*_draw_change(analysis.but(files=2), rng, keys_of_added_counts()))
