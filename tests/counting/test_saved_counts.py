"""After any change of the config, saved counts give what a fresh run gives, or say why not. So do sums of counts."""

import re
import shutil
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import awkward as ak
import numpy as np
import pytest

import taubr

from support import assert_covariance, assert_same, config, part, refusal, simulate, write

SQUARE = {
    "mc": {"files": "mc.root", "weight": "w"},
    "data": {"files": "data.root"},
    "modes": {"a": "mode == 0", "b": "mode == 1", "c": "mode >= 2"},
    "selections": {"low": "x < 0.6", "middle": "0.4 < x < 1.6", "high": "x > 1.5"},
    "normalisation": {"decays": 6000},
}
IDLE = {"idle": {"up": {"scale_factor": "1 + 0 * x"}}}
VARIED = config(SQUARE, systematics=IDLE | {"energy": {"up": {"replace": {"x": "1.05 * x"}}}})
FIXED = {"truth": "mode >= 2", "fixed": {"value": 0.38, "error": 0.003}}
TABLE = {"table": "table.csv", "axes": {"p": "p"}, "value": "f", "correlated": "e", "where": "x < 0.6"}
CORRECTED = config(SQUARE, corrections={"k": TABLE}, mc__scale_factor="k")


@pytest.fixture(autouse=True)
def events():
    """Events with two taus each, which are also written to files of these names."""
    write_table(0.02)
    samples = {
        "mc": simulate(1, 3000, taus=2),
        "more": simulate(2, 1000, taus=2),
        "other": simulate(3, 1000, taus=2),
        "data": simulate(4, 3000, ratios=(0.3, 0.3, 0.3, 0.1), taus=2),
    }
    for name, sample in samples.items():
        write(f"{name}.root", sample)
    return samples


def write_table(error):
    Path("table.csv").write_text(f"p_min,p_max,f,e\n0,4,0.9,{error}\n4,999,1.05,{error}\n")


def saved_counts(content):
    taubr.save_counts(taubr.count(content), "counts.root")
    return taubr.load_counts("counts.root")


def only_mc(content, files):
    return taubr.count(config(content, mc__files=files, data=None))


def only_data(content):
    return taubr.count(config(content, mc__files=None))


def assert_as_fresh(content, counts):
    result = taubr.solve(content, counts)
    fresh = taubr.run(content)
    assert_same(result, fresh)
    assert list(result.covariance_sources) == list(fresh.covariance_sources)
    for source, covariance in fresh.covariance_sources.items():
        assert_covariance(result.covariance_sources[source], covariance, errors=fresh.errors)
    assert result.warnings == fresh.warnings
    return result


def assert_refused(content, counts, words):
    with pytest.raises(taubr.TaubrError, match=words):
        taubr.solve(content, counts)


# What a fit needs of the variations


@pytest.mark.parametrize(
    "changes",
    [
        {"modes__c": FIXED},
        {"modes__c": FIXED, "correlations": "none"},
        {"modes__c": FIXED, "fit": "likelihood"},
        {"modes__c": FIXED, "normalisation": "unitarity"},
        {"fit": "likelihood"},
    ],
    ids="+".join,
)
def test_a_change_of_the_fit_after_counting(changes):
    is_fit = "modes__c" in changes  # and so needs the errors of a variation that changes something
    content = config(SQUARE, systematics=IDLE) if is_fit else VARIED
    result = assert_as_fresh(config(content, **changes), saved_counts(content))
    np.testing.assert_allclose(result.shifts["systematic:idle"] / result.errors, 0, atol=1e-6)


def test_a_fixed_mode_may_be_freed_after_counting():
    assert_as_fresh(VARIED, saved_counts(config(VARIED, modes__c=FIXED)))


def test_a_fit_that_lacks_the_errors_of_a_variation_is_refused_or_keeps_the_nominal_weights():
    counts = saved_counts(VARIED)
    assert_refused(config(VARIED, modes__c=FIXED), counts, "systematic 'energy'.* Count again")

    content = config(VARIED, modes__c=FIXED, accept="variation_errors_not_counted")
    result = taubr.solve(content, counts)
    fresh = taubr.run(content)
    np.testing.assert_allclose(result.shifts["systematic:idle"], 0, atol=1e-12)
    difference = result.shifts["systematic:energy"] - fresh.shifts["systematic:energy"]
    np.testing.assert_allclose(difference / fresh.errors, 0, atol=0.05)
    assert "variation_errors_not_counted" in result.warning_codes


