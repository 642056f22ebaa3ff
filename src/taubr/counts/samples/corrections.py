"""A config's correction tables, and which samples use them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from taubr.config.schema import Config
from taubr.config.violations import WEIGHTS
from taubr.counts.samples.sample_files import SampleFiles
from taubr.errors import TaubrError, located
from taubr.expressions.syntax import parse
from taubr.expressions.tables import Lookup
from taubr.reading.tables.table_files import read_table


def lookups_of(config: Config, folder: Path) -> dict[str, Lookup]:
    lookups = {}
    for name, correction in config.corrections.items():
        with located(f"corrections.{name}"):
            lookups[name] = Lookup(read_table(correction, folder), dict(correction.axes), correction.where)
    return lookups


def with_corrections(source: SampleFiles, lookups: Mapping[str, Lookup]) -> SampleFiles:
    """With only those that its weights reach, so that editing a table leaves the other samples' counts valid."""
    recipe = source.recipe
    texts = [getattr(part, key) for part in (recipe, *recipe.changes.values()) for key in WEIGHTS] if lookups else []
    texts += [text for change in recipe.changes.values() for text in change.replacements.values()]
    texts += [text for check in recipe.checks.values() for text in check.defines.values()]
    reached: set[str] = set()
    while texts and lookups:
        for name in parse(texts.pop() or "1").names() - reached:
            reached.add(name)
            texts += [defines.get(name) for defines in recipe.defines]
    return replace(
        source, recipe=replace(recipe, corrections={name: lookups[name] for name in lookups if name in reached})
    )


def require_used(periods: Sequence[tuple[set[str], Sequence[SampleFiles]]]) -> None:
    """Each period has its corrections' names, and its samples."""
    used = {name for _, sources in periods for source in sources for name in source.recipe.corrections}
    if unused := sorted({name for names, _ in periods for name in names} - used):
        raise TaubrError(
            f"corrections.{unused[0]}: no weight or scale factor uses it, so it corrects nothing. "
            f"Write it in one, as in `mc: {{scale_factor: {unused[0]}}}`."
        )
