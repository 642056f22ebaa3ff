"""The files and the config of a random analysis."""

import copy
import itertools
from pathlib import Path

import numpy as np

from identities import events as ev
from identities.checking import as_in_a_period, run
from identities.files import histogram, write_file

P_MIN = 1.2
BACKGROUND_SCALE = ev.DATA_FAKES / ev.EVENTS["qq"]
SECOND_SCALE = 0.7  # of the second production
SPARE_TREE_WEIGHT = 2.0
TABLE_EDGES = (0, 2, 3.5, 1000)
TABLE_FACTORS = (0.95, 1.04, 0.98)
WEIGHT_KEYS = ("weight", "scale_factor", "preselection_scale_factor")
# The options on which a file's content depends.
FILE_OPTIONS = ("seed", "layout", "inputs", "generated", "weights", "other_decays", "files", "spares")


class Folder:
    """A folder in which each file is written once, however many spellings of an analysis read it."""

    def __init__(self, path):
        self._path = Path(path)
        self._numbers = itertools.count()
        self._written = {}

    def new_path(self, ending=""):
        """Return a path that is not in use."""
        return str(self._path / f"f{next(self._numbers)}{ending}")

    def once(self, key, write):
        """Return what `write()` gives, and call it only the first time that this key is asked for."""
        if key not in self._written:
            self._written[key] = write()
        return copy.copy(self._written[key])


class Analysis:
    """The analysis that some `Options` describe. Its files are written when a config first names them."""

    def __init__(self, options, folder):
        self.options = options
        self.folder = folder

    def __str__(self):
        return str(self.options)

    def but(self, **changes):
        """Return the analysis with some options changed."""
        return Analysis(self.options.but(**changes), self.folder)

    def name(self, plain):
        """Return the name that the config has for a mode, a selection or the like."""
        return plain + self.options.suffix

    def period_name(self, plain):
        """Return the name that the config has for a period."""
        return as_in_a_period(self.name(plain))

    def events(self, sample):
        """Return all events of a sample, before any skim."""
        return ev.simulate(self.options, sample)

    def files(self, sample, x_range=(0, 1), copy_number=0):
        """Return the paths of a sample's files, or of those that hold only its events with x in a range."""
        options = self.options
        kind = sample.partition("_")[0]
        key = [sample, x_range, copy_number, kind in options.stretched]
        key += [getattr(options, name) for name in FILE_OPTIONS]
        key += [kind == "data" and bool(options.backgrounds), kind == "second" and options.mc == "forced"]
        return self.folder.once(tuple(key), lambda: self._write_sample(sample, x_range))

    def _write_sample(self, sample, x_range):
        events = self.events(sample)
        events = ev.take(events, (x_range[0] <= events["x"]) & (events["x"] < x_range[1]))
        paths = []
        for rows in np.array_split(np.arange(len(events["x"])), self.options.files):
            path = self.folder.new_path(".root")
            self.write(path, ev.take(events, rows), kind=sample.partition("_")[0])
            paths.append(path)
        return paths

    def write(self, path, events, kind):
        """Write one file of the MC, the data or a background."""
        options = self.options
        if options.inputs == "histograms":
            write_file(path, summary_histograms(events, kind))
            return
        stored = ev.skim(events) if options.is_skimmed else events
        objects = {"events": ev.branches(stored, options.layout)}
        if kind != "data":
            objects |= _generated_objects(events, options)
        if options.spares:
            objects |= _spare_trees(stored, options.layout)
            write_file(path.replace(".root", "_friend.root"), {"friend": objects["other_friend"]})
        write_file(path, objects, tree_weight=SPARE_TREE_WEIGHT if options.spares else 1.0)

    def table(self, factors=TABLE_FACTORS, stat=0.02, syst=0.01):
        """Return the path of a CSV table of factors in bins of momentum, with spare columns and rows."""

        def write():
            lines = ["p_min,p_max,cut,factor,other_factor,stat,syst"]
            for cut, offset in (("loose", 0), ("tight", 0.03)):
                for (low, high), factor in zip(itertools.pairwise(TABLE_EDGES), factors, strict=True):
                    lines.append(f"{low},{high},{cut},{factor + offset},{factor * 0.9},{stat},{syst}")
            path = self.folder.new_path(".csv")
            Path(path).write_text("\n".join(lines))
            return path

        return self.folder.once((tuple(factors), stat, syst), write)

    def totals(self, sample):
        """Return each mode's sum of weights before the skim."""
        return mode_totals(self.events(sample), self.options.layout)

    def decays(self):
        """Return the number of decays in the data of one period."""
        taus = 1 if self.options.layout == "one candidate" else 2
        share = 0.5 if self.options.periods == "cuts" else 1.0
        return taus * share * ev.EVENTS["data"]

    def result(self):
        """Return the result of a fresh run, which is made once."""
        return self.folder.once(self.options, lambda: run(self.config()))

    def config(self):
        """Return the config, as a dict that the caller may edit."""
        options = self.options
        config = {"fit": options.fit, "correlations": options.correlations}
        config["modes"] = {self.name(mode): _mode(self, code) for code, mode in enumerate(ev.MODES)}
        config |= _ntuples(self) if options.inputs == "ntuples" else _summaries(self)
        config |= _normalisation(self)
        if options.backgrounds:
            config["backgrounds"] = {self.name("qq"): _background(self)}
        if options.systematics:
            config["systematics"] = {self.name(kind): _systematic(self, kind) for kind in options.systematics}
        if options.looks:
            _add_looks(self, config)
        if options.periods:
            _add_periods(self, config)
        return config


