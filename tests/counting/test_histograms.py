"""Samples that are given as histograms, against the events from which those were filled."""

import awkward as ak
import boost_histogram as bh
import hist
import numpy as np
import pytest
import uproot

import taubr

from support import assert_same, config, has_warning, needs, part, python, refusal, simulate, write

MODES = ["a", "b", "c"]
SELECTIONS = ["s", "t", "u"]
EDGES = [-0.4, 0.5, 1.5, 2.3]
MC = simulate(1, 5000, (0.5, 0.3, 0.2), taus=1)
DATA = simulate(2, 3000, (0.3, 0.3, 0.4), taus=1)
NAMES = {"modes": MODES, "selections": SELECTIONS}
BINNED = NAMES | {
    "mc": {"files": "h*.root", "histograms": {"selected": "in/matrix", "generated": "generated", "truth_axis": "X"}},
    "data": {"files": "h*.root", "histograms": {"selected": "data", "total": "total"}},
}


def from_events(**changes):
    """Return the result from the events behind the histograms, which is what they should give."""
    selections = {name: f"{low} <= x < {high}" for name, low, high in zip(SELECTIONS, EDGES, EDGES[1:], strict=False)}
    content = config(
        {
            "mc": {"weight": "w"},
            "modes": {name: f"mode == {k}" for k, name in enumerate(MODES)},
            "selections": selections,
        },
        **changes,
    )
    samples = {"mc": MC} if "data" in changes else {"mc": MC, "data": DATA}
    return taubr.solve(content, sum(taubr.fill(content, events, name) for name, events in samples.items()))


def filled(mc=MC, data=DATA, modes=None, selections=None, storage=hist.storage.Weight, weighted=True):
    """Return the histograms of the MC and the data. With lists of names the axes are labelled, in that order."""

    def binned(sample):
        mode = ak.flatten(sample["mode"]).to_numpy()
        x = ak.flatten(sample["x"]).to_numpy()
        if modes:
            mode = np.array(MODES)[mode]
        if selections:
            x = np.array(["under", *SELECTIONS, "over"])[np.digitize(x, EDGES)]
        return mode, x

    truth = hist.axis.StrCategory(modes) if modes else hist.axis.Integer(0, 3)
    seen = hist.axis.StrCategory(selections) if selections else hist.axis.Variable(EDGES)
    weight = mc["w"] if weighted else None
    return {
        "in/matrix": hist.Hist(truth, seen, storage=storage()).fill(*binned(mc), weight=weight),
        "generated": hist.Hist(truth, storage=storage()).fill(binned(mc)[0], weight=weight),
        "data": hist.Hist(seen, storage=storage()).fill(binned(data)[1]),
        "total": hist.Hist.new.Integer(0, 1).Double().fill(np.zeros(len(data["w"]), int)),
    }


def store(histograms, path="h.root"):
    with uproot.recreate(path) as file:
        file.update(histograms)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"correlations": "none"},
        {"normalisation": "unitarity"},
        {"normalisation": {"decays": 3000}},
        {"data": {"expected": 3000}},
    ],
)
def test_files_are_summed_and_matched_by_label(changes):
    store(filled(part(MC, slice(2000)), part(DATA, slice(1000)), ["c", "a", "b"], ["u", "under", "s", "t"]), "h1.root")
    store(filled(part(MC, slice(2000, None)), part(DATA, slice(1000, None))), "h2.root")
    result = taubr.run(config(BINNED, **changes))
    assert_same(result, from_events(**changes))
    assert result.warnings == ()


@pytest.mark.parametrize(
    "changes",
    [{"data__histograms__total": "3e3"}, {"data__histograms__total": None}, {"mc__histograms__generated": None}],
)
def test_flow_bins_are_the_unselected(changes):
    store(filled())
    assert_same(taubr.run(config(BINNED, **changes)), from_events())


def test_histograms_of_a_preselected_sample():
    store(
        filled(*(part(sample, sample["p"][:, 0] > 2) for sample in (MC, DATA))) | {"generated": filled()["generated"]}
    )
    assert_same(taubr.run(config(BINNED, data__histograms__total=None)), from_events(preselection="p > 2"))


