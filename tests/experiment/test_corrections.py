"""Correction tables: reading them, looking candidates up, and their errors on the ratios."""

import json
from itertools import pairwise
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import pytest
import uproot

import taubr
from taubr.config.corrections import Correction
from taubr.reading.tables.table_files import read_table

from support import assert_covariance, assert_same, cli, config, has_warning, needs, refusal, saved, simulate, write
from tagged import solved

EDGES = [0, 2, 5, 1000]
FACTORS = np.array([[0.9, 1.05], [0.97, 1.0], [0.8, 1.1]])  # [p, x below and above 1]
ERRORS = np.array([[0.02, 0.01], [0.03, 0.04], [0.01, 0.05]])  # uncorrelated
COMMON = np.array([[0.01, 0.02], [0.01, -0.01], [0, 0.02]])  # correlated
KEYS = {"axes": {"p": "p", "x": "x"}, "value": "f", "uncorrelated": "stat", "correlated": "syst", "where": "x < 2.2"}
BASE = config(
    corrections={"id": {"table": "id.csv", **KEYS}},
    mc__scale_factor="id",
    backgrounds={"fakes": {"scale": 0.2}},
    normalisation={"decays": 8000},
)
EVENTS = {
    "mc": simulate(1, 5000, taus=2),
    "data": simulate(2, 4000, taus=2),
    "backgrounds.fakes": simulate(3, 900, taus=2),
}


def write_table(factors=FACTORS, path="id.csv"):
    rows = [
        f"{EDGES[i]},{EDGES[i + 1]},{(-9, 1)[k]},{(1, 9)[k]},{float(factors[i, k])!r},{ERRORS[i, k]},{COMMON[i, k]}"
        for i, k in np.ndindex(3, 2)
    ]
    Path(path).write_text("\n".join(["p_min,p_max,x_min,x_max,f,stat,syst", *rows]) + "\n")


def sides(events):
    return {f"{name}{k}": events[name][:, k] for name in ("mode", "x", "p") for k in (0, 1)} | {"w": events["w"]}


