"""Histograms whose stored squares, labels or bins do not mean what they seem to."""

import hist
import numpy as np
import pytest
import uproot

import taubr
from taubr.diagnostics.counting.histograms import numeric_bin_label
from taubr.reading.histograms import to_histogram

from support import assert_same, has_warning, needs, python, refusal, write

NAMES = {"modes": ["a", "b"], "selections": ["a", "b"], "fractions": {"values": [0.3, 0.4], "errors": [1e-4, 1e-4]}}
RNG = np.random.default_rng(1)
MODE = RNG.integers(0, 2, 40_000)
DRAW = RNG.random(40_000)
PID = np.where(DRAW < 0.87, MODE, np.where(DRAW < 0.92, 1 - MODE, 9))
KEPT = PID < 2
ONES = np.ones(40_000)
SIGNS = RNG.choice([1.0, -1.0], 40_000, p=[0.9, 0.1])
SPREAD = RNG.normal(1, 0.3, 40_000)


def empty(axes, storage="Weight"):
    return hist.Hist(*(hist.axis.Regular(2, 0, 2) for _ in range(axes)), storage=getattr(hist.storage, storage)())


def matrix(weights=ONES, storage="Weight"):
    """Return the histogram of the selected candidates, with the modes on x."""
    return empty(2, storage).fill(MODE[KEPT], PID[KEPT], weight=weights[KEPT])


def solved(selected, generated, **changes):
    content = NAMES | changes
    return taubr.solve(content, taubr.from_histograms(content, selected=selected, generated=generated, truth_axis="x"))


def from_events(weights=ONES, factors=ONES, **changes):
    """Return the result from the events behind the histograms, which is what they should give."""
    content = NAMES | changes | {"mc": {"weight": "w", "scale_factor": "s"}}
    content |= {"modes": {"a": "mode == 0", "b": "mode == 1"}, "selections": {"a": "pid == 0", "b": "pid == 1"}}
    return taubr.solve(content, taubr.fill(content, {"mode": MODE, "pid": PID, "w": weights, "s": factors}, "mc"))


def entered(how, sums):
    """Return a histogram whose bins were each given their sum at once, with the squares that this leaves."""
    histogram = empty(sums.ndim, "Double" if how == "no squares" else "Weight")
    if how == "no squares":
        histogram[...] = sums
    else:
        squares = sums**2 if how == "one fill" else np.zeros_like(sums)
        histogram[...] = np.stack([sums, squares], axis=-1)
    return histogram


@pytest.mark.parametrize("correlations", ["full", "none"])
@pytest.mark.parametrize("weight", [1, 0.013])
@pytest.mark.parametrize("factors", [0.951 * ONES, 1.051 * ONES, 0.8 + DRAW / 4])
def test_a_scale_factor_in_the_numerator_alone(factors, weight, correlations):
    generated = empty(1).fill(MODE, weight=weight * ONES)
    result = solved(matrix(weight * factors), generated, correlations=correlations)
    assert_same(result, from_events(weight * ONES, factors, correlations=correlations))
    assert result.warnings == ()


def test_a_scale_factor_on_weights_that_vary():
    result = solved(matrix(SIGNS * 1.031), empty(1).fill(MODE, weight=SIGNS))
    np.testing.assert_allclose(result.errors, from_events(SIGNS, 1.031 * ONES).errors, rtol=0.03)
    generated = empty(1).fill(MODE, weight=SPREAD)
    np.testing.assert_allclose(
        solved(matrix(SPREAD * 1.07), generated).errors, from_events(SPREAD, 1.07 * ONES).errors, rtol=0.03
    )
    assert has_warning(solved(matrix(SPREAD * 0.95), generated), "scale factor")
    plain = solved(matrix(SPREAD), generated)
    assert_same(plain, from_events(SPREAD))
    assert plain.warnings == ()


@pytest.mark.parametrize("how", ["one fill", "set", "no squares"])
def test_sums_entered_at_once(how):
    totals = np.bincount(MODE).astype(float)
    assert_same(solved(matrix(), entered(how, totals)), from_events())
    assert_same(solved(matrix(0.013 * ONES), entered(how, 0.013 * totals)), from_events())
    assert_same(solved(matrix(1.051 * ONES), entered(how, totals)), from_events(factors=1.051 * ONES))
    assert_same(solved(entered(how, matrix().values()), entered(how, totals)), from_events())
    assert has_warning(solved(entered(how, matrix(SPREAD).values()), entered(how, totals)), "no sums of squared")

    content = {"modes": ["a", "b"], "selections": ["a", "b"]}
    mc = taubr.from_histograms(content, selected=empty(2).fill(MODE, PID), truth_axis="x")
    counts = empty(1).fill(PID[KEPT])
    at_once = taubr.from_histograms(content, data=entered(how, counts.values()), total=entered(how, totals))
    expected = taubr.from_histograms(content, data=counts, total=40_000)
    assert_same(taubr.solve(content, mc + at_once), taubr.solve(content, mc + expected))


def test_the_unselected_in_one_fill():
    selected = matrix().fill([0, 1], [-1, -1], weight=np.bincount(MODE[~KEPT]))
    assert_same(solved(selected, None), from_events())


