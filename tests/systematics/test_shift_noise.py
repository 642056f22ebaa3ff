"""The noise of a systematic's shift, against sums over events by brute force and against repeated samples."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import awkward as ak
import numpy as np
import pytest

import taubr
from taubr.counts.samples.inspection import counts_under_check
from taubr.counts.totals.matching import match_counts
from taubr.counts.totals.totals import Totals
from taubr.model.building.builder import Builder
from taubr.model.components import varied_templates
from taubr.model.shift_noise import shift_noise
from taubr.stages import load_samples

from support import assert_covariance, config, part, simulate, write

# A binned selection, and a plain one that overlaps it.
EDGES = [-0.5, 0.2, 0.8, 1.5]
BASE = {
    "mc": {"files": "mc.root", "weight": "w"},
    "data": {"expected": 1e4},
    "normalisation": {"decays": 1e4},
    "preselection": "p > 1",
    "modes": {"a": "mode == 0", "b": "mode == 1"},
    "selections": {"x": {"of": "x", "bins": EDGES}, "fast": "p > 5"},
}
ODD = {"up": 0.5, "down": -0.5}


def events(seed=1, size=1500, taus=None, ratios=(0.6, 0.4)):
    """Events of two modes. `v` is a second weight of the event, and `y` is x with a smearing."""
    sample = simulate(seed, size, ratios=ratios, taus=taus)
    rng = np.random.default_rng(seed + 1000)
    smearing = ak.unflatten(rng.normal(0, 0.1, ak.count(sample["x"])), ak.num(sample["x"]))
    return sample | {"v": rng.normal(1, 0.1, size), "y": sample["x"] + smearing}


def model_of(content, counts):
    return Builder(match_counts(load_samples(content), counts), independent=False).model()


def noise_of(content, counts):
    model = model_of(content, counts)
    return shift_noise(model, "s", model.nominal)


def by_event(sample, mode, weight="w", scale_factor="1", preselection_scale_factor="1", replace=None, kept="True"):
    """What each event adds to the four selections, the preselection and N, of shape (events, 6)."""
    n_events = len(sample["w"])
    names = {name: ak.to_numpy(ak.flatten(ak.broadcast_arrays(sample[name], sample["p"])[0])) for name in sample}
    names = {name: values.astype(float) for name, values in names.items()}
    names |= {name: eval(text, {}, names) for name, text in (replace or {}).items()}
    x, p = names["x"], names["p"]
    plain = eval(weight, {}, names) * eval(kept, {}, names) * (True if mode is None else names["mode"] == mode)
    preselected = plain * (p > 1) * eval(preselection_scale_factor, {}, names)
    selected = preselected * eval(scale_factor, {}, names)
    passes = [(low <= x) & (x < high) for low, high in pairwise(EDGES)] + [p > 5]
    event = np.repeat(np.arange(n_events), ak.num(sample["p"]))
    rows = [selected * flags for flags in passes] + [preselected, plain]
    return np.column_stack([np.bincount(event, row, n_events) for row in rows])


def influence(added):
    """How each event moves n / N."""
    total = added.sum(axis=0)
    return (added[:, :-1] - np.outer(added[:, -1], total[:-1] / total[-1])) / total[-1]


def assert_noise(noise, component, nominal, up, down, tolerance=1e-9):
    """The last three say how each event moves the template."""
    odd = (up - down) / 2
    even = (up + down) / 2 - nominal
    found = noise.of_template(0, component, ODD)
    between = noise.between(0, component, ODD, {"up": 0.5, "down": 0.5})
    of_down = noise.of_template(0, component, {"down": 1}).of_change
    for matrix, left, right in [
        (found.of_change, odd, odd),
        (found.with_nominal, odd, nominal),
        (found.of_nominal, nominal, nominal),
        (between, odd, even),
        (of_down, down - nominal, down - nominal),
    ]:
        size = np.sqrt((left**2).sum(axis=0).max() * (right**2).sum(axis=0).max())
        np.testing.assert_allclose(matrix, left.T @ right, atol=tolerance * size + 1e-18)
    assert found.of_change.any()
    assert not noise.is_estimated


SIDES = {
    "event weight": ({"weight": "w * v"}, {"weight": "w / v"}),
    "candidate weight": ({"weight": "w * (1 + 0.02 * p)"}, {"weight": "w * v"}),
    "scale factor": ({"scale_factor": "1 + 0.1 * x"}, {"preselection_scale_factor": "1 - 0.01 * p"}),
    "shifted": ({"replace": {"x": "y"}}, {"replace": {"p": "0.9 * p"}}),
    "shifted and weighed": ({"replace": {"x": "y"}, "weight": "w * v"}, {"weight": "w / v"}),
    "truth": ({"replace": {"mode": "mode * (p > 0.5)"}}, {"replace": {"x": "y"}}),
}
NOMINALS = {"plain": {}, "factors": {"scale_factor": "0.9 + 0.05 * x", "preselection_scale_factor": "1 - 0.1 * v"}}


def with_sides(sides, **changes):
    up, down = SIDES[sides]
    return config(BASE, systematics={"s": {"up": up, "down": down}}, **changes)


@pytest.mark.parametrize("taus", [1, 2, None])
@pytest.mark.parametrize("nominal", NOMINALS)
@pytest.mark.parametrize("sides", SIDES)
def test_against_a_sum_over_events(sides, nominal, taus):
    sample = events(taus=taus, size=500)
    content = with_sides(sides, mc=BASE["mc"] | NOMINALS[nominal])
    noise = noise_of(content, taubr.fill(content, sample, "mc"))
    for mode in range(2):
        versions = [NOMINALS[nominal] | side for side in ({}, *SIDES[sides])]
        assert_noise(noise, mode, *(influence(by_event(sample, mode, **keys)) for keys in versions))
        assert not noise.is_exact(0, mode)


def assert_as_by_brute_force(noise, sample, sides, tolerance=1e-9):
    for mode in range(2):
        moves = [influence(by_event(sample, mode, **keys)) for keys in ({}, *SIDES[sides])]
        assert_noise(noise, mode, *moves, tolerance=tolerance)


@pytest.mark.parametrize("taus", [2, None])
def test_with_the_sparse_matrices_that_many_bins_get(taus, monkeypatch):
    monkeypatch.setattr("taubr.counts.filling.tallying.item_pairs._MOST_DENSE_CODES", 0)
    sample = events(taus=taus, size=500)
    content = with_sides("shifted and weighed")
    assert_as_by_brute_force(noise_of(content, taubr.fill(content, sample, "mc")), sample, "shifted and weighed")


@pytest.mark.parametrize("layout", ["sides", "rows"])
def test_flat_layouts(layout):
    sample = events(taus=2)
    names = ("mode", "x", "y", "p")
    if layout == "sides":
        flat = {f"{name}{side}": ak.to_numpy(sample[name][:, side]) for name in names for side in range(2)}
        flat |= {"w": sample["w"], "v": sample["v"]}
        keys = {"candidates": [{name: f"{name}{side}" for name in names} for side in range(2)]}
    else:
        flat = {name: ak.to_numpy(ak.flatten(sample[name])) for name in names}
        flat |= {"w": sample["w"].repeat(2), "v": sample["v"].repeat(2), "event": np.arange(3000) // 2}
        keys = {"event_id": "event"}
    content = with_sides("shifted and weighed", **keys)
    assert_as_by_brute_force(noise_of(content, taubr.fill(content, flat, "mc")), sample, "shifted and weighed")


def test_a_side_with_another_collection():
    sample = events()
    is_kept = sample["p"] > 0.7
    fewer = {f"other_{name}": sample[name][is_kept] for name in ("mode", "x", "p")}
    up = {"replace": {name: f"other_{name}" for name in ("mode", "x", "p")}}
    content = config(BASE, systematics={"s": {"up": up, "down": {"weight": "w * v"}}})
    noise = noise_of(content, taubr.fill(content, sample | fewer, "mc"))
    versions = [{}, {"kept": "p > 0.7"}, {"weight": "w * v"}]
    assert_noise(noise, 0, *(influence(by_event(sample, 0, **keys)) for keys in versions))


@pytest.mark.parametrize("sides", ["event weight", "shifted"])
def test_generated_decays_in_another_collection(sides):
    sample = events()
    is_found = sample["p"] > 0.8  # so the others fail the preselection under every side
    branches = sample | {name: sample[name][is_found] for name in ("mode", "x", "y", "p")} | {"decay": sample["mode"]}
    modes = {
        name: {"truth": f"mode == {n}", "generated": {"expression": f"decay == {n}"}} for n, name in enumerate("ab")
    }
    content = with_sides(sides, modes=modes)
    assert_as_by_brute_force(noise_of(content, taubr.fill(content, branches, "mc")), sample, sides)


@pytest.mark.usefixtures("small_tasks")
def test_through_chunks_jobs_the_cache_and_a_file():
    sample = events()
    write("mc_1.root", part(sample, slice(1100)))
    write("mc_2.root", part(sample, slice(1100, None)))
    content = with_sides("shifted and weighed", mc__files="mc_*.root")
    taubr.count(content, jobs=1)
    taubr.save_counts(taubr.count(content, jobs=1), "counts.root")
    assert_as_by_brute_force(noise_of(content, taubr.load_counts("counts.root")), sample, "shifted and weighed")


def test_under_a_cross_check():
    sample = events()
    content = with_sides("shifted", preselection="p > 0.5", cross_checks={"tighter": {"preselection": "p > 1"}})
    counts = taubr.fill(content, sample, "mc")
    (check,) = {key.check for key in counts.tallies} - {""}
    (totals,) = match_counts(load_samples(content), counts)
    model = Builder([Totals(totals.samples, counts_under_check(counts, check))], independent=False).model()
    assert_as_by_brute_force(shift_noise(model, "s", model.nominal), sample, "shifted")


def test_a_background_and_the_counts():
    mc = events()
    fakes = events(2, 400)
    content = with_sides("shifted and weighed", backgrounds={"fakes": {"files": "f.root", "weight": "w", "scale": 3}})
    content["systematics"]["s"]["up"] = SIDES["shifted and weighed"][0] | {"background_factor": {"fakes": 1.2}}
    noise = noise_of(content, taubr.fill(content, mc, "mc") + taubr.fill(content, fakes, "backgrounds.fakes"))
    versions = ({}, *SIDES["shifted and weighed"])
    nominal, up, down = (by_event(fakes, None, **keys)[:, :-1] for keys in versions)
    assert_noise(noise, 3, nominal, 1.2 * up, down)

    moves = [3 * (1.2 * up - down) / 2]
    for mode in range(2):
        _, up, down = (influence(by_event(mc, mode, **keys)) for keys in versions)
        moves.append(1e4 * noise.values[mode] * (up - down) / 2)
    np.testing.assert_allclose(noise.of_counts(ODD).of_change, sum(move.T @ move for move in moves), rtol=1e-9)


def test_productions_of_which_one_has_other_files():
    first, second, other = events(1), events(2, 700), events(3, 500)
    productions = {"first": {"files": "1.root"}, "second": {"files": "2.root", "scale": 0.4}}
    systematic = {"up": {"files": "3.root"}, "down": {"replace": {"x": "y"}}, "samples": "second"}
    content = config(BASE, mc={"weight": "w", "productions": productions}, systematics={"s": systematic})
    counts = taubr.fill(content, first, "productions.first") + taubr.fill(content, second, "productions.second")
    counts += taubr.fill(content, other, "systematics.s.up of productions.second")

    def of_all_events(of_second, of_other):
        return influence(np.vstack([by_event(first, 0), 0.4 * of_second, 0.4 * of_other]))

    nominal = of_all_events(by_event(second, 0), 0 * by_event(other, 0))
    up = of_all_events(0 * by_event(second, 0), by_event(other, 0))
    down = of_all_events(by_event(second, 0, replace={"x": "y"}), 0 * by_event(other, 0))
    assert_noise(noise_of(content, counts), 0, nominal, up, down)


def skimmed(generated):
    """Single unweighted taus, of which the skim keeps those with p > 0.8. `generated` gives a mode's section."""
    sample = events(size=4000, taus=1)
    sample["w"] = np.ones(4000)
    modes = {name: {"truth": f"mode == {n}", "generated": generated(sample, n)} for n, name in enumerate("ab")}
    return sample, part(sample, ak.to_numpy(sample["p"][:, 0] > 0.8)), modes