def test_truth_on_y():
    histograms = filled(storage=hist.storage.Double, weighted=False)
    store(histograms | {"in/matrix": histograms["in/matrix"].project(1, 0)})
    assert_same(taubr.run(config(BINNED, mc__histograms__truth_axis="y")), from_events(mc=None))


def test_a_column_past_its_total():
    histograms = filled(weighted=False)
    store(histograms | {"generated": histograms["generated"] * 0.9})
    assert all(words in refusal(BINNED) for words in ("transposed", "overlap", "truth_axis"))
    assert has_warning(taubr.run(config(BINNED, correlations="none")), "overlap")
    store(histograms)
    assert "past their total" in refusal(config(BINNED, data__histograms__total=100))
    numbers = {
        "efficiency": {"selected": [[80, 5], [40, 90]], "generated": [100, 100]},
        "fractions": {"values": [1, 1], "errors": [1, 1]},
    }
    assert "transposed" in refusal({"modes": ["a", "b"], "selections": ["s", "t"], **numbers})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"modes": ["a", "b", "cc"]}, "Did you mean 'c'"),
        ({"modes": ["a", "b"]}, "selected candidates in 'c'"),
        ({"modes": ["x", "y"]}, "3 bins for 2 modes"),
        ({"mc__histograms__selected": "in/matirx"}, "Did you mean 'in/matrix'"),
        ({"mc__histograms__selected": "data"}, "has 1 axes"),
        ({"mc__histograms__selected": "in"}, "is a"),
    ],
)
def test_refusals(changes, words):
    store(filled(modes=MODES, selections=SELECTIONS))
    assert words in refusal(config(BINNED, **changes))


def test_small_files_whose_growing_axes_lack_labels():
    store(filled(modes=MODES, selections=SELECTIONS))
    expected = taubr.run(BINNED).data_counts
    growing = hist.Hist.new.StrCat([], growth=True).Double().fill(["none", "t"])
    store(filled(modes=MODES, selections=SELECTIONS) | {"data": growing}, "h2.root")
    store(filled(modes=MODES, selections=SELECTIONS) | {"data": hist.Hist.new.Integer(0, 1).Double()}, "h3.root")
    result = taubr.run(BINNED)
    assert (result.data_counts - expected).tolist() == [0, 1, 0]
    assert has_warning(result, "no bin labelled 's', 'u'", "h2.root")


def test_data_histograms_with_mc_from_events():
    content = {
        "mc": {"weight": "w"},
        "preselection": "p > 2",
        "modes": {name: f"mode == {k}" for k, name in enumerate(MODES)},
        "selections": {name: f"{EDGES[k]} <= x < {EDGES[k + 1]}" for k, name in enumerate(SELECTIONS)},
    }
    preselected = filled(data=part(DATA, DATA["p"][:, 0] > 2))
    data = taubr.from_histograms(content, data=preselected["data"], total=preselected["total"])
    assert_same(taubr.solve(content, taubr.fill(content, MC, "mc") + data), from_events(preselection="p > 2"))
    skimmed = config(
        content,
        preselection=None,
        modes={name: {"truth": text, "generated": 5000.5} for name, text in content["modes"].items()},
    )
    assert has_warning(taubr.solve(skimmed, taubr.fill(skimmed, MC, "mc") + data), "skimmed alike")


def test_data_without_a_total():
    store(filled() | filled(data=part(DATA, (DATA["x"][:, 0] > 0) & (DATA["x"][:, 0] < 2))))
    assert "Give data.histograms.total" in refusal(config(BINNED, data__histograms__total=None))


