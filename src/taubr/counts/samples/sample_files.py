"""The samples that one period's config describes: for each, a recipe and its files."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from taubr.config.samples import Generated, Production, Sample, Simulation
from taubr.config.schema import Config, Pairs
from taubr.counts.counts import TallyKey
from taubr.counts.samples.recipes import Change, ModeRule, Recipe
from taubr.systematics.registry import systematics_by_name


@dataclass(frozen=True)
class SampleFiles:
    """A recipe with the files that it is for. A variation that has other files has one of these to itself.

    Attributes:
        recipe: How the files are counted.
        files: Their paths, patterns or URLs, as the config has them. None are needed for arrays in memory.
        needed_whole: The config's number that would be wrong if a file were skipped, in words for a message. None if
            files may be skipped.
        friends: The files of each of the recipe's friends.
    """

    recipe: Recipe
    files: tuple[str, ...]
    needed_whole: str | None
    friends: tuple[tuple[str, ...], ...] = ()

    @property
    def section(self) -> str:
        """The section of the config that gives the files."""
        key = self.recipe.key
        if key.variation:
            return f"systematics.{key.variation}"
        if key.is_production:
            return f"mc.{key.sample}"
        return key.sample


def build_sample_files(config: Config) -> list[SampleFiles]:
    """Return the MC's samples, the data and the backgrounds, but for those that the config gives as numbers."""
    samples: list[SampleFiles] = []
    if not config.efficiency:
        samples += _all_mc_samples(config)
    are_data_given = config.fractions or config.data.expected or config.data.counts is not None
    if not are_data_given:
        samples.append(_data_sample(config))
    for name, background in config.backgrounds.items():
        if background.counts is None:
            samples.append(_background_sample(config, name))
    return samples


def find_production(config: Config, recipe: Recipe) -> Production | None:
    """Return the config's section for the recipe's production, or None if the sample is not one."""
    key = recipe.key
    return config.mc.productions[key.short_name] if key.is_production else None


def given_number(config: Config, recipe: Recipe, mode: str) -> float | None:
    """Return the config's own number for a mode's N_j in the recipe's sample, or None if it gives none."""
    generated = _generated_by_mode(config, find_production(config, recipe))[mode]
    return generated.value if generated else None


def _data_sample(config: Config) -> SampleFiles:
    """Return the data, which no systematic varies."""
    data = config.data
    recipe = _common_recipe(config, "data", data, changes={})
    if data.histograms:
        recipe = replace(recipe, histograms=data.histograms.model_dump())

    needed_whole = None
    if data.histograms and isinstance(data.histograms.total, float):
        needed_whole = "`total`"
    elif config.normalisation_kind.is_from_config:
        needed_whole = "the luminosity or number of decays in `normalisation`"
    elif config.backgrounds:
        needed_whole = "the scale of the backgrounds"
    return _with_files(recipe, data, needed_whole)


def _background_sample(config: Config, name: str) -> SampleFiles:
    """Return the background of this name."""
    background = config.backgrounds[name]
    sample = f"backgrounds.{name}"
    # A sideband of the data is not simulated, so only a systematic that names it varies it.
    recorded_files = set(_files(config.data)) - set(_files(config.mc))
    is_simulated = recorded_files.isdisjoint(_files(background))
    changes = _changes(config, {sample}, varied_by_default=is_simulated)
    recipe = _common_recipe(config, sample, background, changes)

    if background.generated is None:
        return _with_files(recipe, background, needed_whole="its `scale`")
    if background.generated.value:
        return _with_files(recipe, background, needed_whole="its `generated`")
    # Each file says how many events it stands for, so one may be skipped.
    recipe = replace(recipe, generated=_generated_settings(background.generated))
    return _with_files(recipe, background, needed_whole=None)