def test_a_skim_whose_total_is_a_number():
    sample, kept, modes = skimmed(lambda sample, mode: int(ak.sum(sample["mode"] == mode)))
    content = with_sides("event weight", modes=modes)
    moves = []
    for keys in ({}, *SIDES["event weight"]):
        added = by_event(sample, 0, **keys)
        added[:, -1] = by_event(sample, 0)[:, -1]  # the number follows no weight
        moves.append(influence(added))
    assert_noise(noise_of(content, taubr.fill(content, kept, "mc")), 0, *moves)


def test_a_random_share_of_a_given_total():
    sample, _, modes = skimmed(lambda sample, mode: int(ak.sum(sample["mode"] == mode)))
    sample["coin"] = np.random.default_rng(3).random(4000)
    content = with_sides("shifted", modes=modes, mc={"files": "mc.root", "cut": "coin < 0.5", "fraction": 0.5})
    moves = []
    for keys in ({}, *SIDES["shifted"]):
        added = by_event(sample, 0, kept="coin < 0.5", **keys)
        added[:, -1] = 0.5 * by_event(sample, 0)[:, -1]
        moves.append(influence(added))
    assert_noise(noise_of(content, taubr.fill(content, sample, "mc")), 0, *moves)


def test_a_background_of_a_known_number_of_events():
    fakes = events(2, 600) | {"w": np.ones(600)}
    background = {"files": "f.root", "weight": "w", "cross_section": 1, "generated": 600}
    content = with_sides("shifted", backgrounds={"fakes": background}, luminosity=100)
    fakes = part(fakes, ak.to_numpy(ak.num(fakes["p"]) <= 1))  # the others are as if a skim had dropped them
    noise = noise_of(content, taubr.fill(content, events(), "mc") + taubr.fill(content, fakes, "backgrounds.fakes"))
    moves = []
    for keys in ({}, *SIDES["shifted"]):
        added = np.zeros((600, 5))
        added[: len(fakes["w"])] = by_event(fakes, None, **keys)[:, :-1]
        moves.append(added - added.mean(axis=0))
    assert_noise(noise, 3, *moves)