def test_objects_in_memory():
    histograms = filled(modes=MODES, selections=SELECTIONS)
    store(histograms)
    with uproot.open("h.root") as file:
        for source in (histograms, {name: bh.Histogram(value) for name, value in histograms.items()}, file):
            mc = taubr.from_histograms(
                NAMES, selected=source["in/matrix"], generated=source["generated"], truth_axis="x"
            )
            for total in (source["total"], 3000):
                assert_same(
                    taubr.solve(NAMES, mc + taubr.from_histograms(NAMES, data=source["data"], total=total)),
                    from_events(),
                )
    with pytest.raises(taubr.TaubrError, match="truth_axis"):
        taubr.from_histograms(NAMES, selected=histograms["in/matrix"])
    with pytest.raises(taubr.TaubrError, match="is a list"):
        taubr.from_histograms(NAMES, data=[1, 2, 3])
    unsure = filled(storage=hist.storage.Double)
    counts = taubr.from_histograms(NAMES, selected=unsure["in/matrix"], truth_axis="x", data=unsure["data"])
    assert has_warning(taubr.solve(NAMES, counts), "no sums of squared weights")


ROOT_FILLS = """
import json, ROOT, taubr
from array import array
mc, data = json.load(open("events.json"))
edges, truth = array("d", [-0.4, 0.5, 1.5, 2.3]), array("d", [0, 1, 2, 3])
efficiency = ROOT.TEfficiency("efficiency", "", 3, truth, 3, edges)
recorded = ROOT.TEfficiency("recorded", "", 3, edges)
planes = {kind: getattr(ROOT, "TH2" + kind)(kind, "", 3, truth, 3, edges) for kind in "DFIS"}
line, full = ROOT.TH1F("data", "", 3, edges), ROOT.TH1F("full", "", 1, 0, 1)
full.SetBinContent(1, 2**24)
for mode, x in mc:
    for plane in planes.values():
        plane.Fill(2 - mode, x)
    for low, high in zip(edges, edges[1:]):
        efficiency.Fill(low <= x < high, mode, (low + high) / 2)
for _, x in data:
    line.Fill(x)
    for low, high in zip(edges, edges[1:]):
        recorded.Fill(low <= x < high, (low + high) / 2)
for plane in planes.values():
    for number, label in ((3, "a"), (1, "c"), (2, "b")):
        plane.GetXaxis().SetBinLabel(number, label)
file = ROOT.TFile("h.root", "RECREATE")
for item in (efficiency, recorded, line, full, *planes.values()):
    item.Write()
file.Close()
names = {"modes": list("abc"), "selections": list("stu")}
for folder, selected, observed in (("plain", planes["F"], line), ("efficiencies", efficiency, recorded)):
    counts = taubr.from_histograms(names, selected=selected, truth_axis="x", data=observed)
    taubr.save(taubr.solve(names, counts), folder, report=False)
"""


@pytest.mark.slow
@needs(module="ROOT")
def test_what_root_itself_makes():
    rows = [
        np.column_stack([ak.flatten(sample[name]).to_numpy().astype(float) for name in ("mode", "x")])
        for sample in (MC, DATA)
    ]
    ak.to_json(ak.Array([sample.tolist() for sample in rows]), "events.json")
    python("-c", ROOT_FILLS)
    expected = from_events(mc=None)

    def run(selected, data):
        return taubr.run(
            config(BINNED, mc__histograms={"selected": selected, "truth_axis": "x"}, data__histograms=data)
        )

    for result in (
        *(run(kind, {"selected": "data"}) for kind in "DFIS"),
        run("efficiency", {"selected": "recorded"}),
        taubr.load("plain"),
        taubr.load("efficiencies"),
    ):
        assert_same(result, expected)
    assert has_warning(run("D", {"selected": "data", "total": "full"}), "TH1F", "2^24")


def test_unlabelled_data_beside_mc_that_is_labelled_in_another_order():
    for order, warns in ((SELECTIONS, False), (SELECTIONS[::-1], True)):
        histograms = filled(selections=order) | {"data": filled()["data"]}
        write("h.root", {"x": [0]}, others=histograms)
        counts = taubr.from_histograms(NAMES, selected=histograms["in/matrix"], truth_axis="x", data=histograms["data"])
        for result in (taubr.run(BINNED), taubr.solve(NAMES, counts)):
            assert has_warning(result, "has no labels", "`selections`") == warns