def mode_totals(events, layout):
    """Return each mode's sum of weights in these events."""
    modes = ev.counted_modes(events, layout)
    return [float((events["w"][:, None] * (modes == code)).sum()) for code in range(len(ev.MODES))]


def _generated_objects(events, options):
    """Return what a file holds of the events before the skim, in the form that the options ask for."""
    totals = dict(zip(ev.MODES, mode_totals(events, options.layout), strict=True))
    totals["all"] = float(events["w"].sum())
    if options.generated == "parameter":
        return {f"total_{name}": total for name, total in totals.items()}
    if options.generated == "runs":
        return {"Runs": {f"total_{name}": np.array([0.25, 0.75]) * total for name, total in totals.items()}}
    if options.generated == "tree":
        return {"generated": ev.branches(events, options.layout)}
    if options.generated == "histogram":
        modes = ev.counted_modes(events, options.layout)
        decays = histogram(events["w"].repeat(modes.shape[1]), modes.ravel(), bins=4)
        return {"decays": decays, "cutflow": histogram(events["w"], 0 * events["event"], bins=4)}
    return {}


def _spare_trees(events, layout):
    trees = {"other_events": ev.branches(ev.take(events, events["y"] < 0.8), layout)}
    columns = ev.branches(events, layout)
    return trees | {"friend": {"score": columns["x"]}, "other_friend": {"score": columns["y"]}}


def _selected_classes(events):
    """Return the class of each event's first tau, or NO_CLASS if it fails the preselection."""
    preselected = events["good"][:, 0] & (events["p"][:, 0] > P_MIN)
    return np.where(preselected, events["seen"][:, 0], ev.NO_CLASS)


def summary_histograms(events, kind):
    """Return the histograms of the first taus. Those whose name starts with `other` are of only some of the events."""
    classes = _selected_classes(events)
    modes = events["mode"][:, 0]
    weights = np.ones(len(modes)) if kind == "data" else events["w"]
    axes = [classes] if kind == "data" else [modes, classes]
    return {
        "selected": histogram(weights, *axes, bins=3),
        "generated": histogram(weights, modes, bins=3),
        "other_selected": histogram(weights[300:], *[codes[300:] for codes in axes], bins=3),
        "other_generated": histogram(weights[20:], modes[20:], bins=3),
    }