def test_periods_that_share_half_their_events():
    """Only the nominal counts' correlation is counted. That of the changes is the same, but for chance."""
    sample = events(size=6000, taus=1) | {"coin": np.random.default_rng(3).random(6000)}
    write("mc.root", sample, basket=6000)
    cuts = {"one": "coin < 0.66", "two": "coin > 0.33"}
    content = with_sides("shifted and weighed", periods={name: {"mc": {"cut": cut}} for name, cut in cuts.items()})
    content["periods"]["two"]["data"] = {"expected": 1e4}
    noise = noise_of(content, taubr.count(content, jobs=1))
    expected = np.zeros((10, 10))
    for mode in range(2):
        moves = []
        for cut in cuts.values():
            up, down = (influence(by_event(sample, mode, kept=cut, **keys)) for keys in SIDES["shifted and weighed"])
            moves.append(1e4 * noise.values[mode] * (up - down) / 2)
        expected += np.hstack(moves).T @ np.hstack(moves)
    assert expected[0, 5] > 0.4 * expected[0, 0]
    # About 200 events change bin, so a correlation between the periods scatters by 0.04.
    assert_covariance(noise.of_counts(ODD).of_change, expected, tolerance=0.12)


def test_a_skim_whose_total_follows_the_weights():
    """The changes of the dropped decays are taken to be like the others'. Those of 430 scatter by 7% in variance."""
    sample, kept, modes = skimmed(lambda _, mode: {"tree": "All", "expression": f"mode == {mode}"})
    write("mc.root", kept, basket=4000, others={"All": sample})
    content = with_sides("event weight", modes=modes)
    assert_as_by_brute_force(noise_of(content, taubr.count(content, jobs=1)), sample, "event weight", tolerance=0.15)


