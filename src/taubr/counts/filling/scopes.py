"""What names mean on each side of a sample's rows, and so what other(x) means in its layout."""

from collections.abc import Mapping
from functools import partial

from taubr.counts.samples.recipes import Recipe
from taubr.errors import TaubrError, listed
from taubr.expressions.program import Program, Step
from taubr.expressions.scope import Compiler, Scope


def scopes_of(
    program: Program, recipe: Recipe, aliases: Mapping[str, str], replacements: Mapping[str, str]
) -> list[Scope]:
    """One for each side."""
    scopes = [Scope(program, defines, aliases, replacements, recipe.corrections) for defines in recipe.defines]
    for sides in (scopes, [scope.unreplaced for scope in scopes]):
        for scope in sides:
            scope.other = partial(_other, program, recipe, sides, scope)
    return scopes


def _other(program: Program, recipe: Recipe, sides: list[Scope], own: Scope, compile_in: Compiler) -> int:
    if recipe.other_names:
        step = compile_in(own.renaming(recipe.other_names))
        of_partner = program.branches(*map(own.compile, recipe.other_names.values()))
        if kept := [branch for branch in program.branches(step) if branch not in of_partner]:
            raise TaubrError(
                f"other() is given {listed(kept)}, for which `pairs.other` names no counterpart. Add it there, or "
                "take it out of other() if it belongs to the whole event."
            )
        return step
    steps = [compile_in(side) for side in sides]
    if len(set(steps)) > 1:
        if len(sides) > 2:
            raise TaubrError(f"other() needs two sides, and `candidates` has {len(sides)}. Name the branch instead.")
        return steps[1 - sides.index(own)]
    if len(sides) > 1 and not recipe.overrides_sides:
        raise TaubrError("other() is given something that both sides share. Write it with the names in `candidates`.")
    return program.add(Step("other", (steps[0], *map(own.compile, recipe.event_id))))
