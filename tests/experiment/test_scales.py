"""Scales and N that are fitted or shared, against closed forms."""

import csv
from pathlib import Path

import numpy as np
import pytest

import taubr

from support import NUMBERS, assert_covariance, config, has_warning, refusal, simulate
from tagged import solved

EXACT = {"values": [[0.5], [0.0]], "errors": [[0], [0]]}
ON_OFF = {
    "modes": ["m"],
    "selections": ["on", "off"],
    "efficiency": EXACT,
    "data": {"counts": {"on": 1300, "off": 900}},
    "backgrounds": {"b": {"counts": {"on": 100, "off": 300}, "scale": "Free"}},
    "normalisation": {"decays": 10_000},
}


def test_a_free_scale_is_a_sideband_subtraction():
    result = taubr.run(ON_OFF, toys=50_000)
    assert vars(result["m"]) == pytest.approx({"value": 1000 / 5000, "error": np.sqrt(1300 + 900 / 9) / 5000})
    assert vars(result.nuisances["background:b"]) == pytest.approx({"value": 3, "error": 0.1})
    assert (result.background_counts["b"].tolist(), result.ndf) == (pytest.approx([300, 900]), 0)
    np.testing.assert_allclose(result.inverse, [[2, -2 / 3]])
    assert_covariance(result.toys.covariance, result.covariance, 0.02)
    assert "Fitted background:b = 3.00 +- 0.10" in repr(result)


@pytest.mark.parametrize("fixed", [1, {"value": 0.178, "error": 0.002}])
def test_a_free_normalisation_gives_ratios_to_the_fixed_mode(fixed):
    content = {
        "modes": {"e": {"fixed": fixed}, "mu": {}},
        "selections": ["e", "mu"],
        "efficiency": {"values": np.diag([0.4, 0.5]), "errors": np.zeros((2, 2))},
        "data": {"counts": {"e": 4000, "mu": 6000}},
        "normalisation": "free",
    }
    result, (value, relative) = taubr.run(content), (1, 0) if fixed == 1 else (0.178, 0.002 / 0.178)
    assert result["mu"].value == pytest.approx(1.2 * value)
    assert result["mu"].error == pytest.approx(1.2 * value * np.sqrt(1 / 4000 + 1 / 6000 + relative**2))
    assert (result.decays, result.warnings) == (pytest.approx(10_000 / value), ())
    assert result.nuisances["normalisation"].error == pytest.approx(result.decays * np.sqrt(1 / 4000 + relative**2))


def test_one_luminosity_moves_the_decays_and_the_backgrounds():
    background = {"counts": {"on": 500}, "cross_section": {"value": 4, "error": 0.4}, "generated": 10_000}
    content = config(
        ON_OFF, selections=["on"], data__counts={"on": 1200}, efficiency={"values": [[0.5]], "errors": [[0]]}
    )
    luminosity = {"value": 1000, "error": 20}
    result = taubr.run(
        config(content, backgrounds__b=background, normalisation={"luminosity": luminosity, "cross_section": 5})
    )
    # B = 1200 / (5 L) - 0.04
    assert result["m"].value == pytest.approx(0.2)
    assert result.shifts["normalisation"].item() == pytest.approx(-0.02 * 0.24)
    assert result.shifts["background:b"].item() == pytest.approx(-0.1 * 0.04)
    given = taubr.run(config(content, backgrounds__b=background, luminosity=luminosity))
    assert given.shifts["normalisation"].item() == pytest.approx(-0.02 * 0.04)


def test_counts_as_numbers_are_those_of_single_events():
    content = config(
        selections={"low": "x < 0.5", "middle": "0.5 <= x < 1.5", "high": "1.5 <= x < 2.5"}, mc__files=None, data=None
    )
    mc = simulate(1, 9000, taus=1)
    counted = solved(content, {"mc": mc, "data": (data := simulate(2, 4000, taus=1))})
    numbers = {
        "counts": dict(zip(counted.selections, counted.data_counts, strict=True)),
        "total": int(np.sum(data["p"] > 1)),
    }
    given = solved(config(content, data=numbers), {"mc": mc})
    assert_covariance(given.covariance, counted.covariance)
    assert given.warnings == ()
    overlapping = config(
        content,
        selections__middle="x < 1.5",
        data=numbers,
        data__total=None,
        normalisation={"decays": 4000},
        data__counts__middle=2300,
    )
    assert has_warning(solved(overlapping, {"mc": mc}), "Poisson and exclusive", "overlap")


def test_parameters_of_derived_quantities():
    result = taubr.run(
        config(NUMBERS, parameters={"f": {"value": 0.97, "error": 0.02}, "two": 2}, derived={"r": "two * a / f"})
    )
    assert result["r"].value == pytest.approx(2 * result["a"].value / 0.97)
    assert result.derived_errors["r"]["parameter:f"] == pytest.approx(result["r"].value * 0.02 / 0.97)
    assert result["r"].error == pytest.approx(
        result["r"].value * np.hypot(0.02 / 0.97, result["a"].error / result["a"].value)
    )
    assert "parameter:f" in repr(result)


def test_budgets_show_groups_and_stay_short_while_the_files_keep_every_source():
    systematics = {
        f"s{k}": {"relative": 1e-4 * (k + 1), "selections": "st"[k % 2], "group": "PID" if k < 50 else None}
        for k in range(200)
    }
    result = taubr.run(config(NUMBERS, systematics=systematics, derived={"r": "a / b"}))
    budget = repr(result).split("\n\n")[1].splitlines()
    assert len(budget) == 24
    line = next(line for line in budget if line.startswith("group:PID"))
    in_group = np.sqrt(sum(result.covariance_sources[f"systematic:s{k}"][0, 0] for k in range(50)))
    assert float(line.split()[1]) == pytest.approx(100 * in_group, abs=0.05)
    taubr.export(result, "csv", "tables")
    tables = {
        name: list(csv.reader(Path(f"tables/{name}.csv").read_text().splitlines()))
        for name in ("budget", "shifts", "correlation_stat")
    }
    assert (len(tables["budget"][0]), len(tables["shifts"][0])) == (204, 201)
    assert float(tables["shifts"][1][1]) == result.shifts["systematic:s0"][0] < 0
    statistical = result.covariance_sources["data_stat"]
    assert float(tables["correlation_stat"][1][2]) == pytest.approx(
        statistical[0, 1] / np.sqrt(np.diag(statistical).prod())
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"backgrounds__c": {"counts": {"on": 1}, "scale": "free"}}, ["2 free scale", "control region"]),
        ({"backgrounds__b__counts": {"on": 100}}, ["cannot tell 'background:b'"]),
        ({"normalisation": "free", "backgrounds": None}, ["needs counted data, and a `fixed` mode"]),
        ({"backgrounds__b__cross_section": 1}, ["beside `cross_section`", "needs `generated`", "needs a `luminosity`"]),
        ({"luminosity": 5}, ["serves only backgrounds"]),
        ({"data__counts": {"on": 5}}, ["no count for 'off'"]),
        ({"normalisation": "sample", "backgrounds__b__total": 400}, ["data: needs `total`"]),
        ({"parameters": {"m": 1}}, ["also the name of a mode"]),
        ({"backgrounds__b__scale": "fitted"}, ["backgrounds.b.scale", "not a number"]),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_refusals(changes, words):
    message = refusal(config(ON_OFF, **changes))
    assert all(word in message for word in words), message
