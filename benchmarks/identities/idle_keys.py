"""No idle key: each key, beside each other key that it may stand with, changes the outcome or is refused."""

from identities.analysis import Analysis
from identities.checking import BrokenIdentityError, NotApplicableError, differences, identity, run, unless_refused
from identities.keys import KEYS, configs_around
from identities.options import Options, is_sound
from identities.spellings import pick

ATTEMPTS = 20  # at drawing two keys that can stand together


def options_for(keys, seed, fit):
    """Return the plainest options in which all these keys apply, or None if there are none."""
    needs = {}
    for key in keys:
        if any(needs.setdefault(name, value) != value for name, value in key.needs.items()):
            return None
    options = Options(seed=seed, fit=fit).but(**needs)
    return options if is_sound(options) else None


def _reason_to_be_idle(key, other):
    if key.idle or other is None:
        return key.idle
    return next((reason for start, reason in key.idle_beside.items() if other.path.startswith(start)), "")


def check_key(key, other, folder, seed=0, fit="least_squares"):
    """Raise an error if changing a key, beside another or None, is accepted and changes nothing in the result."""
    options = options_for([key] if other is None else [key, other], seed, fit)
    if options is None or _reason_to_be_idle(key, other):
        raise NotApplicableError
    analysis = Analysis(options, folder)
    start = analysis.config() if other is None else configs_around(other, analysis)[1]
    before, after = configs_around(key, analysis, start)
    if other is None:
        old = run(before)  # the table's own analysis must be accepted
    else:
        old = unless_refused(run, before)
        if old is None or before == after:
            raise NotApplicableError
    new = unless_refused(run, after)
    if new is not None and not differences(new, old):
        beside = f" beside {other.path}" if other else ""
        raise BrokenIdentityError(f"{key.path} is idle{beside}")


@identity()
def key_beside_another(analysis, rng):
    """A random key, beside another, changes a number, a saved text or a warning, or is refused."""
    options = analysis.options
    for _ in range(ATTEMPTS):
        key = pick(rng, KEYS)
        other = pick(rng, KEYS)
        if key is not other and options_for([key, other], options.seed, options.fit):
            return check_key(key, other, analysis.folder, options.seed, options.fit)
    raise NotApplicableError