@pytest.mark.parametrize(
    ("systematic", "change"),
    [
        ({"relative": 0.1}, 0.1),
        ({"up": {"normalisation_factor": 1.1}}, 0.1),
        ({"up": {"scale_factor": "1.1"}}, 0.1),
        ({"up": {"weight": "1.1 * w"}}, 0),
    ],
)
@pytest.mark.parametrize("is_counted", [True, False])
def test_exact_changes(systematic, change, is_counted):
    content = config(BASE, systematics={"s": systematic})
    counts = taubr.fill(content, events(size=300), "mc")
    noise = noise_of(content, counts if is_counted else without_change_products(counts))
    assert noise.is_exact(0, 0)
    assert not noise.is_estimated
    of_change, with_nominal, of_nominal = (matrix[:-1, :-1] for matrix in noise.of_template(0, 0, {"up": 1}))
    np.testing.assert_allclose(of_change, change**2 * of_nominal, atol=1e-15)
    np.testing.assert_allclose(with_nominal, change * of_nominal, atol=1e-15)


def without_change_products(counts):
    """The counts as an earlier release would have made them."""
    return replace(counts, tallies={key: replace(one, change_products=None) for key, one in counts.tallies.items()})


@pytest.mark.parametrize("sides", ["event weight", "shifted"])
def test_older_counts_overstate_the_noise(sides):
    content = with_sides(sides)
    counts = taubr.fill(content, events(), "mc")
    counted = noise_of(content, counts).of_counts(ODD).of_change
    # Older counts of some of the events are enough to lose it.
    estimated = noise_of(content, without_change_products(counts) + taubr.fill(content, events(2, 1), "mc"))
    assert estimated.is_estimated
    assert (estimated.of_counts(ODD).of_change.diagonal() > counted.diagonal()).all()


