"""How to change each key of the config, in an analysis where it applies. A test holds this table to the schema."""

import copy
import functools
import importlib.util
import json
from dataclasses import dataclass, field, replace
from pathlib import Path

import hist
import numpy as np
from click.testing import CliRunner

from identities import events as ev
from identities.analysis import TABLE_EDGES, TABLE_FACTORS
from identities.files import write_file
from taubr.cli import main

NEEDS_SAMPLE = dict.fromkeys(("normalisation", "normalization"), "only `sample` uses the preselected count")


@dataclass(frozen=True, eq=False)
class Key:
    """One change of one key. Any value in it may be a function, which is given the `Analysis`.

    Attributes:
        path: Where the key stands, with the names that the analyses use: "backgrounds.qq.scale".
        value: What it is changed to.
        needs: The `Options` of an analysis in which the key applies.
        setup: Values by path, which are set first to make it apply. None takes a key away.
        idle: Why the change rightly has no effect, if it has none.
        idle_beside: For the start of another key's path, why the change rightly has no effect beside that key.
    """

    path: str
    value: object
    needs: dict = field(default_factory=dict)
    setup: dict = field(default_factory=dict)
    idle: str = ""
    idle_beside: dict = field(default_factory=dict)


def edited(config, values, analysis):
    """Return a copy of the config with these values, by path."""
    config = copy.deepcopy(config)
    for path, value in values.items():
        *parents, last = path.split(".")
        section = config
        for parent in parents:
            if not isinstance(section.get(parent), dict):
                section[parent] = {}
            section = section[parent]
        if value is None:
            section.pop(last, None)
        else:
            section[last] = copy.deepcopy(value(analysis) if callable(value) else value)
    return config


def configs_around(key, analysis, config=None):
    """Return the config before and after the change of a key. By default it starts from the analysis's own."""
    before = edited(config or analysis.config(), key.setup, analysis)
    return before, edited(before, {key.path: key.value}, analysis)


@functools.cache
def schema_paths():
    """Return the path of every key in `taubr schema` that takes more than other keys. A name is written `*`."""
    schema = json.loads(CliRunner().invoke(main, ["schema"]).stdout)
    top_level = {"properties": schema["properties"]}
    return sorted(set(_walk(top_level, (), schema["$defs"])))


def _walk(node, path, definitions):
    if "$ref" in node:
        yield from _walk(definitions[node["$ref"].rpartition("/")[2]], path, definitions)
    elif "anyOf" in node:
        for form in node["anyOf"]:
            yield from _walk(form, path, definitions)
    elif "properties" in node:
        for name, child in node["properties"].items():
            yield from _walk(child, (*path, name), definitions)
    elif isinstance(node.get("additionalProperties"), dict):
        yield from _walk(node["additionalProperties"], (*path, "*"), definitions)
    elif "$ref" in json.dumps(node.get("items")):
        yield ".".join(path)
        yield from _walk(node["items"], path, definitions)
    elif node.get("type") != "null":
        yield ".".join(path)


def schema_path(path):
    """Return the path in the schema that a path with names is a case of, or None."""
    parts = path.split(".")
    for candidate in schema_paths():
        pattern = candidate.split(".")
        if len(pattern) == len(parts) and all(step in ("*", part) for step, part in zip(pattern, parts, strict=True)):
            return candidate
    return None


def _files(sample):
    return lambda analysis: analysis.files(sample)


def _number_keys(path, value, needs, setup=None, **reasons):
    """Return the changes of a number that may have an error."""
    setup = (setup or {}) | {path: {"value": value, "error": 0.02 * value}}
    return [
        Key(path, 1.05 * value, needs, setup | {path: value}, **reasons),
        Key(f"{path}.value", 1.05 * value, needs, setup, **reasons),
        Key(f"{path}.error", 0.05 * value, needs, setup, **reasons),
    ]


