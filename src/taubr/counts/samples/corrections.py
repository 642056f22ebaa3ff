"""A config's correction tables, and which samples use them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from taubr.config.schema import Config
from taubr.config.violations import WEIGHTS
from taubr.counts.samples.recipes import Recipe
from taubr.errors import TaubrError, prefix_errors
from taubr.expressions.syntax import parse
from taubr.expressions.tables import Lookup
from taubr.reading.tables.table_files import read_table


def read_corrections(config: Config, folder: Path) -> dict[str, Lookup]:
    """Return each of the config's corrections with its table. Relative paths start in `folder`."""
    lookups = {}
    for name, correction in config.corrections.items():
        with prefix_errors(f"corrections.{name}"):
            table = read_table(correction, folder)
            lookups[name] = Lookup(table, dict(correction.axes), correction.where)
    return lookups


def with_corrections(recipe: Recipe, lookups: Mapping[str, Lookup]) -> Recipe:
    """Return the recipe with the corrections that its weights use.

    It gets no others, so that editing a table leaves the counts of the samples that do not use it valid.
    """
    if not lookups:
        return recipe
    used_names = _names_in_weights(recipe)
    return replace(recipe, corrections={name: lookup for name, lookup in lookups.items() if name in used_names})


def _names_in_weights(recipe: Recipe) -> set[str]:
    """Return the names that the weights and scale factors may use, through any defines, variation or check."""
    pending: list[str | None] = [getattr(recipe, key) for key in WEIGHTS]
    pending += [total.settings.get("weight") for total in recipe.totals()]
    for change in recipe.changes.values():
        pending += [getattr(change, key) for key in WEIGHTS]
    for change in recipe.changes.values():
        pending += change.replacements.values()
    for check in recipe.checks.values():
        pending += check.defines.values()

    names: set[str] = set()
    while pending:
        expression = pending.pop()
        if not expression:
            continue
        for name in parse(expression).names() - names:
            names.add(name)
            pending += [side_defines.get(name) for side_defines in recipe.defines]
    return names


def require_corrections_used(names: Iterable[str], recipes: Iterable[Recipe]) -> None:
    """Refuse a correction, of those with these names, that none of the recipes uses."""
    unused = set(names)
    for recipe in recipes:
        unused -= set(recipe.corrections)
    if unused:
        name = min(unused)
        raise TaubrError(
            f"corrections.{name}: no weight or scale factor uses it, so it corrects nothing. "
            f"Write it in one, as in `mc: {{scale_factor: {name}}}`."
        )
