"""Histograms whose squares, labels or bins do not mean what they seem to."""

import hist
import numpy as np
import pytest
import uproot

import taubr

from support import assert_same, config, has_warning, needs, python, refusal, write
from tagged import solved

NAMES = {"modes": ["a", "b"], "selections": ["a", "b"], "fractions": {"values": [0.3, 0.5], "errors": [0.001, 0.001]}}
IN_FILES = config(NAMES, mc={"files": "h*.root", "histograms": {"selected": "m", "generated": "g", "truth_axis": "x"}})
EVENTS = config(NAMES, modes={"a": "mode == 0", "b": "mode == 1"}, selections={"a": "seen == 0", "b": "seen == 1"})
RNG = np.random.default_rng(1)
MODE = RNG.integers(0, 2, 100_000)
SEEN = np.where(RNG.random(len(MODE)) < 0.92, MODE, 9)


def filled(*columns, weight=None, storage=hist.storage.Weight, labels=None):
    axes = [hist.axis.StrCategory(labels) if labels else hist.axis.Regular(2, 0, 2) for _ in columns]
    columns = [np.array(["a", "b", *"x" * 8])[column] if labels else column for column in columns]
    return hist.Hist(*axes, storage=storage()).fill(*columns, weight=weight)


def in_memory(selected, generated=None):
    return taubr.solve(NAMES, taubr.from_histograms(NAMES, selected=selected, generated=generated, truth_axis="x"))


def save(path, **objects):
    with uproot.recreate(path) as file:
        file.update(objects)


@pytest.mark.parametrize("factor", [0.95, 1.05])
@pytest.mark.parametrize("storage", [hist.storage.Weight, hist.storage.Double])
def test_a_scale_factor_in_the_numerator_alone(factor, storage):
    kept = SEEN < 2
    selected, generated = (
        filled(MODE[kept], SEEN[kept], weight=np.full(kept.sum(), factor)),
        filled(MODE, storage=storage),
    )
    save("h.root", m=selected, g=generated)
    expected = solved(config(EVENTS, mc__scale_factor=factor), {"mc": {"mode": MODE, "seen": SEEN}})
    for result in (in_memory(selected, generated), taubr.run(IN_FILES)):
        assert_same(result, expected, 1e-8)
        assert result.warnings == ()


def test_a_scale_factor_on_top_of_weights_is_named_or_allowed_for():
    kept, weight = SEEN < 2, np.random.default_rng(2).normal(2, 0.4, len(MODE))
    generated, events = filled(MODE, weight=weight), {"mc": {"mode": MODE, "seen": SEEN, "w": weight}}
    low, high = (
        in_memory(filled(MODE[kept], SEEN[kept], weight=factor * weight[kept]), generated) for factor in (0.9, 1.06)
    )
    assert has_warning(low, "other typical weights")
    expected = solved(config(EVENTS, mc={"weight": "w", "scale_factor": 1.06}), events)
    np.testing.assert_allclose(high.efficiency_errors, expected.efficiency_errors, rtol=0.02)


@pytest.mark.parametrize("fills", [1, 4])
def test_totals_that_are_entered_in_bulk(fills):
    rng, kept = np.random.default_rng(3), 0
    for number in range(20):
        counts = rng.binomial(1000, 0.008, 2)
        mode, kept = np.repeat([0, 1], counts), kept + counts
        total = filled(np.tile([0, 1], fills), weight=np.full(2 * fills, 1000 / fills))
        write(f"h{number}.root", {"mode": mode, "seen": mode}, others={"m": filled(mode, mode), "g": total})
    binomial = np.sqrt(kept / 20_000 * (1 - kept / 20_000) / 20_000)
    cutflow = {
        name: {"truth": f"mode == {j}", "generated": {"histogram": "g", "bin": j + 1}} for j, name in enumerate("ab")
    }
    for content in (IN_FILES, config(EVENTS, mc__files="h*.root", modes=cutflow)):
        np.testing.assert_allclose(np.diag(taubr.run(content).efficiency_errors), binomial)