def test_a_table_s_errors_may_change():
    write_table(0)
    counts = saved_counts(CORRECTED)
    write_table(0.05)
    assert assert_as_fresh(CORRECTED, counts).covariance_sources["correction:k"][0, 0] > 1e-5


# Pairs


def test_counts_with_and_without_pairs_keep_a_table_s_whole_error_or_are_refused():
    with_pairs = config(CORRECTED, pairs=True)
    terms = [only_mc(CORRECTED, "mc.root"), only_mc(with_pairs, "more.root"), only_data(CORRECTED)]
    for order in permutations(terms):
        assert_as_fresh(config(CORRECTED, mc__files=["mc.root", "more.root"]), sum(order))
        assert_refused(config(with_pairs, mc__files=["mc.root", "more.root"]), sum(order), "Count again")
    recounted = only_mc(with_pairs, "mc.root") + sum(terms[1:])
    assert_as_fresh(config(with_pairs, mc__files=["mc.root", "more.root"]), recounted)


def test_plots_that_were_partly_counted_without_pairs_keep_every_event():
    plain = config(SQUARE, plots={"p": {"of": "p", "bins": [0, 2, 9], "selections": "low"}})
    with_pairs = config(plain, pairs=True)
    whole = config(with_pairs, mc__files=["mc.root", "more.root"])
    mixed = taubr.solve(whole, taubr.count(plain) + only_mc(with_pairs, "more.root"))
    without = taubr.solve(whole, taubr.count(config(whole, pairs=None)))
    for mode in "abc":
        np.testing.assert_allclose(mixed.plots["p"]["low"].modes[mode], without.plots["p"]["low"].modes[mode])
    assert "plots_counted_without_pairs" in mixed.warning_codes
    assert "plots_counted_without_pairs" not in taubr.run(whole).warning_codes


def test_sums_by_pair_that_follow_another_mode_s_old_truth(events):
    def content(truth_of_b, **changes):
        modes = {"a": {"truth": "mode == 0", "files": "mc.root"}, "b": {"truth": truth_of_b, "files": "more.root"}}
        modes["c"] = {"truth": "mode == 2", "files": "other.root"}
        return config(SQUARE, modes=modes, mc__files=None, **changes)

    old = content("mode == 1", pairs=True)
    new = content("mode == 1 or mode == 3", pairs=True)
    others = taubr.fill(new, events["more"], "modes.b") + taubr.fill(new, events["other"], "modes.c")
    others += taubr.fill(new, events["data"], "data")
    stale = taubr.fill(old, events["mc"], "modes.a")
    halves = taubr.fill(new, part(events["mc"], slice(1000)), "modes.a")
    halves += taubr.fill(old, part(events["mc"], slice(1000, None)), "modes.a")
    for counts in (stale, halves):
        assert_refused(new, others + counts, "modes.a tell the other tau's mode by another")
        assert_same(taubr.solve(config(new, pairs=None), others + counts), taubr.run(config(new, pairs=None)))
    assert_as_fresh(new, others + taubr.fill(new, events["mc"], "modes.a"))


def test_pairs_from_a_tree_of_generated_decays_that_was_counted_without_them(events):
    modes = {}
    for number, name in enumerate("abc"):
        modes[name] = {"truth": f"mode == {number}", "generated": {"expression": f"mode == {number}", "tree": "Truth"}}
    without = config(SQUARE, modes=modes, mc__tree="Events")
    with_pairs = config(without, pairs=True)
    skim = part(events["mc"], ak.all(events["mc"]["mode"] < 3, axis=1))
    write("mc.root", skim, others={"Truth": events["mc"]})
    assert_as_fresh(with_pairs, saved_counts(without))

    write("mc.root", skim, others={"Truth": simulate(5, 3000, taus=3)})
    assert "pairs" in refusal(with_pairs)
    assert_refused(with_pairs, saved_counts(without), "no sums over pairs")


# Variations


@pytest.mark.parametrize(
    ("fewer", "more"),
    [
        ({}, IDLE),
        ({"r": {"replicas": {"count": 2, "weight": "w + {}"}}}, {"r": {"replicas": {"count": 3, "weight": "w + {}"}}}),
    ],
    ids=["absent", "replicas"],
)
def test_a_variation_that_only_some_jobs_counted_is_not_taken_for_the_whole(fewer, more):
    lacking = config(SQUARE, systematics=fewer)
    having = config(SQUARE, systematics=more)
    files = ["mc.root", "more.root", "other.root"]
    for order in permutations([taubr.count(lacking), only_mc(having, "more.root"), only_mc(having, "other.root")]):
        assert_refused(config(having, mc__files=files), sum(order), "only some of those that were added")
        assert_as_fresh(config(lacking, mc__files=files), sum(order))


