"""Cutflows and plots, against direct calculations with awkward."""

import json
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import pytest
import uproot

import taubr

from support import CONFIG, NUMBERS, cli, config, needs, part, python, refusal, saved, simulate, write

STEPS = {"momentum": "p > 1", "window": "x < 2.4", "event": "w > -1"}
PLOTS = {
    "p": {
        "of": "p",
        "bins": {"count": 8, "low": 0, "high": 16},
        "selections": ["middle", "preselection"],
        "label": "$p$",
    },
    "x/y": {"of": "x", "bins": [0, 0.3, 1, 2], "selections": "low"},
    "free": "p",
    "whole": "floor(2 * x)",
}
LOOKING = config(
    preselection=STEPS,
    plots=PLOTS,
    mc__scale_factor="1 - 0.01 * x",
    backgrounds={"b": {"files": "fakes.root", "scale": 0.3}},
)


def flat(events):
    return {
        name: ak.to_numpy(ak.flatten(ak.broadcast_arrays(values, events["x"])[0])) for name, values in events.items()
    }


def steps(c):
    return np.cumprod([c["p"] > -1, c["p"] > 1, c["x"] < 2.4, c["w"] > -1], axis=0).astype(bool)


@pytest.fixture(params=[None, 2], ids=["0 to 3 taus", "two taus"])
def candidates(request):
    events = {"mc": simulate(1, 6000, taus=request.param), "fakes": simulate(3, 900, taus=request.param)}
    events["data"] = simulate(2, 4000, (0.3, 0.3, 0.3, 0.1), request.param)
    for name, sample in events.items():
        write(f"{name}.root", sample)
    return {name: flat(sample) for name, sample in events.items()}


@pytest.mark.usefixtures("small_tasks")
def test_cutflows_and_histograms(candidates):
    result, (mc, fakes, data) = taubr.run(LOOKING, jobs=2), candidates.values()
    assert result.cutflow["steps"] == ["all", *STEPS]
    assert result.cutflow["data"].tolist() == steps(data).sum(axis=1).tolist()
    assert result.cutflow["backgrounds"]["b"].tolist() == steps(fakes).sum(axis=1).tolist()
    views = {
        ("p", "middle"): lambda c: (c["p"], (c["x"] > 0.4) & (c["x"] < 1.6)),
        ("p", "preselection"): lambda c: (c["p"], True),
        ("x/y", "low"): lambda c: (c["x"], c["x"] < 0.6),
        ("free", "preselection"): lambda c: (c["p"], True),
        ("whole", "preselection"): lambda c: (np.floor(2 * c["x"]), True),
    }
    for (name, selection), view in views.items():

        def check(sample, c, weights, name=name, selection=selection, view=view):
            found, (values, selected) = result.hist(f"plots/{name}/{selection}/{sample}"), view(c)
            expected = hist.Hist(*found.axes, storage=hist.storage.Weight())
            expected.fill(values, weight=weights * (selected & steps(c)[-1]))
            for kind in ("values", "variances"):
                np.testing.assert_allclose(
                    getattr(found, kind)(flow=True), getattr(expected, kind)(flow=True), 1e-7, 1e-9
                )

        check("data", data, 1)
        check("b (background)", fakes, 0.3)
        for code, mode in enumerate("abcd"):
            own = mc["w"] * (mc["mode"] == code)
            np.testing.assert_allclose(result.cutflow["mc"][mode], steps(mc) @ own)
            scale = result.decays * result[mode].value / own.sum()
            corrected = (
                1 - 0.01 * mc["x"].astype(float) if selection != "preselection" else 1 / result.sum_of_ratios.value
            )
            check(mode, mc, own * scale * corrected)
    assert 25 <= len(result.plots["free"]["preselection"].edges) <= 52
    assert result.plots["whole"]["preselection"].edges[-3:].tolist() == [2.5, 3.5, 4.5]


@pytest.mark.usefixtures("samples")
def test_looking_changes_no_number():
    plain = taubr.run(config(LOOKING, plots=None, preselection=" and ".join(STEPS.values())))
    looked = taubr.run(LOOKING | {"cross_checks": {"fast": {"preselection": "p > 3"}}})
    np.testing.assert_array_equal(looked.branching_ratios, plain.branching_ratios)
    np.testing.assert_array_equal(looked.covariance, plain.covariance)


def test_automatic_bins_do_not_depend_on_the_chunks_or_on_far_values(samples):
    samples["data"]["p"] = ak.where(samples["data"]["x"] < -0.9, 1e12, samples["data"]["p"])
    content, names = config(plots={"p": "p"}), ("mc", "data")
    whole = taubr.solve(content, sum(taubr.fill(content, samples[name], name) for name in names))
    rows = (slice(0, 1), slice(1, 40), slice(40, 700), slice(700, None))
    pieces = taubr.solve(content, sum(taubr.fill(content, part(samples[n], own), n) for n in names for own in rows))
    one, other = (result.plots["p"]["preselection"] for result in (whole, pieces))
    assert (one.edges.tolist(), one.data.tolist()) == (other.edges.tolist(), other.data.tolist())
    assert one.edges[-1] < 100


