"""Names are any text: each gives the numbers that a plain name gives, and comes back from every file."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import uproot

import taubr

from support import cli, needs, python, saved, simulate, write

KINDS = ("mode", "selection", "period", "background", "production", "systematic")
KINDS += ("correction", "plot", "step", "check", "derived")
PLAIN = {kind: (f"{kind}1", f"{kind}2") for kind in KINDS}
# Two names for each kind of thing. Most pairs would be one name if they were cleaned or escaped carelessly.
ODD = [
    ("exp:7", "exp%3A7"),
    ("a/b", "a%2Fb"),
    ("a;1", "a;2"),
    ("x.up", "x.up.down"),
    (".", ".."),
    (" a b", "a b "),
    ('"it\'s"', "{}{0}{x"),
    ("#1 50%s", "$x_{1^$ \\d"),
    ("τ→π⁰", "字é"),
    ("A", "a"),
    ("data", "mc"),
    ("periods", "selections"),
    ("data", "data (mode)"),
    ("a", "a (background)"),
    ("mc.productions.x", "http://x?y=1"),
    ("_hidden", "<b>*[1]"),
]
HARDEST_TO_DRAW = [("A", "a"), ("a/b:c", "a;b c"), ("<b>*{字}", "$x_{1^$ \\d#%")]


@pytest.fixture
def events():
    """The events of each file, by its name."""
    for name in ("table.csv", "other.csv"):
        Path(name).write_text("p_min,p_max,f,e\n0,4,0.9,0.02\n4,999,1.05,0.03\n")
    samples = {"mc": simulate(1, 2000), "more": simulate(2, 1000), "fakes": simulate(3, 300), "noise": simulate(4, 200)}
    samples |= {"early": simulate(5, 1500), "late": simulate(6, 1200)}
    for name, sample in samples.items():
        write(f"{name}.root", sample)
    return samples


def analysis(names):
    """A config with two things of each kind."""

    def two(kind, first, second):
        return dict(zip(names[kind], (first, second), strict=True))

    def quoted(kind, number):
        return f"`{names[kind][number]}`"

    table = {"table": "table.csv", "axes": {"p": "p"}, "value": "f", "correlated": "e"}
    return {
        "mc": {
            "weight": "w",
            "scale_factor": f"{quoted('correction', 0)} * {quoted('correction', 1)}",
            "productions": two("production", {"files": "mc.root"}, {"files": "more.root", "scale": 2}),
        },
        "modes": two("mode", "mode == 0", "mode > 0"),
        "selections": two("selection", "x < 0.5", "x > 0.6"),
        "preselection": two("step", "p > 0.5", "x < 3.5"),
        "periods": two("period", {"data": {"files": "early.root"}}, {"data": {"files": "late.root"}}),
        "backgrounds": two(
            "background",
            {"files": "fakes.root", "scale": {"value": 0.2, "error": 0.02}},
            {"files": "noise.root", "scale": 0.1},
        ),
        "corrections": two("correction", table, table | {"table": "other.csv", "axes": {"p": "2 * p"}}),
        "systematics": two(
            "systematic",
            {"up": {"replace": {"x": "x + 0.02"}}, "samples": [f"productions.{names['production'][0]}"]},
            {"up": {"weight": "w * (1 + 0.01 * x)"}, "down": {"background_factor": {names["background"][0]: 0.9}}},
        ),
        "plots": two("plot", {"of": "p", "bins": [0, 2, 9], "selections": list(names["selection"])}, "floor(x)"),
        "cross_checks": two("check", {"preselection": "p > 2"}, {"preselection": "p < 9"}),
        "derived": two("derived", f"{quoted('mode', 0)} / {quoted('mode', 1)}", f"2 * {quoted('derived', 0)}"),
    }


def with_names(pair, kinds=KINDS):
    """The names of all kinds. A period's has no /, and a derived quantity's differs from the modes'."""
    names = PLAIN | dict.fromkeys(kinds, pair)
    names["period"] = tuple(name.replace("/", "|") for name in names["period"])
    names["derived"] = tuple(f"{name}=" for name in names["derived"])
    return names


def numbers(result):
    """Every number that belongs to a named thing, in the config's order."""
    arrays = [result.branching_ratios, result.covariance, result.efficiency, result.data_counts]
    arrays += result.covariance_sources.values()
    arrays += [[quantity.value, quantity.error] for quantity in result.derived.values()]
    arrays += [result.cutflow["data"], *result.cutflow["mc"].values(), *result.cutflow["backgrounds"].values()]
    arrays += [result.hist(f"cross_checks/{name}").values() for name in result.cross_checks]
    for plots in result.plots.values():
        for plot in plots.values():
            arrays += [plot.data, *plot.stacked.values()]
    return np.concatenate([np.ravel(array) for array in arrays])


def assert_named(result, names):
    assert tuple(result.modes) == names["mode"]
    assert list(result.selections) == [f"{period}/{name}" for period in names["period"] for name in names["selection"]]
    assert tuple(result.periods) == names["period"]
    assert tuple(result.derived) == names["derived"]
    assert tuple(result.plots) == names["plot"]
    assert tuple(result.cross_checks) == names["check"]
    assert tuple(result.cutflow["steps"][1:]) == names["step"]
    assert tuple(result.cutflow["backgrounds"]) == names["background"]
    for kind in ("systematic", "correction"):
        assert {f"{kind}:{name}" for name in names[kind]} <= set(result.covariance_sources)