def test_a_data_total_and_a_matrix_that_are_entered_in_bulk():
    matrix = filled([0, 1, 0, 1], [0, 1, 9, 9], weight=[900, 1600, 100, 400])
    data, total = filled([0, 1], weight=[300, 500]), filled([0], weight=[1000])
    content = config(NAMES, fractions=None)
    result = taubr.solve(
        content,
        taubr.from_histograms(
            content,
            selected=matrix,
            truth_axis="x",
            generated=filled([0, 1], weight=[1000, 2000]),
            data=data,
            total=total,
        ),
    )
    np.testing.assert_allclose(np.diag(result.efficiency_errors) ** 2, [0.9 * 0.1 / 1000, 0.8 * 0.2 / 2000])
    np.testing.assert_allclose(np.diag(result.fractions_covariance), [0.3 * 0.7 / 1000, 0.5 * 0.5 / 1000])


def test_signed_weights_without_their_squares():
    weight = np.random.default_rng(4).choice([1.0, -1.0], len(MODE), p=[0.7, 0.3])
    assert has_warning(in_memory(filled(MODE, SEEN, weight=weight, storage=hist.storage.Double)), "no sums of squared")
    assert in_memory(filled(MODE, SEEN, weight=weight)).warnings == ()


def test_an_axis_without_labels_beside_one_in_another_order():
    bare = filled(MODE)
    assert_same(in_memory(filled(MODE, SEEN, labels=["a", "b"]), bare), in_memory(filled(MODE, SEEN), bare))
    for selected, generated in (
        (filled(MODE, SEEN, labels=["b", "a"]), bare),
        (filled(MODE, SEEN), filled(MODE, labels=["b", "a"])),
    ):
        with pytest.raises(taubr.TaubrError, match="Label both"):
            in_memory(selected, generated)
    save("h.root", m=filled(MODE, SEEN, labels=["b", "a"]), g=filled(MODE, labels=["b", "a"]), d=filled(SEEN))
    assert "Label both" in refusal(
        config(IN_FILES, fractions=None, data={"files": "h.root", "histograms": {"selected": "d"}})
    )


def test_labels_that_do_not_name_one_bin():
    with pytest.raises(taubr.TaubrError, match=r"label 'a' on the bins \[1, 3\]"):
        in_memory(filled(MODE, SEEN, labels=["a", "b", "a "]))
    numbered = hist.Hist.new.StrCat(["3", "1"]).Double().fill(["3", "1"])
    write("mc.root", {"mode": MODE, "seen": SEEN}, basket=10**5, others={"g": numbered})
    modes = {"truth": "mode == 0", "generated": {"histogram": "g", "bin": 2}}
    assert "has no bin '2'" in refusal(config(EVENTS, mc__files="mc.root", modes__a=modes))


@needs(module="ROOT")
def test_single_precision_after_weights_or_scale():
    script = """
import ROOT
ROOT.gInterpreter.Declare("void fill(TH2* h, double x, double y, long n, double w) { while (n--) h->Fill(x, y, w); }")
for name, size, weight, scale in (("weights", 6e5, 0.01, 1), ("scaled", 2e7, 1, 0.01), ("sound", 6e5, 1, 0.3)):
    with ROOT.TFile(name + ".root", "RECREATE"):
        matrix = ROOT.TH2F("m", "", 2, 0, 2, 2, 0, 2)
        matrix.Sumw2()
        for x, y, entries in ((0, 0, size), (0, -1, 1e5), (1, 1, 6e4), (1, -1, 3e4)):
            ROOT.fill(matrix, x + 0.5, y + 0.5, int(entries), weight)
        matrix.Scale(scale)
        matrix.Write()
"""
    python("-c", script)
    for name in ("weights", "scaled", "sound"):
        result = taubr.run(config(IN_FILES, mc__files=f"{name}.root", mc__histograms__generated=None))
        assert has_warning(result, "Fill a TH2D") == (name != "sound")
