"""taubr's -2 ln L is the formula of docs/formula.md, as plain_likelihood.py writes it out from that page.

Each analysis is described twice: as a config with arrays, and as lists of candidates. The two share only the events.
"""

from dataclasses import dataclass, field

import awkward as ak
import numpy as np
import pytest
from likelihood import plain_likelihood as plain

import taubr
from taubr.counts.totals.matching import match_counts
from taubr.inference.analysis import Problem, analyse
from taubr.stages import load_samples

# The plain minimiser finds a true value to about 1e-8 of its error. That goes into the slope k of z, and so gives an
# error that grows with the distance from the best fit.
TOLERANCE = {"atol": 1e-7, "rtol": 3e-7}
# The fit stops renewing what it holds once no parameter moves by over this many sigma.
SETTLED = 0.005
HELD_NEARBY = 1e-4  # what that does to the minimum's value: docs/formula.md quotes it for these analyses
ALPHAS = (-2.2, -0.6, 0.35, 1.7)
RATIOS = {"a": 0.5, "b": 0.3, "c": 0.2}
NAMES = {"normalisation": "N", "normalisation:run0": "Nrun0/", "normalisation:run1": "Nrun1/"}
MODES = list(RATIOS)
FIXED = (0.2, 0.02)
EXCLUSIVE = {"s0": (-0.6, 0.3), "s1": (0.3, 0.9), "s2": (0.9, 1.6), "s3": (1.6, 2.4)}


@dataclass
class Case:
    """Modes a and b are measured, and c is fixed. Each selection is a range of x, which peaks at the mode's number."""

    data: tuple = (300,)  # the events of each period
    mc: int = 400
    selections: dict = field(default_factory=lambda: EXCLUSIVE)
    less: dict = field(default_factory=dict)  # the selections that lie within each
    taus: int = 1
    weighted: bool = False
    background_scale: float = 0.4
    negative_sum: bool = False
    given: dict | None = None
    systematics: bool = False
    sample: bool = False


def simulate(rng, events, case, background=False):
    shape = (events, case.taus)
    mode = rng.choice(len(MODES), shape, p=list(RATIOS.values()))
    x = rng.normal(0.7, 0.4, shape) if background else mode + rng.normal(0, 0.3, shape)
    x += rng.normal(0, 0.15, (events, 1))
    weight = rng.uniform(0.4, 1.6, (events, 1)) if case.weighted else 1.0
    columns = {"mode": mode, "x": x, "p": rng.exponential(4 + 2 * mode), "w": weight * np.ones(shape)}
    if background and case.negative_sum:
        columns["x"][:3], columns["p"][:3], columns["w"][:3] = 2.0, 5.0, [[-1.2], [-0.9], [0.5]]
    # These few candidates count for nothing until a systematic gives them a scale factor, in cells that are empty.
    columns["stray"] = np.zeros(shape)
    if case.systematics and not background:
        strays = np.flatnonzero(mode[:, 0] == 0)[:2]
        columns["x"][strays], columns["p"][strays], columns["stray"][strays] = 2.0, 5.0, 1
    return columns


# Each side of a systematic is a scale factor, as an expression and as a function of a candidate's columns.
NOMINAL = "1 - stray", lambda one: 1 - one["stray"]
SIDES = {
    "two_sided": [
        ("(1 - stray) * (1 + 0.08 * x)", lambda one: (1 - one["stray"]) * (1 + 0.08 * one["x"])),
        ("(1 - stray) * (1 - 0.03 * x)", lambda one: (1 - one["stray"]) * (1 - 0.03 * one["x"])),
    ],
    "filling": [("0.98 - 0.9 * stray", lambda one: 0.98 - 0.9 * one["stray"])],
}
SIDE_NAMES = "up", "down"
LARGE = 0.6  # the relative error of mode b in s1, which takes that cell to the exponential tail at alpha = -2.2