def _summaries(analysis):
    """Return the keys of an analysis that has histograms or numbers in place of ntuples."""
    selections = [analysis.name(mode) for mode in ev.MODES]
    if analysis.options.inputs == "histograms":
        names = {"selected": "selected", "generated": "generated", "truth_axis": "x"}
        mc = {"files": analysis.files("mc"), "histograms": names}
        data = {"files": analysis.files("data"), "histograms": {"selected": "selected"}}
        return {"selections": selections, "mc": mc, "data": data}
    mc = summary_histograms(analysis.events("mc"), "mc")
    data = summary_histograms(analysis.events("data"), "data")
    efficiency = {"selected": mc["selected"].values().T.tolist(), "generated": mc["generated"].values().tolist()}
    counts = dict(zip(selections, data["selected"].values().tolist(), strict=True))
    return {"selections": selections, "efficiency": efficiency, "data": {"counts": counts}}


def _ntuples(analysis):
    """Return the keys that say how to count the events."""
    options = analysis.options
    config = {"define": {"p_min": P_MIN, "momentum": "p"}, "pairs": options.pairs}
    config["preselection"] = " and ".join(_preselection_steps(options).values())
    config["selections"] = _selections(analysis)
    config["mc"] = _mc(analysis)
    config["data"] = {"files": analysis.files("data"), "tree": "events"}
    if options.layout == "sides":
        config["candidates"] = [{name: f"{name}{side}" for name in ev.TAU_COLUMNS} for side in (0, 1)]
    if options.layout.startswith("rows"):
        config["event_id"] = "event"
    if options.layout in ("rows with tags", "one candidate") and options.pairs:
        config["pairs"] = {"other": {name: f"tag_{name}" for name in ev.TAU_COLUMNS}}
    if options.correction:
        correction = {"table": analysis.table(), "axes": {"p": "p"}, "rows": {"cut": "loose"}, "value": "factor"}
        correction |= {"uncorrelated": "stat", "correlated": "syst", "where": "seen < 2"}
        if options.correction == "weight":  # a weight belongs to the event
            correction |= {"axes": {"p": "5 * x"}, "where": "y < 0.7"}
        config["corrections"] = {"pid": correction}
    return config


def _preselection_steps(options):
    steps = {"good": "good", "fast": "momentum > p_min"}
    if options.partner_cut == "tag":
        steps["tag"] = "other(good and seen != 1 and p > 1.1)"
    if options.partner_cut == "veto":
        steps["veto"] = "not (seen == 0 and other(good and seen == 0) == 1)"
    return steps


def _selections(analysis):
    kind = analysis.options.selections
    selections = {mode: f"seen == {code}" for code, mode in enumerate(ev.MODES)}
    if kind == "control":
        selections["control"] = f"seen == {ev.CONTROL}"
    if kind == "overlapping":
        selections["hard"] = f"seen <= {ev.CONTROL} and p > 3"
    if kind == "binned":
        selections["pi"] = {"cut": "seen == 2", "of": "p", "bins": [1, 2.2, 3.4, 100]}
    return {analysis.name(name): selection for name, selection in selections.items()}


def _mode(analysis, code):
    options = analysis.options
    mode = {}
    if options.inputs == "ntuples":
        mode["truth"] = f"true_mode[index] == {code}" if options.layout == "collections" else f"mode == {code}"
    if options.rest and code == 2:
        mode["truth"] = "rest"
    has_own_files = options.mc == "own files" and code == ev.FORCED_MODE
    if has_own_files:
        mode["files"] = analysis.files("second")
    is_by_production = options.generated == "number" and options.mc in ("productions", "forced")
    if options.generated and not is_by_production:
        mode["generated"] = generated_decays(analysis, code, "second" if has_own_files else "mc")
    if options.fixed and code == 2:
        mode["fixed"] = {"value": float(ev.true_ratios(options, "data")[code]), "error": 0.004}
    return mode


