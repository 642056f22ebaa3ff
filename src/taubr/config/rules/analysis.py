"""The list of a config's rules, and those about the analysis as a whole: its size, inputs, modes and names."""

from collections.abc import Mapping, Sequence

from taubr import limits
from taubr.config.document import KeyPath
from taubr.config.rules.inspection import cross_check_rules, plot_rules
from taubr.config.rules.numbers import efficiency_rules, fractions_rules
from taubr.config.rules.samples import generated_rules, sample_rules
from taubr.config.rules.systematics import correction_rules, systematic_rules
from taubr.config.samples import Generated
from taubr.config.schema import Config, Mode, Normalisation
from taubr.config.selections import Bin
from taubr.config.values import Ratio
from taubr.config.violations import EVENT_KEYS, Violations, exactly_one, without_effect
from taubr.errors import TaubrError, quote_names
from taubr.expressions.program import Program
from taubr.expressions.scope import Scope

_GIGABYTES_PER_NUMBER = 8e-9


def config_rules(config: Config, is_period: bool = False) -> Violations:
    """Yield every violation in a config that fits the schema.

    Args:
        config: A whole analysis, or one of its periods.
        is_period: It is a period. That may leave some modes to the other periods, and so have too few selections.
    """
    rules = (
        _size_rules,
        _input_rules,
        _selection_rules,
        _mode_rules,
        _likelihood_rules,
        _pairs_rules,
        _candidate_rules,
        _name_clash_rules,
        _definition_rules,
        sample_rules,
        _normalisation_rules,
        efficiency_rules,
        fractions_rules,
        systematic_rules,
        correction_rules,
        plot_rules,
        cross_check_rules,
    )
    for rule in rules:
        yield from rule(config)
    if not is_period:
        yield from enough_selections_rule([config])


def enough_selections_rule(configs: Sequence[Config]) -> Violations:
    """Refuse fewer selections than unknowns. `configs` holds each period's config, or the only one."""
    selection_count = sum(len(config.selections) for config in configs)
    mode_count = len(configs[0].measured_modes)
    extra_unknowns = sum(config.extra_unknowns for config in configs)

    # That the ratios sum to 1 is one equation, however many periods use it. Each further one has an N to find.
    periods_under_unitarity = sum(config.normalisation_kind.fixes_sum_of_ratios for config in configs)
    extra_unknowns += max(periods_under_unitarity - 1, 0)

    if selection_count >= mode_count + extra_unknowns:
        return
    problem = f"{selection_count} selections cannot determine {mode_count} measured modes"
    remedy = "Add selections"
    if extra_unknowns:
        problem += f" and {extra_unknowns} free scale(s) or N"
        remedy += ", such as a control region"
    yield ("selections",), f"{problem}. {remedy}, or give some modes a `fixed` value."


def _size_rules(config: Config) -> Violations:
    """Refuse an analysis with nothing to measure, or with an efficiency matrix that is too large to count."""
    if not config.measured_modes:
        yield ("modes",), "all are fixed, so there is nothing to measure. Remove `fixed` from one."
    if config.efficiency:
        return

    rows = len(config.selections)
    columns = len(config.modes)
    counted_sums = (rows + 1) * (columns + 1)  # with the preselection's row, and the column of no mode
    gigabytes = _GIGABYTES_PER_NUMBER * counted_sums**2
    if columns > limits.COUNTED_MODES:
        yield ("modes",), f"at most {limits.COUNTED_MODES} can be counted. Merge some, or give `efficiency` as numbers."
    elif gigabytes > limits.COVARIANCE_GIGABYTES:
        message = (
            f"the covariance of {rows} selections by {columns} modes would take {gigabytes:.2f} GB, and at most "
            f"{limits.COVARIANCE_GIGABYTES} is allowed. Use fewer bins or modes, or give `efficiency` as numbers."
        )
        yield ("selections",), message


def _input_rules(config: Config) -> Violations:
    """Refuse the keys that would be ignored because histograms or numbers stand in for events."""
    for name, sample in (("mc", config.mc), ("data", config.data)):
        if sample.histograms:
            remedy = "Apply it when you fill them, and remove it here."
            yield from without_effect(sample, (name,), EVENT_KEYS, beside="beside `histograms`", remedy=remedy)
    if config.data.expected:
        file_keys = {"files", "histograms", *EVENT_KEYS}
        yield from without_effect(config.data, ("data",), file_keys, beside="beside `expected`")
    if config.efficiency:
        yield from without_effect(config, (), {"mc"}, beside="beside `efficiency`")
        if config.data.expected:
            yield ("data", "expected"), "takes its ratios from the MC, so it needs `mc` in place of `efficiency`."
    if config.fractions:
        reason = "beside `fractions`, which are net of background"
        yield from without_effect(config, (), {"data", "backgrounds"}, beside=reason)
    yield from _preselection_rules(config)


