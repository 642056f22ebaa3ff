"""Sound analyses that look doubtful get no warning."""

import numpy as np
import pytest

import taubr

from support import NUMBERS, config, has_warning, simulate
from tagged import solved

ONE = {"modes": {"a": "mode == 0"}, "selections": {"a": "x > 0"}, "normalisation": {"decays": 1e5}}


def test_small_shifts_that_move_the_same_way():
    sides = {side: {"replace": {"p": f"p * {factor}"}} for side, factor in (("up", 1.01), ("down", 0.99))}
    content = config(systematics={"p": sides})
    together = 0
    for seed in range(20):
        result = solved(content, {"mc": simulate(2 * seed, 20_000), "data": simulate(2 * seed + 1, 6000)})
        together += (np.prod(list(result.variations["systematic:p"].values()), axis=0) > 0).any()
        assert not has_warning(result, "same way")
    assert together > 5


@pytest.mark.parametrize(("events", "warns"), [(5000, False), (5, True)])
def test_a_sideband_subtraction(events, warns):
    weights = np.repeat([1.0, -1.0], [round(1.06 * events) + 1, events])
    samples = {"mc": {"mode": np.zeros(5000), "x": np.arange(5000) % 2}, "data": {"x": weights**2, "w": weights}}
    assert has_warning(solved(config(ONE, data__weight="w"), samples), "few events") == warns


def test_a_sum_of_weights_typed_to_six_digits():
    weights = np.random.default_rng(0).normal(312.7, 30, 100_000)
    mc = {"mode": np.zeros(30_000), "x": np.ones(30_000), "w": weights[:30_000]}
    content = config(ONE, mc__weight="w", modes__a={"truth": "mode == 0", "generated": float(f"{weights.sum():.6g}")})
    assert content["modes"]["a"]["generated"].is_integer()
    assert solved(content, {"mc": mc, "data": {"x": np.ones(5000)}}).warnings == ()


def many_modes(matrix, generated):
    size = len(matrix)
    names = [f"m{k}" for k in range(size)]
    fractions = {"values": matrix.sum(axis=1) / size, "errors": [0.006 / size] * size}
    efficiency = {"selected": np.round(matrix * generated), "generated": [generated] * size}
    return {"modes": names, "selections": names, "efficiency": efficiency, "fractions": fractions}


@pytest.mark.parametrize(
    "matrix",
    [0.3 * np.eye(20), 0.35 * np.eye(13) + 0.12 * np.eye(13, k=1) + 0.06 * np.eye(13, k=-1)],
    ids=["diagonal", "banded"],
)
def test_a_large_matrix_whose_linear_errors_hold(matrix):
    result = taubr.run(many_modes(matrix, 1500), toys=20_000)
    assert (result.determinant.significance < 10, result.reliable, result.warnings) == (True, True, ())
    np.testing.assert_allclose(result.toys.errors / result.errors, 1, atol=0.04)
    assert "UNRELIABLE" not in repr(result)


def test_one_weak_direction_among_many_is_still_unreliable():
    matrix = 0.3 * np.eye(20)
    matrix[:2, :2] = [[0.3, 0.26], [0.26, 0.3]]
    assert has_warning(taubr.run(many_modes(matrix, 1500)), "nearly singular")


def test_the_weakest_direction_of_separate_modes_is_the_worst_known_one():
    for error, is_reliable in ((0.099, True), (0.101, False)):
        numbers = {"values": np.eye(2) / 2, "errors": np.diag([0.08, error]) / 2}
        assert taubr.run(config(NUMBERS, efficiency=numbers)).reliable == is_reliable
