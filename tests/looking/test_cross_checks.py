import csv
from pathlib import Path

import numpy as np
import pytest

import taubr

import studies
from support import NUMBERS, assert_standard_normal, cli, config, has_warning, refusal, saved, simulate, write

CHECKED = config(
    define={"low_p": 1, "high_p": 12},
    preselection="low_p < p < high_p",
    cross_checks={"subset": {"preselection": "p > 3"}, "window": {"define": {"low_p": 2, "high_p": 30}}},
)
EVERYTHING = {
    "mc__scale_factor": "id * (1 + 0.01 * low_p)",
    "corrections": {"id": {"table": "id.csv", "axes": {"p": "p"}, "value": "f", "uncorrelated": "e"}},
    "backgrounds": {"b": {"files": "fakes.root", "scale": {"value": 0.3, "error": 0.05}}},
    "systematics": {"p": {"up": {"replace": {"p": "1.05 * p"}}}},
}


@pytest.fixture
def two_taus():
    Path("id.csv").write_text("p_min,p_max,f,e\n0,2.5,0.9,0.05\n2.5,999,1,0.01\n")
    for seed, (name, events) in enumerate({"mc": 6000, "data": 4000, "fakes": 900}.items()):
        write(f"{name}.root", simulate(seed, events, taus=2))


@pytest.mark.usefixtures("two_taus", "small_tasks")
@pytest.mark.parametrize(
    "changes",
    [
        {},
        EVERYTHING,
        EVERYTHING | {"pairs": True, "selections__more": "x > 2"},
        {"fit": "likelihood", "normalisation": "unitarity"},
    ],
    ids=["plain", "everything", "pairs", "likelihood"],
)
def test_a_difference_is_that_of_two_runs(changes):
    content = config(CHECKED, **changes)
    result, alone = taubr.run(content), config(content, cross_checks=None)
    others = {
        "subset": config(alone, preselection="3 < p < high_p"),
        "window": config(alone, define={"low_p": 2, "high_p": 30}),
    }
    for name, other in others.items():
        expected = taubr.run(other).branching_ratios - result.branching_ratios
        assert result.cross_checks[name]["difference"] == pytest.approx(expected, abs=1e-4 * result.errors.min())
    assert result.cross_checks["subset"]["ndf"] == 3 - ("normalisation" in changes)


@pytest.mark.usefixtures("two_taus")
def test_the_error_of_a_subset_of_whole_events_is_the_root_of_the_variances_difference():
    content = config(
        cross_checks={"half": {"preselection": "Entry$ % 2 == 0"}}, mc__weight=None, normalisation="unitarity"
    )
    result, half = taubr.run(content), taubr.run(config(content, preselection="p > 1 and Entry$ % 2 == 0"))
    assert result.cross_checks["half"]["errors"] == pytest.approx(np.sqrt(half.errors**2 - result.errors**2), rel=0.05)


@pytest.mark.usefixtures("two_taus")
def test_expected_data_predict_the_errors_and_a_change_of_nothing_is_told():
    content = config(CHECKED, cross_checks__same={"define": {"low_p": "2 - 1"}})
    observed, expected = taubr.run(content), taubr.run(config(content, data={"expected": 8000}))
    assert expected.cross_checks["window"]["errors"] == pytest.approx(
        observed.cross_checks["window"]["errors"], rel=0.08
    )
    assert np.abs(expected.cross_checks["window"]["difference"]).max() < 1e-9
    assert [warning.split()[:3] for warning in observed.warnings] == [["cross_checks.same", "changes", "no"]]


@pytest.mark.slow
@pytest.mark.parametrize("name", studies.CROSS_CHECKED)
def test_the_pulls_of_a_subset_and_of_a_shifted_window(name):
    pulls, chi2 = studies.differences(name, 250)
    assert_standard_normal(pulls)
    assert chi2.mean(axis=0) == pytest.approx(1, abs=3.3 / np.sqrt(250))


@pytest.mark.usefixtures("two_taus")
def test_a_mismodelled_variable_fails_and_an_empty_check_costs_no_result():
    content = config(CHECKED, data__define={"p": "0.7 * p"}, cross_checks__empty={"preselection": "x < 0.3"})
    result = taubr.run(config(content, normalisation={"decays": 8000}))
    assert has_warning(result, "cross_checks.subset fails")
    assert has_warning(result, "cross_checks.empty: the efficiency matrix is singular")


@pytest.mark.usefixtures("two_taus")
@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            config(CHECKED, cross_checks={"a": {"define": {"lowp": 2}}}),
            "'lowp' is not in `define`. Did you mean 'low_p'",
        ),
        (config(CHECKED, cross_checks={"a": {}}), "needs `preselection` or `define`"),
        (config(CHECKED, mc__cut="p > low_p"), "cross_checks.window: this changes which decays count as generated"),
        (config(CHECKED, backgrounds={"b": {"counts": {"low": 1}, "total": 2}}), "Give 'backgrounds.b' as ntuples"),
        (NUMBERS | {"cross_checks": {"a": {"preselection": "p > 1"}}}, "Give 'mc', 'data' as ntuples"),
    ],
)
def test_refusals(content, words):
    assert words in refusal(content)


@pytest.mark.usefixtures("two_taus")
def test_a_scan_gives_each_values_expected_error_and_cross_check():
    content = config(
        CHECKED, **EVERYTHING, normalisation={"decays": 8000}, cross_checks={"c": {"define": {"low_p": 3}}}
    )
    scan, check = taubr.scan(content, "low_p", [1, 3, 99]), taubr.run(content).cross_checks["c"]
    assert np.abs([scan.shifts[0], scan.shift_errors[0]]).max() < 1e-8
    assert np.array([scan.shifts[1], scan.shift_errors[1]]) == pytest.approx(
        np.array([check["difference"], check["errors"]])
    )
    expected = taubr.run(config(content, define__low_p=3, data={"expected": 8000}))
    assert scan.expected_errors[1] == pytest.approx(expected.errors)
    assert np.isnan(scan.expected_errors[2]).all()
    assert has_warning(scan, "scan: low_p = 99", "singular")
    write("data.root", simulate(9, 4100, (0.2, 0.2, 0.5, 0.1), taus=2))
    assert taubr.scan(content, "low_p", [1, 3]).expected_errors == pytest.approx(scan.expected_errors[:2])


@pytest.mark.usefixtures("two_taus")
def test_the_scan_command():
    printed = cli("scan", saved(CHECKED), "low_p", "-1", "2", "1+2").stdout
    assert ("Expected total error (%)" in printed, "Shift from the nominal result (%)" in printed) == (True, True)
    assert [row["low_p"] for row in csv.DictReader(Path("scan/scan.csv").read_text().splitlines())] == [
        "'-1",
        "2",
        "1+2",
    ]
    assert Path("scan/scan.pdf").stat().st_size > 1000
    assert "Did you mean 'low_p'" in cli("scan", "analysis.json", "lowp", "1", status=2).stderr
    assert "scan: low_p = 1 +" in cli("scan", "analysis.json", "low_p", "1 +", status=2).stderr
