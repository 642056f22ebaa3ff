import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
import uproot
from ruamel.yaml import YAML

import taubr

from support import CONFIG, NUMBERS, cli, config, needs, python, saved, search, with_pyhf

LIMIT = "< 2.3e-8 at 90% CL"


@pytest.fixture
def result():
    found = taubr.run(search(0, {"value": 0.13, "error": 0.02}, systematics={"<id>": {"relative": 0.02}}))
    taubr.save(found, "results", report=False)
    return found


def test_the_files_and_the_report(result):
    stored = json.loads(Path("results/results.json").read_bytes())
    assert list(stored["limits"]["rare"]) == ["level", "feldman_cousins", "cls", "cls_expected", "significance"]
    assert stored["intervals"] == {"rare": [0, pytest.approx(1.16e-8, rel=0.01)]}
    assert stored["nuisances"] == {"systematic:<id>": pytest.approx({"value": 0, "error": 1}, abs=1e-3)}
    for again in (taubr.load("results"), taubr.load("results/results.json")):
        assert (again.limits, again.intervals, again.workspace) == (result.limits, result.intervals, result.workspace)
        assert LIMIT in repr(again)
    with uproot.open("results/results.root") as file:
        assert file["limits"].values() == result.limits["rare"].cls
    taubr.save(result, "results")
    page = Path("results/report.html").read_text(encoding="utf-8")
    assert ("&lt; 2.3e-8 at 90% CL" in page, "<id>" in page) == (True, False)
    assert {"limits.pdf", "nuisances.png"} <= {path.name for path in Path("results/plots").iterdir()}


@pytest.mark.slow
@needs(program="pdflatex")
def test_the_exports(result):
    for kind in ("latex", "csv", "hepdata"):
        python("-m", "taubr", "export", "results", "--format", kind, "-o", kind)
    for name in ("ratios", "limits"):
        assert r"$< 2.3 \times 10^{-8}$ at 90\% CL" in Path(f"latex/{name}.tex").read_text()
    subprocess.run(["pdflatex", "-halt-on-error", "tables.tex"], cwd="latex", check=True, capture_output=True)
    assert Path("csv/limits.csv").read_text().splitlines()[1].startswith(f'"rare",0.9,{result.limits["rare"].cls}')
    table = YAML(typ="safe").load(Path("hepdata/branching_ratios.yaml"))
    assert table["dependent_variables"][1]["values"] == [{"value": LIMIT}]


@pytest.mark.usefixtures("samples")
def test_pyhf_fits_a_default_result_and_the_export_says_what_it_lacks():
    fakes = {"files": "fakes.root", "scale": {"value": 0.2, "error": 0.01}}
    content = config(CONFIG, backgrounds={"b": fakes}, systematics={"s": {"up": {"replace": {"x": "x + 0.02"}}}})
    cli("run", saved(content), "--no-report")
    printed, result = cli("export", "results/results.json", "--format", "pyhf"), taubr.load("results")
    assert "cannot carry selections that overlap" in printed.stderr
    assert "cannot carry `normalisation: sample`" in printed.stderr
    fitted = with_pyhf(json.loads(printed.stdout), [])["values"]
    assert (np.abs([fitted[mode] for mode in result.modes] - result.branching_ratios) < 0.02 * result.errors).all()


def test_fractions_have_no_workspace():
    with pytest.raises(taubr.TaubrError, match="Give the data as counts"):
        taubr.export(taubr.run(NUMBERS), "pyhf", "exported")
