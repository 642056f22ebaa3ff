"""Inputs that cannot be right are refused with their cause, and doubtful ones get a warning."""

import awkward as ak
import numpy as np
import pytest

import taubr

from support import CONFIG, NUMBERS, config, has_warning, needs, refusal, write

pytestmark = pytest.mark.usefixtures("samples")


def test_a_sound_analysis_has_no_warnings():
    assert taubr.run(CONFIG).warnings == ()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"selections__high": "x < 0.6"}, ["singular", "selections 'low', 'high'"]),
        ({"selections__high": "x > 99"}, ["singular", "selections 'high' are empty"]),
        ({"mc__scale_factor": "mode != 1"}, ["no selection takes any MC of 'b'"]),
        ({"modes__c": "mode == 7"}, ["no MC for the mode 'c'"]),
        ({"modes__c": "mode >= 1"}, ["mc.root", "more than one mode: 'b', 'c'"]),
        ({"modes__d": None}, ["mc.root", "'high'", "no mode", "rest"]),
        ({"mc__weight": "w / (mode != 2)"}, ["mc.root", "mc.weight is not finite"]),
        ({"mc__scale_factor": "sqrt(x)"}, ["mc.scale_factor is not finite"]),
        ({"data__weight": "x[1]"}, ["data.root", "data.weight is not finite"]),
        ({"mc__weight": "1e200"}, ["overflow"]),
        ({"data__cut": "x > 99"}, ["no events"]),
        ({"backgrounds": {"all": {"files": "data.root", "scale": 2}}}, ["no positive number of decays"]),
        ({"modes__d__generated": 20}, ["modes.d.generated is 20", "all the files together"]),
        ({"modes__c": {"truth": "mode == 2", "fixed": 0.95}}, ["sum to 1.05"]),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_refusals_name_the_cause(changes, words):
    message = refusal(config(**changes))
    assert all(word in message for word in words), message


def test_a_singular_matrix_names_only_the_modes_to_blame():
    values = [[0.5, 0, 0], [0, 0.2, 0.4], [0, 0.1, 0.2]]
    numbers = {
        "efficiency": {"values": values, "errors": values},
        "fractions": {"values": [1, 1, 1], "errors": [1, 1, 1]},
    }
    assert "the modes 'pi', 'K' cannot" in refusal(
        {"modes": ["e", "pi", "K"], "selections": ["r", "s", "t"], **numbers}
    )


def test_what_is_cut_away_may_have_any_weight_and_any_truth():
    result = taubr.run(config(mc__cut="x > -0.2", mc__weight="x > -0.2 ? w : 0 / 0", modes__b="mode == 1 or x <= -0.2"))
    np.testing.assert_allclose(result.covariance, taubr.run(config(mc__cut="x > -0.2")).covariance)


def test_elements_at_zero_or_one():
    def run(generated):
        return taubr.run(
            config(
                NUMBERS, efficiency={"selected": np.diag([generated, 0.8 * generated]), "generated": [generated] * 2}
            )
        )

    few = run(50)
    width = 1 - 0.158655254 ** (1 / 50)
    np.testing.assert_allclose(few.efficiency_intervals[0], [[1 - width, 1], [0, width]])
    assert has_warning(few, "Clopper-Pearson", "'a'")
    assert run(5000).warnings == ()


def test_intervals_of_weighted_mc_are_on_effective_counts(samples):
    weights = ak.flatten(
        ak.broadcast_arrays(samples["mc"]["w"], samples["mc"]["x"])[0][samples["mc"]["mode"] == 3]
    ).to_numpy()
    expected = 1 - 0.158655254 ** ((weights**2).sum() / weights.sum() ** 2)
    np.testing.assert_allclose(taubr.run(CONFIG).efficiency_intervals[0, 3], [0, expected])


def test_few_events():
    assert has_warning(taubr.run(config(data__cut="Entry$ < 40")), "'high' has few events in the data")


def test_nothing_is_clipped(samples):
    result = taubr.run(config(NUMBERS, fractions__values=[0.05, 0.36]))
    assert result["a"].value == pytest.approx(-0.042 / 0.34)
    assert has_warning(result, "'a'", "outside [0, 1]")
    mc = samples["mc"]
    write("mc.root", mc | {"w": np.where(ak.any((mc["mode"] == 1) & (mc["x"] > 1.5), axis=1), -1.0, 1.0)})
    assert taubr.run(CONFIG).efficiency[2, 1] < 0


def test_percentages_given_as_efficiencies():
    assert has_warning(taubr.run(config(NUMBERS, efficiency__values=[[70, 20], [40, 60]])), "exceed 1")


def test_a_derived_quantity_without_a_value():
    result = taubr.run(config(NUMBERS, derived={"bad": "log(a - b)", "sum": "a + b", "twice": "2 * `sum`"}))
    assert has_warning(result, "derived.bad")
    assert result["twice"].error == pytest.approx(2 * np.sqrt(result.covariance.sum()))


def test_a_derived_quantity_that_is_not_linear():
    result = taubr.run(config(NUMBERS, derived={"steep": "1 / (a - 0.25)", "mild": "a / b", "constant": "2"}))
    assert [warning.split()[0] for warning in result.warnings] == ["derived.steep"]
    gradient = np.array([1, -result["mild"].value]) / result["b"].value
    expected = {name: np.sqrt(gradient @ part @ gradient) for name, part in result.covariance_sources.items()}
    assert result.derived_errors["mild"] == pytest.approx(expected)
    assert vars(result.sum_of_ratios) == pytest.approx(
        {"value": 0.234 / 0.34, "error": np.sqrt(result.covariance.sum())}
    )


def test_a_number_used_as_a_condition():
    assert has_warning(taubr.run(config(data__cut="abs(p - 3)")), "data.cut is a number")
    assert taubr.run(config(preselection="(p > 1) * (x > -9)")).warnings == ()


def test_selections_of_events_with_truth_of_candidates():
    events = {"low": "any(x < 0.4)", "middle": "any(0.7 < x < 1.3)", "high": "any(1.7 < x < 2.3)"}
    assert has_warning(taubr.run(config(selections=events, preselection=None)), "one value an event")


@needs(module="pdg")
def test_ratios_from_the_pdg():
    result = taubr.run(config(modes__d__fixed={"pdg": "S035.7"}))
    assert (result["d"].value, result["d"].error) == (pytest.approx(0.00697, abs=2e-4), pytest.approx(1e-4, abs=3e-5))
    assert int(result.metadata["pdg_edition"]) >= 2024
    for identifier, words in {
        "S035.31": "only a limit",
        "S035M": "not a branching",
        "S035.999": "has no value",
    }.items():
        assert words in refusal(config(modes__d__fixed={"pdg": identifier}))
