"""`Samples`: a config, resolved into what there is to count."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from itertools import chain

from taubr.config.loading import LoadedConfig
from taubr.config.schema import Config
from taubr.counts.counts import Counts, TallyKey
from taubr.counts.origins import TallyOrigin
from taubr.counts.samples.corrections import read_corrections, require_corrections_used, with_corrections
from taubr.counts.samples.digests import pair_rules_digest, recipe_digests
from taubr.counts.samples.inspection import with_inspection
from taubr.counts.samples.recipes import Check, Recipe, is_skimmed
from taubr.counts.samples.sample_files import SampleFiles, build_sample_files, given_number
from taubr.counts.tally import Tally
from taubr.errors import TaubrError, prefix_errors
from taubr.expressions.tables import Lookup
from taubr.reading.storage.pairing import PLACEHOLDER
from taubr.redaction import redact_location
from taubr.systematics.kind import SystematicKind
from taubr.systematics.registry import systematics_by_name


class Samples:
    """A config, resolved once into what there is to count. Every later stage takes this.

    With periods, the samples belong to the periods, each of which is a `Samples` too.

    Attributes:
        loaded: The config, with where it came from.
        config: Its keys.
        period: The name of the period that this is. Empty for the whole analysis.
        periods: The analysis's periods by name, if it has any.
        sample_files: Each sample's recipe and files. Empty if there are periods.
        lookups: The config's corrections by name. Empty if there are periods.
        files_of_other_periods: For a period, the `sample_files` of all the others.
    """

    def __init__(self, loaded: LoadedConfig, period: str = "", scan: Mapping[str, Check] | None = None) -> None:
        """Resolve a config. A scan takes the place of its cross-checks, plots and cutflow."""
        self.loaded = loaded
        self.config = loaded.config
        self.period = period
        self.periods: dict[str, Samples] = {}
        self.sample_files: list[SampleFiles] = []
        self.lookups: dict[str, Lookup] = {}
        self.files_of_other_periods: list[SampleFiles] = []
        if loaded.periods:
            self._resolve_periods(scan)
        else:
            self._resolve_samples(scan)
        if not period:
            self._check_whole_analysis()

    def _resolve_periods(self, scan: Mapping[str, Check] | None) -> None:
        """Fill `periods`, and tell each of the others' files."""
        for name, loaded in self.loaded.periods.items():
            with prefix_errors(f"periods.{name}"):
                self.periods[name] = Samples(loaded, name, scan)
        for period in self.periods.values():
            for other in self.periods.values():
                if other is not period:
                    period.files_of_other_periods += other.sample_files

    def _resolve_samples(self, scan: Mapping[str, Check] | None) -> None:
        """Fill `lookups` and `sample_files`."""
        self.lookups = read_corrections(self.config, self.loaded.folder)
        for sample in build_sample_files(self.config):
            # Periods that have as many selections as modes each still have more together.
            can_constrain_shifts = sample.recipe.errors_of_variations or bool(self.period)
            recipe = replace(sample.recipe, noise_of_shifts=can_constrain_shifts and len(sample.recipe.changes) > 1)
            recipe = with_inspection(recipe, self.config, scan)
            recipe = with_corrections(recipe, self.lookups)  # last, as a check may use a correction
            self.sample_files.append(replace(sample, recipe=recipe))

    def _check_whole_analysis(self) -> None:
        """Refuse what only the samples of all periods together can show to be wrong."""
        correction_names: list[str] = []
        samples: list[SampleFiles] = []
        for period in self.all_periods:
            correction_names += period.lookups
            samples += period.sample_files
        require_corrections_used(correction_names, [sample.recipe for sample in samples])
        _require_separate_friends([sample for sample in samples if sample.files])

    @property
    def all_periods(self) -> list["Samples"]:
        """The periods. An analysis without any is its own only period."""
        return list(self.periods.values()) if self.periods else [self]

    @property
    def selections(self) -> tuple[str, ...]:
        """The names of the selections. Those of a period are "PERIOD/NAME"."""
        names = []
        for period in self.all_periods:
            prefix = f"{period.period}/" if period.period else ""
            names += [prefix + name for name in period.config.selections]
        return tuple(names)

    def period_in_errors(self) -> AbstractContextManager[None]:
        """Return a context that names this period in any `TaubrError`."""
        return prefix_errors(f"periods.{self.period}") if self.period else nullcontext()

    def count_periods(self, count: Callable[["Samples"], Counts | None]) -> Counts:
        """Return the analysis's counts, from a function that counts one period or gives None to leave it out."""
        counts_by_period: dict[str, Counts] = {}
        for period in self.all_periods:
            with period.period_in_errors():
                counts = count(period)
            if counts is not None:
                counts_by_period[period.period] = counts
        if not self.periods:
            return counts_by_period[""]
        return Counts.of_periods(tuple(self.config.modes), self.selections, counts_by_period)

    @cached_property
    def recipes(self) -> dict[str, Recipe]:
        """Each sample's recipe by its name, with all its variations, those from other files included."""
        recipes: dict[str, Recipe] = {}
        for sample in self.sample_files:
            name = sample.recipe.sample
            recipe = recipes.get(name, sample.recipe)
            recipes[name] = replace(recipe, changes=recipe.changes | sample.recipe.changes)
        return recipes

    @property
    def mc_recipes(self) -> list[Recipe]:
        """The recipes of the samples that give efficiencies."""
        return [recipe for recipe in self.recipes.values() if recipe.rules]

    @cached_property
    def systematics(self) -> dict[str, SystematicKind]:
        """The config's systematics by name."""
        return systematics_by_name(self.config)


