"""What a config must satisfy across its keys."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from taubr import limits
from taubr.config.document import KeyPath
from taubr.config.rules.inspection import inspection_rules
from taubr.config.rules.samples import generated_rules, sample_rules
from taubr.config.rules.systematics import systematic_rules
from taubr.config.schema import Config, Efficiency, Fractions, Normalisation
from taubr.config.selections import Bin
from taubr.config.violations import OF_EVENTS, Violations, exactly_one, without_effect
from taubr.errors import TaubrError, listed
from taubr.expressions.program import Program
from taubr.expressions.scope import Scope
from taubr.stats.covariance import require_covariance


def breaches(config: Config, is_period: bool = False) -> Violations:
    for rule in (
        _sizes,
        _inputs,
        _modes,
        _likelihood,
        _pairs,
        _definitions,
        sample_rules,
        _normalisation,
        _numbers,
        systematic_rules,
        inspection_rules,
    ):
        yield from rule(config)
    if not is_period:  # a period may leave some modes to the others
        yield from enough_selections([config])


def enough_selections(configs: Sequence[Config]) -> Violations:
    selections, measured = sum(len(config.selections) for config in configs), len(configs[0].measured_modes)
    # Each further period under unitarity has an N of its own to find.
    unknowns = sum(config.unknowns for config in configs) + max(
        sum(c.normalisation_kind.fixes_sum_of_ratios for c in configs) - 1, 0
    )
    if selections < measured + unknowns:
        also = f" and {unknowns} free scale(s) or N" * bool(unknowns)
        mend = f"Add selections{', such as a control region' * bool(unknowns)}, or give some modes a `fixed` value."
        yield ("selections",), f"{selections} selections cannot determine {measured} measured modes{also}. {mend}"


def _sizes(config: Config) -> Violations:
    measured = config.measured_modes
    if not measured:
        yield ("modes",), "all are fixed, so there is nothing to measure. Remove `fixed` from one."
    if config.efficiency:
        return
    rows, columns = len(config.selections), len(config.modes)
    if columns > limits.COUNTED_MODES:
        yield ("modes",), f"at most {limits.COUNTED_MODES} can be counted. Merge some, or give `efficiency` as numbers."
    elif (gigabytes := 8e-9 * ((rows + 1) * (columns + 1)) ** 2) > limits.COVARIANCE_GIGABYTES:
        size = f"the covariance of {rows} selections by {columns} modes would take {gigabytes:.2f} GB"
        mend = "Use fewer bins or modes, or give `efficiency` as numbers."
        yield ("selections",), f"{size}, and at most {limits.COVARIANCE_GIGABYTES} is allowed. {mend}"


def _likelihood(config: Config) -> Violations:
    for name, mode in config.modes.items():
        if mode.limit and mode.fixed:
            yield ("modes", name, "limit"), "has no meaning beside `fixed`. Remove one."
        elif mode.limit and config.fit != "likelihood" and "fit" in config.model_fields_set:
            yield ("modes", name, "limit"), "needs the likelihood. Remove `fit: least_squares`."
    if config.uses_likelihood and config.correlations == "none":
        yield ("correlations",), "the likelihood always has the full correlations. Remove this."


def _inputs(config: Config) -> Violations:
    for key, sample in (("mc", config.mc), ("data", config.data)):
        if sample.histograms:
            yield from without_effect(sample, (key,), OF_EVENTS, "beside `histograms`")
    if config.data.expected:
        yield from without_effect(config.data, ("data",), {"files", "histograms", *OF_EVENTS}, "beside `expected`")
    if config.efficiency:
        yield from without_effect(config, (), {"mc", "preselection"}, "beside `efficiency`")
        if config.data.expected:
            yield ("data", "expected"), "takes its ratios from the MC, so it needs `mc` in place of `efficiency`."
    if config.fractions:
        yield from without_effect(
            config, (), {"data", "backgrounds"}, "beside `fractions`, which are net of background"
        )
    if config.mc.histograms:
        yield from without_effect(config, (), {"preselection"}, "beside `mc.histograms`, to which it cannot be applied")
    has_tree = config.data.files and not config.data.histograms
    if config.counts_events or has_tree or any(background.files for background in config.backgrounds.values()):
        for name, text in config.selections.items():
            if isinstance(text, Bin) and not text:
                yield ("selections", text.whole), "needs `of`, the quantity to bin, as events are counted."
            elif not text:
                yield ("selections", name), "needs an expression, as events are counted."


def _modes(config: Config) -> Violations:
    rest = [name for name, mode in config.modes.items() if mode.takes_rest]
    if all(mode.files for mode in config.modes.values()):
        yield from without_effect(config.mc, ("mc",), {"files"}, "when every mode has its own")
    if len(rest) > 1:
        yield ("modes", rest[1]), f"only one mode can take the rest, and {rest[0]!r} does."
    needs_truth = config.counts_events or config.mc.files or config.mc.productions
    for name, mode in config.modes.items():
        path = ("modes", name)
        if config.efficiency or config.mc.histograms:
            yield from without_effect(mode, path, {"truth", "files", "tree", "generated"}, "with histograms or numbers")
        elif needs_truth and not (mode.truth or mode.files):
            yield path, "needs a `truth` expression or its own `files`."
        if (mode.truth or "").endswith(".root"):
            yield path, f"this is read as an expression. For the mode's own MC, write {{files: {mode.truth}}}."
        if not mode.files:
            yield from without_effect(mode, path, {"tree"}, "without the mode's own `files`")
        for key, ratio in (("fixed", mode.fixed), ("reference", mode.reference)):
            if ratio:
                yield from exactly_one(ratio, (*path, key), "value", "pdg")
                yield from without_effect(ratio, (*path, key), {"error"} if ratio.pdg else set(), "beside `pdg`")
        if mode.generated:
            yield from generated_rules(mode.generated, (*path, "generated"))


def _pairs(config: Config) -> Violations:
    if not config.pairs:
        return
    if not config.counts_events:
        yield ("pairs",), "needs the truth of both taus, and so MC ntuples, not histograms or numbers. Remove it."
        return
    if bare := [name for name, mode in config.modes.items() if not mode.truth]:
        yield ("pairs",), f"needs a `truth` for {listed(bare)}, to tell how the other tau decayed. Add one."
    if config.pairs is True and len(config.candidates) > 2:
        yield ("pairs",), f"needs two candidates an event, and `candidates` has {len(config.candidates)} sides."
    parts = [production.generated for production in config.mc.productions.values()] or [{}]
    generated = ([own.get(name, mode.generated) for name, mode in config.modes.items()] for own in parts)
    if any(len({bool(given and given.in_own_tree) for given in part}) > 1 for part in generated):
        yield ("pairs",), "needs a `generated` expression over the sample's own tree for every mode, or for none."


def _definitions(config: Config) -> Violations:
    for position, side in enumerate(config.candidates):
        odd = set(side) ^ set(config.candidates[0])
        if odd:
            yield ("candidates", position), f"every side must define the same names; {listed(sorted(odd))} differ."
    for key, taken in (("derived", {*config.modes, *config.parameters}), ("parameters", set(config.modes))):
        for name in sorted(taken & set(getattr(config, key))):
            yield (key, name), f"is also the name of a {'mode' if name in config.modes else 'parameter'}. Rename it."
    for key, texts in (("define", config.define), ("derived", config.derived)):
        program = Program()
        scope = Scope(program, texts)
        for name, text in texts.items():
            try:
                position = scope.compile(text)
            except TaubrError as error:
                yield (key, name), str(error)
                break
            if key == "derived" and not set(program.branches(position)) <= {*config.modes, *config.parameters}:
                yield (key, name), "is defined through itself. Write it with the names of modes."


def _normalisation(config: Config) -> Violations:
    given = config.normalisation
    if config.normalisation_kind.is_relative and (config.fractions or len(config.measured_modes) == len(config.modes)):
        yield ("normalisation",), "`free` needs counted data, and a `fixed` mode to which the ratios are then relative."
    if not isinstance(given, Normalisation):
        return
    if given.model_fields_set - {"decays_per_event"} != {"luminosity", "cross_section"} and given.model_fields_set != {
        "decays"
    }:
        yield ("normalisation",), "needs either `decays` alone, or `luminosity` with `cross_section`."
    if config.fractions:
        yield ("normalisation",), "`fractions` are already divided by the number of decays. Remove this."


def _numbers(config: Config) -> Violations:
    rows, columns = len(config.selections), len(config.modes)
    if efficiency := config.efficiency:
        if efficiency.selected is None and efficiency.generated is None:
            yield from _values_with_errors(efficiency, "efficiency", (rows, columns))
        elif efficiency.model_fields_set != {"selected", "generated"}:
            yield ("efficiency",), "takes `selected` with `generated`, or else `values` with `errors` or `covariance`."
        else:
            yield from _array(efficiency.selected, ("efficiency", "selected"), (rows, columns))
            yield from _array(efficiency.generated, ("efficiency", "generated"), (columns,))
    if config.fractions:
        yield from _values_with_errors(config.fractions, "fractions", (rows,))


def _array(array: Any, path: KeyPath, *shapes: tuple[int, ...], signed: bool = False) -> Violations:
    if np.shape(array) not in shapes:
        found = "is missing" if array is None else f"has shape {list(np.shape(array))}"
        yield path, f"{found}, and must have shape {list(shapes[0])}. Rows are selections and columns are modes."
    elif not signed and (array < 0).any():
        yield path, "cannot be negative."


def _values_with_errors(section: Efficiency | Fractions, key: str, shape: tuple[int, ...]) -> Violations:
    yield from _array(section.values, (key, "values"), shape, signed=True)
    yield from exactly_one(section, (key,), "errors", "covariance")
    if section.errors is not None:
        yield from _array(section.errors, (key, "errors"), shape)
    if section.covariance is not None:
        size = int(np.prod(shape))
        misshapen = list(_array(section.covariance, (key, "covariance"), (size, size), shape * 2, signed=True))
        yield from misshapen
        try:
            if not misshapen:
                require_covariance(section.covariance.reshape(size, size))
        except TaubrError as error:
            yield (key, "covariance"), str(error)