def test_a_variation_with_its_own_files_may_be_counted_apart(events):
    content = config(SQUARE, systematics={"s": {"up": {"files": "other.root"}}})
    varied = taubr.fill(content, events["other"], "systematics.s.up of mc")
    first = taubr.fill(content, part(events["mc"], slice(1000)), "mc")
    second = taubr.fill(content, part(events["mc"], slice(1000, None)), "mc")
    assert_as_fresh(content, (first + varied) + second + only_data(SQUARE))


def test_a_variation_that_gains_or_loses_its_files():
    without = config(SQUARE, systematics=IDLE)
    with_files = config(without, systematics__idle__up__files="other.root")
    assert_refused(with_files, saved_counts(without), "counted without `files`")
    assert_refused(without, saved_counts(with_files), "counted with `files`")
    with pytest.raises(taubr.TaubrError, match=r"differ in systematics\.idle\.up\.files"):
        taubr.count(with_files) + only_mc(without, "more.root")


# Samples that the config no longer has


@pytest.mark.parametrize(
    "changes",
    [
        {"data": {"counts": {"low": 1900, "middle": 2000, "high": 2400}}},
        {"data": {"expected": 6000}, "normalisation": "sample"},
        {"backgrounds": {"fakes": {"counts": {"low": 100, "middle": 50, "high": 10}}}},
        {"backgrounds": None, "systematics": None},
    ],
    ids=["typed", "expected", "background", "fewer"],
)
def test_tallies_that_the_config_does_not_count_are_not_used(changes):
    backgrounds = {"fakes": {"files": "other.root", "scale": 0.1, "weight": "k"}}
    content = config(CORRECTED, data__weight="k", backgrounds=backgrounds, systematics=IDLE)
    assert_as_fresh(config(content, **changes), saved_counts(content))


# Other files


def write_scores(path, seed):
    write(path, {"score": np.random.default_rng(seed).random(3000)}, name="Scores")


def other_files_warned(content, counts):
    result = taubr.solve(content, counts)
    return [text for text, code in zip(result.warnings, result.warning_codes, strict=True) if "other_files" in code]


def test_files_are_known_by_their_content(events):
    counts = saved_counts(SQUARE)
    Path("v2").mkdir()
    shutil.copy("mc.root", "v2/renamed.root")
    assert not other_files_warned(config(SQUARE, mc__files="v2/renamed.root"), counts)
    write("v2/mc.root", events["more"])
    assert "'mc.root'" in other_files_warned(config(SQUARE, mc__files="v2/mc.root"), counts)[0]
    write("mc.root", events["more"])
    assert "'mc.root'" in other_files_warned(SQUARE, counts)[0]


def test_files_that_are_not_at_hand_are_known_by_what_the_config_calls_them():
    counts = taubr.count(SQUARE) + only_mc(SQUARE, "more.root")
    for name in ("mc", "more", "data"):
        Path(f"{name}.root").unlink()
    assert not other_files_warned(config(SQUARE, mc__files="m*.root"), counts)
    assert not other_files_warned(config(SQUARE, mc__files=["more.root", "mc.root"]), counts)
    for files in ("v2/m*.root", "mc.root", ["v2/mc.root", "v2/more.root"]):
        assert other_files_warned(config(SQUARE, mc__files=files), counts)


def test_other_friends(events):
    def content(*files):
        friends = [{"files": file, "tree": "Scores", "name": name} for file, name in zip(files, "fg", strict=True)]
        return config(SQUARE, data__tree="Events", data__friends=friends, data__cut="f.score < 0.9 and g.score < 0.8")

    write("data.root", events["data"], others={"Scores": {"score": np.zeros(3000)}})
    for seed, name in enumerate(("first", "second", "third")):
        write_scores(f"{name}.root", seed)
    counts = saved_counts(content("first.root", "second.root"))
    assert not other_files_warned(content("first.root", "second.root"), counts)
    for files in (("first.root", "third.root"), ("second.root", "first.root"), ("first.root", "absent.root")):
        assert other_files_warned(content(*files), counts)
    in_own_file = content("first.root", "second.root")
    del in_own_file["data"]["friends"][1]["files"]
    assert other_files_warned(in_own_file, counts)
    assert not other_files_warned(in_own_file, taubr.count(in_own_file))
    write_scores("second.root", 9)
    assert "'second.root'" in other_files_warned(content("first.root", "second.root"), counts)[0]