def _require_separate_friends(samples: Sequence[SampleFiles]) -> None:
    """Refuse a friend file that would serve samples of different files.

    Modes, productions, variations and periods inherit `friends`. MC files often have equally many entries, so nothing
    else would show that a friend belongs to other events.
    """
    first_users: dict[str, SampleFiles] = {}
    for sample in samples:
        for pattern in chain.from_iterable(sample.friends):
            if PLACEHOLDER.search(pattern):  # it names another friend for each file
                continue
            first = first_users.setdefault(pattern, sample)
            if first.files != sample.files:
                raise TaubrError(
                    f"{sample.section}: {redact_location(pattern)!r} would be the friend both of "
                    f"{redact_location(sample.files[0])!r} and of {redact_location(first.files[0])!r}. Give each its "
                    "own `friends`, or a path that follows the file, as in 'scores/{stem}.root'."
                )


def blank_counts(config: Config, samples: Sequence[SampleFiles]) -> Counts:
    """Return counts of no events, to which those of the samples' files can be added."""
    tallies: dict[TallyKey, Tally] = {}
    digests: dict[TallyKey, str] = {}
    origins: dict[TallyKey, TallyOrigin] = {}
    generated: dict[str, float | None] = {}
    for sample in samples:
        recipe = sample.recipe
        digests |= recipe_digests(recipe)
        tallies |= recipe.empty_tallies()
        origins |= tally_origins(sample)
        if recipe.key.is_production:  # each has N_j of its own, and `Counts.generated` holds just one a mode
            continue
        for rule in recipe.rules:
            if is_skimmed(rule):
                generated[rule.name] = given_number(config, recipe, rule.name)
    return Counts(
        modes=tuple(config.modes),
        selections=tuple(config.selections),
        tallies=tallies,
        recipes=digests,
        generated=generated,
        origins=origins,
    )


def tally_origins(sample: SampleFiles) -> dict[TallyKey, TallyOrigin]:
    """Return the origin that each of a sample's tallies has when it is counted with this config."""
    recipe = sample.recipe
    origin = TallyOrigin(
        has_own_files=bool(recipe.key.variation), with_pairs=recipe.needs_pairs, pair_rules=pair_rules_digest(recipe)
    )
    origins = dict.fromkeys(recipe.keys, origin)
    patterns = tuple(redact_location(pattern) for pattern in chain(sample.files, *sample.friends))
    origins[recipe.key] = replace(origin, patterns=patterns)
    return origins