def _preselection_rules(config: Config) -> Violations:
    """Refuse a preselection without MC events. Data and backgrounds that have events still need its cut."""
    if config.efficiency:
        reason = "beside `efficiency`"
    elif config.mc.histograms:
        reason = "beside `mc.histograms`, to which it cannot be applied"
    else:
        return
    remedy = "Remove it."
    if _has_data_or_background_events(config):
        # As their `cut` it would also lower the total that `normalisation: sample` takes for N.
        remedy = "If the efficiencies include it, write it into each selection."
    yield from without_effect(config, (), {"preselection"}, beside=reason, remedy=remedy)


def _has_data_or_background_events(config: Config) -> bool:
    """Return whether the data or any background come from ntuples."""
    data_has_events = bool(config.data.files) and not config.data.histograms
    return data_has_events or any(background.files for background in config.backgrounds.values())


def _selection_rules(config: Config) -> Violations:
    """Refuse a selection that is only a name, if any sample's events are counted."""
    if not (config.counts_events or _has_data_or_background_events(config)):
        return
    for name, expression in config.selections.items():
        if expression:
            continue
        if isinstance(expression, Bin):
            yield ("selections", expression.selection_name), "needs `of`, the quantity to bin, as events are counted."
        else:
            yield ("selections", name), "needs an expression, as events are counted."


def _mode_rules(config: Config) -> Violations:
    """Check the modes together, and then each by itself."""
    if all(mode.files for mode in config.modes.values()):
        yield from without_effect(config.mc, ("mc",), {"files"}, beside="when every mode has its own")

    rest_modes = [name for name, mode in config.modes.items() if mode.takes_rest]
    if len(rest_modes) > 1:
        yield ("modes", rest_modes[1]), f"only one mode can take the rest, and {rest_modes[0]!r} does."

    has_mc_files = config.counts_events or bool(config.mc.files) or bool(config.mc.productions)
    for name, mode in config.modes.items():
        path = ("modes", name)
        if config.efficiency or config.mc.histograms:
            reason = "with histograms or numbers"
            yield from without_effect(mode, path, {"truth", "files", "tree"}, beside=reason)
            remedy = "Give N_j in `mc.histograms.generated` or in `efficiency`."
            yield from without_effect(mode, path, {"generated"}, beside=reason, remedy=remedy)
        elif has_mc_files and not (mode.truth or mode.files):
            yield path, "needs a `truth` expression or its own `files`."
        yield from _single_mode_rules(mode, path)


def _single_mode_rules(mode: Mode, path: KeyPath) -> Violations:
    """Check the keys of one mode against one another."""
    if mode.truth and mode.truth.endswith(".root"):
        yield path, f"this is read as an expression. For the mode's own MC, write {{files: {mode.truth}}}."
    if not mode.files:
        yield from without_effect(mode, path, {"tree"}, beside="without the mode's own `files`")
    if mode.fixed:
        yield from _ratio_rules(mode.fixed, (*path, "fixed"))
    if mode.reference:
        yield from _ratio_rules(mode.reference, (*path, "reference"))
    if mode.generated:
        yield from generated_rules(mode.generated, (*path, "generated"))


def _ratio_rules(ratio: Ratio, path: KeyPath) -> Violations:
    """Require that a ratio is given either as numbers or by a PDG identifier."""
    yield from exactly_one(ratio, path, "value", "pdg")
    if ratio.pdg:
        yield from without_effect(ratio, path, {"error"}, beside="beside `pdg`")


def _likelihood_rules(config: Config) -> Violations:
    """Refuse the keys that contradict a limit or the likelihood."""
    asks_for_other_fit = "fit" in config.model_fields_set and config.fit != "likelihood"
    for name, mode in config.modes.items():
        if not mode.limit:
            continue
        path = ("modes", name, "limit")
        if mode.fixed:
            yield path, "has no meaning beside `fixed`. Remove one."
        elif asks_for_other_fit:
            yield path, "needs the likelihood. Remove `fit: least_squares`."
    if config.uses_likelihood and config.correlations == "none":
        yield ("correlations",), "the likelihood always has the full correlations. Remove this."