def _sample_keys(at, sample, needs, **reasons):
    """Return the changes of the keys that every sample of files has."""
    spares = needs | {"spares": True}
    unweighted_trees = {"data.tree_weight": False}
    friend = unweighted_trees | {f"{at}.friends": {"tree": "friend", "name": "pal"}, f"{at}.cut": "pal.score < 0.9"}
    friend_file = "{folder}/{stem}_friend.root"
    keys = [
        Key(f"{at}.files", _files(f"{sample}_other"), needs),
        Key(f"{at}.tree", "other_events", spares, unweighted_trees),
        Key(f"{at}.friends", friend_file, spares, friend | {f"{at}.cut": "score < 0.9"}),
        Key(f"{at}.friends.files", friend_file, spares, friend),
        Key(f"{at}.friends.tree", "other_friend", spares, friend),
        Key(f"{at}.friends.name", "other_pal", spares, friend),
        Key(f"{at}.cut", "y < 0.85", needs),
        Key(f"{at}.weight", "0.8 + 0.4 * y", needs),
        Key(f"{at}.tree_weight", True, spares, unweighted_trees),
        Key(f"{at}.define.p_min", 1.4, needs),
    ]
    if sample != "data":
        keys.append(Key(f"{at}.scale_factor", "0.9 + 0.01 * p", needs))
        keys.append(Key(f"{at}.preselection_scale_factor", "0.9 + 0.015 * p", needs))
    return [Key(key.path, key.value, key.needs, key.setup, **reasons) for key in keys]


def _generated_keys(at, needs, totals, truth, **reasons):
    """Return the changes of a `generated`. `totals` has a number that it could be, and another."""

    def key(name, value, form, start):
        return Key(f"{at}{name}", value, needs | {"generated": form}, {at: start}, **reasons)

    in_tree = {"expression": truth, "tree": "generated"}
    return [
        key("", totals[1], "number", totals[0]),
        key(".value", totals[1], "number", {"value": totals[0]}),
        key(".histogram", "cutflow", "histogram", {"histogram": "decays", "bin": 1}),
        key(".bin", 3, "histogram", {"histogram": "decays", "bin": 1}),
        key(".parameter", "total_pi", "parameter", {"parameter": "total_e"}),
        key(".expression", f"1.1 * ({truth})", "tree", in_tree),
        key(".tree", "events", "tree", in_tree),
        key(".cut", "y < 0.97", "tree", in_tree),
        key(".weight", "1 + 0.1 * y", "tree", in_tree),
    ]


def _ratio_keys(at):
    keys = _number_keys(at, 0.42, {})
    if importlib.util.find_spec("pdg"):
        return [*keys, Key(f"{at}.pdg", "S035.2", {}, {at: {"pdg": "S035.1"}})]
    return [*keys, Key(f"{at}.pdg", "S035.2", {}, {at: None})]  # without the extra it is refused


def _bins_keys(at, needs, setup):
    setup = setup | {at: {"count": 2, "low": 1.5, "high": 6}}
    changes = {"": [1, 2.5, 7], ".count": 3, ".low": 1.7, ".high": 5}
    return [Key(f"{at}{name}", value, needs, setup) for name, value in changes.items()]


def _idle_where_inherited(key, production):
    """Return a production's key with the note that `mc` hands it the same value, where that has the same change."""
    return replace(key, idle_beside={key.path.replace(production, "mc"): "the production inherits that value"})


def _mc_keys():
    productions = {"mc": "productions"}
    second = "mc.productions.second"
    fraction = Key(f"{second}.fraction", 0.9, productions | {"generated": "number"}, {f"{second}.cut": "y < 0.9"})
    histograms = {"layout": "one candidate", "inputs": "histograms"}
    return [
        *_sample_keys("mc", "mc", {}),
        Key("mc.fraction", 0.9, {"generated": "number"}, {"mc.cut": "y < 0.9"}),
        Key("mc.unmatched", "error", {"other_decays": "selected"}),
        Key("mc.histograms.selected", "other_selected", histograms),
        Key("mc.histograms.generated", "other_generated", histograms),
        Key("mc.histograms.truth_axis", "y", histograms),
        *[_idle_where_inherited(key, second) for key in _sample_keys(second, "second", productions)],
        _idle_where_inherited(fraction, second),
        Key(f"{second}.scale", 0.4, productions),
        Key(f"{second}.forced", "mu", {"mc": "forced"}, {f"{second}.forced": None}),
        *_generated_keys(f"{second}.generated.e", productions, (750, 800), "mode == 0"),
    ]


def _data_keys():
    histograms = {"layout": "one candidate", "inputs": "histograms"}
    counts = {"data": {"counts": {"e": 600, "mu": 950, "pi": 1050}, "total": 3000}}
    by_sample = {"normalisation": "sample", "data.histograms.total": 2000}
    return [
        *_sample_keys("data", "data", {}),
        Key("data.histograms.selected", "other_selected", histograms),
        Key("data.histograms.total", 2100, histograms, by_sample),
        Key("data.expected", 5000, {"normalisation": "unitarity"}, {"data": {"expected": 4000}}),
        Key("data.counts.e", 650, {}, counts),
        Key("data.total", 3100, {"normalisation": "sample"}, counts, idle_beside=NEEDS_SAMPLE),
    ]


