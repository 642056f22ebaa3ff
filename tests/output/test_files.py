import json
import os
import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import uproot

import taubr

from support import CONFIG, NUMBERS, assert_same, cli, config, has_warning, needs, python, saved, simulate, write

pytestmark = pytest.mark.usefixtures("samples")
RICH = config(
    title="τ → all",
    modes__a={"truth": "mode == 0", "label": r"$\pi$", "reference": 0.3},
    modes__d__generated=2000,
    selections__π="x > 2",
    backgrounds={"Z/γ*;1": {"files": "fakes.root", "scale": {"value": 0.1, "error": 0.01}}},
    derived={"r": "a / b", "none": "log(-a)"},
    systematics={"s": {"up": {"replace": {"x": "x + 0.1"}}, "down": {"weight": "1"}}},
)


def contents(result):
    values = {field.name: getattr(result, field.name) for field in fields(result) if field.name != "counts"}
    plain = json.dumps(values, default=lambda item: item.tolist() if isinstance(item, np.ndarray) else vars(item))
    return plain, [type(value) for value in values.values()]


@pytest.mark.parametrize(
    "content", [RICH, NUMBERS, config(NUMBERS, efficiency__errors=np.zeros((2, 2)))], ids=["rich", "numbers", "exact"]
)
@pytest.mark.parametrize("path", ["out", "out/results.root", "out/results.json"])
def test_load_gives_back_what_was_saved(content, path):
    result = taubr.run(content, toys=100)
    taubr.save(result, "out", report=False)
    loaded = taubr.load(path)
    assert contents(loaded) == contents(result)
    taubr.save(loaded, "again", report=False)
    assert contents(taubr.load("again")) == contents(result)


@pytest.mark.parametrize("content", [RICH, NUMBERS], ids=["rich", "numbers"])
def test_count_then_solve_equals_run(content):
    path = saved(content)
    printed = cli("run", path, "-o", "whole", "--no-report").stdout
    cli("count", path, "-o", "counts.root")
    for name in ("mc", "data", "fakes"):
        Path(f"{name}.root").unlink()
    for counts in ("counts.root", "whole/results.root"):
        assert cli("solve", path, "--counts", counts, "-o", "staged", "--no-report").stdout == printed
        assert Path("staged/results.json").read_bytes() == Path("whole/results.json").read_bytes()


def test_the_json_is_strict_and_has_the_promised_keys():
    cli("run", saved(RICH), "--no-report")
    content = json.loads(Path("results/results.json").read_bytes(), parse_constant=pytest.fail)
    promised = """format_version modes fixed_modes selections branching_ratios errors covariance correlation shifts
        covariance_sources efficiency efficiency_errors inverse inverse_errors inverse_covariance data_counts fractions
        fractions_covariance determinant derived reliable warnings chi2 ndf"""
    assert set(promised.split()) <= set(content)
    assert (np.shape(content["efficiency"]), np.shape(content["inverse_covariance"])) == ((4, 4), (3, 4, 3, 4))
    np.testing.assert_allclose(np.sum(list(content["covariance_sources"].values()), axis=0), content["covariance"])
    assert content["derived"]["none"]["value"] is None


def test_a_file_name_that_is_not_unicode():
    Path("mc.root").rename(os.fsdecode(b"mc_\xe9.root"))
    cli("run", saved(config(mc__files="mc_*.root")))
    assert taubr.load("results").metadata["inputs"][0]["path"].endswith("mc_?.root")


def test_hist_objects_and_values_by_name():
    result = taubr.run(RICH)
    element = result.hist("efficiency")["b", "low"]
    assert (element.value, element.variance) == (result.efficiency[0, 1], result.efficiency_errors[0, 1] ** 2)
    assert result.hist()["c"].value == result["c"].value == result.branching_ratios[2]
    assert result.hist("covariance_sources/mc_stat")["a", "b"].value == result.covariance_sources["mc_stat"][0, 1]
    assert result["d"].error == 0.004
    with pytest.raises(KeyError, match="Did you mean 'covariance'"):
        result.hist("covarience")


