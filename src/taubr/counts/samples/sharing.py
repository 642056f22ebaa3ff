"""Which periods use the same events. Their errors from those events are then one and the same.

A role is what samples are used as: "data", "backgrounds.NAME", or "mc" for all the MC's samples together.
"""

from collections.abc import Callable, Sequence
from itertools import combinations, product
from typing import NamedTuple

from taubr.config.periods import is_set_by_period
from taubr.counts.counts import TallyKey
from taubr.counts.samples.recipes import Recipe
from taubr.counts.samples.samples import Samples
from taubr.errors import TaubrError

# Given a period and the name of a sample, it returns something that identifies each of the sample's files.
IdentifyFiles = Callable[[Samples, str], set[str]]


class _Events(NamedTuple):
    """The events of one sample: its recipe, and what identifies its files."""

    recipe: Recipe
    files: set[str]


def shared_events(periods: Sequence[Samples], identify_files: IdentifyFiles) -> dict[tuple[str, str], str]:
    """Return, for each (period, role) that has the events of an earlier period, the first period that has them.

    Raises:
        TaubrError: Two periods share data, or share other events in such a way that the correlation is not known.
    """
    first_users: dict[tuple[str, str], str] = {}
    for earlier, later in combinations(periods, 2):
        background_roles = [f"backgrounds.{name}" for name in earlier.config.backgrounds]
        for role in ["data", "mc", *background_roles]:
            if _share_files(earlier, later, role, identify_files) or _share_numbers(earlier, later, role):
                first_user = first_users.get((earlier.period, role), earlier.period)
                first_users.setdefault((later.period, role), first_user)
    return first_users


def _share_files(earlier: Samples, later: Samples, role: str, identify_files: IdentifyFiles) -> bool:
    """Return whether two periods select the same events in a role, and refuse any other overlap."""
    earlier_events = _events_in_role(earlier, role, identify_files)
    later_events = _events_in_role(later, role, identify_files)
    if not any(_overlap(first, second) for first, second in product(earlier_events, later_events)):
        return False

    names = f"the periods {earlier.period!r} and {later.period!r}"
    if role == "data":
        raise TaubrError(f"{names} have the same data, which would count twice. Give each its files or `cut`.")
    if list(map(_what_selects, earlier_events)) != list(map(_what_selects, later_events)):
        raise TaubrError(
            f"{names} share events of {role}, but not all its files, or not the same selections, so the "
            "correlation of their errors is not known. Give each its own files, or divide them with `cut`, as "
            "in Entry$ % 2 == 0."
        )
    return True


def _events_in_role(period: Samples, role: str, identify_files: IdentifyFiles) -> list[_Events]:
    """Return the events of each sample that a period has in a role. It has none where it gives numbers."""
    if role == "mc":
        recipes = period.mc_recipes
    elif role in period.recipes:
        recipes = [period.recipes[role]]
    else:
        recipes = []
    return [_Events(recipe, identify_files(period, recipe.sample)) for recipe in recipes]


def _overlap(first: _Events, second: _Events) -> bool:
    """Return whether two samples have events in common.

    Different cuts on the same files are taken to divide them, as ranges of runs do.
    """
    if first.files.isdisjoint(second.files):
        return False
    return first.recipe.cut is None or second.recipe.cut is None or first.recipe.cut == second.recipe.cut


def _what_selects(events: _Events) -> object:
    """Return all that decides which events a sample selects, for comparison. The weights may differ."""
    recipe = events.recipe
    selections = list(recipe.selections.values())
    return events.files, selections, recipe.preselection, recipe.cut, recipe.defines, recipe.histograms


def _share_numbers(earlier: Samples, later: Samples, role: str) -> bool:
    """Return whether two periods inherit the same numbers for a role, with their errors, from the config's top level.

    Raises:
        TaubrError: They do, and their selections differ.
    """
    if role == "data":
        return False
    path = ("efficiency",) if role == "mc" else ("backgrounds", TallyKey(role).short_name, "counts")
    for period in (earlier, later):
        if not _has_numbers(period, role) or is_set_by_period(period.loaded.period_keys, path):
            return False
    if list(earlier.config.selections) != list(later.config.selections):
        raise TaubrError(f"{'.'.join(path)} serves periods with different selections. Give each period its own.")
    return True


def _has_numbers(period: Samples, role: str) -> bool:
    """Return whether a period has numbers in place of the MC's or a background's events."""
    if role == "mc":
        return bool(period.config.efficiency)
    background = period.config.backgrounds.get(TallyKey(role).short_name)
    return background is not None and bool(background.counts)
