"""The samples behind the likelihood: their own terms, their yields' floor at 0, and those that periods share."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import softmax, xlogy

import taubr
from taubr.counts.totals.matching import match_counts
from taubr.inference.analysis import Problem, analyse
from taubr.inference.limits.asymptotic import Profile
from taubr.stages import load_samples

from support import config, search, write


def fit_of(content, **samples):
    counts = sum(taubr.fill(content, events, name) for name, events in samples.items())
    counts = counts if samples else taubr.count(content, jobs=1, cache=False)
    return analyse(Problem.of(match_counts(load_samples(content), counts))).fit


def poisson_deviance(seen, mean):
    return 2 * np.sum(mean - seen + xlogy(seen, seen) - xlogy(seen, mean))


def in_bins(counts):
    """Events at the middles of the bins [0, 1), [1, 2) and so on."""
    return np.repeat(np.arange(len(counts)) + 0.5, counts)


def binned(seen, decays, **changes):
    return {
        "fit": "likelihood",
        "modes": {"a": "true"},
        "selections": {"x": {"of": "x", "bins": list(range(len(seen) + 1))}},
        "data": {"counts": {"x": list(map(int, seen))}},
        "normalisation": {"decays": decays},
    } | changes


def multinomial_likelihood(ratio, seen, decays, simulated):
    """-2 ln L, minimised over one mode's true efficiencies. The last of `simulated` is the events that pass nothing."""

    def value_and_gradient(logits):
        chances = softmax(logits)
        means = decays * ratio * chances[:-1]
        by_log = 2 * (np.append(means - seen, 0) - simulated)
        value = poisson_deviance(seen, means) + poisson_deviance(simulated, simulated.sum() * chances)
        return value, by_log - chances * by_log.sum()

    start = np.log(simulated + np.append(seen, 0) + 0.1)
    return optimize.minimize(value_and_gradient, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-14}).fun


@pytest.mark.parametrize(
    ("bins", "events_per_bin", "efficiency"), [(3, 30, 0.5), (100, 10, 1), (100, 10, 0.8), (100, 3, 0.8)]
)
def test_the_mc_is_multinomial(bins, events_per_bin, efficiency):
    """With 10 times as much data as MC, the errors would be far larger if N_j were not known."""
    rng = np.random.default_rng(0)
    generated = round(bins * events_per_bin / efficiency)
    simulated = rng.multinomial(generated, [efficiency / bins] * bins + [1 - efficiency])
    seen = rng.poisson(10 * events_per_bin, bins)
    fit = fit_of(binned(seen, 20 * generated), mc={"x": in_bins(simulated)})

    ratios = fit.best.x[0] + fit.errors[0] * np.array([-1, 0, 1])
    exact = [multinomial_likelihood(ratio, seen, 20 * generated, simulated) for ratio in ratios]
    ours = [fit.likelihood.at(np.append(ratio, fit.best.x[1:])).value for ratio in ratios]
    exact_curvature = np.diff(exact, 2).item()
    assert abs(exact[0] - exact[2]) / 2 / exact_curvature < 0.1  # the distance between the two minima, in sigmas
    assert np.sqrt(exact_curvature / np.diff(ours, 2).item()) == pytest.approx(1, abs=0.05)  # the ratio of the widths
    assert ours[1] == pytest.approx(exact[1], abs=0.1)


# No yield is negative


def rise(fit, events):
    """-2 ln L above its minimum, for a `search` with this many signal events."""
    return Profile(fit, 0).at(events * 1e-8).value - fit.best.value


def test_a_given_background_is_a_gaussian_that_ends_at_zero():
    """Below 0 it could make room for a signal. With 1 event seen, it rests on 0 from a signal of 1.5 events on."""
    fit = fit_of(search(1, {"value": 3, "error": 3}))
    backgrounds = np.linspace(0, 5, 50_001)

    def profiled(signal):
        means = signal + backgrounds
        return np.min(2 * (means - 1 - xlogy(1, means)) + ((backgrounds - 3) / 3) ** 2)

    for signal in (0.5, 1.4, 3, 8):
        assert Profile(fit, 0).at(signal * 1e-8).value == pytest.approx(profiled(signal), abs=1e-5)


def test_a_background_whose_scale_is_as_large_as_its_error_makes_no_room_for_a_signal():
    fit = fit_of(config(search(0, 3), backgrounds__known__scale={"value": 1, "error": 1}))
    assert [rise(fit, signal) for signal in (1, 4)] == pytest.approx([2, 8], abs=1e-4)