def filled(content, names, events):
    counts = []
    for period, data in zip(names["period"], ("early", "late"), strict=True):
        counts.append(taubr.fill(content, events[data], f"{period}/data"))
        for kind, files in (("production", ("mc", "more")), ("background", ("fakes", "noise"))):
            for name, file in zip(names[kind], files, strict=True):
                counts.append(taubr.fill(content, events[file], f"{period}/{kind}s.{name}"))
    return sum(counts)


def histogram_contents(path):
    """The sum of each histogram in a ROOT file, in order of size."""
    with uproot.open(path) as file:
        folders = [file]
        sums = []
        while folders:
            folder = folders.pop()
            for key in folder._keys:
                item = key.get()
                if key.fClassName.startswith("TDirectory"):
                    folders.append(item)
                elif key.fClassName.startswith("TH") and key.fName != "tallies":
                    sums.append(item.values().sum())
    return sorted(sums)


@pytest.mark.parametrize("pair", ODD, ids=[ascii(second) for _, second in ODD])
def test_odd_names_give_the_numbers_of_plain_ones_by_every_route(pair, events):
    plain = taubr.run(analysis(PLAIN))
    taubr.save(plain, "plain", report=False)
    names = with_names(pair)
    content = analysis(names)
    for job in (1, 2):
        cli("count", saved(content), "--job", f"{job}/2", "-o", f"{job}.root")
    cli("merge", "1.root", "2.root")
    cli("solve", "analysis.json", "--counts", "counts.root", "--no-report")

    results = [taubr.run(content), taubr.load("results"), taubr.load("results/results.json")]
    results.append(taubr.solve(content, filled(content, names, events)))
    for result in results:
        assert_named(result, names)
        np.testing.assert_allclose(numbers(result), numbers(plain), rtol=1e-7, atol=1e-12)
        assert result.warning_codes == plain.warning_codes
    # No histogram has taken the place of another.
    np.testing.assert_allclose(
        histogram_contents("results/results.root"), histogram_contents("plain/results.root"), rtol=1e-7, atol=1e-12
    )

    result = results[0]
    assert result[names["mode"][1]].value == result.branching_ratios[1]
    assert tuple(result.hist().axes[0]) == names["mode"]
    for kind in ("csv", "latex", "pyhf"):
        taubr.export(result, kind, kind)
        taubr.export(plain, kind, f"plain_{kind}")
        assert len(list(Path(kind).iterdir())) == len(list(Path(f"plain_{kind}").iterdir()))
    with Path("csv/ratios.csv").open(encoding="utf-8", newline="") as stream:
        assert tuple(row[0] for row in list(csv.reader(stream))[1:]) == names["mode"]
    workspace = json.loads(Path("pyhf/workspace.json").read_bytes())
    channels = tuple(channel["name"] for channel in workspace["channels"])
    assert channels[:2] == names["period"]  # those of the samples that the periods share follow
    assert len(set(channels)) == len(channels)


@pytest.mark.usefixtures("events")
def test_a_mode_called_no_mode_keeps_its_histogram():
    def stack(name):
        content = {
            "mc": {"files": "mc.root", "unmatched": "ignore"},
            "data": {"files": "early.root"},
            "modes": {name: "mode == 0", "b": "mode == 1"},
            "selections": {"low": "x < 0.5", "high": "0.6 < x < 1.3"},
            "normalisation": {"decays": 2250},
            "plots": {"p": {"of": "p", "bins": [0, 2, 9]}},
        }
        return list(taubr.run(content).plots["p"]["preselection"].stacked.values())

    assert len(stack("a")) == 3
    np.testing.assert_allclose(stack("no mode"), stack("a"))


@pytest.mark.usefixtures("events")
def test_no_name_ties_two_nuisances_of_a_workspace_together():
    def modifier_names(systematic):
        content = analysis(PLAIN)
        replicas = {"replicas": {"count": 5, "weight": "w * (1 + 0.2 * sin(({} + 1) * x))"}}
        content["systematics"] = {"s": replicas, systematic: {"up": {"replace": {"x": "x + 0.02"}}}}
        names = set()
        for channel in taubr.run(content).workspace["histfactory"]["channels"]:
            for sample in channel["samples"]:
                names.update(modifier["name"] for modifier in sample["modifiers"])
        return names

    assert "systematic:s:0" in modifier_names("t")
    assert len(modifier_names("s:0")) == len(modifier_names("t"))


@pytest.mark.slow
@needs(module="hepdata_lib")
@pytest.mark.usefixtures("events")
@pytest.mark.parametrize("pair", HARDEST_TO_DRAW, ids=[ascii(second) for _, second in HARDEST_TO_DRAW])
def test_odd_names_in_the_report_and_in_hepdata(pair):
    cli("run", saved(analysis(with_names(pair))))
    page = Path("results/report.html").read_text(encoding="utf-8")
    figures = list(Path("results/plots").glob("*.png"))
    assert len({figure.name.lower() for figure in figures}) == page.count('<figure id="figure-')
    assert "<b>*" not in page
    python("-m", "taubr", "export", "results", "--format", "hepdata", "-o", "hepdata")
    assert Path("hepdata/submission.yaml").exists()
