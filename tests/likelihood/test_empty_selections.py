"""A bin that is empty in the data and in the nominal MC still tells against whatever would fill it."""

from pathlib import Path

import numpy as np
import pytest

import taubr

from support import config

MC = {"x": np.repeat([0.5, 0.98], 5000)}
SCALE = {"up": {"replace": {"x": "1.05 * x"}}, "down": {"replace": {"x": "0.95 * x"}}}
BINNED = {
    "fit": "likelihood",
    "mc": {"files": "mc.root"},
    "modes": {"s": {"truth": "x > 0", "generated": 100_000}},
    "selections": {"m": {"of": "x", "bins": [0, 1, 2, 3]}},
    "data": {"counts": {"m": [2500, 0, 0]}},
    "normalisation": {"decays": 250_000},
}
ERROR = 0.1 * np.sqrt(1 / 2500 + 0.9 / 10_000)  # of the data and the MC alone


def solve(content, mc=MC, **others):
    samples = {"mc": mc} | others
    return taubr.solve(content, sum(taubr.fill(content, events, name) for name, events in samples.items()))


def test_an_empty_bin_rules_out_the_variation_that_would_fill_it():
    """One sigma would move half of the events there, and so double the ratio."""
    content = config(BINNED, systematics={"scale": SCALE})
    result = solve(content)
    assert result.redundant_selections == ("m[2,3)",)
    assert result.intervals["s"] == pytest.approx((0.1 - ERROR, 0.1 + ERROR), abs=0.05 * ERROR)
    assert solve(config(content, fit=None)).redundant_selections == ("m[1,2)", "m[2,3)")


def test_two_selections_of_the_same_missing_events_count_once():
    selections = {"low": "x < 1", "high": "x >= 1", "higher": "x >= 1.01"}
    counts = {"low": 2500, "high": 0, "higher": 0}
    result = solve(config(BINNED, selections=selections, data__counts=counts, systematics={"scale": SCALE}))
    assert result.redundant_selections == ("higher",)


def test_a_bin_is_kept_for_the_variation_of_a_background():
    systematics = {"scale": SCALE | {"samples": "fakes"}}
    content = config(BINNED, systematics=systematics, backgrounds={"fakes": {"files": "fakes.root"}})
    result = solve(content, **{"backgrounds.fakes": {"x": np.full(500, 0.98)}})
    assert result.redundant_selections == ("m[2,3)",)
    error = 0.08 * np.sqrt((2500 + 500) / 2000**2 + 0.9 / 10_000)
    assert result.intervals["s"] == pytest.approx((0.08 - error, 0.08 + error), abs=0.05 * error)


def test_a_bin_is_kept_for_a_background_whose_scale_is_zero_within_its_error():
    """The empty bin allows under one event of it, where the error of the scale would allow 500."""
    fakes = {"counts": {"m": [500, 500, 0]}, "scale": {"value": 0, "error": 1}}
    result = solve(config(BINNED, backgrounds={"fakes": fakes}))
    assert result.redundant_selections == ("m[2,3)",)
    assert result.intervals["s"][0] == pytest.approx(0.1 - ERROR, abs=0.05 * ERROR)


def test_a_bin_is_kept_for_a_factor_that_is_zero_within_its_error():
    Path("pid.csv").write_text("x_min,x_max,value,error\n0,1,1,0\n1,3,0,0.1\n", encoding="utf-8")
    table = {"table": "pid.csv", "axes": {"x": "x"}, "value": "value", "uncorrelated": "error"}
    content = config(BINNED, corrections={"pid": table}, mc__scale_factor="pid")
    result = solve(content, mc={"x": np.repeat([0.5, 1.5], [10_000, 1000])})
    assert result.redundant_selections == ("m[2,3)",)
    assert result["s"].value == pytest.approx(0.1, abs=0.05 * ERROR)