ROOT_READS = """
import json, ROOT
file, found = ROOT.TFile("results/results.root"), {}
for name in ("branching_ratios", "efficiency", "inverse", "covariance_sources/fixed:d", "mc/selected", "mc/generated",
             "data/selected"):
    h = file.Get(name)
    xs, ys = range(1, h.GetNbinsX() + 1), range(1, h.GetNbinsY() + 1)
    found[name] = {
        "class": h.ClassName(),
        "x": [h.GetXaxis().GetBinLabel(x) for x in xs],
        "y": [h.GetYaxis().GetBinLabel(y) for y in ys],
        "values": [[h.GetBinContent(x, y) for x in xs] for y in ys],
        "errors": [[h.GetBinError(x, y) for x in xs] for y in ys],
    }
found["metadata"] = json.loads(str(file.Get("metadata").GetString()))
print(json.dumps(found))
"""


@pytest.mark.slow
@needs(module="ROOT")
def test_root_sees_labels_contents_errors_and_orientation():
    cli("run", saved(config(RICH, selections__more="x > 1")), "--no-report")
    found, result = json.loads(python("-c", ROOT_READS)), taubr.load("results")
    selections = ["low", "middle", "high", "π", "more"]
    assert found["efficiency"] == {
        "class": "TH2D",
        "x": list("abcd"),
        "y": selections,
        "values": result.efficiency.tolist(),
        "errors": result.efficiency_errors.tolist(),
    }
    assert found["branching_ratios"] == {
        "class": "TH1D",
        "x": list("abc"),
        "y": [""],
        "values": [result.branching_ratios.tolist()],
        "errors": [result.errors.tolist()],
    }
    assert (found["inverse"]["values"], found["inverse"]["y"]) == (result.inverse.T.tolist(), selections)
    assert found["covariance_sources/fixed:d"]["values"] == result.covariance_sources["fixed:d"].tolist()
    np.testing.assert_allclose(
        np.divide(found["mc/selected"]["values"], found["mc/generated"]["values"]), result.efficiency
    )
    assert found["data/selected"]["values"] == [result.data_counts.tolist()]
    assert (found["metadata"]["format_version"], found["metadata"]["result"]["title"]) == (3, "τ → all")


def test_bad_input_leaves_earlier_outputs_whole():
    cli("run", saved(CONFIG), "--no-report")
    before = {path: path.read_bytes() for path in Path("results").iterdir()}
    cli("run", saved(config(selections__high="x < 0.6")), status=2)
    assert {path: path.read_bytes() for path in Path("results").iterdir()} == before


def test_an_unwritable_folder_is_found_before_the_counting():
    for arguments in (
        ["run", "-o", "mc.root/out"],
        ["run", "-o", "mc.root"],
        ["count", "-o", "mc.root/out/counts.root"],
    ):
        assert "cannot write to the output folder" in cli(*arguments, saved(CONFIG), status=2).stderr
    assert not Path("cache").exists()


@pytest.mark.parametrize("target", ["mc.root", "analysis.json", "."])
def test_counts_overwrite_nothing_else(target):
    assert "-o" in cli("count", saved(CONFIG), "-o", target, status=2).stderr
    assert taubr.run("analysis.json").reliable


def test_batch_jobs_merge_to_the_whole():
    for number in range(3):
        write(f"mc_{number}.root", simulate(10 + number, 500))
    path = saved(config(RICH, mc__files="mc*.root"))
    for job in (1, 2, 3):
        cli("count", path, "--job", f"{job}/3", "-o", f"job{job}.root")
    cli("merge", "job3.root", "job1.root", "-o", "some.root")
    assert "lack the jobs '2/3'" in cli("solve", path, "--counts", "some.root", status=2).stderr
    assert "counted twice" in cli("merge", "some.root", "job1.root", status=2).stderr
    cli("merge", "some.root", "job2.root")
    assert_same(taubr.solve(path, taubr.load_counts("counts.root")), taubr.run(path))


