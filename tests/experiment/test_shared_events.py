"""Periods that read the same files: two tags, cuts that overlap, one MC with two weights, and files shared in part."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import uproot
from scipy import stats

import taubr
from taubr.counts.overlaps import OverlapKey, Overlaps

from analyses import Analysis
from choices import Choices
from nature import Detector, kept, laid_out
from storing import write_analysis, write_trees
from support import (
    assert_covariance,
    assert_same,
    assert_standard_normal,
    cli,
    config,
    needs,
    refusal,
    saved,
)

DETECTOR = Detector(0.62 * np.eye(3) + 0.04, np.array([4.0, 6.0, 8.0]))
SIMULATED = np.array([0.3, 0.3, 0.4])
TRUE = np.array([0.27, 0.32, 0.41])
DATA_EVENTS = 6000
BASE = {
    "mc": {"files": "mc_?.root", "weight": "w"},
    "data": {"files": "data_?.root"},
    "modes": {"e": "mode == 0", "mu": "mode == 1", "pi": "mode == 2"},
    "selections": {"e": "seen == 0", "mu": "seen == 1", "pi": "seen == 2"},
    "normalisation": {"decays": 2 * DATA_EVENTS},
}
TAGS = {"e_tag": {"preselection": "other(seen) == 0"}, "mu_tag": {"preselection": "other(seen) == 1"}}
TWO_TAGS = config(BASE, pairs=True, periods=TAGS)
OVERLAPPING = config(
    BASE,
    normalisation="sample",
    periods={"a": {"data": {"cut": "x < 0.7"}}, "b": {"data": {"cut": "x > 0.2"}}},
)
OWN_WEIGHTS = config(
    BASE,
    normalisation="sample",
    periods={
        "a": {"mc": {"weight": "w * (1.5 - x)"}, "data": {"files": "data_0.root"}},
        "b": {"mc": {"weight": "w * 3 * x * x"}, "data": {"files": "data_1.root"}},
    },
)


def generate(rng, size, ratios):
    events = DETECTOR.record(rng, size, ratios)
    return events | {"w": rng.gamma(9, 1 / 9, size), "x": rng.random(size)}


def write_sample(name, events, files=3):
    for number in range(files):
        write_trees(f"{name}_{number}.root", events=laid_out(kept(events, slice(number, None, files)), "lists"))


@pytest.fixture
def events():
    rng = np.random.default_rng(1)
    samples = {"mc": generate(rng, 9000, SIMULATED), "data": generate(rng, DATA_EVENTS, TRUE)}
    for name, sample in samples.items():
        write_sample(name, sample)
    return samples


def run(content, **options):
    return taubr.run(content, jobs=1, cache=False, **options)


def assert_same_errors(found, expected, tolerance=1e-9):
    assert_same(found, expected, tolerance)
    for source, covariance in expected.covariance_sources.items():
        assert_covariance(found.covariance_sources[source], covariance, tolerance, expected.errors)


def without_overlaps(counts):
    """The counts as a file of format 2 has them."""
    return replace(counts, periods={name: replace(own, overlaps=Overlaps()) for name, own in counts.periods.items()})


def filled(content, events):
    names = [(f"{period}/{name}", name) for period in content["periods"] for name in events]
    return sum(taubr.fill(content, laid_out(events[name], "lists"), full_name) for full_name, name in names)


# Against sums over the events


def test_the_errors_are_those_of_a_sum_over_events(events):
    """Each period has its own cuts, weights and scale factors, and only one of its two files is the other's too."""
    first = {
        "mc": {"files": "mc_[01].root", "cut": "x < 0.8", "weight": "w * (1.5 - x)", "scale_factor": "p > 3 ? 0.9 : 1"},
        "data": {"files": "data_[01].root", "cut": "x < 0.9"},
        "selections": {"e": "seen == 0", "pi": "seen == 2"},
    }
    second = {
        "mc": {"files": "mc_[12].root", "cut": "x > 0.1", "weight": "w * x"},
        "data": {"files": "data_[12].root", "weight": "w"},
        "selections": {"lepton": "seen == 1 or seen == 0 and p > 4"},
    }
    result = run(config(BASE, selections=None, periods={"z": first, "b": second}), toys=40_000)

    def selected(sample):
        seen = sample["seen"]
        return [seen == 0, seen == 2, (seen == 1) | (seen == 0) & (sample["p"] > 4)]

    mc, data = events["mc"], events["data"]
    file = np.arange(len(mc["w"])) % 3
    first_weights = mc["w"] * (1.5 - mc["x"]) * (mc["x"] < 0.8) * (file < 2)
    weights = [first_weights, first_weights, mc["w"] * mc["x"] * (mc["x"] > 0.1) * (file > 0)]
    factors = [np.where(mc["p"] > 3, 0.9, 1)] * 2 + [1]
    is_mode = mc["mode"][..., None] == np.arange(3)  # (events, taus, modes)
    efficiency = np.zeros((3, 3))
    changes = np.zeros((len(file), 3, 3))  # what each event does to the efficiencies
    for row, passes in enumerate(selected(mc)):
        to_counts = (is_mode * (passes * factors[row])[..., None]).sum(axis=1) * weights[row][:, None]
        to_totals = is_mode.sum(axis=1) * weights[row][:, None]
        efficiency[row] = to_counts.sum(axis=0) / to_totals.sum(axis=0)
        changes[:, row] = (to_counts - efficiency[row] * to_totals) / to_totals.sum(axis=0)

    file = np.arange(DATA_EVENTS) % 3
    first_weights = (data["x"] < 0.9) * (file < 2)
    weights = np.column_stack([first_weights, first_weights, data["w"] * (file > 0)])
    to_fractions = np.sum(selected(data), axis=2).T * weights / (2 * DATA_EVENTS)
    inverse = np.linalg.inv(efficiency)
    ratios = inverse @ to_fractions.sum(axis=0)

    np.testing.assert_allclose(result.branching_ratios, ratios, rtol=1e-9)
    for source, shifts in (("data_stat", to_fractions @ inverse.T), ("mc_stat", changes @ ratios @ inverse.T)):
        assert_covariance(result.covariance_sources[source], shifts.T @ shifts)
    inverse_changes = inverse @ changes @ inverse
    np.testing.assert_allclose(result.inverse_errors, np.linalg.norm(inverse_changes, axis=0), rtol=1e-9)
    relative_error = np.linalg.norm(np.trace(inverse @ changes, axis1=1, axis2=2))
    assert result.determinant.significance == pytest.approx(1 / relative_error, rel=1e-9)
    assert_covariance(result.toys.covariance, result.covariance, 0.03)