def _background_keys():
    at = "backgrounds.qq"
    scaled = {"backgrounds": "scale"}
    cross_section = {"backgrounds": "cross_section"}
    counts = {"backgrounds": "counts"}
    return [
        *_sample_keys(at, "qq", scaled),
        Key(f"{at}.fraction", 0.9, cross_section, {f"{at}.cut": "y < 0.9"}),
        *_number_keys(f"{at}.scale", 0.25, scaled),
        Key(f"{at}.scale", "free", scaled | {"selections": "control"}),
        *_number_keys(f"{at}.cross_section", 0.075, cross_section),
        *_generated_keys(f"{at}.generated", cross_section, (600, 700), "1"),
        *_number_keys(f"{at}.counts.e", 10, counts),
        *_number_keys(f"{at}.total", 100, counts | {"normalisation": "sample"}, idle_beside=NEEDS_SAMPLE),
        *_number_keys("luminosity", 2000, cross_section | {"normalisation": "decays"}),
    ]


def _mode_keys():
    own_files = {"mc": "own files"}
    return [
        Key("modes", ["mu", "e", "pi"], {"layout": "one candidate", "inputs": "histograms"}),
        Key("modes.e", "mode == 0 and y < 0.8", {"other_decays": "selected"}),
        Key("modes.e.truth", "mode == 0 and y < 0.9", {"other_decays": "selected"}),
        Key("modes.mu.files", _files("second_other"), own_files),
        Key("modes.mu.tree", "other_events", own_files | {"spares": True}, {"data.tree_weight": False}),
        *_generated_keys("modes.e.generated", {"mc": "one sample"}, (1850, 1900), "mode == 0"),
        Key("modes.pi.fixed", 0.42, {"fixed": False}),
        Key("modes.pi.fixed", 0.42, {"fixed": False, "systematics": ("scale_factor",)}),
        *_ratio_keys("modes.pi.fixed"),
        *_ratio_keys("modes.e.reference"),
        Key("modes.e.limit", 0.9),
        Key("modes.e.label", "$e$"),
    ]


def _selection_keys():
    binned = {"selections": "binned"}
    return [
        Key("selections", ["mu", "e", "pi"], {"layout": "one candidate", "inputs": "histograms"}),
        Key("selections.e", "seen == 0 and p < 6"),
        Key("selections.pi.cut", "seen == 2 and y < 0.9", binned),
        Key("selections.pi.of", "1.1 * p", binned),
        *_bins_keys("selections.pi.bins", binned, {}),
    ]


def _normalisation_keys(at):
    """Return the changes of `normalisation`, under one of its two spellings."""
    luminosity = {"luminosity": 2000, "cross_section": 1.0}
    by_luminosity = {"normalisation": "luminosity"}

    def setup(value):
        return {"normalisation": None, "normalization": None} | {at: value}

    return [
        Key(at, "unitarity", {"normalisation": "sample", "other_decays": "unselected"}, setup("sample")),
        Key(at, "sample", {"normalisation": "decays"}, setup({"decays": 4100})),
        Key(at, "free", {"normalisation": "decays", "fixed": True}, setup({"decays": 4100})),
        *_number_keys(f"{at}.decays", 4000, {"normalisation": "decays"}, setup({})),
        *_number_keys(f"{at}.luminosity", 2000, by_luminosity, setup(luminosity)),
        *_number_keys(f"{at}.cross_section", 1.0, by_luminosity, setup(luminosity)),
        Key(f"{at}.decays_per_event", 1, by_luminosity, setup(luminosity)),
    ]


def _root_table(analysis):
    """Return a file with two histograms of factors."""

    def write():
        path = analysis.folder.new_path(".root")
        tables = {}
        for name, factor in (("factors", 1.0), ("other_factors", 0.9)):
            tables[name] = hist.Hist(hist.axis.Variable(TABLE_EDGES), storage=hist.storage.Weight())
            tables[name][...] = np.array([(factor * value, 1e-4) for value in TABLE_FACTORS])
        write_file(path, tables)
        return path

    return analysis.folder.once("root table", write)