def generated_decays(analysis, code, sample):
    """Return the `generated` of one mode in one sample."""
    form = analysis.options.generated
    if form == "number":
        return {"value": analysis.totals(sample)[code]}
    truth = f"true_mode == {code}" if analysis.options.layout == "collections" else f"mode == {code}"
    forms = {
        "histogram": {"histogram": "decays", "bin": code + 1},
        "parameter": {"parameter": f"total_{ev.MODES[code]}"},
        "runs": {"expression": f"total_{ev.MODES[code]}", "tree": "Runs", "weight": "1"},
        "expression": {"expression": truth},
        "tree": {"expression": truth, "tree": "generated"},
    }
    return forms[form]


def generated_events(analysis, sample):
    """Return a `generated` that counts the events of a sample."""
    forms = {
        "histogram": {"histogram": "cutflow", "bin": 1},
        "parameter": {"parameter": "total_all"},
        "runs": {"expression": "total_all", "tree": "Runs", "weight": "1"},
    }
    return forms.get(analysis.options.generated, {"value": float(analysis.events(sample)["w"].sum())})


def _simulated_sample(options):
    """Return the keys that the MC and a simulated background have in common."""
    sample = {"tree": "events"}
    if options.weights:
        sample["weight"] = "w"
    if options.scale_factors:
        sample["scale_factor"] = "0.9 + 0.02 * seen + 0.05 * x"
        sample["preselection_scale_factor"] = "0.93 + 0.1 * y"
    if options.correction:
        sample[options.correction] = f"({sample.get(options.correction, 1)}) * pid"
    if options.spares:
        sample["tree_weight"] = False
    return sample


def _mc(analysis):
    options = analysis.options
    mc = _simulated_sample(options)
    if options.other_decays == "selected":
        mc["unmatched"] = "ignore"
    if options.mc in ("one sample", "own files"):
        return mc | {"files": analysis.files("mc")}
    second = {"files": analysis.files("second"), "scale": SECOND_SCALE}
    if options.mc == "forced":
        second["forced"] = analysis.name(ev.MODES[ev.FORCED_MODE])
        if options.generated not in ("", "expression", "tree"):
            second["generated"] = {second["forced"]: generated_events(analysis, "second")}
    first = {"files": analysis.files("mc")}
    if options.generated == "number":
        first["generated"] = _production_totals(analysis, "mc")
        second.setdefault("generated", _production_totals(analysis, "second"))
    return mc | {"productions": {analysis.name("first"): first, analysis.name("second"): second}}


def _production_totals(analysis, sample):
    return {analysis.name(mode): generated_decays(analysis, code, sample) for code, mode in enumerate(ev.MODES)}


def _normalisation(analysis):
    options = analysis.options
    decays = analysis.decays()
    taus = 1 if options.layout == "one candidate" else 2
    luminosity = {"value": decays / taus, "error": 0.01 * decays / taus}
    if options.normalisation == "luminosity":
        cross_section = {"value": 1.0, "error": 0.005}
        return {"normalisation": {"luminosity": luminosity, "cross_section": cross_section, "decays_per_event": taus}}
    keys = {"normalisation": options.normalisation}
    if options.normalisation == "decays":
        keys["normalisation"] = {"decays": {"value": decays, "error": 0.01 * decays}}
    if options.backgrounds == "cross_section":
        keys["luminosity"] = luminosity
    return keys


def _background(analysis):
    options = analysis.options
    if options.backgrounds == "counts":
        counts = {analysis.name("e"): {"value": 10, "error": 3}, analysis.name("mu"): {"value": 12, "error": 2}}
        return {"counts": counts, "total": {"value": 100, "error": 8}}
    background = _simulated_sample(options) | {"files": analysis.files("qq")}
    if options.backgrounds == "cross_section":
        cross_section = ev.DATA_FAKES / ev.EVENTS["data"]
        background["cross_section"] = {"value": cross_section, "error": 0.1 * cross_section}
        return background | {"generated": generated_events(analysis, "qq")}
    if options.backgrounds == "free":
        return background | {"scale": "free"}
    scale = BACKGROUND_SCALE * (0.5 if options.periods == "cuts" else 1.0)
    return background | {"scale": {"value": scale, "error": 0.1 * scale}}


