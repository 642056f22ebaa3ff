"""Runs identities on analyses, and says what became of each check."""

import tempfile
import traceback
import zlib
from typing import NamedTuple

import numpy as np

from identities import by_hand, idle_keys, routes, spellings
from identities.analysis import Analysis, Folder
from identities.checking import BrokenIdentityError, Identity, NotApplicableError
from identities.keys import KEYS, configs_around
from identities.options import Options, draw_options, is_sound

FAMILIES = (spellings, routes, by_hand, idle_keys)
IDENTITIES = {item.name: item for family in FAMILIES for item in vars(family).values() if isinstance(item, Identity)}
IDENTITIES_AN_ANALYSIS = 2  # besides `accepted`
SEEDS_TO_TRY = 3000  # to find an analysis that an identity applies to
COSTLY_OPTIONS = ("looks", "fit", "periods", "samples", "systematics", "two_sided", "files", "correction", "mc")


class Check(NamedTuple):
    """A check that was made. `failure` is empty if it passed, and `case` says what it was made on."""

    name: str
    case: str
    failure: str


def attempt(name, case, function, *arguments):
    """Return a list with the check that this call makes, or an empty one if it does not apply."""
    try:
        function(*arguments)
    except NotApplicableError:
        return []
    except BrokenIdentityError as error:
        return [Check(name, case, str(error))]
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return [Check(name, case, f"{type(error).__name__} in {place.name}: {error}")]
    return [Check(name, case, "")]


def apply_identity(name, analysis):
    """Check one identity. Its random choices depend on the seed and its name alone, so that it can be repeated."""
    rng = np.random.default_rng([analysis.options.seed, zlib.crc32(name.encode())])
    IDENTITIES[name].check(analysis, rng)


def _draw_identities(options, number):
    """Return some of the identities that apply. One that seldom applies is the more likely to be taken."""
    names = [name for name, item in IDENTITIES.items() if item.applies(options) and item is not spellings.accepted]
    rng = np.random.default_rng([options.seed, 1])
    others = [draw_options(seed) for seed in range(40)]
    odds = np.array([1 / np.sqrt(1 + sum(bool(IDENTITIES[name].applies(o)) for o in others)) for name in names])
    return rng.choice(names, size=min(number, len(names)), replace=False, p=odds / odds.sum()).tolist()


def check_analysis(seed, number=IDENTITIES_AN_ANALYSIS, only=None):
    """Return the checks of one random analysis, by some of the identities or by the one named."""
    options = draw_options(seed)
    if only and not IDENTITIES[only].applies(options):
        return []
    with tempfile.TemporaryDirectory() as path:
        analysis = Analysis(options, Folder(path))
        checks = attempt(spellings.accepted.name, str(options), apply_identity, spellings.accepted.name, analysis)
        if checks[0].failure or only == spellings.accepted.name:
            return checks
        for name in [only] if only else _draw_identities(options, number):
            checks += attempt(name, str(options), apply_identity, name, analysis)
    return checks


def _with_default(options, option, name):
    """Return the options with one at its default, or as they are if the identity would then not apply."""
    plainer = options.but(**{option: getattr(Options, option)})
    return plainer if is_sound(plainer) and IDENTITIES[name].applies(plainer) else options


def quick_check(name, first_seed):
    """Return a list with one check of an identity, on the first analysis that it applies to, less what is costly."""
    for seed in range(first_seed, first_seed + SEEDS_TO_TRY):
        options = draw_options(seed)
        if not IDENTITIES[name].applies(options):
            continue
        for option in COSTLY_OPTIONS:
            options = _with_default(options, option, name)
        with tempfile.TemporaryDirectory() as path:
            if checks := attempt(name, str(options), apply_identity, name, Analysis(options, Folder(path))):
                return checks
    return []


def reduced_failure(name, seed):
    """Return the check of an identity on the plainest form of a random analysis in which it still fails."""
    options = draw_options(seed)
    if not IDENTITIES[name].applies(options):
        return []
    with tempfile.TemporaryDirectory() as path:
        folder = Folder(path)
        checks = attempt(name, str(options), apply_identity, name, Analysis(options, folder))
        if not failures(checks):
            return checks
        for option in [option for option in vars(options) if option != "seed"] * 2:  # one may free another
            plainer = _with_default(options, option, name)
            if plainer == options:
                continue
            plainer_checks = attempt(name, str(plainer), apply_identity, name, Analysis(plainer, folder))
            if failures(plainer_checks):
                options = plainer
                checks = plainer_checks
    return checks


def check_key_alone(key, folder):
    """Return the checks of one key in its plainest analysis: that it is not idle, and what it does to old counts."""
    options = idle_keys.options_for([key], seed=0, fit="least_squares")
    checks = attempt("keys.alone", key.path, idle_keys.check_key, key, None, folder)
    configs = configs_around(key, Analysis(options.but(files=2), folder))
    for before, after in (configs, configs[::-1]):
        checks += attempt("keys.saved_counts", key.path, routes.check_saved_counts, key, before, after)
        if key in routes.keys_of_added_counts():
            checks += attempt("keys.added_counts", key.path, routes.check_added_counts, key, before, after)
    return checks


def check_key_number(number, beside_all=False):
    """Return the checks of the key at this place in the table, alone or beside every other one."""
    key = KEYS[number]
    with tempfile.TemporaryDirectory() as path:
        folder = Folder(path)
        if not beside_all:
            return check_key_alone(key, folder)
        checks = []
        for other in KEYS:
            if other is not key:
                checks += attempt("keys.pairs", f"{key.path}, {other.path}", idle_keys.check_key, key, other, folder)
        return checks


def failures(checks):
    """Return a text that lists the checks which failed. It is empty if none did."""
    return "\n".join(f"{check.name}: {check.failure}\n    {check.case}" for check in checks if check.failure)
