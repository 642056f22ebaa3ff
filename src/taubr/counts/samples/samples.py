"""A config -> its samples, each a recipe with its files."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property

from taubr.config.loading import LoadedConfig
from taubr.config.schema import Config
from taubr.counts.counts import Counts, TallyKey
from taubr.counts.samples.corrections import lookups_of, require_used, with_corrections
from taubr.counts.samples.digests import digests_of
from taubr.counts.samples.inspection import with_inspection
from taubr.counts.samples.recipes import Check, Recipe, is_skimmed
from taubr.counts.samples.sample_files import SampleFiles, given_number, sample_files_of
from taubr.counts.tally import Tally
from taubr.errors import TaubrError, located
from taubr.reading.storage.pairing import PLACEHOLDER
from taubr.redaction import shown
from taubr.systematics.kind import SystematicKind
from taubr.systematics.registry import systematics_of


class Samples:
    """A config, resolved once into what there is to count. Every later stage takes this."""

    def __init__(self, loaded: LoadedConfig, period: str = "", scan: Mapping[str, Check] | None = None) -> None:
        """A scan takes the place of the config's cross-checks, plots and cutflow."""
        self.loaded, self.config, self.period = loaded, loaded.config, period
        self.periods: dict[str, Samples] = {}
        for name, part in loaded.periods.items():
            with located(f"periods.{name}"):
                self.periods[name] = Samples(part, name, scan)
        self.files_of_other_periods: list[SampleFiles] = []  # those of the other periods
        for own in self.periods.values():
            own.files_of_other_periods = [
                s for other in self.periods.values() if other is not own for s in other.sample_files
            ]
        self.lookups = {} if self.periods else lookups_of(self.config, loaded.folder)
        sources = (
            [] if self.periods else [with_inspection(part, self.config, scan) for part in sample_files_of(self.config)]
        )
        self.sample_files: list[SampleFiles] = [with_corrections(part, self.lookups) for part in sources]
        if not period:
            require_used([(set(part.lookups), part.sample_files) for part in self.parts])
            _require_own_friends([source for part in self.parts for source in part.sample_files if source.files])

    @property
    def parts(self) -> list["Samples"]:
        """The periods, or this alone."""
        return list(self.periods.values()) or [self]

    @property
    def selections(self) -> tuple[str, ...]:
        return tuple(
            f"{part.period}/" * bool(part.period) + name for part in self.parts for name in part.config.selections
        )

    def within(self) -> AbstractContextManager[None]:
        """Names the period in an error."""
        return located(f"periods.{self.period}") if self.period else nullcontext()

    def gathered(self, count: Callable[["Samples"], Counts | None]) -> Counts:
        """The counts that the function gives for each period, or for this alone."""
        found: dict[str, Counts] = {}
        for part in self.parts:
            with part.within():
                found |= {part.period: counts} if (counts := count(part)) else {}
        return Counts.of_periods(tuple(self.config.modes), self.selections, found) if self.periods else found[""]

    @cached_property
    def recipes(self) -> dict[str, Recipe]:
        """By sample, with all its variations, those from other files included."""
        found: dict[str, Recipe] = {}
        for source in self.sample_files:
            recipe = found.get(source.recipe.sample, source.recipe)
            found[recipe.sample] = replace(recipe, changes=recipe.changes | source.recipe.changes)
        return found

    @cached_property
    def systematics(self) -> dict[str, SystematicKind]:
        return systematics_of(self.config)

    @property
    def mc_recipes(self) -> list[Recipe]:
        return [recipe for recipe in self.recipes.values() if recipe.rules]


def _require_own_friends(sources: Sequence[SampleFiles]) -> None:
    """Modes, productions, variations and periods inherit `friends`, and MC files often have equally many entries."""
    served: dict[str, SampleFiles] = {}
    for source in sources:
        for pattern in (pattern for files in source.friends for pattern in files if not PLACEHOLDER.search(pattern)):
            if (first := served.setdefault(pattern, source)).files != source.files:
                raise TaubrError(
                    f"{source.section}: {shown(pattern)!r} would be the friend both of {shown(source.files[0])!r} and "
                    f"of {shown(first.files[0])!r}. Give each its own `friends`, or a path that follows the file, as "
                    "in 'scores/{stem}.root'."
                )


def blank_counts(config: Config, sources: Sequence[SampleFiles]) -> Counts:
    """Counts of no events, to which those of the sources' files can be added."""
    tallies: dict[TallyKey, Tally] = {}
    digests: dict[TallyKey, str] = {}
    generated: dict[str, float | None] = {}
    for source in sources:
        digests |= digests_of(source.recipe)
        tallies |= source.recipe.empty_tallies()
        if not source.recipe.sample.startswith("productions."):
            skimmed = (rule.name for rule in source.recipe.rules if is_skimmed(rule))
            generated |= {name: given_number(config, source.recipe, name) for name in skimmed}
    return Counts(tuple(config.modes), tuple(config.selections), tallies, digests, generated)
