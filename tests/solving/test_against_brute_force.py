"""The reference lists every event's contribution, solves with a root finder, and differentiates numerically."""

import awkward as ak
import numpy as np
import pytest
from scipy.optimize import fsolve

import taubr

from support import CONFIG, assert_covariance, config, part, simulate, write

NORMALISATIONS = {
    "sample": "sample",
    "unitarity": "unitarity",
    "decays": {"decays": {"value": 6000, "error": 60}},
    "luminosity": {
        "luminosity": {"value": 1000, "error": 6},
        "cross_section": {"value": 2, "error": 0.016},
        "decays_per_event": 3,
    },
}


def per_event(events, weighted, by_mode, corrected):
    """[event][selections, preselected, all][mode]."""
    x, passed = ak.values_astype(events["x"], float), events["p"] > 1
    factor = 1 - 0.05 * x if corrected else 1
    selections = [x < 0.6, (x > 0.4) & (x < 1.6), (x > 1.5) & (x < 2.6)]
    rows = [(selection & passed) * factor for selection in selections] + [passed, ak.ones_like(x)]
    columns = [events["mode"] == mode for mode in range(4)] if by_mode else [True]
    sums = np.array([[ak.sum(row * column, axis=1) for column in columns] for row in rows], float)
    return np.moveaxis(sums * (events["w"] if weighted else 1), -1, 0)


def solve(kind, mc, data, fakes, scale, numbers, fixed, decays):
    efficiency, signal = mc[:4] / mc[4], data[:4, 0] - scale * fakes[:4, 0] - numbers

    def equations(unknown):
        ratios, n = np.append(unknown[:3], fixed), 6000 * unknown[3]
        last = {"sample": signal[3] / (efficiency[3] @ ratios / ratios.sum()) / n, "unitarity": ratios.sum()}.get(
            kind, decays / n
        )
        return np.append(efficiency[:3] @ ratios - signal[:3] / n, last - 1)

    *ratios, n = fsolve(equations, [0.3, 0.3, 0.3, 1], xtol=1e-14, full_output=True)[0]
    return np.array([*ratios, ratios[0] / fixed, *signal[:3] / (6000 * n)])


@pytest.mark.parametrize("kind", NORMALISATIONS)
@pytest.mark.parametrize(("taus", "corrected"), [(None, True), (2, False), (2, True)])
def test_values_and_every_source_of_error(kind, taus, corrected):
    events = {
        name: simulate(seed, size, taus=taus)
        for seed, (name, size) in enumerate({"mc": 5000, "data": 3500, "fakes": 800}.items())
    }
    for name, sample in events.items():
        write(f"{name}.root", sample)
    factor = "1 - 0.05 * x" if corrected else None
    backgrounds = {
        "fakes": {"files": "fakes.root", "weight": "w", "scale_factor": factor, "scale": {"value": 0.2, "error": 0.02}},
        "numbers": {"counts": {"middle": {"value": 30, "error": 9}}, "total": {"value": 50, "error": 12}},
    }
    result = taubr.run(
        config(
            mc__scale_factor=factor, backgrounds=backgrounds, normalisation=NORMALISATIONS[kind], derived={"r": "a / d"}
        )
    )

    lists = {
        name: per_event(sample, name != "data", name == "mc", corrected and name != "data")
        for name, sample in events.items()
    }
    inputs = {name: rows.sum(axis=0) for name, rows in lists.items()}
    inputs |= {"scale": 0.2, "numbers": np.array([0, 30.0, 0, 50]), "fixed": 0.1, "decays": 6000.0}
    spreads = {name: rows.reshape(len(rows), -1).T @ rows.reshape(len(rows), -1) for name, rows in lists.items()}
    spreads |= {
        "scale": [[0.02**2]],
        "numbers": np.diag([0, 0, 0, 144 - 81]) + np.outer([0, 9, 0, 9], [0, 9, 0, 9]),
        "fixed": [[0.004**2]],
        "decays": [[60**2]],
    }
    parts = {}
    for name, value in inputs.items():
        step = 1e-5 * np.abs(value).max()
        nudges = step * np.eye(np.size(value)).reshape(-1, *np.shape(value))
        slopes = np.array(
            [
                solve(kind, **inputs | {name: value + nudge}) - solve(kind, **inputs | {name: value - nudge})
                for nudge in nudges
            ]
        ) / (2 * step)
        parts[name] = slopes.T @ spreads[name] @ slopes
        source = {"scale": "background:fakes", "fixed": "fixed:d", "decays": "normalisation"}.get(name)
        if source and (name != "decays" or kind in ("decays", "luminosity")):
            np.testing.assert_allclose(result.shifts[source], slopes[0, :3] * np.sqrt(spreads[name][0][0]), atol=1e-9)

    central, total = solve(kind, **inputs), sum(parts.values())
    np.testing.assert_allclose([*result.branching_ratios, result["r"].value, *result.fractions], central, rtol=1e-10)
    expected = {
        "data_stat": parts["data"],
        "mc_stat": parts["mc"],
        "background:fakes": parts["fakes"] + parts["scale"],
        "background:numbers": parts["numbers"],
        "fixed:d": parts["fixed"],
    } | ({"normalisation": parts["decays"]} if kind in ("decays", "luminosity") else {})
    assert list(result.covariance_sources) == list(expected)
    for name, source in expected.items():
        assert_covariance(result.covariance_sources[name], source[:3, :3], 1e-6, result.errors)
    assert_covariance(result.covariance, total[:3, :3], 1e-6)
    assert_covariance(result.fractions_covariance, (total - parts["mc"] - parts["fixed"])[4:, 4:], 1e-6)
    assert result["r"].error == pytest.approx(np.sqrt(total[3, 3]), rel=1e-6)


