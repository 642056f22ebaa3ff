import json
import re
from pathlib import Path

import numpy as np
import pytest

import taubr
from taubr.reading.rootfile import RootFile

import rare
from support import NUMBERS, cli, config, python, refusal, saved, search, simulate, write

OPEN = config(
    define={"least": 1},
    preselection={"momentum": "p > least"},
    modes__a={"truth": "mode == 0", "reference": 0.3},
    derived={"ratio": "a / b"},
    plots={"x": {"of": "x", "selections": ["low", "preselection"]}},
    cross_checks={"fast": {"define": {"least": 3}}},
    mc__scale_factor=0.8,  # so that a warning quotes the sum
    periods={"one": {}, "two": {"data": {"files": "later.root"}}},
)
BLIND = OPEN | {"blind": "my secret phrase"}


@pytest.fixture(autouse=True)
def _files():
    for seed, (name, events) in enumerate({"mc": 60_000, "data": 40_001, "later": 30_001}.items()):
        write(f"{name}.root", simulate(seed, events, (0.31, 0.27, 0.32, 0.1)), basket=30_000)


def secrets(true):
    periods = true.periods.values()
    ratios = [*true.branching_ratios, *np.concatenate([part["branching_ratios"] for part in periods])]
    ratios += [true["ratio"].value, true.sum_of_ratios.value, *true.fractions, *true.toys.median]
    counts = [*true.data_counts, *true.cutflow["data"], true.decays, *(part["decays"] for part in periods), 40_001]
    return ratios, counts


def leaks(text, ratios, counts):
    """Numbers that round to a true value, as a fraction or in percent, and are precise enough to be no chance."""
    found = []
    for run in set(
        re.findall(r"(?<![\w.])\d[\d,]*\.?\d*(?!\w)", re.sub(r"base64,[^\"]*", "", text).replace("\\,", ","))
    ):
        for word in [run.replace(",", "")] if re.fullmatch(r"\d{1,3}(,\d{3})+", run) else run.split(","):
            digits = len(word.partition(".")[2])
            if len(word.replace(".", "").lstrip("0")) >= 4:
                true = np.array([*ratios, *100 * np.array(ratios), *counts])
                found += [word] if (np.abs(true - float(word)) <= 0.5 * 10.0**-digits + 1e-9 * true).any() else []
    return found


def outputs(content):
    """The text of all that each command prints or saves."""
    path, texts = saved(content), {}
    cli("count", path)
    commands = {
        "run": ["run", path, "-o", "out/run"],
        "solve": ["solve", path, "--counts", "counts.root", "-o", "out/solve", "--no-report"],
        "toys": ["toys", path, "-n", "2000", "-o", "out/toys", "--no-report"],
        "scan": ["scan", path, "least", "2", "4", "-o", "out/scan", "--no-report"],
        **{f"export {kind}": ["export", "out/run", "--format", kind] for kind in ("csv", "latex")},
    }
    for name, arguments in commands.items():
        texts[name] = re.sub(r"Counted.*", "", cli(*arguments).output)
    for kind in ("csv", "latex", "hepdata"):
        python("-m", "taubr", "export", "out/run", "--format", kind, "-o", f"out/{kind}")
    for file in Path("out").rglob("*.*"):
        if file.suffix == ".root":
            with RootFile(str(file)) as opened:
                histograms = [opened.get(key) for key, kind in opened.classes.items() if kind.startswith("TH")]
                numbers = [
                    [*h.values(flow=True).ravel().tolist(), float(h.values(flow=True).sum())] for h in histograms
                ]
                texts[str(file)] = f"{opened.get('metadata')} {numbers} {histograms[0].title}"
        elif file.suffix not in (".png", ".pdf"):
            texts[str(file)] = file.read_text(encoding="utf-8")
    return texts