@pytest.mark.usefixtures("events")
def test_toys_draw_one_mc_with_its_correlation():
    many_data = {"counts": dict(zip(BASE["selections"], (1e9 * TRUE @ DETECTOR.confusion).round(), strict=True))}
    content = config(OWN_WEIGHTS, normalisation={"decays": 1e9}, data=None, periods__a__data=many_data)
    result = run(config(content, periods__b__data=many_data), toys=40_000)
    assert_covariance(result.toys.covariance, result.covariance, 0.03)


def test_what_a_skim_dropped_is_shared_as_what_it_kept(events):
    """Against the whole sample, in which the covariance is measured."""
    mc = events["mc"]
    with_truth = {"first": mc["mode"][:, 0], "second": mc["mode"][:, 1], "w": mc["w"], "x": mc["x"]}
    skimmed = laid_out(kept(mc, mc["fired"] & (mc["x"] * 100 % 1 < 0.4)), "lists")
    write_trees("skim.root", events=skimmed, generated=with_truth)
    whole = config(OWN_WEIGHTS, preselection="fired and x * 100 % 1 < 0.4", mc__tree="events")
    skim = config(whole, mc__files="skim.root")
    for number, name in enumerate(BASE["modes"]):
        generated = {"expression": f"(first == {number}) + (second == {number})", "tree": "generated"}
        skim["modes"][name] = {"truth": f"mode == {number}", "generated": generated}
    for pairs in ({"a": False, "b": False}, {"a": True, "b": True}, {"a": True, "b": False}):
        changes = {f"periods__{name}__pairs": value for name, value in pairs.items()}
        changes["normalisation"] = {"decays": 4000}
        expected = run(config(whole, **changes)).covariance_sources["mc_stat"]
        assert_covariance(run(config(skim, **changes)).covariance_sources["mc_stat"], expected, 0.05)