# Damage


def flipped(path, places):
    """Yield the path of a copy of the file for each place, with one bit flipped there."""
    content = Path(path).read_bytes()
    for place in places:
        Path("damaged.root").write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        yield "damaged.root"


def digit_places(path, keys):
    """The first digit of each number that the metadata have under one of these keys."""
    return [match.start(1) for match in re.finditer(rb'"(?:%s)": ?\[?(\d)' % keys, Path(path).read_bytes())]


def test_any_damage_to_the_metadata_is_refused():
    result = taubr.run(SQUARE)
    taubr.save(result, "out", report=False)
    taubr.save_counts(result.counts, "counts.root")
    for path, load in (("counts.root", taubr.load_counts), ("out/results.root", taubr.load)):
        places = digit_places(path, b"format_version|rows|columns|products|entries|branching_ratios")
        assert len(places) > 10
        for damaged in flipped(path, places):
            with pytest.raises(taubr.TaubrError, match="damaged"):
                load(damaged)


def test_damage_to_a_histogram_of_the_result_is_refused():
    result = taubr.run(SQUARE)
    taubr.save(result, "out", report=False)
    content = Path("out/results.root").read_bytes()
    for number in (result.covariance[1, 1], result.efficiency_errors[1, 1] ** 2):
        for damaged in flipped("out/results.root", [content.index(np.array(number, ">f8").tobytes()) + 1]):
            with pytest.raises(taubr.TaubrError, match="damaged"):
                taubr.load(damaged)


@pytest.mark.parametrize("version", [1, 2])
def test_older_files_are_refused_if_their_description_does_not_fit(version):
    path = Path(__file__).parent.parent / f"output/released/format-{version}/counts.root"
    places = digit_places(path, b"rows|columns|products|numbers")
    assert len(places) > 3
    for damaged in flipped(path, places):
        with pytest.raises(taubr.TaubrError, match="damaged"):
            taubr.load_counts(damaged)


# Replicas


def test_the_pull_of_replicas_has_one_sign_by_every_route(events):
    replicas = {"replicas": {"count": 4, "scale_factor": "1 + (0.03 - 0.02 * {}) * (x < 0.6)"}}
    content = config(SQUARE, modes__c=FIXED, fit="likelihood", systematics={"r": replicas})
    pull = taubr.run(content).nuisances["systematic:r"].value
    for middle in (300, 700, 1100, 1900, 2300, 2900):
        halves = [taubr.fill(content, part(events["mc"], rows), "mc") for rows in (slice(middle), slice(middle, None))]
        result = taubr.solve(content, sum(halves) + only_data(content))
        assert result.nuisances["systematic:r"].value == pytest.approx(pull, rel=1e-4)
    # A positive pull is one towards the first replica.
    towards_first = config(content, systematics={"r": {"up": {"scale_factor": "1 + 0.03 * (x < 0.6)"}}})
    assert pull * taubr.run(towards_first).nuisances["systematic:r"].value > 0


@pytest.mark.parametrize(
    ("changes", "is_stale"),
    [
        ({"systematics": {"s": {"up": {"replace": {"p": "1.1 * p"}}}}}, True),
        ({"define": {"p": "1.1 * p"}}, True),
        ({"systematics": {"s": {"up": {"replace": {"p": "1.1 * p", "tag_p": "1.1 * tag_p"}}}}}, False),
        ({"systematics": {"s": {"up": {"replace": {"p": "1.1 * p"}}}}, "preselection": "p > 1"}, False),
        ({}, False),
    ],
)
def test_older_counts_in_which_a_change_missed_the_other_tau(events, changes, is_stale):
    for name in ("mc", "data"):
        sides = {
            f"{tag}{key}": events[name][key][:, side]
            for side, tag in enumerate(["", "tag_"])
            for key in ("mode", "x", "p")
        }
        write(f"{name}.root", sides | {"w": events[name]["w"]})
    pairs = {"other": {"mode": "tag_mode", "p": "tag_p"}}
    content = config(SQUARE, pairs=pairs, preselection="p + other(p) > 2", normalisation={"decays": 3000}) | changes
    counts = taubr.count(content)
    assert_as_fresh(content, counts)
    if is_stale:
        assert_refused(content, replace(counts, origins={}), "'p' did not reach other")
    else:
        assert_as_fresh(content, replace(counts, origins={}))
