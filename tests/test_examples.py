import re
import shutil
from pathlib import Path

import pytest

import taubr
from taubr.demo.generator import SIMULATED_RATIOS, TRUE_RATIOS

from support import PROJECT, cli, needs, python

THREE_PRONG = ("3pi", "3pipi0")
HADRONS = 1 - SIMULATED_RATIOS["e"] - SIMULATED_RATIOS["mu"]


def example(name):
    return python(PROJECT / "examples" / name)


@pytest.mark.slow
def test_the_configs_find_the_true_ratios():
    shutil.copytree(PROJECT / "configs", "configs", ignore=shutil.ignore_patterns("inputs"))
    python("configs/make_inputs.py")
    expected = {
        "tau_analysis": ("3h", sum(map(TRUE_RATIOS.get, THREE_PRONG))),
        "histograms": ("lepton", TRUE_RATIOS["e"] + TRUE_RATIOS["mu"]),
        "belle2": ("three_prong", sum(map(TRUE_RATIOS.get, THREE_PRONG))),
        "nanoaod": ("3h", sum(map(SIMULATED_RATIOS.get, THREE_PRONG)) / HADRONS),
        "objects": ("hadrons", HADRONS),
        "one_file_a_mode": ("three_prong", sum(map(TRUE_RATIOS.get, THREE_PRONG))),
        "b_factory": ("3hpi0", TRUE_RATIOS["3pipi0"]),
        "numbers": ("pipi0", 0.255),
    }
    assert {path.stem for path in Path("configs").glob("*.yaml")} == {*expected, "remote"}  # test_remote runs that one
    for name, (mode, truth) in expected.items():
        cli("run", f"configs/{name}.yaml", "--strict", "--no-report")
        found = taubr.load("results")[mode]
        assert abs(found.value - truth) < 3 * found.error, name
        if name == "b_factory":
            result = taubr.load("results")
            assert all(abs(result[m].value - true.value) < 3 * result[m].error for m, true in result.references.items())
            assert all(abs(scale.value - 0.4) < 3 * scale.error for scale in result.nuisances.values())
            assert (len(result.references), len(result.nuisances), len(result.periods)) == (5, 2, 2)
            assert len(Path("configs/b_factory.yaml").read_text().splitlines()) < 100


def test_from_numbers():
    assert "B(pi) = 0.108 +- 0.004" in example("from_numbers.py")


def test_from_histograms():
    value, error = map(float, re.search(r"rho +([\d.]+) \+- ([\d.]+)", example("from_histograms.py")).groups())
    assert abs(value - 70) < 3 * error


@pytest.mark.slow
@needs(module="coffea")
def test_coffeas_runner_gives_what_the_command_does():
    printed = cli("demo", "--no-report").stdout
    assert printed.split("\n\nThe references")[0] in example("with_coffea.py")


@pytest.mark.slow
def test_systematics():
    cli("demo", "--no-report")
    assert re.search(r"systematic:vertexing +three_prong -0\.0002", example("systematics.py"))


@pytest.mark.slow
def test_the_papers_studies():
    printed = example("paper_studies.py")
    mean, spread = map(float, re.search(r"20 sigma: mean difference ([\d.]+)%, spread ([\d.]+)%", printed).groups())
    assert "largest |det/sigma| 70.7" in printed
    assert (3.5 < mean < 4, round(spread)) == (True, 2)
    well, near = map(float, re.findall(r"det/sigma [\d.]+, mean difference ([-+\d.]+)%", printed))
    assert (well, near) == (pytest.approx(0, abs=3), pytest.approx(11, abs=4))
    assert len(list(Path("paper-figures").glob("*.png"))) == 4