def rows(events):
    flat = {name: ak.flatten(events[name]) for name in ("mode", "x", "p")}
    return flat | {"w": np.repeat(events["w"], 2), "n": np.arange(len(flat["x"])) // 2}


SIDES = [{name: f"{name}{k}" for name in ("mode", "x", "p")} for k in (0, 1)]
BOTH = {"mc__scale_factor": "id * other(id)"}
GENERATED = {"truth": "mode == 0", "generated": 4001}


@pytest.mark.parametrize(
    ("arrange", "changes"),
    [
        (dict, {}),
        (dict, BOTH),
        (sides, BOTH | {"candidates": SIDES, "pairs": True}),
        (rows, BOTH | {"event_id": "n", "normalisation": "sample", "mc__preselection_scale_factor": "other(id)"}),
        (dict, {"mc__scale_factor": None, "mc__weight": "w * exp(sum(log(id)))", "pairs": True}),
        (dict, {"mc__weight": "w * id[0]", "modes__a": GENERATED, "normalisation": "unitarity"}),
        (dict, {"backgrounds__fakes__weight": "id / (2 - id)", "data__weight": "sqrt(id)"}),
    ],
    ids=["one tau", "both taus", "sides, pairs", "rows, sample", "a weight, pairs", "a given N", "background and data"],
)
def test_a_tables_covariance_is_that_of_shifting_each_bin_by_hand(arrange, changes):
    content = config(BASE, **changes)
    samples = {name: arrange(events) for name, events in EVENTS.items()}
    step = 1e-3

    def moved(shift):
        sides = []
        for sign in (1, -1):
            write_table(FACTORS + sign * step * shift)
            sides.append(solved(content, samples).branching_ratios)
        return (sides[0] - sides[1]) / (2 * step)

    shifts = np.array([moved(COMMON), *(moved(ERRORS * one) for one in np.eye(6).reshape(6, 3, 2))])
    write_table()
    assert_covariance(solved(content, samples).covariance_sources["correction:id"], shifts.T @ shifts, 1e-5)


def test_the_factors_are_those_of_the_expression_by_hand():
    write_table()
    by_hand = "x >= 2.2 ? 1 : x < 1 ? (p < 2 ? 0.9 : p < 5 ? 0.97 : 0.8) : (p < 2 ? 1.05 : p < 5 ? 1.0 : 1.1)"
    result = solved(BASE, EVENTS)
    expected = solved(config(BASE, corrections=None, mc__scale_factor=by_hand), EVENTS)
    np.testing.assert_allclose(result.branching_ratios, expected.branching_ratios)
    np.testing.assert_allclose(result.covariance, expected.covariance + result.covariance_sources["correction:id"])


def test_many_bins_and_codes_take_the_sparse_path(monkeypatch):
    write_table()
    expected = solved(config(BASE, **BOTH), EVENTS)
    monkeypatch.setattr("taubr.counts.filling.tallying.correction_derivatives._MOST_DENSE_ELEMENTS", 0)
    assert_same(solved(config(BASE, **BOTH), EVENTS), expected)


@pytest.fixture
def on_disk():
    write_table()
    for name, events in EVENTS.items():
        write(f"{name.split('.')[-1]}.root", events)
    return config(BASE, backgrounds__fakes__files="fakes.root")


@pytest.mark.usefixtures("small_tasks")
def test_workers_files_toys_and_an_edited_table(on_disk):
    result = taubr.run(on_disk, jobs=2, toys=50_000)
    assert_same(result, solved(BASE, EVENTS), 1e-7)
    assert_covariance(result.toys.covariance, result.covariance, 0.03)
    cli("count", saved(on_disk))
    assert_same(taubr.solve(on_disk, taubr.load_counts("counts.root")), result)
    assert taubr.closure(on_disk).passed
    write_table(FACTORS * 0.9)
    assert_same(taubr.run(on_disk), solved(BASE, EVENTS), 1e-7)
    assert "tables or settings" in cli("solve", "analysis.json", "--counts", "counts.root", status=2).stderr


def test_periods_share_a_table_unless_they_have_their_own():
    write_table()
    write_table(FACTORS + 1e-9, "own.csv")
    content = config(BASE, backgrounds=None, periods={"a": {}, "b": {}})
    samples = {
        f"{period}/{name}": simulate([k, j], 4000, taus=2)
        for k, period in enumerate("ab")
        for j, name in enumerate(("mc", "data"))
    }
    shared, separate = (
        solved(config(content, periods__b=keys), samples)
        for keys in ({}, {"corrections": {"id": {"table": "own.csv"}}})
    )
    ratio = np.diag(shared.covariance_sources["correction:id"]) / np.diag(separate.covariance_sources["correction:id"])
    np.testing.assert_allclose(ratio, 2, rtol=0.05)


def factors_at(keys, *points):
    table = read_table(Correction.model_validate(keys), Path())
    bins = table.bins_at([np.asarray(values, float) for values in points])
    return np.append(table.values, [1, np.nan])[bins], table, bins


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: text.replace(",", ";").replace(".", ",").encode("utf-16"),
        lambda text: ("PID table\n\n" + text.upper().replace(",", "\t").replace("\n", "\r\n\r\n")).encode("utf-8-sig"),
        lambda text: "".join(
            '"' + line.replace(",", '", "').replace("-", "−") + '",\n' for line in text.splitlines()
        ).encode(),
    ],
)
def test_tables_as_people_save_them(respell):
    write_table()
    Path("saved.csv").write_bytes(respell(Path("id.csv").read_text()))
    clean, other = (factors_at({"table": name, **KEYS}, [1], [0])[1] for name in ("id.csv", "saved.csv"))
    assert (other.digest, other.correlated.tolist()) == (clean.digest, clean.correlated.tolist())


BELLE = """variable,threshold,charge,p_min,p_max,r,up,dn
mu,0.90,+,1,2,0.9,0.01,-0.03
mu,0.9,-,1,2,0.8,0,0
mu,0.9,+,2,3,nan,,
mu,0.5,+,1,2,0.5,0,0
e,0.9,+,1,2,0.4,0,0
"""


