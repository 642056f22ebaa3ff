"""What names mean on each side of a sample's rows, and so what other(x) means in its layout."""

from collections.abc import Mapping
from functools import partial

from taubr.counts.samples.recipes import Recipe
from taubr.errors import TaubrError, quote_names
from taubr.expressions.program import Program, Step
from taubr.expressions.scope import Compiler, Scope


def build_scopes(
    program: Program, recipe: Recipe, aliases: Mapping[str, str], replacements: Mapping[str, str]
) -> list[Scope]:
    """Return a scope for each side of the sample's rows.

    Args:
        program: The program into which the scopes compile.
        recipe: The sample's recipe, which has each side's defines.
        aliases: The tree's aliases.
        replacements: The expressions that a variation puts in place of names.
    """
    scopes = [Scope(program, defines, aliases, replacements, recipe.corrections) for defines in recipe.defines]
    # A replacement is compiled in a scope without the replacements, and it may use other() too.
    unreplaced_scopes = [scope.unreplaced for scope in scopes]
    for sides in (scopes, unreplaced_scopes):
        for scope in sides:
            scope.other = partial(_compile_other, program, recipe, sides, scope)
    return scopes


def _compile_other(program: Program, recipe: Recipe, sides: list[Scope], scope: Scope, compile_in: Compiler) -> int:
    """Return the step of other(x), wherever the sample's layout has the other tau.

    Args:
        program: The program into which the scopes compile.
        recipe: The sample's recipe.
        sides: The scopes of all sides.
        scope: The one among them in which other(x) stands.
        compile_in: Compiles x in any scope.
    """
    if recipe.other_names:
        return _compile_with_other_names(recipe, scope, compile_in)

    step_on_side = [compile_in(side) for side in sides]
    if len(set(step_on_side)) > 1:
        if len(sides) > 2:
            raise TaubrError(f"other() needs two sides, and `candidates` has {len(sides)}. Name the branch instead.")
        opposite_side = 1 - sides.index(scope)
        return step_on_side[opposite_side]
    if len(sides) > 1 and not recipe.overrides_sides:
        raise TaubrError("other() is given something that both sides share. Write it with the names in `candidates`.")

    # The other tau is the other element of a collection, or the other of the rows that `event_id` ties together.
    event_id_steps = [scope.compile(text) for text in recipe.event_id]
    return program.add(Step("other", (step_on_side[0], *event_id_steps)))


def _compile_with_other_names(recipe: Recipe, scope: Scope, compile_in: Compiler) -> int:
    """Return the step of other(x) under `pairs.other`, which is x with the other tau's names for the candidate's."""
    partner_scope = scope.renaming(recipe.other_names)
    step = compile_in(partner_scope)
    without_counterpart = partner_scope.without_counterpart(step)
    if without_counterpart:
        raise TaubrError(
            f"other() is given {quote_names(without_counterpart)}, for which `pairs.other` names no counterpart. Add "
            "it there, or take it out of other() if it belongs to the whole event."
        )
    return step
