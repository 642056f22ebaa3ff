"""A config -> for each sample, all that affects its counts and nothing else."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from taubr.config.schema import Config, Mode, Normalisation, Sample, Simulation, Variation
from taubr.counting.counts import Counts, TallyKey
from taubr.counting.tally import Tally


@dataclass(frozen=True)
class ModeRule:
    name: str
    counted: bool  # if not, it has its MC elsewhere, and only keeps its candidates from `rest`
    truth: str | None  # None takes every candidate, or the rest
    takes_rest: bool = False
    # The keys of `generated` but `value`, which is not needed until solving; None if N_j counts the candidates.
    generated: dict[str, str] | None = None


@dataclass(frozen=True)
class Change:
    """How a variation alters the expressions."""

    weight: str | None = None
    scale_factor: str | None = None
    replacements: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Recipe:
    sample: str
    modes: tuple[str, ...]
    selections: dict[str, str | None]
    changes: dict[str, Change]  # by variation; the first is what the files hold as they are
    rules: tuple[ModeRule, ...] = ()  # none for data and backgrounds
    histograms: dict[str, Any] | None = None
    tree: str | None = None
    defines: tuple[dict[str, str], ...] = ({},)  # one a side
    overrides_sides: bool = False  # the sample defines some of the sides' names itself
    event_id: tuple[str, ...] = ()
    cut: str | None = None
    preselection: str | None = None
    weight: str | None = None
    scale_factor: str | None = None
    ignore_unmatched: bool = False
    half: tuple[int, int] | None = None  # for closure tests: which half of the events, and the seed of the split
    errors_of_variations: bool = False

    @property
    def key(self) -> TallyKey:
        return TallyKey(self.sample, next(iter(self.changes)))

    def key_under(self, variation: str) -> TallyKey:
        """A variation that does not touch this sample has its nominal tally."""
        return TallyKey(self.sample, variation if variation in self.changes else "")

    def empty_tally(self) -> Tally:
        return Tally.empty(len(self.selections), len(self.modes) if self.rules else 1)

    def digests(self) -> dict[TallyKey, str]:
        """What must agree for tallies to be added, or to be solved with a config."""
        shared = asdict(replace(self, changes={}, errors_of_variations=False))
        return {TallyKey(self.sample, name): _digest([shared, asdict(change)]) for name, change in self.changes.items()}


def _digest(content: Any) -> str:
    # Unset values are left out, so that a later release can add keys and still accept today's counts files.
    def essence(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: essence(item) for key, item in value.items() if item not in (None, False, {}, ())}
        if isinstance(value, list | tuple):
            return [essence(item) for item in value]
        return " ".join(value.split()) if isinstance(value, str) else value

    return hashlib.sha256(json.dumps(essence(content), sort_keys=True).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Source:
    """A recipe with the files that it is for."""

    recipe: Recipe
    files: tuple[str, ...]
    needed_whole: str | None  # what would be wrong if a file were skipped


def blank_counts(config: Config, sources: list[Source]) -> Counts:
    """Counts of no events, to which those of the sources' files can be added."""
    tallies: dict[TallyKey, Tally] = {}
    digests: dict[TallyKey, str] = {}
    generated: dict[str, float | None] = {}
    for source in sources:
        own = source.recipe.digests()
        digests |= own
        tallies |= dict.fromkeys(own, source.recipe.empty_tally())
        generated |= {
            rule.name: outside_number(config.modes[rule.name]) for rule in source.recipe.rules if is_skimmed(rule)
        }
    return Counts(tuple(config.modes), tuple(config.selections), tallies, digests, generated)


def outside_number(mode: Mode) -> float | None:
    return mode.generated.value if mode.generated else None


def is_skimmed(rule: ModeRule) -> bool:
    """Whether N_j comes from outside the sample's own events."""
    return rule.generated is not None and ("expression" not in rule.generated or "tree" in rule.generated)


def sources_of(config: Config) -> list[Source]:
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
        # A least-squares fit weighs the selections by their errors, which a variation also changes.
        errors_of_variations=bool(changes) and len(config.selections) > len(config.measured_modes),
    )


def _variations(config: Config, sample: str) -> Iterator[tuple[str, Variation, Change]]:
    for name, systematic in config.systematics.items():
        applies = systematic.samples is None or sample in systematic.samples
        for side, variation in systematic.sides.items():
            change = Change(variation.weight, variation.scale_factor, dict(variation.replace)) if applies else Change()
            yield f"{name}.{side}", variation, change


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
            rules=_rules(config, members, shared=not own_files),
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


def _rules(config: Config, members: list[str], shared: bool) -> tuple[ModeRule, ...]:
    others_matter = shared or any(config.modes[name].takes_rest for name in members)
    rules = []
    for name, mode in config.modes.items():
        truth = None if mode.takes_rest else mode.truth
        if name in members:
            generated = mode.generated.model_dump(exclude={"value"}, exclude_none=True) if mode.generated else None
            if generated is not None and "expression" not in generated:
                generated["source"] = "histogram" if "histogram" in generated else "number"
            rules.append(ModeRule(name, True, truth, mode.takes_rest, generated))
        elif others_matter and mode.truth:
            rules.append(ModeRule(name, False, truth, mode.takes_rest))
    return tuple(rules)
