"""The reference lists every event's contribution to n_ijk and N_jk, finds the root, and differentiates numerically."""

import numpy as np
import pytest
from scipy.optimize import fsolve

import taubr
from taubr.counts.totals.pair_totals import pair_sums
from taubr.counts.totals.totals import Totals
from taubr.model.building.builder import Builder
from taubr.stages import load_samples

from support import assert_covariance, config
from tagged import SIMULATED, TRUE, simulate, solved, tagged_rows

RNG = np.random.default_rng(1)
MC, DATA, FAKES = simulate(RNG, 6000, SIMULATED), simulate(RNG, 5000, TRUE), simulate(RNG, 900, [0.7, 0.1, 0.1, 0.1])
NORMALISATIONS = {"sample": "sample", "unitarity": "unitarity", "given": {"decays": {"value": 9700, "error": 60}}}
BASE = {
    "mc": {"weight": "w", "scale_factor": "1 - 0.01 * seen"},
    "backgrounds": {"fakes": {"scale": {"value": 0.2, "error": 0.02}}},
    "candidates": [{"mode": f"mode{side}", "seen": f"seen{side}"} for side in (0, 1)],
    "preselection": "other(seen) != 2 and not (seen == 0 and other(seen) == 0) and seen < 9",
    "pairs": True,
    "modes": {
        "e": "mode == 0",
        "mu": {"truth": "mode == 1", "fixed": {"value": 0.22, "error": 0.004}},
        "pi": "mode == 2",
    },
    "selections": {"e": "seen <= 1", "pi": "seen in [1, 2]"},
}
LAST_MODE = {
    "rest": {"modes__three": "rest", "selections__three": "seen == 3"},
    "proportion": {"modes__three": "mode == 3", "selections__three": "seen == 3"},
    "no mode": {"mc__scale_factor": "mode == 3 ? 0 : 1 - 0.01 * seen"},
}


def per_event(events, is_mc):
    """[event][three selections, preselected, all][mode][partner's mode]."""
    listed = np.zeros((len(events["w"]), 5, 4, 4))
    for side in (0, 1):
        seen, other = events[f"seen{side}"], events[f"seen{1 - side}"]
        passed = (other != 2) & ~((seen == 0) & (other == 0)) & (seen < 9)
        factor = passed * (1 - 0.01 * seen * is_mc)
        rows = np.column_stack(
            [(seen <= 1) * factor, np.isin(seen, [1, 2]) * factor, (seen == 3) * factor, passed, seen * 0 + 1]
        )
        modes = (events[f"mode{side}"] * is_mc, events[f"mode{1 - side}"] * is_mc)
        listed[np.arange(len(seen)), :, modes[0], modes[1]] += rows * (events["w"][:, None] if is_mc else 1)
    return listed if is_mc else listed[:, :4, 0, 0]


def solve(kind, last, mc, data, fakes, scale, fixed, decays):
    by_pair, signal = mc[:4] / mc[4], data - scale * fakes

    def at(unknown):
        ratios = np.array([unknown[0], fixed, unknown[1], unknown[2]])
        partner, missing = ratios.copy(), 1 - ratios.sum()
        partner += missing * (np.eye(4)[3] if last == "rest" else ratios * [1, 0, 1, 1] / (ratios.sum() - fixed))
        return ratios, by_pair @ partner, 1e4 * unknown[3]

    def equations(unknown):
        ratios, efficiency, n = at(unknown)
        closing = {"sample": signal[3] / (efficiency[3] @ ratios / ratios.sum()) / n, "unitarity": ratios.sum()}
        return np.append(efficiency[:3] @ ratios - signal[:3] / n, closing.get(kind, decays / n) - 1)

    ratios, efficiency, _ = at(fsolve(equations, [0.25, 0.35, 0.15, 1], xtol=1e-14, full_output=True)[0])
    return ratios[[0, 2, 3]], efficiency[:3, [0, 2, 3, 1]]


def propagated(function, inputs, spreads):
    parts = {}
    for name, spread in spreads.items():
        value, step = inputs[name], 1e-5 * np.abs(inputs[name]).max()
        nudges = step * np.eye(np.size(value)).reshape(-1, *np.shape(value))
        slopes = np.array(
            [function(**inputs | {name: value + d}) - function(**inputs | {name: value - d}) for d in nudges]
        )
        parts[name] = slopes.T @ spread @ slopes / (2 * step) ** 2
    return parts


def outer(listed):
    return listed.reshape(len(listed), -1).T @ listed.reshape(len(listed), -1)