@pytest.mark.parametrize(
    ("outside", "expected"),
    [
        ("error", [0.9, 0.8, np.nan, np.nan, np.nan]),
        ("nearest", [0.9, 0.8, 0.9, 0.8, np.nan]),
        ("one", [0.9, 0.8, 1, 1, 1]),
    ],
)
def test_rows_charges_holes_and_what_is_outside(outside, expected):
    Path("t.csv").write_text(BELLE)
    keys = {
        "table": "t.csv",
        "axes": {"p": "p", "charge": "q"},
        "rows": {"variable": "mu", "threshold": 0.9},
        "value": "r",
    }
    found, table, _ = factors_at(
        keys | {"uncorrelated": ["up", "dn"], "outside": outside}, [1, 1.5, 2.5, 0.1, 1.5], [1, -1, 1, -1, 0]
    )
    np.testing.assert_array_equal(found, expected)
    assert table.uncorrelated[0] == pytest.approx(0.02)


def test_many_candidates_are_looked_up_as_numpy_does():
    rng = np.random.default_rng(1)
    edges = np.cumsum(rng.uniform(0.1, 1, 40)).round(3)
    Path("t.csv").write_text("p_min,p_max,f\n" + "".join(f"{a},{b},1\n" for a, b in pairwise(edges)))
    points = np.concatenate([rng.uniform(-1, 30, 50_000), edges, np.nextafter(edges, 0), [np.nan, np.inf, -np.inf]])
    bins = factors_at({"table": "t.csv", "axes": {"p": "p"}, "value": "f"}, points)[2]
    np.testing.assert_array_equal(bins, np.where(points < edges[-1], np.digitize(points, edges) - 1, -1))


def test_a_root_histogram_is_the_same_table():
    write_table()
    axes = hist.axis.Variable(EDGES), hist.axis.Variable([-9, 1, 9])
    with uproot.recreate("id.root") as file:
        file["in/f"] = hist.Hist(*axes, storage=hist.storage.Weight(), data=np.stack([FACTORS, ERRORS**2], axis=-1))
        file["syst"] = hist.Hist(*axes, data=COMMON)
    keys = {"table": "id.root", "histogram": "in/f", "axes": KEYS["axes"], "correlated": "syst", "where": KEYS["where"]}
    assert_same(solved(config(BASE, corrections__id=keys), EVENTS), solved(BASE, EVENTS))


@needs(module="correctionlib")
def test_look_ups_agree_with_correctionlib():
    import correctionlib

    def variation(shift):
        forward = {
            "nodetype": "binning",
            "input": "pt",
            "edges": {"n": 3, "low": 20.0, "high": 80.0},
            "content": [0.9 + shift, 0.95 + shift, 1 + shift],
            "flow": 0.5 + shift,
        }
        both = {
            "nodetype": "multibinning",
            "inputs": ["eta", "pt"],
            "edges": [[-2.0, 0.0, 2.0], [20.0, 35.0, 50.0]],
            "content": [v + shift for v in (0.7, 0.75, 0.8, 0.85)],
            "flow": "clamp",
        }
        modes = {
            "nodetype": "category",
            "input": "dm",
            "content": [{"key": 0, "value": forward}, {"key": 10, "value": both}],
            "default": 1.0,
        }
        return {"nodetype": "category", "input": "wp", "content": [{"key": "tight", "value": modes}]}

    kinds = {"pt": "real", "eta": "real", "dm": "int", "wp": "string", "syst": "string"}
    data = {
        "nodetype": "category",
        "input": "syst",
        "content": [{"key": k, "value": variation(s)} for k, s in (("nom", 0), ("up", 0.03), ("down", -0.01))],
    }
    entry = {
        "name": "id",
        "version": 1,
        "inputs": [{"name": n, "type": t} for n, t in kinds.items()],
        "output": {"name": "sf", "type": "real"},
        "data": data,
    }
    Path("id.json").write_text(json.dumps({"schema_version": 2, "corrections": [entry]}))
    rng = np.random.default_rng(1)
    points = (
        np.append(rng.uniform(0, 100, 997), [20, 35, 80]),
        rng.uniform(-3, 3, 1000),
        rng.choice([0, 1, 10, 11], 1000),
    )
    keys = {
        "table": "id.json",
        "name": "id",
        "axes": {"pt": "a", "eta": "b", "dm": "c"},
        "rows": {"wp": "tight"},
        "value": "nom",
    }
    found, table, bins = factors_at(keys | {"uncorrelated": ["up", "down"]}, *points)
    library = correctionlib.CorrectionSet.from_file("id.json")["id"]
    np.testing.assert_array_equal(found, library.evaluate(*points, "tight", "nom"))
    np.testing.assert_allclose(table.uncorrelated[bins], np.where(np.isin(points[2], [0, 10]), 0.02, 0), atol=1e-12)
    with pytest.raises(taubr.TaubrError, match="cannot be 'loose'"):
        factors_at(keys | {"rows": {"wp": "loose"}}, *points)


