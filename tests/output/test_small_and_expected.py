import csv
from pathlib import Path

import pytest

import taubr

from support import NUMBERS, config, has_warning, needs, python, refusal, saved

RARE = config(
    NUMBERS,
    modes=["rare", "common"],
    efficiency={"values": [[0.3, 0], [0, 0.5]], "errors": [[0.003, 0], [0, 0.001]]},
    fractions={"values": [3e-8, 0.089], "errors": [1e-9, 0.0002]},
    derived={"product": "rare * common"},
)


def test_rare_modes_are_shown_in_powers_of_ten():
    result = taubr.run(RARE, toys=1000)
    text = " ".join(repr(result).split())
    assert "0.00000" not in text
    for line in ("rare [1e-7] 1.000 +- 0.035", "common 17.80 +- 0.05", "product = (1.78 +- 0.06)e-8", "or the unit in"):
        assert line in text
    taubr.export(result, "latex", "tex")
    assert r"$(1.78 \pm 0.06) \times 10^{-8}$" in Path("tex/derived.tex").read_text()
    assert r"{rare $[10^{-7}]$} & $1.000$ & $0.035$" in Path("tex/ratios.tex").read_text()
    assert "0.00000" not in Path("tex/tables.tex").read_text()


@pytest.mark.usefixtures("samples")
def test_exports_of_expected_data_say_so():
    for folder, data in (("real", {"files": "data.root"}), ("planned", {"expected": 1e4})):
        result = taubr.run(config(data=data, derived={"r": "a / b"}))
        for kind in ("latex", "csv"):
            taubr.export(result, kind, folder)
        assert {"expected" in path.read_text().lower() for path in Path(folder).iterdir()} == {folder == "planned"}
    real, planned = (
        next(csv.reader(Path(f"{name}/ratios.csv").read_text().splitlines())) for name in ("real", "planned")
    )
    assert planned == [*real, "data"]


@needs(module="hepdata_lib")
@pytest.mark.usefixtures("samples")
def test_hepdata_has_no_placeholders():
    python("-m", "taubr", "run", saved(config(data={"expected": 1e4})), "--no-report")
    python("-m", "taubr", "export", "results", "--format", "hepdata")
    documents = Path("results/hepdata/submission.yaml").read_text().split("\n---")
    assert len(documents) > 4
    assert all("expected" in document.lower() and "Example" not in document for document in documents)


@needs(module="pdg")
@pytest.mark.usefixtures("samples")
def test_pdg_editions_and_asymmetric_errors():
    assert has_warning(taubr.run(config(modes__d__fixed={"pdg": "S035.23"})), "modes.d.fixed", "their mean is used")
    plain = taubr.run(config(modes__d__fixed={"pdg": "S035.7"}))
    assert not has_warning(plain, "their mean")
    assert taubr.run(config(modes__d__fixed={"pdg": f"S035.7/{plain.metadata['pdg_edition']}"}))["d"] == plain["d"]
    for identifier in ("S035.1/1924", "S035.1/x"):
        assert "Write S035.1 alone" in refusal(config(modes__d__fixed={"pdg": identifier}))