def signed_background(seen, weights, others=100, **changes):
    content = search(seen, 0, selections={"window": "x == 0"}, backgrounds={"b": {"weight": "w", "scale": 0.5}})
    events = {
        "x": np.repeat([0, 1], [len(weights), abs(others)]),
        "w": np.append(weights, [np.sign(others)] * abs(others)),
    }
    content["backgrounds"] |= changes
    return fit_of(content, **{"backgrounds.b": events})


@pytest.mark.parametrize("weights", [[1, -1, -1, -1, -1, -1, -1], [-1] * 30, [1, -1], [1, 1, -1], [1, 1, -1, -1, 0.01]])
def test_signed_weights_make_no_signal_and_no_room_for_one(weights):
    """With no event seen, -2 ln L rises by twice the signal, whatever the background, unless that can be negative."""
    fit = signed_background(0, weights)
    assert fit.best.x[0] == 0
    assert [rise(fit, signal) for signal in (1, 4)] == pytest.approx([2, 8], abs=1e-4)


@pytest.mark.parametrize("way", ["weights", "scale", "number"])
def test_a_background_that_is_negative_on_purpose_is_subtracted(way):
    others = {"fakes": {"counts": {"window": 500}}}
    if way == "weights":
        fit = signed_background(520, [-1] * 4, others=-100, **others)
    else:
        sign = -1 if way == "number" else 1
        prompt = {"counts": {"window": {"value": 2 * sign, "error": 0.5}}, "scale": -sign}
        fit = fit_of(search(520, 0, backgrounds=others | {"prompt": prompt}))
    assert fit.best.x[0] == pytest.approx(22e-8, rel=1e-3)


def test_no_variation_takes_a_yield_below_zero():
    """Up moves half of the first bin into the second, which is empty, and down takes all of the third."""
    sides = {"up": {"replace": {"x": "x + 0.3"}}, "down": {"weight": "x < 2"}}
    content = binned([40, 0, 5], 1000, backgrounds={"b": {"scale": 0.5}}, systematics={"s": sides | {"samples": "b"}})
    background = {"x": np.repeat([0.5, 0.9, 2.5], [10, 10, 6])}
    fit = fit_of(content, mc={"x": np.repeat([0.5, 2.5, 9], 100)}, **{"backgrounds.b": background})
    templates = fit.likelihood.templates  # so few events show no shape that would be profiled
    likelihood = replace(fit.likelihood, templates=replace(templates, odd=templates.raw_odd, even=templates.raw_even))

    def yields(alpha):
        return likelihood._expectation(np.append(fit.best.x[:-1], alpha)).yields[:, -2]

    assert min(yields(alpha).min() for alpha in np.linspace(-5, 5, 101)) == 0
    assert yields(1) == pytest.approx([5, 5, 3])
    assert yields(-1) == pytest.approx([10, 0, 0.3 / np.e])
    assert [yields(alpha)[:2].sum() for alpha in (-2, -0.4, 0.3, 1.5)] == pytest.approx([10] * 4)  # they only move


# Samples that periods share


def in_periods(content, seen, shares, **of_last_period):
    """The same analysis, with each period a share of its decays and of its background's scale."""
    periods = {}
    for number, (counts, share) in enumerate(zip(seen, shares, strict=True)):
        periods[f"p{number}"] = {
            "data": {"counts": {"x": list(map(int, counts))}},
            "normalisation": {"decays": content["normalisation"]["decays"] * share},
            "backgrounds": {"b": {"scale": content["backgrounds"]["b"]["scale"] * share}},
        }
    periods[f"p{len(shares) - 1}"] = config(periods[f"p{len(shares) - 1}"], **of_last_period)
    return config(content, data=None, periods=periods)


THIN_SAMPLES = {
    "a counted background": {},
    "given numbers": {
        "backgrounds__b": {"counts": {"x": [{"value": value, "error": 2} for value in (4, 0, 9)]}, "scale": 1}
    },
    "a systematic": {"systematics": {"s": {"up": {"background_factor": {"b": 1.3}}}}},
    "weights that are twice as large": {},
    "two candidates": {"candidates": [{"x": "x", "w": "w"}, {"x": "y", "w": "w"}]},
}


def write_thin_samples():
    """The background has a gap in the second bin."""
    for name, counts in (("mc.root", [20, 9, 3, 28]), ("b.root", [4, 0, 9, 50])):
        x = in_bins(counts)
        write(
            name,
            {"x": x, "y": np.roll(x, 7), "w": np.linspace(0.7, 1.3, len(x))[np.argsort(np.sin(np.arange(len(x))))]},
        )