@pytest.mark.parametrize(
    ("changes", "edit", "words"),
    [
        ({}, ("2,5,-9", "1.5,5,-9"), ["corrections.id", "id.csv", "row 4 overlaps row 2"]),
        ({}, ("x_max", "xmax"), ["id.csv has no column 'x_max'", "'xmax'"]),
        ({}, ("0.97", "97%"), ["id.csv", "row 4", "'97%'", "'f'"]),
        ({}, ("0.97", "0,97"), ["row 4 has 8 cells", "decimal comma"]),
        ({}, ("5,1000", "5,20"), ["mc.root", "corrections.id", "a candidate in entry", "id.csv", "`outside: nearest`"]),
        ({"corrections__id__rows": {"stat": 0.5}}, None, ["no row with stat = 0.5", "'0.02'"]),
        ({"corrections__id__table": "absent.csv"}, None, ["absent.csv", "cannot read the table"]),
        ({"corrections__id__table": "mc.root"}, None, ["Name its `histogram`"]),
        ({"mc__scale_factor": None}, None, ["no weight or scale factor uses it"]),
        ({"mc__cut": "id > 0.9"}, None, ["mc.cut", "only in the candidates' weights"]),
        ({"define": {"id": "1"}}, None, ["also the name of a define"]),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_refusals_name_the_file_and_the_row(on_disk, changes, edit, words):
    if edit:
        Path("id.csv").write_text(Path("id.csv").read_text().replace(*edit))
    message = refusal(config(on_disk, **changes))
    assert all(word in message for word in words), message


@pytest.mark.parametrize("changes", [{}, {"pairs": True}])
def test_replicas_are_the_covariance_of_their_results(changes):
    rng = np.random.default_rng(1)
    base = config(BASE, corrections=None, mc__scale_factor=None, **changes)
    mc = EVENTS["mc"] | {f"W_{k}": 1 + rng.normal(0, 0.02) * (EVENTS["mc"]["x"] - 1) for k in range(12)}
    samples = EVENTS | {"mc": mc}
    systematic = {"replicas": {"count": 12, "scale_factor": "W_{}"}, "samples": "mc"}
    result = solved(config(base, systematics={"pid": systematic}), samples)
    by_hand = [solved(config(base, mc__scale_factor=f"W_{k}"), samples).branching_ratios for k in range(12)]
    assert_covariance(result.covariance_sources["systematic:pid"], np.cov(np.transpose(by_hand)))
    assert not has_warning(result, "replicas")
    assert has_warning(
        solved(config(base, mc__scale_factor=0.8, systematics={"pid": systematic}), samples), "do not scatter"
    )
    assert "needs {}" in refusal(config(base, systematics={"pid": {"replicas": {"count": 3, "weight": "w"}}}))


@pytest.mark.usefixtures("samples")
@pytest.mark.parametrize("cell", ["#DIV/0!", "", "0.9.", "O.9"])
def test_a_spoilt_cell_does_not_drop_its_row_in_silence(cell):
    Path("id.csv").write_text(f"p_min,p_max,cut,f\n0,2,0.9,0.9\n2,4,0.9,0.95\n0,2,0.5,1\n2,9,0.5,1\n4,9,{cell},0.8\n")
    table = {"table": "id.csv", "axes": {"p": "p"}, "rows": {"cut": 0.9}, "value": "f", "outside": "one"}
    assert "id.csv: row 6 alone has" in refusal(config(corrections={"id": table}, mc__scale_factor="id"))