def test_under_a_tag_the_other_tau_is_drawn_at_the_measured_ratios():
    plots = {"tag": {"of": "other(x)", "bins": [-1, 0.5, 1.5], "selections": "high"}}
    content = config(preselection="other(x) < 1.5", pairs=True, plots=plots, modes__d__fixed=0.1)
    mc, data = simulate(1, 60_000, taus=2), simulate(2, 30_000, (0.2, 0.5, 0.2, 0.1), taus=2)
    plot = taubr.solve(content, taubr.fill(content, mc, "mc") + taubr.fill(content, data, "data")).plots["tag"]["high"]
    predicted = sum(plot.modes.values())
    assert (np.abs(predicted - plot.data)[0] <= 3 * np.sqrt(predicted + plot.data)[1])[1:3].all()


@pytest.mark.slow
@needs(module="ROOT")
@pytest.mark.usefixtures("samples")
def test_jobs_files_exports_and_the_report():
    path = saved(LOOKING | {"cross_checks": {"<fast>": {"preselection": "p > 3"}}})
    for job in (1, 2):
        cli("count", path, "--job", f"{job}/2", "-o", f"{job}.root")
    cli("merge", "1.root", "2.root")
    printed, direct = cli("solve", path, "--counts", "counts.root").stdout, taubr.run(path)
    assert ("Cutflow" in printed, "Cross-checks" in printed) == (True, True)
    for result in (taubr.load("results"), taubr.load("results/results.json")):
        assert printed.strip() == repr(result).split("\nWarning")[0]
        assert result.hist("plots/free/preselection/data") == direct.hist("plots/free/preselection/data")
    with uproot.open("results/results.root") as file:
        assert file["plots/p/middle/a"].values(flow=True) == pytest.approx(direct.plots["p"]["middle"].modes["a"][0])
    script = "import ROOT; f = ROOT.TFile('results/results.root'); h = f.Get('plots/x%2Fy/low/data')\n"
    script += "print([h.GetBinLowEdge(2), h.GetBinContent(2)])"
    assert json.loads(python("-c", script)) == [0.3, direct.plots["x/y"]["low"].data[0, 2]]
    page = Path("results/report.html").read_text(encoding="utf-8")
    assert [page.count(text) for text in ('href="#data-against-mc"', 'id="data-against-mc"', "<fast>")] == [1, 1, 0]
    assert {"x_y_low.pdf", "cross_checks.png"} <= {file.name for file in Path("results/plots").iterdir()}
    for kind in ("csv", "latex", "hepdata"):
        python("-m", "taubr", "export", "results", "--format", kind, "-o", kind)
        assert {"cutflow", "cross_checks"} <= {file.stem for file in Path(kind).iterdir()}
    cli("run", saved(CONFIG), "--no-report")
    assert list(Path("results/plots").iterdir()) == []
    assert (
        "Count again"
        in cli("solve", saved(config(LOOKING, plots__free="x")), "--counts", "counts.root", status=2).stderr
    )


def test_periods_add_their_cutflows_and_keep_their_plots_apart(samples):
    write("later.root", later := simulate(4, 2000))
    periods = {
        "a": {},
        "b": {"data": {"files": "later.root"}, "preselection": {"own": "p < 20"}, "mc": {"files": "fakes.root"}},
    }
    result = taubr.run(config(preselection=STEPS, plots={"p": "p"}, periods=periods))
    first, second = steps(flat(samples["data"])).sum(axis=1), steps(flat(later))
    last = first[-1] + (second[-1] & (flat(later)["p"] < 20)).sum()
    assert result.cutflow["data"].tolist() == [*(first + second.sum(axis=1)), last]
    assert result.hist("plots/p/a/preselection/data").sum(flow=True).value == first[-1]


@pytest.mark.usefixtures("samples")
@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            config(plots={"p": {"of": "p", "selections": "lwo"}}),
            "plots.p.selections: 'lwo' is no selection. Did you mean",
        ),
        (config(plots={"p": {"of": "p", "bins": [0, "inf"]}}), "must be finite"),
        (config(plots={"p": "pp"}), "plots.p: "),
        (NUMBERS | {"plots": {"p": "p"}}, "needs the MC as ntuples"),
        (config(preselection={"all": "p > 1"}), "another name"),
        (config(preselection={"good": "p > 1", "bad": "p >"}), "preselection.bad: "),
        (config(preselection={"good": "p > 1", "bad": "q > 1"}), "preselection.bad: "),
    ],
)
def test_refusals(content, words):
    assert words in refusal(content)