def _all_mc_samples(config: Config) -> Iterator[SampleFiles]:
    """Yield the common MC or its productions, and the MC of the modes that have their own files."""
    # Modes that name the same files share one sample, so that their correlations are measured.
    modes_by_files: dict[tuple[tuple[str, ...], str | None], list[str]] = {}
    for name, mode in config.modes.items():
        files = tuple(mode.files) if mode.files else ()
        tree = mode.tree or config.mc.tree
        modes_by_files.setdefault((files, tree), []).append(name)

    for (files, tree), modes in modes_by_files.items():
        if files:
            settings: Simulation = config.mc.model_copy(update={"files": files, "tree": tree})
            names = [f"modes.{mode}" for mode in modes]
            yield from _mc_sample(config, names, settings, counted_modes=modes)
        elif config.mc.productions:
            for name, production in config.mc.productions.items():
                settings = _production_settings(config, production)
                names = [f"productions.{name}"]
                yield from _mc_sample(config, names, settings, counted_modes=modes, production=production)
        else:
            yield from _mc_sample(config, ["mc"], config.mc, counted_modes=modes)


def _production_settings(config: Config, production: Production) -> Simulation:
    """Return the keys of `mc`, with those that a production sets in their place. The defines of both are merged."""
    overridden_keys = production.model_fields_set & set(Simulation.model_fields)
    overrides = {key: getattr(production, key) for key in overridden_keys}
    overrides["define"] = config.mc.define | production.define
    return config.mc.model_copy(update=overrides)


def _mc_sample(
    config: Config,
    names: list[str],
    settings: Simulation,
    counted_modes: list[str],
    production: Production | None = None,
) -> Iterator[SampleFiles]:
    """Yield one MC sample, and then each variation of it that has other files.

    Args:
        config: The period's config.
        names: Those by which a systematic may mean the sample. The first is the sample's own.
        settings: Its files and expressions.
        counted_modes: The modes whose MC it is.
        production: Its section of `mc.productions`, if it is one.
    """
    sample = names[0]
    is_common_mc = not TallyKey(sample).is_mode_sample
    generated = _generated_by_mode(config, production)
    all_rules = _mode_rules(config, sample, counted_modes, production)

    # In a mode's own files, the other modes matter only if one of the counted ones takes what they leave.
    needs_other_modes = is_common_mc or any(config.modes[name].takes_rest for name in counted_modes)
    rules = []
    for rule in all_rules:
        if rule.counted:
            rules.append(rule)
        elif needs_other_modes:
            rules.append(replace(rule, generated=None))

    changes = _changes(config, {"mc", *names}, varied_by_default=True)
    recipe = replace(
        _common_recipe(config, sample, settings, changes),
        rules=tuple(rules),
        pair_rules=tuple(all_rules) if _can_be_paired(config, generated) else (),
        needs_pairs=bool(config.pairs),
        forced=production.forced if production else None,
        ignore_unmatched=not is_common_mc or config.mc.unmatched == "ignore",
        histograms=config.mc.histograms.model_dump() if config.mc.histograms else None,
    )

    # A number in the config is the N_j of all files together, so none may be skipped.
    needed_whole = None
    for total in recipe.totals():
        if given_number(config, recipe, recipe.modes[total.column]):
            needed_whole = total.config_key
            break

    other_files = _files_of_variations(config, set(names))
    changes_in_same_files = {name: change for name, change in recipe.changes.items() if name not in other_files}
    yield _with_files(replace(recipe, changes=changes_in_same_files), settings, needed_whole)

    for variation, files in other_files.items():
        varied_recipe = replace(recipe, changes={variation: recipe.changes.get(variation, Change())})
        varied_settings = settings.model_copy(update={"files": files})
        yield _with_files(varied_recipe, varied_settings, needed_whole=None)


def _mode_rules(config: Config, sample: str, counted_modes: list[str], production: Production | None) -> list[ModeRule]:
    """Return a rule for each mode that an MC sample counts, and for each other one that a `truth` can tell."""
    generated = _generated_by_mode(config, production)
    rules = []
    for name, mode in config.modes.items():
        is_counted = name in counted_modes
        if not (is_counted or mode.truth):
            continue
        is_given_by_production = production is not None and name in production.generated
        rule = ModeRule(
            name=name,
            counted=is_counted,
            truth=None if mode.takes_rest else mode.truth,
            takes_rest=mode.takes_rest,
            generated=_generated_settings(generated[name]),
            key=f"mc.{sample}.generated.{name}" if is_given_by_production else "",
        )
        rules.append(rule)
    return rules


