"""What a config must satisfy across its keys. Each rule yields (key path, message) for every breach."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from taubr import limits
from taubr.config.document import KeyPath
from taubr.config.fields import Section
from taubr.config.schema import Config, Efficiency, Fractions, Normalisation, Systematic
from taubr.errors import TaubrError, listed
from taubr.expressions.program import Program, Scope
from taubr.stats.covariance import require_covariance

Breaches = Iterator[tuple[KeyPath, str]]
_WEIGHTS = {"weight", "scale_factor", "preselection_scale_factor"}
_OF_EVENTS = {"tree", "cut", "tree_weight", "define", *_WEIGHTS}


def breaches(config: Config) -> Breaches:
    for rule in (_sizes, _inputs, _modes, _pairs, _definitions, _backgrounds, _normalisation, _numbers):
        yield from rule(config)
    for name, systematic in config.systematics.items():
        yield from _systematic(config, ("systematics", name), systematic)


def _exactly_one(section: Section, path: KeyPath, *keys: str) -> Breaches:
    if len(section.model_fields_set & set(keys)) != 1:
        yield path, f"needs exactly one of {listed(keys)}."


def _without_effect(section: Section, path: KeyPath, keys: set[str], beside: str) -> Breaches:
    for key in sorted(section.model_fields_set & keys):
        yield (*path, key), f"has no meaning {beside}. Remove it."


def _sizes(config: Config) -> Breaches:
    measured = config.measured_modes
    if not measured:
        yield ("modes",), "all are fixed, so there is nothing to measure. Remove `fixed` from one."
    if len(config.selections) < len(measured):
        mend = "Add selections, or give some modes a `fixed` value."
        yield (
            ("selections",),
            f"{len(config.selections)} selections cannot determine {len(measured)} measured modes. {mend}",
        )
    for key, limit in (("modes", limits.COUNTED_MODES), ("selections", limits.COUNTED_SELECTIONS)):
        if config.efficiency is None and len(getattr(config, key)) > limit:
            yield (key,), f"at most {limit} can be counted. Merge some, or give `efficiency` as numbers."


def _inputs(config: Config) -> Breaches:
    for key, sample in (("mc", config.mc), ("data", config.data)):
        if sample.histograms:
            yield from _without_effect(sample, (key,), _OF_EVENTS, "beside `histograms`")
    if config.data.expected:
        yield from _without_effect(config.data, ("data",), {"files", "histograms", *_OF_EVENTS}, "beside `expected`")
    if config.efficiency:
        yield from _without_effect(config, (), {"mc", "preselection"}, "beside `efficiency`")
        if config.data.expected:
            yield ("data", "expected"), "takes its ratios from the MC, so it needs `mc` in place of `efficiency`."
    if config.fractions:
        yield from _without_effect(
            config, (), {"data", "backgrounds"}, "beside `fractions`, which are net of background"
        )
    if config.mc.histograms:
        yield from _without_effect(
            config, (), {"preselection"}, "beside `mc.histograms`, to which it cannot be applied"
        )
    has_tree = config.data.files and not config.data.histograms
    if config.counts_events or has_tree or any(background.files for background in config.backgrounds.values()):
        for name, text in config.selections.items():
            if text is None:
                yield ("selections", name), "needs an expression, as events are counted."


def _modes(config: Config) -> Breaches:
    rest = [name for name, mode in config.modes.items() if mode.takes_rest]
    if all(mode.files for mode in config.modes.values()):
        yield from _without_effect(config.mc, ("mc",), {"files"}, "when every mode has its own")
    if len(rest) > 1:
        yield ("modes", rest[1]), f"only one mode can take the rest, and {rest[0]!r} does."
    needs_truth = config.counts_events or config.mc.files
    for name, mode in config.modes.items():
        path = ("modes", name)
        if config.efficiency or config.mc.histograms:
            yield from _without_effect(
                mode, path, {"truth", "files", "tree", "generated"}, "with histograms or numbers"
            )
        elif needs_truth and not (mode.truth or mode.files):
            yield path, "needs a `truth` expression or its own `files`."
        if (mode.truth or "").endswith(".root"):
            yield path, f"this is read as an expression. For the mode's own MC, write {{files: {mode.truth}}}."
        if not mode.files:
            yield from _without_effect(mode, path, {"tree"}, "without the mode's own `files`")
        for key, ratio in (("fixed", mode.fixed), ("reference", mode.reference)):
            if ratio:
                yield from _exactly_one(ratio, (*path, key), "value", "pdg")
                yield from _without_effect(ratio, (*path, key), {"error"} if ratio.pdg else set(), "beside `pdg`")
        if generated := mode.generated:
            where = (*path, "generated")
            yield from _exactly_one(generated, where, "value", "histogram", "expression")
            if (generated.histogram is None) != (generated.bin is None):
                yield where, "needs `histogram` and `bin` together."
            if not generated.expression:
                yield from _without_effect(generated, where, {"tree", "cut", "weight"}, "without `expression`")


def _pairs(config: Config) -> Breaches:
    if not config.pairs:
        return
    if not config.counts_events:
        yield ("pairs",), "needs the truth of both taus, and so MC ntuples, not histograms or numbers. Remove it."
        return
    if bare := [name for name, mode in config.modes.items() if not mode.truth]:
        yield ("pairs",), f"needs a `truth` for {listed(bare)}, to tell how the other tau decayed. Add one."
    if config.pairs is True and len(config.candidates) > 2:
        yield ("pairs",), f"needs two candidates an event, and `candidates` has {len(config.candidates)} sides."
    if len({bool(mode.generated and mode.generated.in_own_tree) for mode in config.modes.values()}) > 1:
        yield ("pairs",), "needs a `generated` expression over the sample's own tree for every mode, or for none."


def _definitions(config: Config) -> Breaches:
    for position, side in enumerate(config.candidates):
        odd = set(side) ^ set(config.candidates[0])
        if odd:
            yield ("candidates", position), f"every side must define the same names; {listed(sorted(odd))} differ."
    for name in config.derived:
        if name in config.modes:
            yield ("derived", name), "is also the name of a mode. Rename it."
    for key, texts in (("define", config.define), ("derived", config.derived)):
        program = Program()
        scope = Scope(program, texts)
        for name, text in texts.items():
            try:
                position = scope.compile(text)
            except TaubrError as error:
                yield (key, name), str(error)
                break
            if key == "derived" and not set(program.branches(position)) <= set(config.modes):
                yield (key, name), "is defined through itself. Write it with the names of modes."


def _backgrounds(config: Config) -> Breaches:
    for name, background in config.backgrounds.items():
        path = ("backgrounds", name)
        if background.counts is None:
            yield from _without_effect(background, path, {"total"}, "without `counts`")
            continue
        yield from _without_effect(background, path, {"files", *_OF_EVENTS}, "beside `counts`")
        if config.normalisation == "sample" and background.total is None:
            yield path, "needs `total`, its preselected count, for `normalisation: sample`."


def _normalisation(config: Config) -> Breaches:
    given = config.normalisation
    if not isinstance(given, Normalisation):
        return
    if given.model_fields_set - {"decays_per_event"} != {"luminosity", "cross_section"} and given.model_fields_set != {
        "decays"
    }:
        yield ("normalisation",), "needs either `decays` alone, or `luminosity` with `cross_section`."
    if config.fractions:
        yield ("normalisation",), "`fractions` are already divided by the number of decays. Remove this."


def _systematic(config: Config, path: KeyPath, systematic: Systematic) -> Breaches:
    if systematic.relative is None:
        yield from _without_effect(systematic, path, {"selections", "modes"}, "without `relative`")
        if not (systematic.up and systematic.up.model_fields_set):
            yield path, "needs `relative`, or an `up` that changes something."
    with_events = ["mc"] * config.counts_events + [
        name for name, part in config.backgrounds.items() if part.counts is None
    ]
    for name in sorted(set(systematic.samples or ()) - set(with_events)):
        yield (*path, "samples"), f"{name!r} has no events to vary. Remove it."
    for side, variation in systematic.sides.items():
        where = (*path, side)
        if "mc" not in set(with_events) & set(systematic.samples or ["mc"]):
            unreachable = {"files"} if systematic.samples else {"files", "replace", *_WEIGHTS}
            beside = "without MC events to vary; name a simulated background in `samples` to vary that alone"
            yield from _without_effect(variation, where, unreachable, beside)
        if not isinstance(config.normalisation, Normalisation):
            beside = f"with `normalisation: {config.normalisation}`, which takes the number of decays from the data"
            yield from _without_effect(variation, where, {"normalisation_factor"}, beside)
        shared = [mode for mode in config.modes.values() if not mode.files]
        if variation.files and not shared:
            yield (*where, "files"), "takes the place of `mc.files`, which no mode uses. Run a second config instead."
        if variation.files and any(mode.generated and mode.generated.value for mode in shared):
            yield (
                (*where, "files"),
                "the `generated` numbers are not this sample's. Take them from a histogram or tree.",
            )


def _numbers(config: Config) -> Breaches:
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


def _array(array: Any, path: KeyPath, *shapes: tuple[int, ...], signed: bool = False) -> Breaches:
    if np.shape(array) not in shapes:
        found = "is missing" if array is None else f"has shape {list(np.shape(array))}"
        yield path, f"{found}, and must have shape {list(shapes[0])}. Rows are selections and columns are modes."
    elif not signed and (array < 0).any():
        yield path, "cannot be negative."


def _values_with_errors(section: Efficiency | Fractions, key: str, shape: tuple[int, ...]) -> Breaches:
    yield from _array(section.values, (key, "values"), shape, signed=True)
    yield from _exactly_one(section, (key,), "errors", "covariance")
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