def varied_weight(options, key, size):
    """Return the nominal weight or scale factor, times a factor that depends on the event or the candidate."""
    nominal = _simulated_sample(options).get(key, 1)
    shape = "(x - 0.3)" if key == "weight" else "(0.3 * p - 0.2 * seen)"
    return f"({nominal}) * (1 + {size} * {shape})"


def _variation(analysis, kind, sign):
    if kind in WEIGHT_KEYS:
        return {kind: varied_weight(analysis.options, kind, 0.05 * sign)}
    if kind == "files":
        sample = "second" if analysis.options.samples == "second" else "mc"
        return {"files": analysis.files(f"{sample}_{sign}")}
    variations = {
        "replace_branch": {"replace": {"p": f"{ev.STRETCH**sign} * p"}},
        "replace_define": {"replace": {"momentum": f"{ev.STRETCH**sign} * momentum"}},
        "background_factor": {"background_factor": {analysis.name("qq"): 1 + 0.2 * sign}},
        "normalisation_factor": {"normalisation_factor": 1 + 0.02 * sign},
    }
    return variations[kind]


def _systematic(analysis, kind):
    options = analysis.options
    if kind == "relative":
        return {"relative": 0.03, "selections": analysis.name("e")}
    if kind == "replicas":
        systematic = {
            "replicas": {"count": 3, "scale_factor": varied_weight(options, "scale_factor", "0.03 * ({} - 1)")}
        }
    else:
        systematic = {"up": _variation(analysis, kind, 1)}
        if options.two_sided:
            systematic["down"] = _variation(analysis, kind, -1)
    if options.samples and kind not in ("background_factor", "normalisation_factor"):
        systematic["samples"] = varied_sample_name(analysis)
    return systematic


def varied_sample_name(analysis):
    """Return what the systematics' `samples` holds."""
    options = analysis.options
    if options.samples == "mc":
        return "mc"
    if options.samples == "second" and options.mc == "own files":
        return analysis.name(ev.MODES[ev.FORCED_MODE])
    return analysis.name(options.samples)


def _add_looks(analysis, config):
    name = analysis.name
    config["preselection"] = {name(step): cut for step, cut in _preselection_steps(analysis.options).items()}
    config["plots"] = {name("spectrum"): {"of": "p", "bins": [0, 2, 3, 9], "selections": name("e")}}
    config["cross_checks"] = {name("tight"): {"define": {"p_min": 1.6}}}
    config["derived"] = {"ratio": f"`{name('mu')}` / `{name('e')}`"}


def _add_periods(analysis, config):
    """Add two periods: with all files their own, with their own data alone, or as two ranges of the same files."""
    kind = analysis.options.periods
    periods = {}
    for period, cut in (("early", "x < 0.5"), ("late", "x >= 0.5")):
        if kind == "cuts":
            periods[analysis.period_name(period)] = {"mc": {"cut": cut}, "data": {"cut": cut}}
            continue
        keys = {"data": {"files": analysis.files(f"data_{period}")}}
        if kind == "own files":
            keys |= mc_files(analysis, lambda sample, period=period: analysis.files(f"{sample}_{period}"))
        periods[analysis.period_name(period)] = keys
    config["periods"] = periods


def mc_files(analysis, files_of_sample):
    """Return the keys of a period that give it files of its own for the MC. A period cannot set those of a mode."""
    if analysis.options.mc in ("one sample", "own files"):
        return {"mc": {"files": files_of_sample("mc")}}
    files = {"first": files_of_sample("mc"), "second": files_of_sample("second")}
    return {"mc": {"productions": {analysis.name(name): {"files": paths} for name, paths in files.items()}}}