def _json_table(analysis):
    """Return a correctionlib file with two corrections."""
    corrections = []
    edges = [float(edge) for edge in TABLE_EDGES]
    for name, factor in (("factors", 1.0), ("other_factors", 0.9)):
        content = [factor * value for value in TABLE_FACTORS]
        bins = {"nodetype": "binning", "input": "p", "edges": edges, "content": content, "flow": "error"}
        signature = {"inputs": [{"name": "p", "type": "real"}], "output": {"name": "factor", "type": "real"}}
        corrections.append({"name": name, "version": 1, "data": bins} | signature)
    path = Path(analysis.folder.new_path(".json"))
    path.write_text(json.dumps({"schema_version": 2, "corrections": corrections}))
    return str(path)


def _correction_keys():
    at = "corrections.pid"
    needs = {"correction": "scale_factor"}
    in_root = {at: {"axes": {"p": "p"}, "histogram": "factors"}, f"{at}.table": _root_table}
    in_json = {at: {"axes": {"p": "p"}, "name": "factors"}, f"{at}.table": _json_table}
    as_csv = {at: {"axes": {"p": "p"}, "rows": {"cut": "loose"}, "value": "factor"}}
    as_csv |= {f"{at}.table": lambda analysis: analysis.table(), f"{at}.uncorrelated": "stat"}
    return [
        Key(f"{at}.table", lambda analysis: analysis.table((0.9, 1.0, 1.1)), needs, as_csv),
        Key(f"{at}.histogram", "other_factors", needs, in_root),
        Key(f"{at}.name", "other_factors", needs, in_json),
        Key(f"{at}.axes.p", "1.2 * p", needs, as_csv),
        Key(f"{at}.rows.cut", "tight", needs, as_csv),
        Key(f"{at}.value", "other_factor", needs, as_csv),
        Key(f"{at}.uncorrelated", "syst", needs, as_csv),
        Key(f"{at}.correlated", "syst", needs, as_csv),
        Key(f"{at}.where", "seen < 1", needs, as_csv),
        Key(f"{at}.outside", "one", needs, as_csv | {f"{at}.axes.p": "p - 2", f"{at}.outside": "nearest"}),
        Key(f"{at}.group", "identification", needs, as_csv),
    ]


def _variation_keys(side):
    at = f"systematics.s.{side}"
    start = {"systematics.s.up.scale_factor": "1 + 0.01 * p", "systematics.s.down.scale_factor": "1 - 0.01 * p"}
    return [
        Key(f"{at}.weight", "1 + 0.1 * x", {}, start),
        Key(f"{at}.scale_factor", "1 + 0.02 * seen", {}, start),
        Key(f"{at}.preselection_scale_factor", "1 + 0.02 * p", {}, start),
        Key(f"{at}.replace.p", "1.03 * p", {}, start),
        Key(f"{at}.files", _files("mc_varied"), {"mc": "one sample"}, start),
        Key(f"{at}.background_factor.qq", 1.1, {"backgrounds": "scale"}, start),
        Key(f"{at}.normalisation_factor", 1.02, {"normalisation": "decays"}, start),
        Key(f"{at}.normalization_factor", 1.02, {"normalisation": "decays"}, start),
    ]


def _systematic_keys():
    at = "systematics.s"
    relative = {f"{at}.relative": 0.02}
    constrained = {"fit": "likelihood", "selections": "control"}
    by_weight = {f"{at}.up.scale_factor": "1 + 0.01 * p"}
    replicas = {f"{at}.replicas.count": 3, f"{at}.replicas.scale_factor": "1 + 0.01 * ({} - 1) * p"}
    return [
        *_variation_keys("up"),
        *_variation_keys("down"),
        Key(f"{at}.relative", 0.03, {}, relative),
        Key(f"{at}.selections", "e", {}, relative),
        Key(f"{at}.modes", "e", {}, relative),
        Key(f"{at}.samples", "qq", {"backgrounds": "scale"}, by_weight),
        Key(f"{at}.samples", "second", {"mc": "productions"}, by_weight),
        Key(f"{at}.samples", "second", {"mc": "productions"}, relative),
        Key(f"{at}.samples", "qq", {"backgrounds": "scale"}, relative),
        Key(f"{at}.samples", "qq", {"backgrounds": "scale"}, replicas),
        Key(f"{at}.replicas.count", 4, {}, replicas),
        Key(f"{at}.replicas.weight", "1 + 0.1 * ({} - 1) * x", {}, replicas),
        Key(f"{at}.replicas.scale_factor", "1 + 0.01 * ({} - 1) * seen", {}, replicas),
        Key(f"{at}.replicas.preselection_scale_factor", "1 + 0.01 * ({} - 1) * seen", {}, replicas),
        Key(f"{at}.group", "detector", {}, relative),
        Key(f"{at}.profile", False, constrained, relative | {f"{at}.selections": "e"}),
    ]