@pytest.mark.parametrize("case", THIN_SAMPLES)
@pytest.mark.parametrize("seen", [[[20, 1, 4], [9, 4, 6], [3, 0, 1]], [[0, 0, 0], [5, 1, 0], [0, 0, 2]]])
def test_splitting_the_data_into_periods_changes_no_difference_of_the_likelihood(case, seen):
    write_thin_samples()
    whole = binned(
        np.sum(seen, axis=0), 200, mc={"files": "mc.root"}, backgrounds={"b": {"files": "b.root", "scale": 1}}
    )
    whole = config(whole, **THIN_SAMPLES[case])
    of_last_period = {}
    if case == "weights that are twice as large":
        of_last_period = {"backgrounds__b": {"weight": "2", "scale": 0.05}, "mc": {"weight": "2"}}
    one, three = (
        Profile(fit_of(content), 0) for content in (whole, in_periods(whole, seen, (0.6, 0.3, 0.1), **of_last_period))
    )

    assert three.value == pytest.approx(one.value, abs=0.005 * one.error)
    assert three.error == pytest.approx(one.error, rel=1e-3)
    for ratio in (0, one.value + one.error, one.value + 4 * one.error):
        assert three.sqrt_q(ratio) == pytest.approx(one.sqrt_q(ratio), abs=0.003)


@pytest.mark.parametrize("weight", ["1", "w"])
def test_one_background_sample_gives_the_significance_of_one(weight):
    """32 events are seen, on 4 of a sample of the data's size. Four samples of 4 events would give 6.7 sigma."""
    write_thin_samples()
    whole = binned([32], 1000, modes=["a"], efficiency={"values": [[0.5]], "errors": [[0]]})
    whole["backgrounds"] = {"b": {"files": "b.root", "scale": 1}}
    fit = fit_of(in_periods(whole, [[8]] * 4, [0.25] * 4, backgrounds__b__weight=weight))
    significance = np.sqrt(poisson_deviance(np.array([32, 4]), 18))
    assert Profile(fit, 0).sqrt_q(0) == pytest.approx(significance, abs=1e-4 if weight == "1" else 0.1)


def test_periods_that_differ_in_more_than_size_share_a_samples_true_mean():
    """The second period has a tenth of the signal and most of the background."""
    write_thin_samples()
    whole = binned([0], 1000, modes=["a"], efficiency={"values": [[0.5]], "errors": [[0]]})
    whole["backgrounds"] = {"b": {"files": "b.root", "scale": 1}}
    fit = fit_of(in_periods(whole, [[9], [11]], [0.9, 0.1], backgrounds__b__scale=2))

    def profiled(ratio):
        def minus_two_log(mean):
            means = ratio * np.array([450, 50]) + mean * np.array([0.9, 2])
            return -2 * (stats.poisson.logpmf([9, 11], means).sum() + stats.poisson.logpmf(4, mean))

        return optimize.minimize_scalar(minus_two_log, bounds=(0, 50), options={"xatol": 1e-9}).fun

    rises = [fit.likelihood.at(np.append(ratio, fit.best.x[1:])).value for ratio in (0, 0.01, 0.05)]
    assert np.diff(rises) == pytest.approx(np.diff([profiled(ratio) for ratio in (0, 0.01, 0.05)]), abs=1e-6)


def test_the_correlations_of_periods_give_the_likelihood_no_lower_minimum():
    """Two candidates correlate the rows. The third bin has events, though its MC sums to less than nothing."""
    rng = np.random.default_rng(1)
    for name, events, with_signs in (("mc.root", 60, True), ("one.root", 300, False), ("two.root", 100, False)):
        x, y = rng.uniform(0, 2, (2, events))
        x[:2] = 2.5
        weights = np.where(with_signs & (x > 2), -1.0, 1.0)
        write(name, {"x": x, "y": y, "w": weights, "other": weights * rng.uniform(0.8, 1.2, events)})
    periods = {
        "one": {"data": {"files": "one.root"}, "normalisation": {"decays": {"value": 3000, "error": 900}}},
        "two": {"data": {"files": "two.root"}, "mc": {"weight": "other"}},
    }
    content = binned([0] * 3, 1000, mc={"files": "mc.root", "weight": "w"}, candidates=[{"x": "x"}, {"x": "y"}])
    fit = fit_of(config(content, data=None, periods=periods))

    assert len(fit.likelihood.sharing.group_rows) == 3
    assert 0 < fit.best.value < 15
    far_points = fit.best.x * np.exp(rng.normal(0, 2, (60, len(fit.best.x))) * (fit.likelihood.widths > 0))
    assert (
        min(
            fit.likelihood.at(x).value - (x - fit.likelihood.centres) ** 2 @ fit.likelihood.precisions
            for x in far_points
        )
        > 0
    )