def test_only_counted_where_a_fit_can_use_it():
    square = with_sides("shifted", selections={"low": "x < 0.5", "high": "x >= 0.5"})
    tallies = taubr.fill(square, events(size=100), "mc").tallies
    assert [tally.change_products for tally in tallies.values()] == [None] * 3


def test_periods_that_share_their_mc():
    sample = events()
    periods = {"one": {"normalisation": {"decays": 1e4}}, "two": {"normalisation": {"decays": 3e4}}}
    content = with_sides("shifted and weighed", periods=periods)
    noise = noise_of(content, sum(taubr.fill(content, sample, f"{period}/mc") for period in periods))
    expected = np.zeros((2, 10, 10))
    for mode in range(2):
        nominal, up, down = (influence(by_event(sample, mode, **keys)) for keys in ({}, *SIDES["shifted and weighed"]))
        nominal, odd = (noise.values[mode] * np.hstack([1e4 * one, 3e4 * one]) for one in (nominal, (up - down) / 2))
        expected += [odd.T @ odd, odd.T @ nominal]
    np.testing.assert_allclose(noise.of_counts(ODD)[:2], expected, atol=1e-7 * np.abs(expected).max())


def forced(seed, size):
    """Pairs of taus of which the first is of the mode b, as a tenth of the others are."""
    sample = events(seed, size, taus=2, ratios=(0.9, 0.1))
    return part(sample, ak.to_numpy(sample["mode"][:, 0] == 1))