def _look_keys():
    plot = {"plots.spectrum.of": "p"}
    check = {"cross_checks.tight.define.p_min": 1.6}
    derived = {"derived.ratio": "mu / e / f", "parameters.f": 0.97}
    return [
        Key("plots.spectrum", "seen"),
        Key("plots.spectrum.of", "2 * p", {}, plot),
        *_bins_keys("plots.spectrum.bins", {}, plot),
        Key("plots.spectrum.selections", "mu", {}, plot),
        Key("plots.spectrum.label", "momentum", {}, plot),
        Key("cross_checks.tight.preselection", "p < 5", {}, check),
        Key("cross_checks.tight.define.p_min", 1.8, {}, check),
        Key("derived.ratio", "e / mu / f", {}, derived),
        *_number_keys("parameters.f", 0.97, {}, derived),
    ]


def _keys_of_numbers():
    needs = {"layout": "one candidate", "inputs": "numbers"}
    efficiencies = ev.CLASS_PROBABILITIES[:3, :3].T
    values = {"efficiency": {"values": (0.75 * efficiencies).tolist()}}
    values_with_errors = values | {"efficiency.errors": (0.02 * efficiencies).tolist()}
    values_with_covariance = values | {"efficiency.covariance": (2e-5 * np.eye(9)).tolist()}
    fractions = {"data": None, "normalisation": None, "fractions": {"values": [0.15, 0.23, 0.27]}}
    with_errors = fractions | {"fractions.errors": [0.01] * 3}
    with_covariance = fractions | {"fractions.covariance": (2e-4 * np.eye(3)).tolist()}
    return [
        Key("efficiency.values", (0.7 * efficiencies).tolist(), needs, values_with_errors),
        Key("efficiency.errors", (0.01 * efficiencies).tolist(), needs, values_with_errors),
        Key("efficiency.covariance", (1e-5 * np.eye(9)).tolist(), needs, values_with_covariance),
        Key("efficiency.selected", np.round(700 * efficiencies).tolist(), needs),
        Key("efficiency.generated", [950, 950, 1250], needs),
        Key("fractions.values", [0.16, 0.22, 0.27], needs, with_errors),
        Key("fractions.errors", [0.02] * 3, needs, with_errors),
        Key("fractions.covariance", (1e-4 * np.eye(3)).tolist(), needs, with_covariance),
    ]


def _other_keys():
    sides = [{name: f"{name}{side}" for name in ev.TAU_COLUMNS} for side in (0, 1)]
    tagged = {"layout": "one candidate", "pairs": True, "partner_cut": "tag"}
    return [
        Key("title", "A title"),
        Key("define.p_min", 1.3, {"inputs": "ntuples"}),  # no other input has an expression that uses it
        Key("candidates", [sides[0], sides[1] | {"p": "1.1 * p1"}], {"layout": "sides"}),
        Key("event_id", "floor(event / 2)", {"layout": "rows", "pairs": False, "partner_cut": ""}),
        Key("preselection", "good and momentum > p_min and p < 8"),
        Key("preselection.slow", "p < 7", {}, {"preselection": {"good": "good", "fast": "momentum > p_min"}}),
        Key("pairs", True, {"layout": "lists", "pairs": False, "partner_cut": "tag"}),
        Key("pairs", True, {"layout": "lists", "pairs": False, "partner_cut": "tag", "correction": "scale_factor"}),
        Key("pairs.other.p", "p", tagged),
        Key("fit", "likelihood", {"fit": "least_squares"}),
        Key("fit", "likelihood", {"fit": "least_squares", "systematics": ("weight",), "correction": "scale_factor"}),
        Key("correlations", "none", {"correlations": "full"}),
        Key("correlations", "none", {"correlations": "full", "systematics": ("weight",), "selections": "control"}),
        Key("blind", "a phrase"),
        Key("accept", "sum_above_one", {"normalisation": "decays"}, {"normalisation": {"decays": 2500}}),
        Key("periods.late", {"data": {"cut": "x >= 0.6"}, "mc": {"cut": "x >= 0.5"}}, {"periods": "cuts"}),
    ]


def _all_keys():
    keys = _mc_keys() + _data_keys() + _background_keys() + _mode_keys() + _selection_keys()
    keys += _normalisation_keys("normalisation") + _normalisation_keys("normalization")
    keys += _correction_keys() + _systematic_keys() + _look_keys() + _keys_of_numbers() + _other_keys()
    return keys


KEYS = _all_keys()
