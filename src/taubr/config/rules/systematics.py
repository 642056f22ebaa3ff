"""What systematics and corrections must satisfy."""

from taubr.config.document import KeyPath
from taubr.config.schema import Config
from taubr.config.violations import WEIGHTS, Violations, without_effect
from taubr.errors import nearest
from taubr.systematics.kind import SystematicKind
from taubr.systematics.registry import systematics_of


def systematic_rules(config: Config) -> Violations:
    for name, systematic in systematics_of(config).items():
        yield from _systematic(config, ("systematics", name), systematic)
    yield from _corrections(config)


def _systematic(config: Config, path: KeyPath, kind: SystematicKind) -> Violations:
    systematic = kind.section
    if systematic.relative is None:
        yield from without_effect(systematic, path, {"selections", "modes"}, "without `relative`")
    yield from kind.violations(path)
    for name in systematic.samples or ():
        section, _, background = config.sample_names.get(name, "").partition(".")
        if not section:
            known = [known for known in config.sample_names if "." not in known]
            yield (
                (*path, "samples"),
                f"{name!r} is no background, production or mode with files. {nearest(name, known)}",
            )
        elif (
            config.backgrounds[background].counts is not None if section == "backgrounds" else not config.counts_events
        ):
            yield (*path, "samples"), f"{name!r} has no events to vary. Remove it."
    in_mc = {name for name in config.samples_of(systematic) if not name.startswith("backgrounds.")}
    for side, variation in kind.written_variations.items():
        where = (*path, side)
        if not config.counts_events or (systematic.samples and not in_mc):
            unreachable = {"files"} if systematic.samples else {"files", "replace", *WEIGHTS}
            beside = "without MC events to vary; name a simulated background in `samples` to vary that alone"
            yield from without_effect(variation, where, unreachable, beside)
        elif variation.files:
            yield from _other_files(config, (*where, "files"), in_mc or {"mc"})
        if not config.normalisation_kind.is_from_config:
            beside = f"with `normalisation: {config.normalisation}`, which takes the number of decays from the data"
            yield from without_effect(variation, where, {"normalisation_factor"}, beside)


def _other_files(config: Config, where: KeyPath, samples: set[str]) -> Violations:
    section, _, name = next(iter(samples)).partition(".")
    generated = [mode.generated for mode in config.modes.values() if not mode.files]
    if len(samples) > 1 or (section == "mc" and (config.mc.productions or not generated)):
        yield where, "takes the place of one sample's files. Name that production or mode in `samples`."
        return
    if section == "productions" and name in config.mc.productions:
        generated = list(config.mc.productions[name].generated.values())
    elif section == "modes":
        generated = [mode.generated for mode in config.modes.values() if mode.files == config.modes[name].files]
    if any(given and given.value for given in generated):
        yield where, "the `generated` numbers are not this sample's. Take them from a histogram or tree."


def _corrections(config: Config) -> Violations:
    for name, correction in config.corrections.items():
        path = ("corrections", name)
        if name in config.defined_names:
            yield path, "is also the name of a define. Rename one."
        if correction.histogram:
            yield from without_effect(correction, path, {"name", "rows", "value"}, "beside `histogram`")