@pytest.mark.parametrize("kind", NORMALISATIONS)
@pytest.mark.parametrize("last", ["rest", "proportion"])
def test_values_and_every_source_of_error(kind, last):
    content = config(BASE, normalisation=NORMALISATIONS[kind], **LAST_MODE[last])
    result = solved(content, {"mc": MC, "data": DATA, "backgrounds.fakes": FAKES})
    lists = {"mc": per_event(MC, True), "data": per_event(DATA, False), "fakes": per_event(FAKES, False)}
    inputs = {name: rows.sum(axis=0) for name, rows in lists.items()} | {"scale": 0.2, "fixed": 0.22, "decays": 9700.0}
    spreads = {name: outer(rows) for name, rows in lists.items()}
    spreads |= {"scale": [[0.02**2]], "fixed": [[0.004**2]], "decays": [[60**2]]}
    parts = propagated(lambda **given: solve(kind, last, **given)[0], inputs, spreads)

    ratios, efficiency = solve(kind, last, **inputs)
    np.testing.assert_allclose(result.branching_ratios, ratios, rtol=1e-9)
    np.testing.assert_allclose(result.efficiency, efficiency, rtol=1e-9)
    expected = {
        "data_stat": parts["data"],
        "mc_stat": parts["mc"],
        "background:fakes": parts["fakes"] + parts["scale"],
        "fixed:mu": parts["fixed"],
    } | ({"normalisation": parts["decays"]} if kind == "given" else {})
    assert list(result.covariance_sources) == list(expected)
    for name, source in expected.items():
        assert_covariance(result.covariance_sources[name], source, 1e-6, result.errors)


@pytest.mark.parametrize("last", LAST_MODE)
@pytest.mark.parametrize("kind", NORMALISATIONS)
def test_the_models_derivatives(last, kind):
    content = config(
        BASE, normalisation=NORMALISATIONS[kind], mc__unmatched="ignore", backgrounds=None, **LAST_MODE[last]
    )
    counts = taubr.fill(content, MC, "mc") + taubr.fill(content, DATA, "data")
    model = Builder([Totals(load_samples(content), counts)], independent=False).model()
    values = model.nominal * np.linspace(0.8, 1.3, len(model.nominal))
    steps = np.diag(1e-6 * values)
    numeric = (model.expected(values + steps)[0] - model.expected(values - steps)[0]).T / (2e-6 * values)
    np.testing.assert_allclose(model.expected(values)[1], numeric, rtol=1e-6, atol=1e-8 * np.abs(numeric).max())


@pytest.mark.parametrize("layout", ["two sides", "one candidate"])
def test_a_skims_errors_are_those_of_its_generated_events(layout):
    """N_jk is made from the N_j, which count both taus of events that the tree mostly lacks."""
    mc = simulate(np.random.default_rng(2), 200_000, SIMULATED) | {"w": np.ones(200_000)}
    pairs = np.array([mc["mode0"], mc["mode1"]])
    modes = {f"m{j}": {"truth": f"mode == {j}", "generated": int((pairs == j).sum())} for j in range(4)}
    content = {"modes": modes, "selections": {f"s{i}": f"seen == {i}" for i in range(4)}, "data": {"expected": 1}}
    if layout == "two sides":
        content |= {"pairs": True, "candidates": BASE["candidates"], "preselection": "other(seen) == 3"}
        rows = {name: values[(mc["seen0"] == 3) | (mc["seen1"] == 3)] for name, values in mc.items()}
    else:
        content, rows = content | {"pairs": {"other": {"mode": "tag_mode"}}, "event_id": "event"}, tagged_rows(mc)
    totals = Totals(load_samples(content), taubr.fill(content, rows, "mc"))
    assert pair_sums(totals).by_total.any()
    found = Builder([totals], independent=False).model().periods[0].efficiency.covariance(TRUE)

    kinds, repeats = np.unique([mc[name] for name in ("mode0", "mode1", "seen0", "seen1")], axis=1, return_counts=True)
    listed = np.zeros((len(repeats), 5, 4, 4))
    for side in (0, 1):
        cells = np.column_stack([*((kinds[2 + side] == i) & (kinds[3 - side] == 3) for i in range(4)), repeats > 0])
        listed[np.arange(len(repeats)), :, kinds[side], kinds[1 - side]] += cells

    def efficiency(sums):
        n_j = sums[4].sum(axis=1)
        return ((sums[:4] / np.outer(n_j, n_j) * n_j.sum()) @ TRUE).ravel()

    spread = outer(listed * np.sqrt(repeats)[:, None, None, None])
    expected = propagated(efficiency, {"sums": np.tensordot(repeats, listed, 1)}, {"sums": spread})["sums"]
    # How the dropped events were paired is not known, which leaves a difference of order 1 / sqrt(N_jk).
    assert_covariance(found.tensor()[:4, :, :4].reshape(16, 16), expected, 0.01)
    np.testing.assert_allclose(found.product_covariance(TRUE), TRUE @ (found.tensor() @ TRUE), rtol=1e-9, atol=1e-20)
