"""A config -> its samples, each a recipe with its files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from taubr.config.loading import LoadedConfig
from taubr.config.schema import Config, Mode, Normalisation, Pairs, Sample, Simulation, Variation
from taubr.counts.counts import Counts, TallyKey
from taubr.counts.digests import digests_of
from taubr.counts.recipes import Change, ModeRule, Recipe, is_skimmed
from taubr.counts.tally import Tally


@dataclass(frozen=True)
class Source:
    """A recipe with the files that it is for."""

    recipe: Recipe
    files: tuple[str, ...]
    needed_whole: str | None  # what would be wrong if a file were skipped


class Samples:
    """A config, resolved once into what there is to count. Every later stage takes this."""

    def __init__(self, loaded: LoadedConfig) -> None:
        self.loaded, self.config = loaded, loaded.config
        self.sources = _sources_of(self.config)

    @cached_property
    def recipes(self) -> dict[str, Recipe]:
        """By sample, with all its variations, those from other files included."""
        found: dict[str, Recipe] = {}
        for source in self.sources:
            recipe = found.get(source.recipe.sample, source.recipe)
            found[recipe.sample] = replace(recipe, changes=recipe.changes | source.recipe.changes)
        return found

    @property
    def mc_recipes(self) -> list[Recipe]:
        return [recipe for recipe in self.recipes.values() if recipe.rules]


def blank_counts(config: Config, sources: Sequence[Source]) -> Counts:
    """Counts of no events, to which those of the sources' files can be added."""
    tallies: dict[TallyKey, Tally] = {}
    digests: dict[TallyKey, str] = {}
    generated: dict[str, float | None] = {}
    for source in sources:
        own = digests_of(source.recipe)
        digests |= own
        tallies |= dict.fromkeys(own, source.recipe.empty_tally())
        generated |= {
            rule.name: outside_number(config.modes[rule.name]) for rule in source.recipe.rules if is_skimmed(rule)
        }
    return Counts(tuple(config.modes), tuple(config.selections), tallies, digests, generated)


def outside_number(mode: Mode) -> float | None:
    return mode.generated.value if mode.generated else None


def _sources_of(config: Config) -> list[Source]:
    sources = [] if config.efficiency else list(_mc_sources(config))
    if not (config.fractions or config.data.expected):
        sources.append(_data_source(config))
    for name, background in config.backgrounds.items():
        if background.counts is None:
            recipe = _recipe(config, f"backgrounds.{name}", background, _changes(config, name))
            sources.append(Source(recipe, tuple(background.files or ()), "its `scale`"))
    return sources


def _recipe(config: Config, name: str, sample: Sample, changes: dict[str, Change]) -> Recipe:
    return Recipe(
        name,
        tuple(config.modes),
        dict(config.selections),
        {"": Change(), **changes},
        tree=sample.tree,
        defines=tuple({**config.define, **side, **sample.define} for side in config.candidates or [{}]),
        overrides_sides=any(name in side for side in config.candidates for name in sample.define),
        event_id=tuple(config.event_id),
        cut=sample.cut,
        preselection=config.preselection,
        weight=sample.weight,
        scale_factor=sample.scale_factor if isinstance(sample, Simulation) else None,
        preselection_scale_factor=sample.preselection_scale_factor if isinstance(sample, Simulation) else None,
        tree_weight=sample.tree_weight,
        other_names=dict(config.pairs.other) if isinstance(config.pairs, Pairs) else {},
        # A least-squares fit weighs the selections by their errors, which a variation also changes.
        errors_of_variations=bool(changes) and len(config.selections) > len(config.measured_modes),
    )


def _variations(config: Config, sample: str) -> Iterator[tuple[str, Variation, Change]]:
    for name, systematic in config.systematics.items():
        applies = sample in systematic.samples if systematic.samples else not _reads_the_data(config, sample)
        for side, variation in systematic.sides.items():
            weights = variation.weight, variation.scale_factor, variation.preselection_scale_factor
            yield f"{name}.{side}", variation, Change(*weights, dict(variation.replace)) if applies else Change()


