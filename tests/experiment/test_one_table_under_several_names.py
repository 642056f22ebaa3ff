from pathlib import Path

import numpy as np
import pytest

import taubr

from support import assert_covariance, assert_same, config

TABLE = "p_min,p_max,factor,stat,syst\n0,3,0.95,0.03,0.01\n3,1000,1.02,0.02,0.01\n"
KEYS = {"table": "id.csv", "axes": {"p": "p"}, "value": "factor", "uncorrelated": "stat", "correlated": "syst"}

pytestmark = pytest.mark.usefixtures("samples")


def run(corrections, factor, **changes):
    Path("id.csv").write_text(TABLE)
    keys = {"corrections": corrections, "mc__scale_factor": factor, "normalisation": {"decays": 6000}}
    return taubr.run(config(**keys, **changes), jobs=1)


@pytest.mark.parametrize("fit", ["least_squares", "likelihood"])
def test_two_names_give_what_one_does(fit):
    one = run({"id": KEYS}, "id", fit=fit)
    halves = {
        "id": KEYS | {"where": "x < 1"},
        "upper": KEYS | {"where": "x >= 1", "table": "./id.csv", "outside": "one"},
    }
    two = run(halves, "id * upper", fit=fit)
    assert_same(two, one, 1e-6)
    assert list(two.covariance_sources) == list(one.covariance_sources)
    assert_covariance(two.covariance_sources["correction:id"], one.covariance_sources["correction:id"], 1e-6)


def test_three_uses_add_linearly_and_another_file_in_quadrature():
    flat = {"table": "flat.csv", "axes": {"p": "p"}, "value": "factor", "correlated": "syst"}
    for name in ("flat.csv", "other.csv"):
        Path(name).write_text("p_min,p_max,factor,syst\n0,1000,1,0.01\n")
    corrections = {"t0": flat, "photon": flat | {"table": "other.csv"}, "t1": flat, "t2": flat}
    result = run(corrections, "t0 * t1 * t2 * photon", modes__d__fixed=0)
    relative = {
        name: np.sqrt(np.diag(part)) / result.branching_ratios for name, part in result.covariance_sources.items()
    }
    np.testing.assert_allclose(relative["correction:t0"], 0.03)
    np.testing.assert_allclose(relative["correction:photon"], 0.01)


def test_a_table_without_errors_keeps_each_name():
    exact = {key: KEYS[key] for key in ("table", "axes", "value")}
    assert {"correction:a1", "correction:a2"} <= set(run({"a1": exact, "a2": exact}, "a1 * a2").covariance_sources)
