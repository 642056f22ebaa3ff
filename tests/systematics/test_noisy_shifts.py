"""Shifts that are counted from few events: the errors, chi2 and advice of both fits, also between periods."""

import numpy as np
import pytest

import taubr
from taubr.inference.pulled_noise import _Cancellation, _ProjectedNoise

from support import assert_covariance, config, write

ONE_MODE = {"modes": {"mu": "p > -9"}, "normalisation": {"decays": 1e6}}
GENERATOR = {"up": {"files": "other.root"}}
OTHER_FILES = "systematics.s.up of mc"
SCALE = {"up": {"replace": {"p": "1.01 * p"}}, "down": {"replace": {"p": "0.99 * p"}}}
BINNED = ONE_MODE | {"selections": {"mu": {"of": "p", "bins": {"count": 40, "low": 1.5, "high": 5}}}}


def in_classes(*counts):
    """Events whose p is 0, 1, and so on, in these numbers."""
    return {"p": np.repeat(np.arange(len(counts), dtype=np.int8), counts)}


def two_classes(is_between_periods):
    """The classes 0 and 1 are two selections under the likelihood, or else the one selection of two periods."""
    content = ONE_MODE | {"mc": {"files": "mc.root"}, "systematics": {"s": GENERATOR}}
    if not is_between_periods:
        return content | {"selections": {"a": "p == 0", "b": "p == 1"}, "fit": "likelihood"}
    return content | {"periods": {"a": {"selections": {"a": "p == 0"}}, "b": {"selections": {"b": "p == 1"}}}}


def with_data(content, a, b):
    if "periods" not in content:
        return config(content, data={"counts": {"a": a, "b": b}})
    return config(content, periods__a__data={"counts": {"a": a}}, periods__b__data={"counts": {"b": b}})