def test_totals_that_may_be_lumps_or_a_cutflow():
    merged = empty(1).fill(np.repeat([0, 1], 20), weight=np.full(40, 1000.5))
    assert has_warning(solved(matrix(SPREAD), merged), "one a job")
    cutflow = hist.Hist.new.StrCat(["all", "trigger", "tag"]).Double().fill(["all"] * 3 + ["trigger"] * 2 + ["tag"])
    counts = taubr.from_histograms(
        {"modes": ["a", "b"], "selections": ["a", "b"]}, data=empty(1).fill([0, 1]), total=cutflow
    )
    assert has_warning(counts, "looks like a cutflow")


def skim(name="1"):
    return {
        "mc": {"files": "mc*.root"},
        "modes": {"a": {"truth": "1", "generated": {"histogram": "cutflow", "bin": name}}},
        "selections": {"a": "x > 0"},
        "fractions": {"values": [0.001], "errors": [1e-9]},
    }


@pytest.mark.parametrize(("files", "fills"), [(12, 1), (1, 12)])
def test_a_cutflow_filled_once_a_job(files, fills):
    for number in range(files):
        cutflow = empty(1).fill(np.zeros(fills), weight=np.full(fills, 1000))
        write(f"mc{number}.root", {"x": np.ones(8 * fills)}, others={"cutflow": cutflow})
    errors = taubr.run(skim(), jobs=1).efficiency_errors
    np.testing.assert_allclose(errors, np.sqrt(0.008 * 0.992 / 12_000), rtol=1e-9)


def test_signed_weights_without_squares():
    assert has_warning(solved(matrix(SIGNS, "Double"), empty(1).fill(MODE)), "no sums of squared weights")
    write("h.root", matrix(SIGNS, "Double"), "m", others={"g": empty(1).fill(MODE, weight=SIGNS)})
    with uproot.open("h.root") as file:
        assert has_warning(solved(file["m"], file["g"]), "no sums of squared weights")


def test_an_unlabelled_histogram_beside_a_labelled_one():
    def labelled(order, selection_axis=None):
        mode_axis = hist.axis.StrCategory(order)
        mode_names = np.array(["a", "b"])[MODE]
        if selection_axis is None:
            return hist.Hist(mode_axis).fill(mode_names)
        return hist.Hist(mode_axis, selection_axis).fill(mode_names[KEPT], PID[KEPT])

    seen = hist.axis.Regular(2, 0, 2)
    bare = empty(1).fill(MODE)
    assert solved(labelled(["a", "b"], seen), bare).warnings == ()
    assert has_warning(solved(labelled(["b", "a"], seen), bare), "`generated` has no labels")
    assert has_warning(solved(matrix(), labelled(["b", "a"])), "`selected` has no labels")


def test_labels_that_do_not_name_one_bin():
    twice = hist.Hist.new.StrCat(["a", "b", "a "]).Weight().fill(np.array(["a", "b"])[MODE])
    assert has_warning(solved(matrix(), twice), "several bins labelled 'a'")
    numerals = to_histogram(hist.Hist.new.IntCat([0, 1, 7]).Double().fill([0, 0, 1]), "cutflow")
    assert "whose number is 2" in next(numeric_bin_label(numerals, "1")).text
    assert not list(numeric_bin_label(numerals, "7"))


ROOT_FILLS = """
import ROOT
ROOT.gInterpreter.Declare('''void many(TH2 *h, double x, double y, long n, double w, double spread) {
    for (long i = 0; i < n; i++) h->Fill(x, y, spread ? w * (1 + spread * gRandom->Rndm()) : w); }''')
file = ROOT.TFile("h.root", "RECREATE")
for name, most, weight, spread, scale in (
    ("equal", 3_000_000, 0.01, 0, 1), ("full", 17_000_000, 1, 0, 0.01), ("drifted", 3_000_000, 0.01, 0.01, 1),
    ("varied", 1_000_000, 100, 1, 1), ("scaled", 1_000_000, 1, 0, 0.01),
):
    h = ROOT.TH2F(name, "", 2, 0, 2, 2, 0, 2)
    for x, y, n in ((0, 0, most), (0, -1, 100_000), (1, 1, 60_000), (1, -1, 40_000)):
        ROOT.many(h, x + 0.5, y + 0.5, n, weight, spread)
    h.Scale(scale)
    h.Write()
cutflow = ROOT.TH1D("cutflow", "", 2, 0, 2)
for number in (1, 2):
    cutflow.SetBinContent(number, 100 / number)
    cutflow.GetXaxis().SetBinLabel(number, "all")
cutflow.Write()
file.Close()
"""


@pytest.mark.slow
@needs(module="ROOT")
def test_single_precision_and_repeated_labels_from_root():
    python("-c", ROOT_FILLS)
    with uproot.open("h.root") as file:
        results = {name: solved(file[name], None) for name in ("equal", "full", "drifted", "varied", "scaled")}
        write("mc.root", {"x": np.ones(8)}, others={"cutflow": file["cutflow"]})
    np.testing.assert_allclose(np.diag(results["equal"].efficiency), [30 / 31, 0.6], rtol=1e-9)
    assert has_warning(results["full"], "TH2F", "2^24")
    assert has_warning(results["drifted"], "TH2F", "rounding")
    assert [results[name].warnings for name in ("equal", "varied", "scaled")] == [(), (), ()]
    assert "on the bins [1, 2]" in refusal(skim("all"))