def _pairs_rules(config: Config) -> Violations:
    """Require what `pairs` needs: the true mode of both taus of each MC event."""
    if not config.pairs:
        return
    path = ("pairs",)
    if not config.counts_events:
        message = (
            "needs the truth of both taus, and so MC ntuples, not histograms or numbers. Count the MC from ntuples, or "
            "remove it if nothing depends on the other tau."
        )
        yield path, message
        return

    modes_without_truth = [name for name, mode in config.modes.items() if not mode.truth]
    if modes_without_truth:
        yield (
            path,
            f"needs a `truth` for {quote_names(modes_without_truth)}, to tell how the other tau decayed. Add one.",
        )
    if config.pairs is True and len(config.candidates) > 2:
        yield path, f"needs two candidates an event, and `candidates` has {len(config.candidates)} sides."

    generated_by_production = [production.generated for production in config.mc.productions.values()]
    if not generated_by_production:
        generated_by_production = [{}]
    if any(_mixes_forms_of_generated(config, generated) for generated in generated_by_production):
        yield path, "needs a `generated` expression over the sample's own tree for every mode, or for none."


def _mixes_forms_of_generated(config: Config, production_generated: Mapping[str, Generated]) -> bool:
    """Return whether some modes, but not all, take N_j from an expression over the sample's own tree.

    Args:
        config: The config, whose modes have the default `generated`.
        production_generated: What one production gives in place of those, by mode.
    """
    uses_sample_tree = []
    for name, mode in config.modes.items():
        generated = production_generated.get(name, mode.generated)
        uses_sample_tree.append(generated is not None and generated.uses_sample_tree)
    return any(uses_sample_tree) and not all(uses_sample_tree)


def _candidate_rules(config: Config) -> Violations:
    """Require that all sides in `candidates` define the same names."""
    for position, side in enumerate(config.candidates):
        differing_names = sorted(set(side) ^ set(config.candidates[0]))
        if differing_names:
            yield (
                ("candidates", position),
                f"every side must define the same names; {quote_names(differing_names)} differ.",
            )


def _name_clash_rules(config: Config) -> Violations:
    """Refuse a name that would mean two things in the expression of a derived quantity."""
    for name in sorted(config.derived):
        if name in config.modes:
            yield ("derived", name), "is also the name of a mode. Rename it."
        elif name in config.parameters:
            yield ("derived", name), "is also the name of a parameter. Rename it."
    for name in sorted(config.parameters):
        if name in config.modes:
            yield ("parameters", name), "is also the name of a mode. Rename it."


def _definition_rules(config: Config) -> Violations:
    """Require that the defines and the derived quantities can be compiled, which those in a circle cannot."""
    yield from _compilation_rules("define", config.define, allowed_inputs=None)
    yield from _compilation_rules("derived", config.derived, allowed_inputs={*config.modes, *config.parameters})


def _compilation_rules(key: str, definitions: dict[str, str], allowed_inputs: set[str] | None) -> Violations:
    """Compile a section of named expressions that may use one another.

    Args:
        key: The section's name.
        definitions: Its expressions, by name.
        allowed_inputs: The names that may be left once all definitions are put in, or None if any may.
    """
    program = Program()
    scope = Scope(program, definitions)
    for name, expression in definitions.items():
        try:
            step = scope.compile(expression)
        except TaubrError as error:
            yield (key, name), str(error)
            return  # the other members of a circle would repeat it
        # In its own definition, a name means the branch of that name. The schema has refused every other unknown name.
        if allowed_inputs is not None and not allowed_inputs.issuperset(program.branches(step)):
            yield (key, name), "is defined through itself. Write it with the names of modes."


def _normalisation_rules(config: Config) -> Violations:
    """Require that the config has what its kind of normalisation needs."""
    path = ("normalisation",)
    has_fixed_mode = len(config.measured_modes) < len(config.modes)
    if config.normalisation_kind.is_relative and (config.fractions or not has_fixed_mode):
        yield path, "`free` needs counted data, and a `fixed` mode to which the ratios are then relative."

    if not isinstance(config.normalisation, Normalisation):  # a keyword, which has no keys to check
        return
    given_keys = config.normalisation.model_fields_set
    gives_decays = given_keys == {"decays"}
    gives_luminosity = given_keys - {"decays_per_event"} == {"luminosity", "cross_section"}
    if not (gives_decays or gives_luminosity):
        yield path, "needs either `decays` alone, or `luminosity` with `cross_section`."
    if config.fractions:
        yield path, "`fractions` are already divided by the number of decays. Remove this."