def config_of(case):
    content = {
        "fit": "likelihood",
        "mc": {"weight": "w", "scale_factor": NOMINAL[0]},
        "data": {"weight": "w"},
        "backgrounds": {"fakes": {"weight": "w", "scale": {"value": case.background_scale, "error": 0.05}}},
        "preselection": "p > 1",
        "modes": {name: {"truth": f"mode == {j}"} for j, name in enumerate(MODES)},
        "selections": {name: f"{low} < x < {high}" for name, (low, high) in case.selections.items()},
    }
    content["modes"]["c"]["fixed"] = {"value": FIXED[0], "error": FIXED[1]}
    decays = [{"decays": {"value": events * case.taus, "error": 0.03 * events}} for events in case.data]
    if len(decays) > 1:
        content["periods"] = {f"run{p}": {"normalisation": given} for p, given in enumerate(decays)}
    else:
        content["normalisation"] = "sample" if case.sample else decays[0]
    if case.given:
        counts = {name: {"value": value, "error": error} for name, (value, error) in case.given.items()}
        content["backgrounds"]["known"] = {"counts": counts}
    if case.systematics:
        content["systematics"] = {
            name: {"samples": "mc"}
            | {side: {"scale_factor": text} for side, (text, _) in zip(SIDE_NAMES, sides, strict=False)}
            for name, sides in SIDES.items()
        }
        content["systematics"]["large"] = {"relative": LARGE, "modes": "b", "selections": "s1"}
    return content


def listed(case, columns, component=None, scale_factor=lambda _: 1.0):
    """The events as lists of candidates. Those of the MC have their mode for a component."""
    events = []
    for e in range(len(columns["x"])):
        events.append([])
        for tau in range(case.taus):
            one = {name: values[e, tau] for name, values in columns.items()}
            passes = {name for name, (low, high) in case.selections.items() if low < one["x"] < high}
            passes = passes | {plain.PRESELECTION} if one["p"] > 1 else set()
            events[-1].append(plain.Candidate(passes, component or MODES[one["mode"]], one["w"], scale_factor(one)))
    return events


def plain_analysis(case, mc, fakes, data):
    def simulated(scale_factor):
        return listed(case, mc, None, scale_factor) + listed(case, fakes, "fakes")

    def large(one):
        low, high = case.selections["s1"]
        return NOMINAL[1](one) * (1 + LARGE * (one["mode"] == 1 and low < one["x"] < high))

    rows = [plain.Row(name, case.less.get(name, ()), period) for period in data for name in case.selections]
    components = [plain.Component(j, lambda x, period, j=j: x[f"N{period}"] * x[j], is_mode=True) for j in MODES]
    components.append(plain.Component("fakes", lambda x, _: x["fakes"], subtracted=case.background_scale < 0))
    constraints = {"c": FIXED, "fakes": (case.background_scale, 0.05)}
    if case.given:
        components.append(plain.Component("known", lambda x, _: x["known"], given=case.given))
    if case.sample:
        rows.append(plain.Row(plain.PRESELECTION, tuple(case.selections)))
    else:
        constraints |= {f"N{p}": (n * case.taus, 0.03 * n) for p, n in zip(data, case.data, strict=True)}
    events = {period: listed(case, columns, "data") for period, columns in data.items()}
    analysis = plain.Analysis(rows, events, components, simulated(NOMINAL[1]), constraints)
    if case.systematics:
        for name, (up, *down) in SIDES.items():
            analysis.systematics[name] = simulated(up[1]), simulated(down[0][1]) if down else None
        analysis.systematics["large"] = simulated(large), None
    return analysis


def both_ways(case, seed):
    """Gives taubr's fit, the plain analysis, and the names of the parameters in the order of taubr's x."""
    rng = np.random.default_rng(seed)
    periods = [f"run{p}/" for p in range(len(case.data))] if len(case.data) > 1 else [""]
    mc, fakes = simulate(rng, case.mc, case), simulate(rng, 30, case, background=True)
    data = {period: simulate(rng, events, case) for period, events in zip(periods, case.data, strict=True)}

    content = config_of(case)
    counts = sum(
        taubr.fill(content, {name: ak.from_regular(values) for name, values in columns.items()}, period + sample)
        for period in periods
        for sample, columns in [("mc", mc), ("backgrounds.fakes", fakes), ("data", data[period])]
    )
    fit = analyse(Problem.of(match_counts(load_samples(content), counts))).fit

    analysis = plain_analysis(case, mc, fakes, data)
    if case.sample:
        analysis.held_sum = taubr.solve(content | {"fit": "least_squares"}, counts).branching_ratios.sum() + FIXED[0]
    sources = [parameter.source for parameter in fit.likelihood.model.parameters]
    return fit, analysis, [NAMES.get(source, source.split(":")[-1]) for source in sources] + list(analysis.systematics)