def _reads_the_data(config: Config, background: str) -> bool:
    """As a sideband does, which no variation of the simulation should move."""
    files = config.backgrounds[background].files if background in config.backgrounds else None
    return bool(set(files or ()) & set(config.data.files or ()) - set(config.mc.files or ()))


def _changes(config: Config, sample: str) -> dict[str, Change]:
    return {name: change for name, _, change in _variations(config, sample) if change != Change()}


def _data_source(config: Config) -> Source:
    data = config.data
    recipe = _recipe(config, "data", data, {})
    needed_whole = None
    if isinstance(config.normalisation, Normalisation):
        needed_whole = "the luminosity or number of decays in `normalisation`"
    elif config.backgrounds:
        needed_whole = "the scale of the backgrounds"
    if data.histograms:
        recipe = replace(recipe, histograms=data.histograms.model_dump())
        needed_whole = "`total`" if isinstance(data.histograms.total, float) else needed_whole
    return Source(recipe, tuple(data.files or ()), needed_whole)


def _mc_sources(config: Config) -> Iterator[Source]:
    # Modes that name the same files share one sample, so that their correlations are measured.
    groups: dict[tuple[tuple[str, ...], str | None], list[str]] = {}
    for name, mode in config.modes.items():
        groups.setdefault((tuple(mode.files or ()), mode.tree or config.mc.tree), []).append(name)
    for (own_files, tree), members in groups.items():
        recipe = replace(
            _recipe(config, f"modes.{members[0]}" if own_files else "mc", config.mc, _changes(config, "mc")),
            tree=tree,
            rules=_rules(config, members, not own_files or any(config.modes[name].takes_rest for name in members)),
            pair_rules=_pair_rules(config, members),
            needs_pairs=bool(config.pairs),
            ignore_unmatched=bool(own_files) or config.mc.unmatched == "ignore",
            histograms=config.mc.histograms.model_dump() if config.mc.histograms else None,
        )
        numbers = [f"modes.{name}.generated" for name in members if outside_number(config.modes[name])]
        others = {name: (variation, change) for name, variation, change in _variations(config, "mc") if variation.files}
        others = {} if own_files else others
        changes = {name: change for name, change in recipe.changes.items() if name not in others}
        yield Source(
            replace(recipe, changes=changes), own_files or tuple(config.mc.files or ()), next(iter(numbers), None)
        )
        for name, (variation, change) in others.items():
            yield Source(replace(recipe, changes={name: change}), tuple(variation.files or ()), None)


def _rules(config: Config, members: list[str], with_others: bool) -> tuple[ModeRule, ...]:
    rules = []
    for name, mode in config.modes.items():
        truth = None if mode.takes_rest else mode.truth
        if name in members:
            rules.append(ModeRule(name, True, truth, mode.takes_rest, _generated(mode)))
        elif with_others and mode.truth:
            rules.append(ModeRule(name, False, truth, mode.takes_rest))
    return tuple(rules)


def _generated(mode: Mode) -> dict[str, str] | None:
    generated = mode.generated.model_dump(exclude={"value"}, exclude_none=True) if mode.generated else None
    if generated is not None and "expression" not in generated:
        generated["source"] = "histogram" if "histogram" in generated else "number"
    return generated


def _pair_rules(config: Config, members: list[str]) -> tuple[ModeRule, ...]:
    modes = config.modes.values()
    in_own_tree = {bool(mode.generated and mode.generated.in_own_tree) for mode in modes}
    if len(in_own_tree) > 1 or not all(mode.truth for mode in modes):
        return ()
    rules = _rules(config, members, with_others=True)
    return tuple(replace(rule, generated=_generated(mode)) for rule, mode in zip(rules, modes, strict=True))
