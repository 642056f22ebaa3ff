import numpy as np
import pytest

import taubr

from support import CONFIG, NUMBERS, config, has_warning, refusal, simulate, write

pytestmark = pytest.mark.usefixtures("samples")

BASE = config(
    backgrounds={"fakes": {"files": "fakes.root", "weight": "w", "scale": 0.2}}, normalisation={"decays": 5800}
)


def both(**changes):
    return {f"{sample}__{key}": value for key, value in changes.items() for sample in ("mc", "backgrounds__fakes")}


@pytest.mark.parametrize("selections", [{}, {"selections__extra": "x > 1.9"}], ids=["square", "fit"])
@pytest.mark.parametrize("correlations", ["full", "none"])
@pytest.mark.parametrize(
    ("systematic", "by_hand"),
    [
        ({"up": {"weight": "w * (1 + 0.1 * x)"}}, both(weight="w * (1 + 0.1 * x)")),
        ({"up": {"scale_factor": "1 - 0.02 * x"}}, both(scale_factor="1 - 0.02 * x")),
        (
            {"up": {"replace": {"x": "x + 0.01 * p", "p": "p + 0.1"}}},
            both(define={"p": "p + 0.1", "x": "x + 0.01 * (p - 0.1)"}),
        ),
        ({"up": {"weight": "w * w"}, "samples": "mc"}, {"mc__weight": "w * w"}),
        ({"up": {"files": "other.root"}}, {"mc__files": "other.root"}),
        ({"up": {"files": "other.root", "weight": "1"}}, {"mc__files": "other.root", **both(weight="1")}),
        ({"relative": 0.02, "modes": ["b", "d"]}, {"mc__scale_factor": "mode in [1, 3] ? 1.02 : 1"}),
        (
            {"up": {"background_factor": {"fakes": 1.5}, "normalisation_factor": 1.01}},
            {"backgrounds__fakes__scale": 0.3, "normalisation__decays": 5858},
        ),
    ],
)
def test_a_shift_is_the_difference_from_the_varied_config(systematic, by_hand, selections, correlations):
    write("other.root", simulate(9, 5000))
    base = config(BASE, correlations=correlations, **selections)
    result, nominal = taubr.run(config(base, systematics={"s": systematic})), taubr.run(base)
    shift = taubr.run(config(base, **by_hand)).branching_ratios - nominal.branching_ratios
    assert np.abs(shift).max() > 1e-4
    np.testing.assert_allclose(result.shifts["systematic:s"], shift, atol=1e-10)
    np.testing.assert_allclose(result.covariance, nominal.covariance + np.outer(shift, shift), atol=1e-12)


def test_relative_on_rows_of_given_numbers():
    result = taubr.run(config(NUMBERS, systematics={"s": {"relative": 0.05, "selections": "t"}}))
    shift = np.linalg.solve([[0.7, 0.2], [0.42, 0.63]], [0.27, 0.36]) - result.branching_ratios
    np.testing.assert_allclose(result.shifts["systematic:s"], shift)


def test_two_sides_give_half_their_difference():
    sides = {"up": {"replace": {"x": "x + 0.05"}}, "down": {"replace": {"x": "x - 0.05"}}}
    result = taubr.run(config(systematics={"s": sides}))
    up, down = (taubr.run(config(mc__define=side["replace"])).branching_ratios for side in sides.values())
    np.testing.assert_allclose(result.shifts["systematic:s"], (up - down) / 2, atol=1e-12)
    np.testing.assert_allclose(result.variations["systematic:s"]["down"], down - result.branching_ratios, atol=1e-12)


def test_sides_that_move_the_same_way():
    for down, warned in ((1.01, True), (0.98, False)):
        sides = {"up": {"scale_factor": 1.02}, "down": {"scale_factor": down}}
        assert has_warning(taubr.run(config(systematics={"s": sides})), "systematics.s", "same way") == warned


@pytest.mark.parametrize("fit", ["least_squares", "likelihood"])
def test_a_shift_that_is_only_noise(fit):
    """It is no fault if the shift is real, nor if its noise is lost in the error of few data."""
    other = simulate(9, 6000)
    content = config(fit=fit, systematics={"s": {"up": {"files": "other.root"}}})
    content |= {"data": {"expected": 60_000}, "normalisation": {"decays": 60_000}}
    few_data = config(content, data={"expected": 200}, normalisation={"decays": 200})
    for analysis, kept, warned in ((content, 1, True), (content, 0.7, False), (few_data, 1, False)):
        is_lost = np.random.default_rng(10).random(6000) > kept
        write("other.root", other | {"x": other["x"] + 10 * is_lost})
        assert has_warning(taubr.run(analysis), "MC noise") == warned


def test_sides_that_move_the_same_way_by_chance():
    """Each side weighs the candidates as if at random, which moves the ratios only by the noise of the MC."""
    mc = simulate(1, 1000)
    content = config(data={"expected": 1e8}, selections__wide="0.2 < x < 2.2", normalisation={"decays": 1e8})
    same_way = 0
    for phase in range(8):
        sides = {"up": 7 + phase, "down": 31 + phase}
        varied = {side: {"scale_factor": f"1 + sin({frequency}00 * p)"} for side, frequency in sides.items()}
        content["systematics"] = {"s": varied}
        result = taubr.solve(content, taubr.fill(content, mc, "mc"))
        up, down = result.variations["systematic:s"].values()
        same_way += ((up * down > 0) & (np.abs(up + down) > result.errors)).any()
        assert "same_sign_shifts" not in result.warning_codes
    assert same_way


def test_a_background_without_the_varied_weight_stays_and_says_so(samples):
    write("fakes.root", {name: samples["fakes"][name] for name in ("x", "p")})
    base, varied = config(BASE, backgrounds__fakes__weight=None), {"up": {"weight": "w * w"}}
    result, chosen = (taubr.run(config(base, systematics={"s": varied | only})) for only in ({}, {"samples": ["mc"]}))
    assert has_warning(result, "leaves backgrounds.fakes as it is", "'w'")
    assert not has_warning(chosen, "fakes")
    np.testing.assert_array_equal(result.shifts["systematic:s"], chosen.shifts["systematic:s"])


def test_weights_that_a_variation_may_not_be_meant_for():
    varied = {"s": {"up": {"weight": "2 * w"}}}
    assert has_warning(taubr.run(config(modes__d__generated=5000, systematics=varied)), "cannot change the given N_j")
    assert has_warning(
        taubr.run(config(BASE, backgrounds__fakes__weight="3", systematics=varied)), "differs from mc.weight"
    )


def test_a_replacement_that_changes_nothing_is_refused():
    assert "'X'" in refusal(config(BASE, systematics={"s": {"up": {"replace": {"X": "x + 1"}}, "samples": "fakes"}}))
    assert "no expression of the simulation uses 'X'" in refusal(
        config(CONFIG, systematics={"s": {"up": {"replace": {"X": "x + 1"}}}})
    )
