"""One period's config -> a recipe, with its files, for each sample."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from taubr.config.samples import Generated, Production, Sample, Simulation
from taubr.config.schema import Config, Pairs
from taubr.counts.samples.recipes import Change, ModeRule, Recipe
from taubr.systematics.registry import systematics_of


@dataclass(frozen=True)
class SampleFiles:
    """A recipe with the files that it is for."""

    recipe: Recipe
    files: tuple[str, ...]
    needed_whole: str | None  # what would be wrong if a file were skipped
    friends: tuple[tuple[str, ...], ...] = ()  # the files of each of the recipe's

    @property
    def section(self) -> str:
        """The part of the config that gives its files."""
        key = self.recipe.key
        name = f"systematics.{key.variation}" if key.variation else key.sample
        return f"mc.{name}" if name.startswith("productions.") else name


def _source(recipe: Recipe, sample: Sample, needed_whole: str | None) -> SampleFiles:
    friends = tuple(tuple(friend.files or ()) for friend in sample.friends)
    return SampleFiles(recipe, tuple(sample.files or ()), needed_whole, friends)


def production_of(config: Config, recipe: Recipe) -> Production | None:
    section, _, name = recipe.sample.partition(".")
    return config.mc.productions[name] if section == "productions" else None


def given_number(config: Config, recipe: Recipe, mode: str) -> float | None:
    """The config's own number for this mode's N_j in this sample."""
    generated = _generated_by_mode(config, production_of(config, recipe))[mode]
    return generated.value if generated else None


def sample_files_of(config: Config) -> list[SampleFiles]:
    sources = [] if config.efficiency else list(_mc_sources(config))
    if not (config.fractions or config.data.expected or config.data.counts is not None):
        sources.append(_data_source(config))
    for name, background in config.backgrounds.items():
        if background.counts is None:
            is_simulated = not set(background.files or ()) & set(config.data.files or ()) - set(config.mc.files or ())
            changes = _changes(config, {f"backgrounds.{name}"}, is_simulated)  # a sideband of the data is not varied
            recipe, generated = _recipe(config, f"backgrounds.{name}", background, changes), background.generated
            recipe = replace(recipe, generated=_keys_of(generated) if generated and not generated.value else None)
            needed_whole = None if recipe.generated else "its `generated`" if generated else "its `scale`"
            sources.append(_source(recipe, background, needed_whole))
    return sources


def _recipe(config: Config, name: str, sample: Sample, changes: dict[str, Change]) -> Recipe:
    return Recipe(
        name,
        tuple(config.modes),
        dict(config.selections),
        {"": Change(), **changes},
        tree=sample.tree,
        friends=tuple((friend.tree, friend.name) for friend in sample.friends),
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


def _changes(config: Config, names: set[str], by_default: bool = True) -> dict[str, Change]:
    """Those of the systematics that apply to the sample with these names."""
    changes: dict[str, Change] = {}
    for name, systematic in systematics_of(config).items():
        if names & config.samples_of(systematic.section) if systematic.section.samples else by_default:
            for side, varied in systematic.variations.items():
                change = Change(
                    varied.weight, varied.scale_factor, varied.preselection_scale_factor, dict(varied.replace)
                )
                changes |= (
                    {f"{name}.{side}": replace(change, has_mc_errors=systematic.has_mc_errors)}
                    if change != Change()
                    else {}
                )
    return changes


def _data_source(config: Config) -> SampleFiles:
    data = config.data
    recipe = _recipe(config, "data", data, {})
    needed_whole = None
    if config.normalisation_kind.is_from_config:
        needed_whole = "the luminosity or number of decays in `normalisation`"
    elif config.backgrounds:
        needed_whole = "the scale of the backgrounds"
    if data.histograms:
        recipe = replace(recipe, histograms=data.histograms.model_dump())
        needed_whole = "`total`" if isinstance(data.histograms.total, float) else needed_whole
    return _source(recipe, data, needed_whole)


def _mc_sources(config: Config) -> Iterator[SampleFiles]:
    # Modes that name the same files share one sample, so that their correlations are measured.
    groups: dict[tuple[tuple[str, ...], str | None], list[str]] = {}
    for name, mode in config.modes.items():
        groups.setdefault((tuple(mode.files or ()), mode.tree or config.mc.tree), []).append(name)
    for (own_files, tree), members in groups.items():
        if own_files:
            settings = config.mc.model_copy(update={"files": own_files, "tree": tree})
            yield from _mc_sample(config, [f"modes.{name}" for name in members], settings, members, None)
        elif not config.mc.productions:
            yield from _mc_sample(config, ["mc"], config.mc, members, None)
        for name, production in {} if own_files else config.mc.productions.items():
            own = {key: getattr(production, key) for key in production.model_fields_set & set(Simulation.model_fields)}
            settings = config.mc.model_copy(update=own | {"define": config.mc.define | production.define})
            yield from _mc_sample(config, [f"productions.{name}"], settings, members, production)


def _mc_sample(
    config: Config, names: list[str], settings: Simulation, members: list[str], production: Production | None
) -> Iterator[SampleFiles]:
    """The sample itself, and each variation of it that has other files."""
    is_shared, generated = not names[0].startswith("modes."), _generated_by_mode(config, production)
    keys = {mode: f"mc.{names[0]}.generated.{mode}" for mode in (production.generated if production else ())}
    every = [
        ModeRule(
            name,
            name in members,
            None if mode.takes_rest else mode.truth,
            mode.takes_rest,
            _keys_of(generated[name]),
            keys.get(name, ""),
        )
        for name, mode in config.modes.items()
        if name in members or mode.truth
    ]
    with_others = is_shared or any(config.modes[name].takes_rest for name in members)
    recipe = replace(
        _recipe(config, names[0], settings, _changes(config, {"mc", *names})),
        rules=tuple(
            rule if rule.counted else replace(rule, generated=None) for rule in every if rule.counted or with_others
        ),
        pair_rules=tuple(every) if _can_be_paired(config, generated) else (),
        needs_pairs=bool(config.pairs),
        forced=production.forced if production else None,
        ignore_unmatched=not is_shared or config.mc.unmatched == "ignore",
        histograms=config.mc.histograms.model_dump() if config.mc.histograms else None,
    )
    other_files = {
        f"{name}.{side}": tuple(variation.files)
        for name, systematic in systematics_of(config).items()
        for side, variation in systematic.variations.items()
        if variation.files and set(names) & (config.samples_of(systematic.section) or {"mc"})
    }
    numbers = (
        keys.get(name, f"modes.{name}.generated") for name in members if (given := generated[name]) and given.value
    )
    changes = {name: change for name, change in recipe.changes.items() if name not in other_files}
    yield _source(replace(recipe, changes=changes), settings, next(numbers, None))
    for name, files in other_files.items():
        varied = replace(recipe, changes={name: recipe.changes.get(name, Change())})
        yield _source(varied, settings.model_copy(update={"files": files}), None)


def _generated_by_mode(config: Config, production: Production | None) -> dict[str, Generated | None]:
    own = production.generated if production else {}
    return {name: own.get(name, mode.generated) for name, mode in config.modes.items()}


def _can_be_paired(config: Config, generated: Mapping[str, Generated | None]) -> bool:
    in_own_tree = {bool(given and given.in_own_tree) for given in generated.values()}
    return len(in_own_tree) == 1 and all(mode.truth for mode in config.modes.values())


def _keys_of(generated: Generated | None) -> dict[str, str] | None:
    if generated is None:
        return None
    keys = generated.model_dump(exclude={"value", "parameter"}, exclude_none=True)
    keys |= {"histogram": generated.parameter, "bin": "1"} if generated.parameter else {}
    return keys if "expression" in keys else keys | {"source": "histogram" if "histogram" in keys else "number"}