@pytest.mark.parametrize("pairs", [False, True])
def test_halves_with_a_fraction_share_their_total(events, pairs):
    mc = events["mc"]
    whole = config(BASE, pairs=pairs, mc__weight=None)
    for number, name in enumerate(BASE["modes"]):
        whole["modes"][name] = {"truth": f"mode == {number}", "generated": int((mc["mode"] == number).sum())}

    def half(number):
        return {"cut": f"Entry$ % 2 == {number}", "fraction": 0.5}

    one_half = config(whole, mc=whole["mc"] | half(0))
    periods = {"a": {"selections": {"pi": None}}, "b": {"selections": {"e": None, "mu": None}}}
    assert_same_errors(run(config(one_half, periods=periods)), run(one_half))

    periods = {name: {"mc": half(number), "data": {"cut": half(number)["cut"]}} for number, name in enumerate("ab")}
    both_halves = run(config(whole, normalisation={"decays": DATA_EVENTS}, periods=periods))
    assert_covariance(both_halves.covariance_sources["mc_stat"], run(whole).covariance_sources["mc_stat"], 0.05)


# The same analysis, written another way


@pytest.mark.parametrize("seed", range(12))
def test_selections_may_be_dealt_out_to_periods(seed, tmp_path):
    """With every layout, skim, production and background. The periods have the same events, and share them all."""
    rng = np.random.default_rng(seed)
    choices = replace(
        Choices.draw(rng),
        layout=("sides", "lists", "rows", "one candidate")[seed % 4],
        skim=("none", "numbers", "tree")[seed % 3],
        background=("cross section", "sample")[seed % 2],
        normalisation=("sample", "luminosity")[seed // 6],
        pairs=seed % 5 < 3,
        signal=seed % 7 < 4,
        cross_check="subset",
        selections="overlapping",
        last_mode="measured",
        periods="one",
        data="events",
        fit="least_squares",
        slip=None,
        spread_over_files=seed < 2,
    )
    analysis = Analysis(rng, choices, tmp_path)
    write_analysis(analysis, analysis.config, tmp_path)
    first, *others = analysis.config["selections"].items()
    periods = {"z": {"selections": dict([first])}, "b": {"selections": dict(others)}}

    expected = run(analysis.config)
    found = run(config(analysis.config, selections=None, periods=periods))
    assert_same_errors(found, expected)
    np.testing.assert_allclose(found.inverse_errors, expected.inverse_errors, rtol=1e-9)
    np.testing.assert_allclose(found.generated, expected.generated, rtol=1e-9)
    assert found.determinant.significance == pytest.approx(expected.determinant.significance, rel=1e-9)
    np.testing.assert_allclose(found.cross_checks["subset"]["errors"], expected.cross_checks["subset"]["errors"])


def in_one_period(content):
    selections = {}
    for tag, keys in TAGS.items():
        selections |= {f"{tag}_{name}": f"{keys['preselection']} and {cut}" for name, cut in BASE["selections"].items()}
    return config(content, periods=None, selections=selections)


def assert_close(found, expected):
    """Two fits whose weights differ by their noise."""
    np.testing.assert_allclose((found.branching_ratios - expected.branching_ratios) / expected.errors, 0, atol=0.05)
    assert_covariance(found.covariance, expected.covariance, 0.02)


@pytest.mark.usefixtures("events")
@pytest.mark.parametrize("fit", ["least_squares", "likelihood"])
def test_two_tags_are_one_period_with_the_selections_of_both(fit):
    """The muons under the electron tag are the very events of the electrons under the muon tag."""
    content = config(TWO_TAGS, fit=fit)
    found, expected = run(content), run(in_one_period(content))
    assert_close(found, expected)
    assert (found.chi2, found.ndf) == (pytest.approx(expected.chi2, abs=0.1, rel=0.05), expected.ndf)
    assert found.warnings == ()


@pytest.mark.usefixtures("events")
def test_expected_data_of_two_tags_are_the_same_decays():
    content = config(TWO_TAGS, data={"expected": 2 * DATA_EVENTS})
    found = run(content)
    assert_close(found, run(in_one_period(content)))

    own = {f"periods__{tag}__data__expected": 2 * DATA_EVENTS for tag in TAGS}
    assert (run(config(content, **own)).errors[:2] < 0.98 * found.errors[:2]).all()
    reweighted = config(content, periods__mu_tag__mc__weight="x")
    assert "give each its own `data.expected`" in refusal(reweighted)
    assert run(config(reweighted, **own)).warnings == ()


@pytest.mark.usefixtures("events")
def test_a_scan_of_two_tags():
    content = config(TWO_TAGS, define={"least": 0})
    content["selections"]["pi"] += " and p > least"
    merged = in_one_period(content)
    for tag in TAGS:
        merged["selections"][f"{tag}_pi"] += " and p > least"
    found, expected = (taubr.scan(each, "least", ["2"], jobs=1, cache=False) for each in (content, merged))
    np.testing.assert_allclose(found.expected_errors, expected.expected_errors, rtol=0.02)
    np.testing.assert_allclose(found.shift_errors, expected.shift_errors, rtol=0.05)


def test_complementary_cuts_are_separate_files(events):
    cuts = {"a": "x < 0.4", "b": "x >= 0.4"}
    content = config(BASE, normalisation="sample", preselection={"fired": "fired", "fast": "p > 1"})
    for name, sample in events.items():
        write_sample(f"a_{name}", kept(sample, sample["x"] < 0.4), files=1)
        write_sample(f"b_{name}", kept(sample, sample["x"] >= 0.4), files=1)
    by_cut = {period: {name: {"cut": cut} for name in events} for period, cut in cuts.items()}
    by_file = {period: {name: {"files": f"{period}_{name}_0.root"} for name in events} for period in cuts}
    found, expected = run(config(content, periods=by_cut)), run(config(content, periods=by_file))
    assert_same_errors(found, expected)
    np.testing.assert_allclose(found.generated, expected.generated)
    np.testing.assert_allclose(found.cutflow["data"], expected.cutflow["data"])
    assert found.warnings == ()


@pytest.mark.usefixtures("events")
@pytest.mark.parametrize("fit", ["least_squares", "likelihood"])
@pytest.mark.parametrize("part", [{"cut": "x < 0.6"}, {"files": "data_[01].root"}])
def test_a_part_of_the_data_adds_nothing_to_the_whole(part, fit):
    whole = config(BASE, normalisation="sample", fit=fit)
    found = run(config(whole, periods={"whole": {}, "part": {"data": part}}))
    assert_close(found, run(whole))
    assert found.warnings == ()


@pytest.mark.usefixtures("events")
@pytest.mark.parametrize("correlations", ["full", "none"])
def test_one_mc_in_other_words_has_one_error(correlations):
    content = config(OWN_WEIGHTS, correlations=correlations, periods__a__mc=None, periods__b__mc=None)
    reworded = config(content, periods__a__mc__cut="x < 2", periods__b__mc={"cut": "x > -1", "weight": "7 * w"})
    found, expected = run(reworded), run(content)
    assert_same_errors(found, expected, 1e-6)
    np.testing.assert_allclose(found.inverse_errors, expected.inverse_errors, rtol=1e-6)
    np.testing.assert_allclose(found.generated, expected.generated)


@pytest.mark.usefixtures("events")
def test_the_order_of_the_periods_does_not_matter():
    content = config(OWN_WEIGHTS, periods__c={"mc": {"weight": "w * (1.5 - x)"}, "data": {"cut": "x < 0.5"}})
    expected = run(content)
    assert_same_errors(run(backwards(content)), expected, 1e-7)
    assert_same_errors(taubr.solve(backwards(content), taubr.count(content)), expected, 1e-7)


def test_shared_events_count_once(events):
    periods = {
        tag: {"preselection": {"tagged": keys["preselection"]}, "mc": {"files": files}}
        for (tag, keys), files in zip(TAGS.items(), ("mc_[01].root", "mc_[12].root"), strict=True)
    }
    periods["mu_tag"]["preselection"]["tagged"] += " or p > 9"
    content = config(TWO_TAGS, preselection={"fired": "fired"}, periods=periods)
    result = run(content)

    mc, data = events["mc"], events["data"]
    generated = [(mc["mode"] == mode).sum(axis=1) @ mc["w"] for mode in range(3)]
    np.testing.assert_allclose(result.generated, generated)
    np.testing.assert_allclose([sums[0] for sums in result.cutflow["mc"].values()], generated)
    is_tagged = (data["seen"][:, ::-1] <= 1) | (data["p"] > 9)
    assert result.cutflow["data"].tolist() == [2 * DATA_EVENTS, 2 * data["fired"].sum(), is_tagged[data["fired"]].sum()]

    renamed = config(content, periods__e_tag__preselection={"electron": TAGS["e_tag"]["preselection"]})
    with pytest.raises(taubr.TaubrError, match=r"other names.*Count again"):
        taubr.solve(renamed, taubr.count(content))


@pytest.mark.usefixtures("events")
def test_the_workspace_says_what_periods_share():
    omissions = " ".join(run(TWO_TAGS).workspace["omissions"])
    assert "the error of" in omissions
    assert "data events that periods share" in omissions


# Every route


@pytest.mark.slow
@pytest.mark.usefixtures("events", "small_tasks")
def test_every_way_to_count():
    content = config(TWO_TAGS, cross_checks={"fast": {"preselection": "p > 2"}}, periods__mu_tag__mc__weight="w * x")
    expected = run(content)
    for job in (1, 2, 3, 4):
        cli("count", saved(content), "--job", f"{job}/4", "-o", f"{job}.root", "--no-cache")
    cli("merge", "4.root", "1.root", "3.root", "2.root")
    by_files = [
        taubr.count(config(content, mc__files=f"mc_{files}.root", data__files=f"data_{files}.root"))
        for files in ("[01]", "2")
    ]
    for counts in (
        taubr.count(content, jobs=2),
        taubr.count(content),  # from the cache
        pickle.loads(pickle.dumps(expected.counts)),
        taubr.load_counts("counts.root"),
        sum(by_files),
    ):
        found = taubr.solve(content, counts)
        assert_same_errors(found, expected)
        np.testing.assert_allclose(found.cross_checks["fast"]["errors"], expected.cross_checks["fast"]["errors"])

    edited = config(content, periods__mu_tag__mc__weight="w * x * x")
    assert_same_errors(taubr.run(edited), run(edited))


@pytest.mark.slow
@needs(module="distributed")
@pytest.mark.usefixtures("events")
def test_on_a_cluster():
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster:
        assert_same_errors(taubr.run(TWO_TAGS, scheduler=cluster, cache=False), run(TWO_TAGS))


@pytest.mark.usefixtures("events")
def test_a_file_that_is_skipped_is_not_shared():
    expected = run(config(OVERLAPPING, data__files="data_[01].root"))
    Path("data_2.root").write_bytes(Path("data_2.root").read_bytes()[:3000])
    assert_same_errors(run(OVERLAPPING, skip_bad_files=True), expected)


@pytest.mark.usefixtures("events")
def test_only_distinct_samples_are_counted_together():
    periods = {name: {"data": {"files": f"data_{number}.root"}} for number, name in enumerate("abc")}
    content = config(BASE, normalisation="sample", periods=periods)

    def pairs_counted(content):
        return {name: list(own.overlaps.products) for name, own in taubr.count(content).periods.items()}

    assert pairs_counted(content) == {"a": [], "b": [], "c": []}
    reweighted = config(content, periods__b__mc__weight="x")
    assert pairs_counted(reweighted) == {"a": [OverlapKey("mc", "b", "mc")], "b": [], "c": []}
    assert_same_errors(run(reweighted), run(config(reweighted, periods__c__mc__weight="2 * w")), 1e-6)


# What cannot be measured, and whether the advice works


@pytest.mark.usefixtures("events")
def test_the_same_data_and_selections_are_refused():
    twice = config(TWO_TAGS, periods={"a": {}, "b": {}})
    for content in (twice, config(twice, periods__a__data__cut="x < 2", periods__b__data__cut="x > -1")):
        assert "Give each its own `data.files`, or its own `preselection`" in refusal(content)
    own_files = config(twice, periods__a__data__files="data_0.root", periods__b__data__files="data_[12].root")
    for content in (config(own_files, normalisation="sample"), TWO_TAGS):
        result = run(content)
        assert (np.abs(result.branching_ratios - TRUE) < 3 * result.errors).all()
        assert result.warnings == ()


def test_counts_without_the_covariance_are_refused_where_it_matters(events):
    in_two_runs = []  # in which no run has the same data file in both periods
    for first, second in ("01", "10"):
        files = {
            "periods__e_tag__data__files": f"data_{first}.root",
            "periods__mu_tag__data__files": f"data_{second}.root",
        }
        in_two_runs.append(taubr.count(config(TWO_TAGS, mc__files=f"mc_{first}.root", **files)))
    two_files = config(TWO_TAGS, mc__files="mc_[01].root", data__files="data_[01].root", normalisation="sample")
    for content, counts in (
        (TWO_TAGS, without_overlaps(taubr.count(TWO_TAGS))),
        (TWO_TAGS, filled(TWO_TAGS, events)),
        (two_files, sum(in_two_runs)),
    ):
        with pytest.raises(taubr.TaubrError, match="Count all their files with one `taubr count`"):
            taubr.solve(content, counts)
        assert taubr.solve(content, taubr.count(content)).warnings == ()


@pytest.mark.usefixtures("events")
def test_shared_mc_that_was_counted_without_pairs_is_refused_with_them():
    with pytest.raises(taubr.TaubrError, match=r"pairs.*Count again"):
        taubr.solve(TWO_TAGS, taubr.count(config(TWO_TAGS, pairs=None)))
    plain = config(OWN_WEIGHTS, pairs=None)
    assert_same_errors(taubr.solve(plain, taubr.count(config(plain, pairs=True))), run(plain))


@pytest.mark.usefixtures("events")
def test_counts_with_a_skipped_file_and_no_covariance_are_refused():
    Path("mc_2.root").write_bytes(Path("mc_2.root").read_bytes()[:3000])
    with pytest.raises(taubr.TaubrError, match="Leave the files that cannot be read out of `files`"):
        taubr.solve(TWO_TAGS, without_overlaps(taubr.count(TWO_TAGS, skip_bad_files=True)))
    assert run(config(TWO_TAGS, mc__files="mc_[01].root")).warnings == ()


@pytest.mark.usefixtures("events")
def test_histograms_that_periods_share_in_part_are_refused():
    rng = np.random.default_rng(2)
    for number in range(3):
        with uproot.recreate(f"histograms_{number}.root") as file:
            file["selected"] = (rng.poisson(4000 * TRUE @ DETECTOR.confusion).astype(float), np.arange(4.0))

    def with_files(first, second):
        periods = {}
        for name, numbers in (("a", first), ("b", second)):
            data = {"files": f"histograms_[{numbers}].root"}
            periods[name] = {"data": data, "normalisation": {"decays": 4000 * len(numbers)}}
        return config(BASE, data={"histograms": {"selected": "selected"}}, periods=periods)

    assert "Count both from ntuples, or give each period files of its own" in refusal(with_files("01", "12"))
    result = run(with_files("01", "2"))
    assert (np.abs(result.branching_ratios - TRUE) < 3 * result.errors).all()


def test_what_is_assumed_is_said(events):
    for content, counts, code in (
        (OVERLAPPING, without_overlaps(taubr.count(OVERLAPPING)), "periods_assumed_independent"),
        (OVERLAPPING, filled(OVERLAPPING, events), "periods_assumed_independent"),
        (OWN_WEIGHTS, without_overlaps(taubr.count(OWN_WEIGHTS)), "periods_assumed_correlated"),
    ):
        result = taubr.solve(content, counts)
        assert "Count all their files" in result.warnings[result.warning_codes.index(code)]
        assert run(content).warnings == ()


def test_two_trees_of_one_file_are_assumed_independent(events):
    data = events["data"]
    trees = {"low": kept(data, data["x"] < 0.7), "high": kept(data, data["x"] > 0.2), "all": data}
    write_trees("trees.root", **{name: laid_out(sample, "lists") for name, sample in trees.items()})
    periods = {"a": {"data": {"tree": "low"}}, "b": {"data": {"tree": "high"}}}
    result = run(config(OVERLAPPING, data__files="trees.root", periods=periods))
    assert result.warning_codes == ("periods_assumed_independent",)
    assert "both read the same tree" in result.warnings[0]
    assert_same_errors(run(config(OVERLAPPING, data={"files": "trees.root", "tree": "all"})), run(OVERLAPPING))


@pytest.mark.usefixtures("events")
def test_periods_must_agree_on_what_an_event_is():
    assert "Give both the same `event_id`" in refusal(config(TWO_TAGS, periods__e_tag__event_id="x"))
    assert_same_errors(run(config(TWO_TAGS, event_id="x")), run(TWO_TAGS))


@pytest.mark.usefixtures("events")
def test_correlations_none_says_that_it_counts_events_twice():
    result = run(config(OVERLAPPING, correlations="none"))
    assert result.warning_codes == ("shared_data_ignored",)
    assert run(OVERLAPPING).warnings == ()


@pytest.mark.usefixtures("events")
def test_the_likelihood_refuses_what_it_cannot_take():
    sparse = config(OVERLAPPING, fit="likelihood", selections__e="seen == 0 and p < 32")
    sparse["selections"]["fast"] = "seen == 0 and p >= 32"
    assert "Give each event to one period alone" in refusal(sparse)
    divided = config(
        sparse, periods__a__preselection="x < 0.5", periods__b__preselection="x >= 0.5", normalisation="sample"
    )
    for content in (divided, config(sparse, fit=None)):
        result = run(content)
        assert (np.abs(result.branching_ratios - TRUE) < 3 * result.errors).all()


@pytest.mark.usefixtures("events")
def test_the_likelihood_ties_periods_that_preselect_the_same_events():
    whole = config(BASE, normalisation="sample")
    split = {"a": {"selections": {"pi": None}}, "b": {"selections": {"e": None, "mu": None}}}
    all_repeated = {"a": {}, "b": {"selections": {"e": None}}}
    for periods in (split, all_repeated):
        assert_close(run(config(whole, periods=periods, fit="likelihood")), run(whole))


def backwards(content):
    return content | {"periods": dict(reversed(content["periods"].items()))}


@pytest.mark.parametrize("normalisation", ["sample", "unitarity", "free"])
def test_the_likelihood_holds_a_repeat_that_ties_two_n(normalisation):
    # The likelihood takes its errors at the fitted efficiencies, and the default fit at the counted ones. So the two
    # variances differ by a relative amount of about 2 / sqrt(MC events), which is 0.8% here.
    rng = np.random.default_rng(1)
    write_sample("mc", generate(rng, 72_000, SIMULATED))
    write_sample("data", generate(rng, 8 * DATA_EVENTS, TRUE))
    content = config(TWO_TAGS, normalisation=normalisation)
    if normalisation == "free":
        content["modes"]["e"] = {"truth": "mode == 0", "fixed": float(TRUE[0])}
    expected = run(content)
    assert_same_errors(run(backwards(content)), expected, 1e-6)
    for ordered in (content, backwards(content)):
        found = run(config(ordered, fit="likelihood"))
        assert_close(found, expected)
        assert (found.ndf, found.chi2) == (expected.ndf, pytest.approx(expected.chi2, abs=0.1))
        np.testing.assert_allclose(np.ptp(list(found.intervals.values()), axis=1), 2 * expected.errors, rtol=0.02)


@pytest.mark.usefixtures("events")
@pytest.mark.parametrize("fit", ["least_squares", "likelihood"])
def test_a_repeat_ties_two_given_n_that_have_the_same_value(fit):
    """The two tags are the same decays, so the tie leaves the weighted mean of the two numbers."""
    apart = config(TWO_TAGS, fit=fit)
    for tag, error in zip(TAGS, (300, 400), strict=True):
        apart["periods"][tag]["normalisation"] = {"decays": {"value": 2 * DATA_EVENTS, "error": error}}
    together = config(TWO_TAGS, fit=fit, normalisation__decays={"value": 2 * DATA_EVENTS, "error": 240})
    assert_close(run(apart), run(together))


@pytest.mark.usefixtures("events")
def test_a_tie_that_follows_from_two_others_measures_nothing():
    content = config(TWO_TAGS, normalisation="unitarity", periods__pi_tag={"preselection": "other(seen) == 2"})
    found = run(config(content, fit="likelihood"))
    expected = run(content)
    assert found.ndf == expected.ndf
    assert_close(found, expected)


@pytest.mark.usefixtures("events")
def test_the_likelihood_leaves_out_a_repeat_that_tells_next_to_nothing():
    """A scale factor is that of the candidate and not of the tag, so the two predictions differ by the MC's noise."""
    content = config(TWO_TAGS, mc__scale_factor="p > 3 ? 0.99 : 1.01")
    expected = run(content)
    for ordered in (content, backwards(content)):
        found = run(config(ordered, fit="likelihood"))
        assert found.ndf == expected.ndf - 1
        assert_close(found, expected)


@pytest.mark.usefixtures("events")
def test_the_likelihood_takes_tags_in_either_order_where_no_constraint_is_lost():
    no_repeat = config(TWO_TAGS, normalisation="unitarity", periods__mu_tag__selections={"e": None})
    for content in (TWO_TAGS, no_repeat):
        by_likelihood = config(content, fit="likelihood")
        found = run(by_likelihood)
        assert_close(found, run(content))
        assert_same_errors(run(backwards(by_likelihood)), found, 1e-3)


# Against the truth


STUDIES = {
    "two tags": TWO_TAGS,
    "two tags, each with its own N": config(TWO_TAGS, normalisation="unitarity"),
    "overlapping cuts": OVERLAPPING,
    "own weights": OWN_WEIGHTS,
}


@pytest.mark.slow
def test_pulls_and_chi2_against_the_truth():
    pulls = {name: [] for name in STUDIES}
    p_values = {name: [] for name in STUDIES}
    for seed in range(55):
        rng = np.random.default_rng([4, seed])
        write_sample("mc", generate(rng, 4000, SIMULATED), files=1)
        write_sample("data", generate(rng, rng.poisson(DATA_EVENTS), TRUE), files=2)
        for name, content in STUDIES.items():
            result = run(content)
            pulls[name].append((result.branching_ratios - TRUE) / result.errors)
            p_values[name].append(result.compatibility["p_value"])
    for name in STUDIES:
        assert_standard_normal(np.array(pulls[name]))
        assert stats.kstest(p_values[name], "uniform").pvalue > 0.003, name
