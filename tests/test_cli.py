import os
import re
import subprocess
import sys
from pathlib import Path

import hist
import numpy as np
import pytest
import uproot

import taubr
from taubr.demo.generator import TRUE_RATIOS

from support import CONFIG, NUMBERS, cli, config, python, saved, simulate, write


def test_the_demo_finds_its_true_ratios_and_keeps_an_edited_config():
    printed = cli("demo", "--no-report").stdout
    result = taubr.load("taubr-demo/results")
    assert result.warnings == ()
    assert {mode: ratio.value for mode, ratio in result.references.items()} == {
        mode: TRUE_RATIOS[mode] for mode in result.modes
    }
    assert all(abs(result[mode].value - TRUE_RATIOS[mode]) < 3 * result[mode].error for mode in result.modes)
    assert all(words in printed for words in ("reference", "Error budget", "det/sigma", "true ratios"))
    path = Path("taubr-demo/analysis.yaml")
    path.write_text(path.read_text().replace("title: ", "title: Edited "))
    assert cli("demo", "--no-report").stdout.startswith("Edited")
    Path("analysis.yaml").write_text("mine")
    assert "another analysis" in cli("demo", ".", status=2).stderr


@pytest.mark.usefixtures("samples")
def test_results_go_to_stdout_and_the_rest_to_stderr():
    outcome = cli("run", saved(config(data__cut="Entry$ < 40")), "--no-report")
    assert "Warning" not in outcome.stdout
    assert "Branching ratios" in outcome.stdout
    assert re.search(r"Counted 100%: 10,000 events, [\d,]+ events/s, 0:00:00 left\n", outcome.stderr)
    assert "few events" in outcome.stderr
    cli("run", "analysis.json", "--no-report", "--strict", status=3)
    cli("run", saved(CONFIG), "--no-report", "--strict")


@pytest.mark.usefixtures("samples")
def test_a_terminal_gets_a_progress_bar():
    pty = pytest.importorskip("pty")
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "taubr", "count", saved(CONFIG)]
    subprocess.run(command, stderr=terminal, check=True, env=os.environ | {"TERM": "xterm", "COLUMNS": "100"})
    shown = os.read(reader, 100_000).decode(errors="replace")
    os.close(reader)
    os.close(terminal)
    assert all(words in shown for words in ("Counting", "100%", "events/s"))


def test_greek_names_on_an_ascii_terminal(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "latin-1")
    assert r"\u03c0" in python("-m", "taubr", "run", saved(config(NUMBERS, modes=["π", "b"])), "--no-report")


@pytest.mark.parametrize(
    "statement", ["import taubr; dir(taubr)", "import taubr.cli; taubr.cli.main(['--help'], standalone_mode=False)"]
)
def test_help_imports_nothing_heavy(statement):
    heavy = {"numpy", "uproot", "pydantic", "rich", "matplotlib"}
    script = f"import sys; {statement}; print('Imported:', *{heavy} & set(sys.modules))"
    assert python("-c", script).splitlines()[-1] == "Imported:"


@pytest.mark.usefixtures("samples")
@pytest.mark.parametrize("periods", [None, {"only": {}}], ids=["plain", "periods"])
def test_a_failed_closure_can_be_accepted(periods):
    content = config(systematics={"gross": {"up": {"replace": {"x": "x + 0.5"}}}})
    if periods:
        content["periods"] = periods
    accepting = config(content, accept="closure_failed")
    command = ("closure", "--distort", "gross", "--strict")

    refused = cli(*command, saved(content), status=3)
    accepted = cli(*command, saved(accepting))
    assert "Warning: the closure test failed. [closure_failed]" in refused.stderr.splitlines()
    assert "Accepted warning: the closure test failed. [closure_failed]" in accepted.stderr.splitlines()
    assert "The closure test FAILED." in accepted.stdout

    closure = taubr.closure(accepting, distort="gross")
    assert not closure.passed
    assert closure.warnings == ()


