"""What productions, backgrounds and the data's own numbers must satisfy."""

from taubr.config.document import KeyPath
from taubr.config.rules.fraction import fraction_rules
from taubr.config.samples import Background, Data, Generated, Production
from taubr.config.schema import Config
from taubr.config.selections import rows_by_selection
from taubr.config.violations import EVENT_KEYS, Violations, exactly_one, without_effect
from taubr.errors import quote_names


def sample_rules(config: Config) -> Violations:
    """Yield the violations in the MC's productions, the backgrounds and the data."""
    yield from _production_rules(config)
    for name, background in config.backgrounds.items():
        yield from _background_scale_rules(config, background, ("backgrounds", name))
        yield from _background_counts_rules(config, background, ("backgrounds", name))
    yield from fraction_rules(config)
    yield from _luminosity_rules(config)
    yield from _data_counts_rules(config)

    for name, background in config.backgrounds.items():
        yield from _count_for_each_bin_rule(config, background, ("backgrounds", name))
    yield from _count_for_each_bin_rule(config, config.data, ("data",))


def generated_rules(generated: Generated, path: KeyPath) -> Violations:
    """Require that a `generated` gives its number in exactly one way, with the keys of that way alone."""
    yield from exactly_one(generated, path, "value", "histogram", "parameter", "expression")
    has_histogram = generated.histogram is not None
    has_bin = generated.bin is not None
    if has_histogram != has_bin:
        yield path, "needs `histogram` and `bin` together."
    if not generated.expression:
        yield from without_effect(generated, path, {"tree", "cut", "weight"}, beside="without `expression`")


def _production_rules(config: Config) -> Violations:
    """Check the productions against the rest of the MC's keys, and then each by itself."""
    productions = config.mc.productions
    if not productions:
        return
    reason = "beside `productions`"
    yield from without_effect(
        config.mc, ("mc",), {"files"}, reason, remedy="Give these files a production of their own."
    )
    yield from without_effect(config.mc, ("mc",), {"histograms"}, reason)

    modes_in_productions = {name: mode for name, mode in config.modes.items() if not mode.files}
    if not modes_in_productions:
        yield ("mc", "productions"), "has no meaning when every mode has its own files. Remove it."
    for name, mode in modes_in_productions.items():
        if mode.generated and mode.generated.value:
            yield ("modes", name, "generated"), "a number belongs to one production. Move it to that one's `generated`."

    for name, production in productions.items():
        yield from _single_production_rules(config, production, ("mc", "productions", name))

    if config.data.expected and all(production.forced for production in productions.values()):
        yield ("data", "expected"), "takes its ratios from the generic MC, and every production is `forced`. Add one."


def _single_production_rules(config: Config, production: Production, path: KeyPath) -> Violations:
    """Check the modes that one production names in `forced` and `generated`."""
    named_modes = set(production.generated)
    if production.forced:
        named_modes.add(production.forced)
    modes_with_files = {name for name, mode in config.modes.items() if mode.files}
    misplaced_modes = sorted(named_modes & modes_with_files)
    if misplaced_modes:
        yield path, f"names {quote_names(misplaced_modes)}, whose MC is in its own `files`. Keep it in one place."

    for mode_name, generated in production.generated.items():
        generated_path = (*path, "generated", mode_name)
        yield from generated_rules(generated, generated_path)
        is_mode_of_other_tau = production.forced is not None and mode_name != production.forced
        if is_mode_of_other_tau and not generated.expression:
            yield generated_path, "is not needed, as the other tau follows the generic MC. Remove it."


def _background_scale_rules(config: Config, background: Background, path: KeyPath) -> Violations:
    """Require that a background's size is given by `scale`, or else by all that a `cross_section` needs."""
    if background.has_free_scale and config.data.expected:
        yield (*path, "scale"), "cannot be free with `data.expected`, which needs its size. Give a value."

    if background.cross_section:
        yield from without_effect(background, path, {"scale"}, beside="beside `cross_section`")
        if background.generated is None:
            yield path, "needs `generated` beside `cross_section`."
        if config.given_luminosity is None:
            yield (*path, "cross_section"), "needs a `luminosity`, in `normalisation` or at the top level."
    else:
        remedy = "Add that, or give `scale` in its place."
        yield from without_effect(background, path, {"generated"}, beside="without `cross_section`", remedy=remedy)

    if background.generated:
        yield from generated_rules(background.generated, (*path, "generated"))


def _background_counts_rules(config: Config, background: Background, path: KeyPath) -> Violations:
    """Require that a background that is given as `counts` has all it needs as numbers, and nothing about files."""
    if background.counts is None:
        yield from without_effect(background, path, {"total"}, beside="without `counts`")
        return
    yield from without_effect(background, path, {"files", *EVENT_KEYS}, beside="beside `counts`")
    if background.generated and not background.generated.value:
        yield (*path, "generated"), "must be a number, as a background with `counts` has no files."
    if config.normalisation_kind.uses_preselected_count and background.total is None:
        yield path, "needs `total`, its preselected count, for `normalisation: sample`."


def _luminosity_rules(config: Config) -> Violations:
    """Refuse a top-level `luminosity` that would not be used."""
    if not config.luminosity:
        return
    if config.normalisation_kind.luminosity:
        yield ("luminosity",), "is also given in `normalisation`, which serves the backgrounds too. Remove this one."
    elif not any(background.cross_section for background in config.backgrounds.values()):
        yield ("luminosity",), "serves only backgrounds with a `cross_section`. For N, give it in `normalisation`."


def _data_counts_rules(config: Config) -> Violations:
    """Require that data that are given as `counts` have every count that is needed, and nothing about files."""
    data = config.data
    if data.counts is None:
        yield from without_effect(data, ("data",), {"total"}, beside="without `counts`")
        return
    other_inputs = {"files", "histograms", "expected", *EVENT_KEYS}
    yield from without_effect(data, ("data",), other_inputs, beside="beside `counts`")

    uncounted = [name for name in rows_by_selection(config.selections) if name not in data.counts]
    if uncounted:
        yield (
            ("data", "counts"),
            f"has no count for {quote_names(uncounted)}. Give every selection one, 0 if it is empty.",
        )
    if config.normalisation_kind.uses_preselected_count and data.total is None:
        yield ("data",), "needs `total`, the preselected count, for `normalisation: sample`."


def _count_for_each_bin_rule(config: Config, sample: Data | Background, path: KeyPath) -> Violations:
    """Require that each list in a sample's `counts` is as long as its selection has bins."""
    if not sample.counts:
        return
    row_names = rows_by_selection(config.selections)
    for name, counts in sample.counts.items():
        bin_count = len(row_names[name])
        if len(counts) != bin_count:
            yield (*path, "counts", name), f"has {len(counts)} count(s) for {bin_count} bin(s). Give one for each."