def test_no_output_holds_a_true_value_and_each_says_that_it_is_blind():
    true = taubr.run(OPEN, toys=2000)
    hidden = secrets(true)
    assert len(leaks(repr(true), *hidden)) >= 5  # the search finds them where they are
    assert ("sum to 1.23" in true.warnings[0], "sum to # +- #" in taubr.run(BLIND).warnings[0]) == (True, True)
    texts = outputs(BLIND)
    assert {name: found for name, text in texts.items() if (found := leaks(text, *hidden))} == {}
    assert [name for name, text in texts.items() if "blind" not in text.lower() or "secret" in text] == []
    assert "is blind" in cli("export", "out/run", "--format", "pyhf", status=2).stderr
    assert "holds no counts" in cli("solve", "analysis.json", "--counts", "out/run/results.root", status=2).stderr


def test_the_offset_follows_from_the_phrase_and_the_name_alone_and_the_rest_stays_usable():
    true, blind = taubr.run(OPEN), taubr.run(BLIND)
    offsets = blind.branching_ratios - true.branching_ratios
    assert ((offsets > 0.01) & (offsets < 0.06)).all()
    assert len(set(offsets.round(6))) == 3
    numbers = NUMBERS | {"modes": ["c", "a"]}
    elsewhere = taubr.run(numbers | {"blind": "my secret phrase"})
    assert elsewhere.branching_ratios - taubr.run(numbers).branching_ratios == pytest.approx(offsets[[2, 0]])
    assert json.loads(elsewhere.metadata["config"])["fractions"] == "HIDDEN"
    assert taubr.run(numbers | {"blind": "another"})["a"].value != pytest.approx(elsewhere["a"].value)
    assert (blind.covariance.tolist(), blind.chi2, blind["ratio"].error) == (
        true.covariance.tolist(),
        true.chi2,
        true["ratio"].error,
    )
    assert blind.cross_checks["fast"]["chi2"] == true.cross_checks["fast"]["chi2"]
    assert blind["ratio"].value == pytest.approx(blind["a"].value / blind["b"].value)
    for plot in blind.plots["x"].values():
        assert [plot.data[0].sum(), sum(plot.modes.values())[0].sum()] == pytest.approx([1, 1])
    stack = blind.plots["x"]["one/preselection"].modes
    assert stack["a"][0].sum() / stack["b"][0].sum() == pytest.approx(
        true.cutflow["mc"]["a"][1] / true.cutflow["mc"]["b"][1]
    )


def test_a_blind_search_gives_the_same_whatever_its_window_holds():
    found = []
    for seen in (0, 3, 17):
        taubr.save(taubr.run(search(seen, {"value": 2.5, "error": 0.4}, blind="shut")), "results", report=not seen)
        found.append(json.loads(Path("results/results.json").read_bytes()))
    assert found[0] == found[1] == found[2]
    limit, expected = (
        taubr.load("results").limits["rare"],
        taubr.run(search(3, {"value": 2.5, "error": 0.4})).limits["rare"],
    )
    assert (limit.cls, limit.feldman_cousins, limit.significance) == (None, None, None)
    assert limit.cls_expected == pytest.approx(expected.cls_expected, rel=0.005)
    assert "expected < " in cli("export", "results", "--format", "latex").stdout.replace("$", "")


def test_no_plot_shows_a_blind_searchs_window():
    content, _, _ = rare.experiment(0, 5)
    content |= {"blind": "shut", "plots": {"x": {"of": "x", "selections": ["window", "preselection", "common"]}}}
    result = taubr.solve(content, rare.experiment(0, 5, **content)[1])
    assert {name: plot.data is None for name, plot in result.plots["x"].items()} == {
        "window": True,
        "preselection": True,
        "common": False,
    }
    assert ("hidden" in repr(result), result.warnings) == (True, ())


def test_false_or_nothing_is_no_phrase():
    Path("analysis.yaml").write_text("blind: #1 secret\nmodes: [a]")
    assert "blind: has no phrase" in refusal("analysis.yaml")
    assert "To unblind, remove the key" in refusal(NUMBERS | {"blind": "false"})
