"""What systematics and corrections must satisfy.

The rules here hold for every kind of systematic. Those of one kind are its `violations`, in `taubr.systematics`.
"""

from taubr.config.document import KeyPath
from taubr.config.samples import Generated
from taubr.config.schema import Config, Systematic, Variation
from taubr.config.violations import WEIGHTS, Violations, without_effect
from taubr.errors import suggest_name
from taubr.systematics.kind import SystematicKind
from taubr.systematics.registry import KINDS, systematics_by_name


def systematic_rules(config: Config) -> Violations:
    """Yield the violations in each systematic: of its kind's own rules, in its `samples`, and in its variations."""
    for name, kind in systematics_by_name(config).items():
        path = ("systematics", name)
        yield from _dependent_key_rules(kind.section, path)
        yield from _kind_key_rules(kind, path)
        yield from kind.violations(path)
        yield from _named_sample_rules(config, kind, path)
        for key, variation in kind.written_variations.items():
            yield from _variation_rules(config, kind.section, variation, path=(*path, key))


def _kind_key_rules(kind: SystematicKind, path: KeyPath) -> Violations:
    """Refuse an entry that asks for no kind, and the keys of other kinds beside its own."""
    keys_of_kinds = {key for known in KINDS for key in (known.key, *known.keys_beside)}
    foreign_keys = keys_of_kinds - {kind.key, *kind.keys_beside}
    remedy = "Make it a systematic of its own."
    yield from without_effect(kind.section, path, foreign_keys, beside=f"beside `{kind.key}`", remedy=remedy)

    if kind.key == "up" and not any(variation.model_fields_set for variation in kind.variations.values()):
        others = ", ".join(sorted(f"`{known.key}`" for known in KINDS if known.key != "up"))
        yield path, f"needs {others}, or an `up` or a `down` that changes something."


def _dependent_key_rules(systematic: Systematic, path: KeyPath) -> Violations:
    """Refuse a key that only qualifies other keys, if none of those is given."""
    for key, qualified_keys in Systematic.dependent_keys.items():
        if systematic.model_fields_set.isdisjoint(qualified_keys):
            needed = " or ".join(f"`{qualified_key}`" for qualified_key in qualified_keys)
            yield from without_effect(systematic, path, {key}, beside=f"without {needed}")


def _named_sample_rules(config: Config, kind: SystematicKind, path: KeyPath) -> Violations:
    """Require that each name in a systematic's `samples` is that of a sample that it can vary."""
    systematic = kind.section
    if not systematic.samples:
        return
    samples_path = (*path, "samples")
    for name in systematic.samples:
        if name not in config.sample_names:
            short_names = [known_name for known_name in config.sample_names if "." not in known_name]
            hint = suggest_name(name, short_names)
            yield samples_path, f"{name!r} is no background, production or mode with files. {hint}"
        elif kind.needs_events and not _has_events(config, config.sample_names[name]):
            # Removing the name alone would not do: without `samples`, a systematic varies all simulation.
            is_background = config.sample_names[name].startswith("backgrounds.")
            key = "`background_factor`" if is_background else "`relative`"
            yield samples_path, f"{name!r} has no events to vary. Leave it out of `samples`, and vary it with {key}."


def _has_events(config: Config, full_name: str) -> bool:
    """Return whether a sample, such as "mc" or "backgrounds.qq", is counted from events."""
    section, _, name = full_name.partition(".")
    if section == "backgrounds":
        return config.backgrounds[name].counts is None
    return config.counts_events


def _variation_rules(config: Config, systematic: Systematic, variation: Variation, path: KeyPath) -> Violations:
    """Refuse what one variation of a systematic cannot change in this analysis."""
    mc_samples = {name for name in config.named_samples(systematic) if not name.startswith("backgrounds.")}
    if not systematic.samples:
        mc_samples = {"mc"}

    if not (config.counts_events and mc_samples):
        # A background that `samples` names can still take other weights and replacements, but never other files.
        named_samples = config.named_samples(systematic) & set(config.sample_names.values())
        names_events = any(_has_events(config, name) for name in named_samples)
        is_refused_already = bool(systematic.samples) and systematic.relative is None
        ignored_keys = {"files"} if names_events or is_refused_already else {"files", "replace", *WEIGHTS}
        reason = "without MC events to vary; name a simulated background in `samples` to vary that alone"
        yield from without_effect(variation, path, ignored_keys, beside=reason)
    elif variation.files:
        yield from _other_files_rules(config, mc_samples, (*path, "files"))

    if not config.normalisation_kind.is_from_config:
        reason = f"with `normalisation: {config.normalisation}`, which takes the number of decays from the data"
        yield from without_effect(variation, path, {"normalisation_factor"}, beside=reason)


def _other_files_rules(config: Config, mc_samples: set[str], path: KeyPath) -> Violations:
    """Require that a variation's `files` replace those of one sample, and that N_j can be read from them.

    Args:
        config: The analysis.
        mc_samples: The full names of the MC's samples that the systematic applies to. There is at least one.
        path: The place of the variation's `files`.
    """
    mc_is_one_sample = not config.mc.productions and not all(mode.files for mode in config.modes.values())
    full_name = min(mc_samples)
    section, _, name = full_name.partition(".")
    if len(mc_samples) > 1 or (section == "mc" and not mc_is_one_sample):
        yield path, "takes the place of one sample's files. Name that production or mode in `samples`."
        return
    if any(generated.value for generated in _generated_in_sample(config, section, name)):
        yield path, "the `generated` numbers are not this sample's. Take them from a histogram or tree."


def _generated_in_sample(config: Config, section: str, name: str) -> list[Generated]:
    """Return each `generated` that belongs to the files of the MC sample whose full name is `section.name`."""
    if section == "productions" and name in config.mc.productions:
        return list(config.mc.productions[name].generated.values())
    # Modes with the same files are one sample, as are all those without files.
    files = None
    if section == "modes" and name in config.modes:
        files = config.modes[name].files
    return [mode.generated for mode in config.modes.values() if mode.generated and mode.files == files]


def correction_rules(config: Config) -> Violations:
    """Refuse a correction whose name is taken, or that mixes the keys of a histogram with those of other tables."""
    for name, correction in config.corrections.items():
        path = ("corrections", name)
        if name in config.defined_names:
            yield path, "is also the name of a define. Rename one."
        if correction.histogram:
            yield from without_effect(correction, path, {"name", "rows", "value"}, beside="beside `histogram`")
