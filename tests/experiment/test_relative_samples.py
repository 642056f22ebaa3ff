"""`relative` acts on the samples that it names, as a varied scale factor does on their events."""

import numpy as np
import pytest
from skims import BASE, events, write_whole

import taubr

from support import config, refusal

CONTENT = config(
    BASE,
    mc__files=None,
    mc__productions={
        "one": {"files": "one.root"},
        "two": {"files": "two.root", "scale": 0.5},
        "signal": {"files": "signal.root", "forced": "b"},
    },
    modes__a__files="own.root",
    backgrounds={"q": {"files": "q.root", "scale": 0.5}, "r": {"files": "r.root", "scale": 0.2}},
)


@pytest.fixture(autouse=True)
def _files():
    for seed, name in enumerate(["one", "two", "own", "data"]):
        write_whole(f"{name}.root", events(seed, 4000))
    write_whole("signal.root", events(5, 3000, forced=1))
    write_whole("q.root", events(6, 500))
    write_whole("r.root", events(7, 500))


def shift(content, systematic):
    return taubr.run(content | {"systematics": {"s": systematic}}).shifts["systematic:s"]


@pytest.mark.parametrize("changes", [{}, {"pairs": True}, {"fit": "likelihood"}, {"normalisation": "sample"}])
@pytest.mark.parametrize("samples", [["q"], ["mc"], ["mc", "q"], ["two"], ["signal", "r"], ["a"], ["a", "one"]])
def test_relative_is_a_scale_factor_on_the_named_samples(samples, changes):
    content = config(CONTENT, **changes)
    expected = shift(content, {"up": {"scale_factor": 1.05}, "down": {"scale_factor": 0.95}, "samples": samples})
    assert np.abs(expected).max() > 1e-4
    np.testing.assert_allclose(shift(content, {"relative": 0.05, "down": {}, "samples": samples}), expected, atol=1e-7)


def test_without_samples_it_leaves_the_backgrounds_alone():
    expected = shift(CONTENT, {"up": {"scale_factor": 1.05}, "samples": "mc"})
    np.testing.assert_allclose(shift(CONTENT, {"relative": 0.05}), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("keys", "condition"),
    [({"samples": ["q", "two"], "selections": "b"}, "seen == 1"), ({"samples": "two", "modes": "c"}, "mode == 2")],
)
def test_selections_and_modes_narrow_it(keys, condition):
    expected = shift(CONTENT, {"up": {"scale_factor": f"1 + 0.05 * ({condition})"}, "samples": keys["samples"]})
    np.testing.assert_allclose(shift(CONTENT, {"relative": 0.05} | keys), expected, atol=1e-12)


def test_it_scales_a_background_of_numbers():
    content = config(CONTENT, backgrounds={"q": {"counts": {"a": 30, "b": 50}}})
    expected = shift(content, {"up": {"background_factor": {"q": 1.05}}})
    np.testing.assert_allclose(shift(content, {"relative": 0.05, "samples": "q"}), expected, atol=1e-12)
    idle = {"relative": 0.05, "up": {"weight": 2}, "samples": "q"}
    assert "up.weight" in refusal(content | {"systematics": {"s": idle}})


@pytest.mark.parametrize(("sample", "mode"), [("q", "b"), ("a", "b"), ("one", "a"), ("signal", "c")])
def test_modes_that_the_samples_do_not_give_are_refused(sample, mode):
    message = refusal(CONTENT | {"systematics": {"s": {"relative": 0.05, "samples": sample, "modes": mode}}})
    assert f"gives the efficiencies of '{mode}'" in message