def _can_be_paired(config: Config, generated: dict[str, Generated | None]) -> bool:
    """Return whether the other tau's mode can be told.

    Every mode must have a `truth`, and all must find their true taus in the same way: among the candidates, or by a
    `generated` expression in the sample's own tree.
    """
    in_own_tree = [section is not None and section.uses_sample_tree for section in generated.values()]
    are_alike = len(set(in_own_tree)) == 1
    return are_alike and all(mode.truth for mode in config.modes.values())


def _generated_by_mode(config: Config, production: Production | None) -> dict[str, Generated | None]:
    """Return each mode's `generated`: the production's if that has one, and otherwise the mode's."""
    overrides = production.generated if production else {}
    return {name: overrides.get(name, mode.generated) for name, mode in config.modes.items()}


def _generated_settings(generated: Generated | None) -> dict[str, str] | None:
    """Return what counting needs of a `generated` section, as `ModeRule.generated` holds it."""
    if generated is None:
        return None
    settings = generated.model_dump(exclude={"value", "parameter"}, exclude_none=True)
    if generated.parameter:  # a TParameter is read as a histogram of one bin
        settings["histogram"] = generated.parameter
        settings["bin"] = "1"
    if "expression" not in settings:
        settings["source"] = "histogram" if "histogram" in settings else "number"
    return settings


def _changes(config: Config, names: set[str], varied_by_default: bool) -> dict[str, Change]:
    """Return how each variation alters a sample's expressions. Variations that alter none are left out.

    Args:
        config: The period's config.
        names: Those by which a systematic's `samples` may mean the sample.
        varied_by_default: Whether a systematic without `samples` applies to it.
    """
    changes = {}
    for name, systematic in systematics_by_name(config).items():
        applies = varied_by_default
        if systematic.section.samples:
            applies = not names.isdisjoint(config.named_samples(systematic.section))
        if not applies:
            continue
        for side, variation in systematic.variations.items():
            change = Change(
                weight=variation.weight,
                scale_factor=variation.scale_factor,
                preselection_scale_factor=variation.preselection_scale_factor,
                replacements=dict(variation.replace),
            )
            if change != Change():
                changes[f"{name}.{side}"] = replace(
                    change, has_mc_errors=systematic.has_mc_errors, has_noise=side in systematic.sides_with_noise
                )
    return changes


def _files_of_variations(config: Config, names: set[str]) -> dict[str, tuple[str, ...]]:
    """Return the files of each variation that replaces those of the MC sample with these names."""
    files = {}
    for name, systematic in systematics_by_name(config).items():
        varied_samples = config.named_samples(systematic.section)
        if not varied_samples:
            varied_samples = {"mc"}
        if names.isdisjoint(varied_samples):
            continue
        for side, variation in systematic.variations.items():
            if variation.files:
                files[f"{name}.{side}"] = tuple(variation.files)
    return files


def _common_recipe(config: Config, name: str, sample: Sample, changes: dict[str, Change]) -> Recipe:
    """Return a recipe with the fields that the MC, the data and the backgrounds all have."""
    sides = config.candidates or [{}]
    return Recipe(
        sample=name,
        modes=tuple(config.modes),
        selections=dict(config.selections),
        changes={"": Change(), **changes},
        tree=sample.tree,
        friends=tuple((friend.tree, friend.name) for friend in sample.friends),
        defines=tuple({**config.define, **side, **sample.define} for side in sides),
        overrides_sides=any(not side.keys().isdisjoint(sample.define) for side in sides),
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


def _with_files(recipe: Recipe, sample: Sample, needed_whole: str | None) -> SampleFiles:
    """Return the recipe with the files and the friends' files of a section of the config."""
    friend_files = tuple(tuple(friend.files) if friend.files else () for friend in sample.friends)
    return SampleFiles(recipe=recipe, files=_files(sample), needed_whole=needed_whole, friends=friend_files)


def _files(sample: Sample) -> tuple[str, ...]:
    """Return the `files` of a section of the config, which need not give any."""
    return tuple(sample.files) if sample.files else ()
