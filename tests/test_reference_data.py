"""Real and independently solved analyses, in the folder that TAUBR_REFERENCE_DATA names."""

import json
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

import taubr

from support import COUNTING, assert_covariance, cli, config, python, refusal, saved


@pytest.mark.parametrize("name", ["paper/well_conditioned", "paper/near_singular", "opal/analysis", "zpole/analysis"])
def test_expected_results(reference, name):
    printed = cli("run", reference / f"{name}.yaml", "--no-report").stdout
    found = json.loads(Path("results/results.json").read_text())
    expected = json.loads((reference / f"{name}.expected.json".replace("analysis.", "")).read_text())
    assert ("R_mu = 20.86 +- 0.34" in printed) == name.startswith("opal")
    assert set(found["covariance_sources"]) == set(expected["covariance_sources"])
    for source, matrix in expected.pop("covariance_sources").items():
        assert_covariance(found["covariance_sources"][source], matrix, 1e-6, expected["errors"])
    assert_covariance(found["covariance"], expected.pop("covariance"), 1e-6)
    for key, value in expected.pop("derived", {}).items():
        assert found["derived"][key] == pytest.approx(value, rel=1e-6)
    assert found["determinant"] == pytest.approx(expected.pop("determinant", found["determinant"]), rel=1e-6)
    for key, value in expected.items():
        np.testing.assert_allclose(found[key], value, rtol=1e-6, err_msg=key)


def counted(path, tree, selection, **mode):
    """The selected and the generated sum of one mode."""
    mc = {"files": str(path), "tree": tree, "unmatched": "ignore", "weight": mode.pop("weight", None)}
    cli("count", saved({"mc": mc, "modes": {"m": {"truth": "1", **mode}}, "selections": {"s": selection}}))
    with uproot.open("counts.root") as file:
        return file["mc/selected"].values().item(), file["mc/generated"].values().item()


@pytest.mark.parametrize(
    "name", ["nanoAOD_2015_CMS_Open_Data_ttbar", "nano_dy", "nano_dy_rntuple", "nano_dy_empty", "nano_dy_empty_rntuple"]
)
def test_nanoaod(reference, name):
    truth = "Tau_genPartFlav == 5 && GenVisTau_status[Tau_genPartIdx] == 1"
    found = counted(
        reference / f"formats/{name}.root",
        "Events",
        "Tau_pt > 25",
        truth=truth,
        generated={"expression": "GenVisTau_status == 1"},
        weight="genWeight",
    )
    selected = generated = 0
    with uproot.open(reference / f"formats/{name.removesuffix('_rntuple')}.root") as file:
        for event in (
            file["Events"].arrays(filter_name=["genWeight", "GenVisTau_status", "Tau_pt", "Tau_genPart*"]).tolist()
        ):
            generated += event["genWeight"] * event["GenVisTau_status"].count(1)
            for pt, flavour, index in zip(
                event["Tau_pt"], event["Tau_genPartFlav"], event["Tau_genPartIdx"], strict=True
            ):
                selected += event["genWeight"] * (pt > 25 and flavour == 5 and event["GenVisTau_status"][index] == 1)
    assert found == pytest.approx((selected, generated), rel=1e-12)
    assert (generated == 0) == ("empty" in name)