def points_off_the_minimum(fit, alphas):
    """These lie from 0.5 to 4 sigma out in each parameter, and each alpha takes each of ALPHAS in turn."""
    rng = np.random.default_rng(0)
    for turn, sigmas in enumerate([0.5, 1, 2, 4]):
        x = np.sign(fit.best.x) * np.abs(fit.best.x + sigmas * fit.errors * rng.standard_normal(len(fit.errors)))
        x[len(x) - alphas :] = np.resize(np.roll(ALPHAS, turn), alphas)
        yield x


QUICK = {
    "plain": Case(),
    "few events": Case(data=(14,), mc=40),
    "systematics": Case(systematics=True),
}
SLOW = {
    "many events": Case(data=(3000,), mc=1000),
    "weights and a negative sum": Case(weighted=True, negative_sum=True),
    "a subtracted background": Case(background_scale=-0.3),
    "a background as numbers": Case(given={"s0": (6, 2), "s1": (3, 0), "s2": (-1, 2), "s3": (-4, 1)}),
    "nested selections": Case(selections=EXCLUSIVE | {"s1": (-0.6, 0.9)}, less={"s1": ("s0",)}),
    "overlapping selections": Case(selections=EXCLUSIVE | {"s1": (0.1, 1.1)}),
    "two weighted candidates an event": Case(taus=2, weighted=True),
    "normalised to the sample": Case(sample=True),
    "periods that share their samples": Case(data=(300, 100)),
}
CASES = [pytest.param(case, id=name) for name, case in QUICK.items()]
CASES += [pytest.param(case, id=name, marks=pytest.mark.slow) for name, case in SLOW.items()]


@pytest.mark.parametrize("case", CASES)
def test_the_fit_has_the_documented_likelihood_and_finds_its_minimum(case):
    fit, analysis, names = both_ways(case, seed=1)
    best = fit.best.x
    likelihood = plain.Likelihood(analysis, dict(zip(names, best, strict=True)))

    def formula(x):
        return likelihood(dict(zip(names, x, strict=True)))

    # The fit holds K and the rest at its last point but one. Here both sides hold them at the very same point.
    ours = fit.likelihood.with_correlations_at(best, best)
    points = [best, *points_off_the_minimum(fit, len(analysis.systematics))]
    expected = [formula(x) for x in points]
    np.testing.assert_allclose([ours.at(x).value for x in points], expected, **TOLERANCE)
    assert fit.best.value == pytest.approx(expected[0], abs=HELD_NEARBY)

    # Newton's step to the formula's own minimum, in which a constant parameter has no part.
    steps = np.diag(1e-4 * fit.errors)
    gradient = [(formula(best + step) - expected[0]) / step.sum() if step.any() else 0 for step in steps]
    assert np.all(np.abs(fit.covariance @ gradient / 2) <= SETTLED * fit.errors)


@pytest.mark.slow
def test_the_samples_have_the_cells_that_the_cases_are_meant_for():
    def read(case):
        fit, analysis, names = both_ways(case, seed=1)
        return plain.Likelihood(analysis, dict(zip(names, fit.best.x, strict=True)))

    sparse = read(QUICK["few events"])
    assert (sparse.n == 0).any()
    assert (sparse.T == 0).any()

    varied = read(QUICK["systematics"])
    filling, _ = varied.shifts["filling"]
    assert (filling[varied.T == 0] > 0).any()

    assert (read(SLOW["weights and a negative sum"]).T < 0).any()