def scatter_case(case, seed):
    """Return a config and the counts of a new MC sample."""
    size = np.random.default_rng(seed).poisson(1500)
    sample = events(seed, size, taus=2)
    if case == "pairs":  # the tag makes the efficiency follow the partner
        content = with_sides("shifted and weighed", pairs=True, preselection="p > 1 and other(x) < 1")
        return content, taubr.fill(content, sample, "mc")
    productions = {"generic": {"files": "1.root"}, "signal": {"files": "2.root", "forced": "b"}}
    content = with_sides("shifted and weighed", mc={"weight": "w", "productions": productions})
    signal = taubr.fill(content, forced(seed + 10**6, 6 * size), "productions.signal")
    return content, taubr.fill(content, sample, "productions.generic") + signal


@pytest.mark.slow
@pytest.mark.parametrize("case", ["pairs", "signal MC"])
def test_against_the_scatter_of_repeated_samples(case):
    repeats = 200
    templates = []
    predictions = []
    for seed in range(repeats):
        model = model_of(*scatter_case(case, seed))
        values = model.nominal
        values[:2] = 0.65, 0.35
        up, down = (varied_templates(model, varied, values) for varied in model.systematics["s"].models.values())
        templates.append(np.append((up - down)[:, 1] / 2, varied_templates(model, model, values)[:, 1]))
        if seed < 20:
            of_change, with_nominal, of_nominal = shift_noise(model, "s", values).of_template(0, 1, ODD)
            predictions.append(np.block([[of_change, with_nominal], [with_nominal.T, of_nominal]]))
    predicted = np.mean(predictions, axis=0)
    products_of_errors = np.sqrt(np.outer(predicted.diagonal(), predicted.diagonal()))
    errors = np.hypot(products_of_errors, predicted) / np.sqrt(repeats)  # of a Gaussian sample's covariance
    assert (np.abs(np.cov(np.transpose(templates)) - predicted) < 3.5 * errors).all()


@pytest.mark.parametrize("source", ["replicas", "table"])
@pytest.mark.parametrize(("axis", "is_noise"), [("q", True), ("x", False)])
def test_a_rough_shift_is_warned_of_only_if_it_is_noise(source, axis, is_noise):
    """The errors jump from step to step of an axis. Along the binned x that is real, and along q it is not."""
    rng = np.random.default_rng(5)
    mc = {"x": rng.random(10_000), "q": rng.random(10_000)}
    content = {
        "fit": "likelihood",
        "modes": {"a": "x >= 0"},
        "selections": {"x": {"of": "x", "bins": {"count": 60, "low": 0, "high": 1}, "cut": "q < 0.9"}},
        "normalisation": {"decays": 1e5},
    }
    errors = np.resize([0.02, 0.18], 60) if is_noise else rng.normal(0.1, 0.006, 60)
    if source == "table":
        rows = [f"{step / 60},{(step + 1) / 60},1,{error}" for step, error in enumerate(errors)]
        Path("id.csv").write_text("\n".join(["v_min,v_max,f,syst", *rows]), encoding="utf-8")
        table = {"table": "id.csv", "axes": {"v": axis}, "value": "f", "correlated": "syst"}
        content |= {"corrections": {"id": table}, "mc": {"scale_factor": "id"}}
    else:
        draws = [-1.5, 0.5, 0.5, -0.5, 1, 0]
        mc |= {f"id_{n}": 1 + draw * errors[(60 * mc[axis]).astype(int)] for n, draw in enumerate(draws)}
        content["systematics"] = {"id": {"replicas": {"count": 6, "scale_factor": "id_{}"}}}
    data = {"x": rng.random(20_000), "q": rng.random(20_000)}
    result = taubr.solve(content, taubr.fill(content, mc, "mc") + taubr.fill(content, data, "data"))
    assert ("constrained_on_noise" in result.warning_codes) == is_noise
