"""Which periods use the same events. Their errors from those events are then one and the same."""

from collections.abc import Callable, Sequence
from itertools import combinations

from taubr.config.periods import sets
from taubr.counts.samples.recipes import Recipe
from taubr.counts.samples.samples import Samples
from taubr.errors import TaubrError

Files = Callable[[Samples, str], set[str]]  # what identifies the files of a period's sample


def shared_events(periods: Sequence[Samples], files: Files) -> dict[tuple[str, str], str]:
    """For (period, "mc" or "backgrounds.NAME"), the first period that has the same events there."""
    first: dict[tuple[str, str], str] = {}
    for one, other in combinations(periods, 2):
        names = f"the periods {one.period!r} and {other.period!r}"
        for part in ("data", "mc", *(f"backgrounds.{name}" for name in one.config.backgrounds)):
            own, theirs = (_events(period, part, files) for period in (one, other))
            # Different cuts on the same files are taken to divide them, as ranges of runs do.
            overlap = any(a & b and (r.cut == s.cut or None in (r.cut, s.cut)) for r, a in own for s, b in theirs)
            if overlap and part == "data":
                raise TaubrError(f"{names} have the same data, which would count twice. Give each its files or `cut`.")
            if overlap and [(_selecting(r), a) for r, a in own] != [(_selecting(s), b) for s, b in theirs]:
                raise TaubrError(
                    f"{names} share events of {part}, but not all its files, or not the same selections, so the "
                    "correlation of their errors is not known. Give each its own files, or divide them with `cut`, as "
                    "in Entry$ % 2 == 0."
                )
            if overlap or _inherit_numbers(one, other, part):
                first.setdefault((other.period, part), first.get((one.period, part), one.period))
    return first


def _events(period: Samples, part: str, files: Files) -> list[tuple[Recipe, set[str]]]:
    recipes = period.mc_recipes if part == "mc" else filter(None, [period.recipes.get(part)])
    return [(recipe, files(period, recipe.sample)) for recipe in recipes]


def _selecting(recipe: Recipe) -> object:
    """What decides which events a sample selects. Its weights may differ."""
    return list(recipe.selections.values()), recipe.preselection, recipe.cut, recipe.defines, recipe.histograms


def _inherit_numbers(one: Samples, other: Samples, part: str) -> bool:
    """Whether both take the same numbers, with their errors, from the top level."""
    name = part.removeprefix("backgrounds.")
    path = ("efficiency",) if part == "mc" else ("backgrounds", name, "counts")
    given = [
        period.config.efficiency
        if part == "mc"
        else part != "data" and getattr(period.config.backgrounds.get(name), "counts", None)
        for period in (one, other)
    ]
    is_inherited = all(given) and not any(sets(period.loaded.own_keys, path) for period in (one, other))
    if is_inherited and list(one.config.selections) != list(other.config.selections):
        raise TaubrError(f"{'.'.join(path)} serves periods with different selections. Give each period its own.")
    return is_inherited