@pytest.mark.parametrize("is_between_periods", [False, True])
@pytest.mark.parametrize("other_events", [2_000, 200_000])
def test_a_pull_of_one_has_the_noise_of_the_other_sample(is_between_periods, other_events):
    """The data are as the other sample, so it alone predicts them, whether it is smaller or larger than the nominal.

    Only class 0 differs between the samples. So the ratio rests on class 1, whose efficiency of 0.2 is binomial.
    """
    write("mc.root", in_classes(4_000, 4_000, 12_000), basket=10**6)
    write("other.root", in_classes(*np.array([6, 2, 2]) * other_events // 10), basket=10**6)
    result = taubr.run(with_data(two_classes(is_between_periods), 120_000, 40_000), jobs=1)
    assert result["mu"].value == pytest.approx(0.2, rel=2e-3)
    mc_error = result.covariance_sources["mc_stat"][0, 0] ** 0.5
    assert mc_error == pytest.approx(0.2 * np.sqrt(0.8 / (0.2 * other_events)), rel=0.03)
    assert_covariance(sum(result.covariance_sources.values()), result.covariance)


@pytest.mark.parametrize("is_between_periods", [False, True])
def test_toys_have_the_noise_of_a_pull(is_between_periods):
    """As above, the error is mostly that of the efficiency of 0.2 among the other sample's 2,000 events."""
    write("mc.root", in_classes(4_000, 4_000, 12_000), basket=10**6)
    write("other.root", in_classes(1_200, 400, 400), basket=10**6)
    result = taubr.run(with_data(two_classes(is_between_periods), 120_000, 40_000), jobs=1, toys=3000)
    assert result.toys.errors[0] == pytest.approx(0.2 * np.sqrt(0.8 / 400), rel=0.06)


def test_two_pulls_share_the_noise_of_the_nominal():
    """At pulls of 1 and 1, the prediction is first + second - nominal, so the three binomial variances add up."""
    selections = {"a": "p == 0", "b": "p == 1", "c": "p == 2"}
    systematics = {"s": GENERATOR, "t": {"up": {"files": "third.root"}}}
    data = {"counts": {"a": 100_000, "b": 100_000, "c": 20_000}}
    content = ONE_MODE | {"selections": selections, "systematics": systematics, "data": data, "fit": "likelihood"}
    for name, counts in (("mc", (1, 1, 1, 7)), ("other", (5, 1, 1, 3)), ("third", (1, 5, 1, 3))):
        write(f"{name}.root", in_classes(*10_000 * np.array(counts)), basket=10**6)
    result = taubr.run(content | {"mc": {"files": "mc.root"}}, jobs=1)
    mc_error = result.covariance_sources["mc_stat"][0, 0] ** 0.5
    assert mc_error == pytest.approx(0.2 * np.sqrt(3 * 0.9 / 10_000), rel=0.03)


def test_periods_do_not_constrain_an_unprofiled_systematic():
    """Two periods of equal size have half the weight each, and only one of them has the error of 10%."""

    def period(count, **keys):
        return {"data": {"counts": {"s": count}}, **keys}

    def result(**keys):
        first = period(110_000, systematics={"s": {"relative": 0.1} | keys})
        content = {"modes": ["mu"], "selections": ["s"], "efficiency": {"values": [[0.5]], "errors": [[0]]}}
        return taubr.run(content | {"normalisation": {"decays": 1e6}, "periods": {"a": first, "b": period(100_000)}})

    assert result()["mu"].value == pytest.approx(0.2, rel=1e-3)
    unprofiled = result(profile=False)
    assert unprofiled["mu"].value == pytest.approx(0.21)
    assert unprofiled.shifts["systematic:s"] == pytest.approx([0.21 / 1.05 - 0.21])
    assert unprofiled.p_value > 0.3
    assert unprofiled.compatibility["p_value"] > 0.3


def spectrum(rng, events, sigmas=0.0, peak_share=0.0):
    """A flat spectrum, perhaps with a peak, whose scale is off by this many percent."""
    count = rng.poisson(events)
    p = np.where(rng.random(count) < peak_share, rng.normal(3, 0.5, count), rng.uniform(0, 6, count))
    return {"p": p * (1 + 0.01 * sigmas)}


def counted(content, **samples):
    return sum(taubr.fill(content, events, name) for name, events in samples.items())


def test_periods_do_not_constrain_a_shift_on_its_noise():
    """The other sample is 3% more efficient throughout, which no fit can tell from the ratio."""
    rng = np.random.default_rng(1)

    def sample(events, efficiency):
        return {"p": np.where(rng.random(events) < efficiency, rng.uniform(1.5, 5, events), 0)}

    write("mc.root", sample(200_000, 0.5), basket=10**6)
    write("other.root", sample(30_000, 0.515), basket=10**6)
    periods = {}
    for name in "ab":
        write(f"{name}.root", sample(50_000, 0.5), basket=10**6)
        periods[name] = {"data": {"files": f"{name}.root"}}
    content = BINNED | {"mc": {"files": "mc.root"}, "systematics": {"s": GENERATOR}, "periods": periods}
    result = taubr.run(content, jobs=1)
    assert -result.shifts["systematic:s"] / result["mu"].value == pytest.approx([0.03], abs=0.012)  # twice its noise


@pytest.mark.parametrize(
    ("peak_share", "keys", "is_advised"), [(0, {}, False), (0.5, {}, True), (0.5, {"profile": False}, False)]
)
@pytest.mark.slow
def test_the_likelihood_is_advised_only_for_a_gain_that_it_gives(peak_share, keys, is_advised):
    """A scale has no shape on a flat spectrum, but it moves a peak."""
    rng = np.random.default_rng(2)
    content = BINNED | {"systematics": {"s": SCALE | keys}}
    counts = counted(content, mc=spectrum(rng, 3e5, 0, peak_share), data=spectrum(rng, 3e5, 0, peak_share))
    default = taubr.solve(content, counts)
    gain = 1 - taubr.solve(content | {"fit": "likelihood"}, counts).errors[0] / default.errors[0]
    assert ("likelihood_more_precise" in default.warning_codes) == is_advised
    assert gain > 0.2 if is_advised else abs(gain) < 0.02


@pytest.mark.parametrize("keys", [{"fit": "least_squares"}, {"fit": "likelihood"}])
def test_a_noisy_shift_that_is_real_is_no_misfit_and_hides_none(keys):
    """The data are two sigmas off, where the noise of the shift has twenty times their own variance."""
    rng = np.random.default_rng(3)
    content = BINNED | {"systematics": {"s": GENERATOR}} | keys
    simulated = {"mc": spectrum(rng, 1e5, 0, 0.5), OTHER_FILES: spectrum(rng, 2.5e4, 5, 0.5)}
    data = spectrum(rng, 1e5, 10, 0.5)
    assert taubr.solve(content, counted(content, data=data, **simulated)).p_value > 0.01
    with_spike = {"p": np.append(data["p"], np.full(3000, 2.0))}
    assert taubr.solve(content, counted(content, data=with_spike, **simulated)).p_value < 1e-4


@pytest.mark.parametrize(
    ("variation", "keys"),
    [
        (GENERATOR, {}),
        (GENERATOR, {"fit": "likelihood"}),
        ({"up": {"replace": {"p": "p * (lot > 0.2)"}}}, {}),
        ({"up": {"scale_factor": "1.6 * lot"}}, {"normalisation": "sample"}),
    ],
)
def test_halves_of_one_sample_as_periods_have_the_error_of_the_whole(variation, keys):
    """The halves differ by chance alone, so nothing between them can constrain a systematic."""
    rng = np.random.default_rng(6)
    for name, efficiency in (("mc", 0.5), ("other", 0.4), ("data", 0.5)):
        write(f"{name}.root", {"p": 1.0 * (rng.random(8000) < efficiency), "lot": rng.random(8000)}, basket=10**6)
    samples = {"mc": {"files": "mc.root"}, "data": {"files": "data.root"}}
    content = ONE_MODE | samples | {"selections": {"a": "p > 0"}, "systematics": {"s": variation}} | keys
    halves = {"even": {"preselection": "Entry$ % 2 == 0"}, "odd": {"preselection": "Entry$ % 2 == 1"}}
    whole = taubr.run(content, jobs=1)
    in_halves = taubr.run(content | {"periods": halves}, jobs=1)
    assert in_halves.errors == pytest.approx(whole.errors, rel=0.01)
    assert in_halves.branching_ratios == pytest.approx(whole.branching_ratios, abs=0.02 * whole.errors[0])


def test_a_square_problem_is_inversion_though_a_shift_is_dropped():
    """A free background makes two selections square. The other sample differs from the MC by about its noise."""
    write("mc.root", in_classes(10_000, 10_000, 20_000), basket=10**6)
    write("other.root", in_classes(2_540, 2_460, 5_000), basket=10**6)
    backgrounds = {"fakes": {"counts": {"a": 100, "b": 300}, "scale": "free"}}
    result = taubr.run(with_data(two_classes(is_between_periods=False), 60_000, 80_000) | {"backgrounds": backgrounds})
    assert result.profiled["s"].share < 0.1
    inverse = np.linalg.inv([[0.25e6, 100], [0.25e6, 300]])
    assert result["mu"].value == pytest.approx(inverse[0] @ [60_000, 80_000], rel=1e-5)
    assert result.shifts["systematic:s"] == pytest.approx([-inverse[0] @ [800, -800]], rel=1e-4)
    low, high = result.intervals["mu"]
    assert (high - low) / 2 == pytest.approx(result["mu"].error, rel=5e-3)


@pytest.mark.slow
def test_two_scales_that_move_the_same_events_explain_no_misfit():
    """Their difference has no noise to speak of, so however far apart they are pulled, it cannot cover a ripple."""
    rng = np.random.default_rng(7)
    scales = {name: {"up": {"replace": {"p": f"{factor} * p"}}} for name, factor in (("s", 1.02), ("t", 1.0201))}
    mc = spectrum(rng, 1e5, 0, 0.5)
    data = spectrum(rng, 1e5, 0, 0.5)
    data["p"] += 0.002 * np.sin(35 * data["p"])

    def chi2(systematics):
        content = BINNED | {"systematics": systematics}
        return taubr.solve(content, counted(content, mc=mc, data=data)).chi2

    assert chi2(scales) > 0.85 * chi2({"s": scales["s"]}) > 60


def test_the_derivatives_of_the_share_of_noise_that_is_left():
    cancellation = _Cancellation(overlaps=np.array([[5.0, 4.0], [4.0, 6.0]]), noise_sizes=np.array([4.0, 3.0]))
    pulls = np.array([1.0, -2.0])
    share, gradient = cancellation.share_left(pulls)
    assert share == pytest.approx(13 / 16)
    steps = 1e-5 * np.eye(2)
    differences = [
        cancellation.share_left(pulls + step)[0] - cancellation.share_left(pulls - step)[0] for step in steps
    ]
    np.testing.assert_allclose(gradient, np.array(differences) / 2e-5, rtol=1e-6)


def test_the_derivatives_of_the_pulled_noise():
    rng = np.random.default_rng(4)
    noise = _ProjectedNoise(rng.normal(size=(3, 5, 5)), rng.normal(size=(3, 5, 4)), rng.normal(size=(3, 5, 5)))
    pulls = rng.normal(size=3)
    vector = rng.normal(size=5)
    differences = [noise.covariance(pulls + step) - noise.covariance(pulls - step) for step in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(noise.gradient(pulls, vector), np.array(differences) @ vector @ vector / 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("variation", [GENERATOR, SCALE], ids=["files", "scale"])
def test_pulls_and_chi2_hold_when_the_true_shift_is_drawn(variation):
    experiments = 35
    rng = np.random.default_rng(5)
    content = BINNED | {"systematics": {"s": variation}, "normalisation": {"decays": 5e5}}
    outcomes = []
    for _ in range(experiments):
        samples = {"mc": spectrum(rng, 5e4, 0, 0.5), "data": spectrum(rng, 1e5, rng.normal(), 0.5)}
        if variation is GENERATOR:
            samples[OTHER_FILES] = spectrum(rng, 5e4, 1, 0.5)
        counts = counted(content, **samples)
        results = [taubr.solve(content | {"fit": fit}, counts) for fit in ("least_squares", "likelihood")]
        outcomes.append([[(one["mu"].value - 0.2) / one["mu"].error, one.chi2 / one.ndf] for one in results])
    pulls, reduced_chi2 = np.transpose(outcomes)  # each of shape (fits, experiments)
    np.testing.assert_allclose(np.sqrt(np.mean(pulls**2, axis=1)), 1, atol=3.3 / np.sqrt(2 * experiments))
    np.testing.assert_allclose(reduced_chi2.mean(axis=1), 1, atol=3.3 * np.sqrt(2 / 39 / experiments))