@pytest.mark.usefixtures("samples")
def test_toys_obey_strict_and_accept():
    content = config(data__cut="abs(p - 3)")
    command = ("toys", "-n", 200, "--strict")
    cli(*command, saved(content), status=3)
    outcome = cli(*command, saved(config(content, accept="number_as_condition")))
    assert "Accepted warning: " in outcome.stderr


@pytest.mark.parametrize(
    "arguments",
    [
        ["run", "a.yaml", "-j", "0"],
        ["count", "a.yaml", "--job", "3/2"],
        ["export", "x", "--format", "pdf"],
        ["init", "absent.root"],
    ],
)
def test_bad_arguments(arguments):
    assert "Error" in cli(*arguments, status=2).stderr


@pytest.mark.parametrize(
    ("module", "extra", "arguments"),
    [
        ("pdg", "pdg", ["run", "pdg.json"]),
        ("distributed", "dask", ["run", "analysis.json", "--scheduler", "tcp://127.0.0.1:1"]),
        ("hepdata_lib", "hepdata", ["export", "results", "--format", "hepdata"]),
    ],
)
@pytest.mark.usefixtures("samples")
def test_a_missing_extra_is_named(monkeypatch, module, extra, arguments):
    cli("run", saved(CONFIG), "--no-report")
    saved(config(modes__d__fixed={"pdg": "S035.7"}), "pdg.json")
    monkeypatch.setitem(sys.modules, module, None)
    assert f"taubr[{extra}]" in cli(*arguments, status=2).stderr


@pytest.mark.parametrize("kind", ["ttree", "rntuple"])
def test_init_writes_a_config_that_runs(samples, kind):
    events = {"true mode: #1": samples["mc"]["mode"], "x": samples["mc"]["x"]}
    write("my: file.root", events, name="ntuples/taus", kind=kind)
    cli("init", "my: file.root", "-o", "work/analysis.yaml")
    assert taubr.run("work/analysis.yaml").modes == ("first", "second")
    assert "exists already" in cli("init", "mc.root", "-o", "work/analysis.yaml", status=2).stderr


def test_init_leaves_the_truth_axis_to_the_user():
    with uproot.recreate("h.root") as file:
        file["matrix"] = hist.Hist.new.StrCat(["e", "mu"]).Integer(0, 2).Double().fill(["e"], np.zeros(1, int))
    Path("h.yaml").write_text(cli("init", "h.root").stdout)
    assert 'modes: ["e", "mu"]' in Path("h.yaml").read_text()
    assert "truth_axis" in cli("check", "h.yaml", status=2).stderr


def test_init_turns_pairs_on_where_events_have_two_taus():
    for taus, is_on in ((2, True), (None, False)):
        write("mc.root", simulate(1, 3000, taus=taus))
        text = cli("init", "mc.root").stdout
        assert "pairs: true" in text
        Path("starter.yaml").write_text(text)
        assert taubr.run("starter.yaml").metadata["pairs"] == is_on


@pytest.mark.parametrize("taus", [None, 2])
def test_init_with_data_finds_the_truth_and_a_config_that_measures_it(taus):
    mc, data = simulate(1, 20_000, taus=taus), simulate(2, 10_000, (0.25, 0.25, 0.25, 0.25), taus)
    write("mc.root", {"kind": mc["mode"], "x": mc["x"], "p": mc["p"], "weight": mc["w"], "seed": np.arange(20_000)})
    write("data.root", {"x": data["x"], "p": data["p"]}, name="recorded")
    cli("init", "mc.root", "data.root", "-o", "analysis.yaml")
    text, result = Path("analysis.yaml").read_text(), taubr.run("analysis.yaml")
    shares = np.array(re.findall(r"(?m)^# +(\d) +([\d.]+)%", text), float)
    assert shares == pytest.approx(np.array([[0, 40], [1, 30], [2, 20], [3, 10]]), abs=0.9)
    assert ("weight: weight" in text, result.warnings) == (True, ())
    assert (np.abs(result.branching_ratios - 0.25) < 3 * result.errors).all()
    assert "Give the MC first" in cli("init", "data.root", "mc.root", status=2).stderr