def test_jobs_with_their_own_configs():
    write("mc_2.root", simulate(10, 500))
    shutil.copy("mc.root", "copy.root")
    cli("count", saved(CONFIG), "-o", "first.root")
    for changes, words in (
        ({"mc__files": "copy.root"}, "counted twice"),
        ({"mc__cut": "p > 0.1"}, "different configs"),
        ({}, None),
    ):
        cli("count", saved(config(config(mc__files="mc_2.root", data=None), **changes)), "-o", "second.root")
        assert (words or "Saved") in cli("merge", "first.root", "second.root", status=2 if words else 0).stderr
    both = config(mc__files="mc*.root")
    assert_same(taubr.solve(both, taubr.load_counts("counts.root")), taubr.run(both))
    assert has_warning(taubr.solve(both, taubr.load_counts("first.root")), "differ in 'mc_2.root'")


def test_counts_from_arrays_are_not_merged_twice(samples):
    taubr.save_counts(taubr.fill(CONFIG, samples["mc"], "mc"), "filled.root")
    assert "counted twice" in cli("merge", "filled.root", "filled.root", status=2).stderr


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"preselection": "p > 2"}, "other expressions"),
        ({"modes__d__generated": 5000}, "other expressions"),
        ({"selections__more": "x > 1"}, "other selections"),
        ({"systematics": {"s": {"up": {"weight": "1"}}}}, "nothing for systematics.s.up"),
    ],
)
def test_counts_of_another_config_are_refused(changes, words):
    with pytest.raises(taubr.TaubrError, match=words):
        taubr.solve(config(**changes), taubr.count(CONFIG))


def test_a_fit_of_format_1_says_where_counting_again_would_move_it():
    folder = Path(__file__).with_name("released") / "format-1"
    result = taubr.solve(json.loads(taubr.load(folder).metadata["config"]), taubr.load_counts(folder / "counts.root"))
    assert any("format 1" in warning and "Count again" in warning for warning in result.warnings)


def test_files_that_cannot_be_loaded():
    cli("count", saved(CONFIG))
    Path("future.json").write_text('{"format_version": 99}')
    Path("broken.json").write_text('{"format_version": 1, "modes": [')
    for path, words in {
        "future.json": "Upgrade",
        "broken.json": "damaged",
        "mc.root": "not a results",
        "counts.root": "not a results",
        "absent": "cannot be read",
    }.items():
        with pytest.raises(taubr.TaubrError, match=words):
            taubr.load(path)
    with uproot.open("counts.root") as file:
        first = file["tallies"].values()[:4].astype(">f8").tobytes()
    Path("counts.root").write_bytes(Path("counts.root").read_bytes().replace(first, first[:-1] + b"\x07"))
    assert "damaged" in cli("solve", "analysis.json", "--counts", "counts.root", status=2).stderr


@pytest.mark.parametrize("folder", sorted(Path(__file__).with_name("released").iterdir()), ids=lambda path: path.name)
def test_files_of_every_released_format_still_open(folder):
    stored = json.loads((folder / "results.json").read_bytes())
    from_counts = taubr.solve(json.loads(stored["metadata"]["config"]), taubr.load_counts(folder / "counts.root"))
    for result in (taubr.load(folder), taubr.load(folder / "results.json"), from_counts):
        np.testing.assert_allclose(result.branching_ratios, stored["branching_ratios"], rtol=1e-9)
        np.testing.assert_allclose(result.covariance, stored["covariance"], rtol=1e-8)
    assert contents(taubr.load(folder)) == contents(taubr.load(folder / "results.json"))
    for key in ("cross_checks", "cutflow", "limits", "plots"):
        assert bool(getattr(taubr.load(folder), key)) == bool(getattr(from_counts, key)) == bool(stored.get(key))