@pytest.mark.parametrize("correlations", ["full", "none"])
@pytest.mark.parametrize("skimmed", [False, True])
def test_unweighted_elements_have_the_binomial_error(correlations, skimmed):
    mc = simulate(1, 5000, taus=1)
    generated = np.bincount(ak.flatten(mc["mode"]))
    write("mc.root", part(mc, mc["p"][:, 0] > 0.8) if skimmed else mc)
    write("data.root", simulate(2, 3000, taus=1))
    modes = {
        name: {"truth": f"mode == {code}", "generated": int(generated[code]) if skimmed else None}
        for code, name in enumerate("abcd")
    }
    result = taubr.run(config(modes=modes, modes__d__fixed=0.1, mc__weight=None, correlations=correlations))
    np.testing.assert_allclose(
        result.efficiency_errors, np.sqrt(result.efficiency * (1 - result.efficiency) / generated), atol=1e-12
    )


@pytest.mark.usefixtures("samples")
def test_no_correlations_is_the_papers_usual_case():
    plain = config(modes__d=None, mc__unmatched="ignore", mc__weight=None, preselection=None)
    result = taubr.run(config(plain, correlations="none"))
    fractions = result.data_counts / result.decays
    errors = np.sqrt(fractions * (1 - fractions) / result.decays)
    np.testing.assert_allclose(result.fractions_covariance, np.diag(errors**2), atol=1e-18)
    assert_covariance(
        result.covariance, taubr.stats.ratio_covariance(result.efficiency, result.efficiency_errors, fractions, errors)
    )
    np.testing.assert_allclose(taubr.run(plain).errors_independent, result.errors, rtol=1e-12)
    assert not np.allclose(taubr.run(plain).errors, result.errors, rtol=0.01)


def test_the_inverses_errors_and_the_determinant_use_the_measured_correlations(samples):
    rows = per_event(samples["mc"], True, True, False)[:, :, :3]
    efficiency = rows.sum(axis=0)[:3] / rows.sum(axis=0)[4]
    influence = (rows[:, :3] - efficiency * rows[:, 4:]) / rows.sum(axis=0)[4]
    tensor, result = np.einsum("eij,ekl->ijkl", influence, influence), taubr.run(CONFIG)
    np.testing.assert_allclose(
        result.inverse_covariance, taubr.stats.inverse_covariance(efficiency, tensor), atol=1e-14
    )
    np.testing.assert_allclose(result.inverse_errors**2, np.einsum("abab->ab", result.inverse_covariance))
    assert vars(result.determinant) == pytest.approx(vars(taubr.stats.determinant(efficiency, tensor)))


@pytest.mark.usefixtures("samples")
def test_unitarity_has_a_singular_covariance():
    result = taubr.run(config(normalisation="unitarity", modes__d__fixed=0.1))
    assert result.branching_ratios.sum() == pytest.approx(0.9)
    np.testing.assert_allclose(result.covariance.sum(axis=0), 0, atol=1e-16)


def test_counts_given_as_numbers_are_multinomial():
    selected, generated = np.array([[600, 100], [300, 1500]]), np.array([1000, 2000])
    numbers = {"modes": ["a", "b"], "selections": ["s", "t"], "fractions": {"values": [0.3, 0.5], "errors": [0, 0]}}
    efficiency, tensor = selected / generated, np.zeros((2, 2, 2, 2))
    for j in range(2):
        tensor[:, j, :, j] = (np.diag(efficiency[:, j]) - np.outer(efficiency[:, j], efficiency[:, j])) / generated[j]
    expected = taubr.stats.ratio_covariance(efficiency, tensor, [0.3, 0.5], [0, 0])
    for given in (
        {"selected": selected, "generated": generated},
        {"values": efficiency, "covariance": tensor.reshape(4, 4)},
    ):
        assert_covariance(taubr.run(numbers | {"efficiency": given}).covariance, expected)
