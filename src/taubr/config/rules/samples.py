"""What productions, backgrounds and the data's own numbers must satisfy."""

from taubr.config.document import KeyPath
from taubr.config.samples import Background, Data, Generated
from taubr.config.schema import Config
from taubr.config.selections import members
from taubr.config.violations import OF_EVENTS, Violations, exactly_one, without_effect
from taubr.errors import listed


def sample_rules(config: Config) -> Violations:
    for rule in (_productions, _backgrounds, _data_counts, _counts_of_bins):
        yield from rule(config)


def generated_rules(generated: Generated, where: KeyPath) -> Violations:
    yield from exactly_one(generated, where, "value", "histogram", "parameter", "expression")
    if (generated.histogram is None) != (generated.bin is None):
        yield where, "needs `histogram` and `bin` together."
    if not generated.expression:
        yield from without_effect(generated, where, {"tree", "cut", "weight"}, "without `expression`")


def _productions(config: Config) -> Violations:
    if not config.mc.productions:
        return
    yield from without_effect(config.mc, ("mc",), {"files", "histograms"}, "beside `productions`")
    shared = {name: mode for name, mode in config.modes.items() if not mode.files}
    if not shared:
        yield ("mc", "productions"), "has no meaning when every mode has its own files. Remove it."
    for name, mode in shared.items():
        if mode.generated and mode.generated.value:
            yield ("modes", name, "generated"), "a number belongs to one production. Move it to that one's `generated`."
    for name, production in config.mc.productions.items():
        path = ("mc", "productions", name)
        if elsewhere := listed(
            sorted({*production.generated, production.forced or ""} & (set(config.modes) - set(shared)))
        ):
            yield path, f"names {elsewhere}, whose MC is in its own `files`. Keep it in one place."
        for mode_name, generated in production.generated.items():
            yield from generated_rules(generated, (*path, "generated", mode_name))
            if production.forced not in (None, mode_name) and not generated.expression:
                yield (
                    (*path, "generated", mode_name),
                    "is not needed, as the other tau follows the generic MC. Remove it.",
                )
    if config.data.expected and all(production.forced for production in config.mc.productions.values()):
        yield ("data", "expected"), "takes its ratios from the generic MC, and every production is `forced`. Add one."


def _backgrounds(config: Config) -> Violations:
    for name, background in config.backgrounds.items():
        path = ("backgrounds", name)
        if background.scale == "free" and config.data.expected:
            yield (*path, "scale"), "cannot be free with `data.expected`, which needs its size. Give a value."
        if background.cross_section:
            yield from without_effect(background, path, {"scale"}, "beside `cross_section`")
            if background.generated is None:
                yield path, "needs `generated` beside `cross_section`."
            if config.given_luminosity is None:
                yield (*path, "cross_section"), "needs a `luminosity`, in `normalisation` or at the top level."
        else:
            yield from without_effect(background, path, {"generated"}, "without `cross_section`")
        if background.generated:
            yield from generated_rules(background.generated, (*path, "generated"))
        if background.counts is None:
            yield from without_effect(background, path, {"total"}, "without `counts`")
            continue
        yield from without_effect(background, path, {"files", *OF_EVENTS}, "beside `counts`")
        if background.generated and not background.generated.value:
            yield (*path, "generated"), "must be a number, as a background with `counts` has no files."
        if config.normalisation_kind.uses_preselected_count and background.total is None:
            yield path, "needs `total`, its preselected count, for `normalisation: sample`."
    if config.luminosity and config.normalisation_kind.luminosity:
        yield ("luminosity",), "is also given in `normalisation`, which serves the backgrounds too. Remove this one."
    elif config.luminosity and not any(background.cross_section for background in config.backgrounds.values()):
        yield ("luminosity",), "serves only backgrounds with a `cross_section`. For N, give it in `normalisation`."


def _data_counts(config: Config) -> Violations:
    data = config.data
    if data.counts is None:
        yield from without_effect(data, ("data",), {"total"}, "without `counts`")
        return
    yield from without_effect(data, ("data",), {"files", "histograms", "expected", *OF_EVENTS}, "beside `counts`")
    if absent := listed(name for name in members(config.selections) if name not in data.counts):
        yield ("data", "counts"), f"has no count for {absent}. Give every selection one, 0 if it is empty."
    if config.normalisation_kind.uses_preselected_count and data.total is None:
        yield ("data",), "needs `total`, the preselected count, for `normalisation: sample`."


def _counts_of_bins(config: Config) -> Violations:
    sections: dict[KeyPath, Data | Background] = {("backgrounds", name): b for name, b in config.backgrounds.items()}
    for path, section in (sections | {("data",): config.data}).items():
        for name, given in (section.counts or {}).items():
            if len(given) != (bins := len(members(config.selections)[name])):
                yield (*path, "counts", name), f"has {len(given)} count(s) for {bins} bin(s). Give one for each."