@pytest.mark.parametrize(
    ("name", "tree", "text", "direct"),
    [
        *(
            (f"uproot-HZZ-{codec}", "events", "Muon_Px > 20", lambda t: t["Muon_Px"].array() > 20)
            for codec in ("lz4", "lzma", "zlib", "zstd")
        ),
        (
            "uproot-HZZ-objects",
            "events",
            "muonp4.fP.fX > 20 && muonq > 0",
            lambda t: (t["muonp4"].array().fP.fX > 20) & (t["muonq"].array() > 0),
        ),
        (
            "uproot-HZZ-objects",
            "events",
            "jetid && jetbtag > MET.fX",
            lambda t: t["jetid"].array() & (t["jetbtag"].array() > t["MET"].array().fX),
        ),
        (
            "uproot-nesteddirs",
            "three/tree",
            "evt.P3.Px > 10 && P3.Py < 50",
            lambda t: (t["evt/P3/P3.Px"].array() > 10) & (t["evt/P3/P3.Py"].array() < 50),
        ),
        (
            "uproot-nesteddirs",
            "three/tree",
            "StlVecF64 > 30 && evt.SliceU16 < 60",
            lambda t: (t["StlVecF64"].array() > 30) & (t["SliceU16"].array() < 60),
        ),
        ("uproot-nesteddirs", "three/tree", "ArrayI16 > 70", lambda t: t["ArrayI16[10]"].array() > 70),
        (
            "uproot-nesteddirs",
            "one/two/tree",
            "SliceUInt64 > ArrayFloat32[3] - N",
            lambda t: t["SliceUInt64"].array() > t["ArrayFloat32"].array()[:, 3] - t["N"].array(),
        ),
        ("uproot-empty", None, "x > 0", lambda t: t["x"].array() > 0),
    ],
)
def test_other_trees(reference, name, tree, text, direct):
    with uproot.open(reference / f"formats/{name}.root") as file:
        passed = ak.flatten(direct(file[tree or "tree"]), axis=None)
    assert counted(reference / f"formats/{name}.root", tree, text) == (ak.sum(passed), len(passed))


@pytest.mark.parametrize(
    ("name", "tree", "text", "words"),
    [
        ("opal-ee-obsolete-compression", None, "Ncharged > 2", "compression"),
        ("uproot-issue70", None, "x", "holds nothing"),
        ("uproot-issue38c", None, "x", "no TTree"),
        ("uproot-nesteddirs", None, "x", "several trees"),
        ("uproot-nesteddirs", "one/tree", "three > 0", "does not hold numbers"),
        ("uproot-nesteddirs", "three/tree", "P3 > 0", "is an object"),
        ("uproot-HZZ-objects", None, "MET.fZ > 0", "no member 'fZ'"),
    ],
)
def test_refused_files(reference, name, tree, text, words):
    content = {
        "mc": {"files": str(reference / f"formats/{name}.root"), "tree": tree},
        "data": {"expected": 1},
        "modes": {"m": "1"},
        "selections": {"s": text},
    }
    for message in (refusal(content), cli("check", saved(content), status=2).stderr):
        assert words in message
        assert name in message


def test_a_tefficiency(reference):
    path, names = reference / "formats/uproot-issue38c.root", [f"bin{k}" for k in range(11)]
    content = {"modes": names, "selections": names, "efficiency": {"values": np.eye(11), "errors": np.zeros((11, 11))}}
    data = {"files": path, "histograms": {"selected": "TEfficiencyName/passed", "total": "TEfficiencyName/total"}}
    np.testing.assert_allclose(
        taubr.run(content | {"data": data}).branching_ratios, np.append(2.0 ** np.arange(1, 11), 0) / 4092
    )
    assert "no common denominator" in refusal(
        content | {"data": {"files": path, "histograms": {"selected": "TEfficiencyName"}}}
    )


@pytest.mark.slow
def test_init_gives_a_config_that_checks(reference):
    for name in ("formats/nano_dy_rntuple", "formats/uproot-HZZ-objects", "formats/uproot-nesteddirs", "opal/tt"):
        Path("starter.yaml").write_text(cli("init", reference / f"{name}.root").stdout)
        assert "No errors" in cli("check", "starter.yaml").stdout


ON_NANOEVENTS = """
import json, sys, taubr
from coffea.nanoevents import NanoEventsFactory
content = json.loads(sys.argv[1])
events = NanoEventsFactory.from_root({content["data"]["files"]: "Events"}, mode="virtual").events()
print(taubr.solve(content, taubr.fill(content, events, "data")).data_counts[0])
"""


@pytest.mark.slow
def test_the_counters_of_nanoevents(reference):
    path = str(reference / "formats/nano_dy.root")
    content = config(COUNTING, selections={"s": "nTau > 1 and Tau_pt > 20"}, data={"files": path, "tree": "Events"})
    with uproot.open(path) as file:
        taus = file["Events"].arrays(["nTau", "Tau_pt"])
    expected = ak.sum(taus.Tau_pt[taus.nTau > 1] > 20)
    assert float(python("-c", ON_NANOEVENTS, json.dumps(content))) == taubr.run(content).data_counts[0] == expected > 0
