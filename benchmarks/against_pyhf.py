"""The exported workspaces of random analyses, fitted by pyhf: python benchmarks/against_pyhf.py [ANALYSES [FIRST_SEED]]

A measurement's ratios and errors are compared with pyhf's minimum and its profile. A search's observed and median
expected CLs limits are compared with pyhf's asymptotic ones. Each must agree, or the export must say why not.
"""

import sys
import tempfile
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import uproot
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtri

import taubr

# The export lists what differs by 3% or 0.1 sigma. These leave room for a profile that is no parabola.
SAME_ERROR = 0.05
SAME_LIMIT = 0.05
SAME_VALUE = 0.12  # sigmas

BACKGROUNDS = ("none", "sample", "sample with an uncertain scale", "sample with a free scale", "numbers")
PERIODS = ("one", "one", "two", "two that share their samples")
SYSTEMATICS = {
    "none": None,
    "relative": {"relative": 0.03},
    "weight": {"up": {"scale_factor": "0.98 + 0.06 * x"}, "down": {"scale_factor": "1.02 - 0.06 * x"}},
    "down alone": {"down": {"scale_factor": "1 - 0.05 * x"}},
    "shifted branch": {"up": {"replace": {"x": "1.01 * x"}}, "down": {"replace": {"x": "0.99 * x"}}},
    "not profiled": {"up": {"scale_factor": "0.98 + 0.06 * x"}, "profile": False},
}
LEVEL = 0.9
FLAT_RATIO = 0.3  # of the mode with a flat spectrum. The other has a peak


@dataclass(frozen=True)
class Design:
    """What is drawn for one analysis.

    Attributes:
        fit: "least_squares" or "likelihood", or "search" for a likelihood with a limit on the peak.
        bins: The number of bins of each period.
        decays: The number of decays in each period.
        decays_error: Its relative error.
        peak_ratio: The true ratio of the mode with a peak.
        efficiency: That of both modes.
        mc_over_data: The size of each simulated sample over that of a period's data.
        is_weighted: Whether the MC has weights.
        background: One of `BACKGROUNDS`.
        periods: One of `PERIODS`.
        systematic: One of `SYSTEMATICS`.
    """

    fit: str
    bins: int
    decays: int
    decays_error: float
    peak_ratio: float
    efficiency: float
    mc_over_data: float
    is_weighted: bool
    background: str
    periods: str
    systematic: str


class Outcome(NamedTuple):
    """By how much pyhf differs from one result, and what its export lists.

    The largest difference of a ratio is in sigmas, and that of an error or of a limit is relative. pyhf's expected
    limits have another definition, so they have no part in whether it agrees, but must be listed if they differ.
    """

    design: Design
    value: float
    error: float
    limit: float
    expected_limit: float
    omissions: list

    @property
    def agrees(self):
        return abs(self.value) < SAME_VALUE and abs(self.error) < SAME_ERROR and abs(self.limit) < SAME_LIMIT

    @property
    def is_listed(self):
        """Whether the export lists more than the definition of the expected limits."""
        return any(not omission.startswith("the expected limits") for omission in self.omissions)

    @property
    def differs_in_silence(self):
        is_expected_limit_unexplained = abs(self.expected_limit) > SAME_LIMIT and not self.omissions
        return is_expected_limit_unexplained or not (self.agrees or self.is_listed)


def draw_design(rng):
    """Return a random analysis."""
    fit = str(rng.choice(["least_squares", "likelihood", "search"]))
    background = str(rng.choice(BACKGROUNDS))
    least_bins = 3 if "free" in background else 2
    decays = round(10 ** rng.uniform(3.7, 4.7))
    return Design(
        fit=fit,
        bins=int(rng.choice([least_bins, 4, 6, 10])),
        decays=decays,
        decays_error=float(rng.choice([0, 0.003, 0.02])),
        peak_ratio=float(rng.choice([0, 2 / np.sqrt(decays)]) if fit == "search" else rng.uniform(0.05, 0.4)),
        efficiency=float(rng.choice([0.1, 0.5, 0.95])),
        mc_over_data=float(10 ** rng.uniform(-0.5, 0.7)),
        is_weighted=bool(rng.random() < 0.4),
        background=background,
        periods=str(rng.choice(PERIODS)),
        systematic=str(rng.choice(list(SYSTEMATICS))),
    )


def simulate(rng, design, decays, peak_ratio):
    """Return the branches of about that many decays, of which those of neither mode are left out."""
    mode = np.repeat([0, 1], rng.poisson([FLAT_RATIO * decays, peak_ratio * decays]))
    x = np.where(mode == 1, rng.normal(0.7, 0.15, len(mode)), rng.uniform(-0.02, 1.02, len(mode)))
    found = rng.random(len(mode)) < design.efficiency
    return {"mode": mode, "x": x, "found": found, "w": rng.lognormal(0, 0.3, len(mode))}


def background_x(rng, events):
    """Return the observable of about that many events of a falling background."""
    return rng.exponential(0.25, rng.poisson(events))


def write_tree(path, branches):
    with uproot.recreate(path, compression=None) as file:
        file.mktree("Events", {name: values.dtype for name, values in branches.items()}).extend(branches)
    return str(path)


def simulated_samples(rng, design, folder, label):
    """Return the config's `mc` and `backgrounds` for one period, or for all, and write their files."""
    mc = simulate(rng, design, design.mc_over_data * design.decays, peak_ratio=FLAT_RATIO)
    samples = {"mc": {"files": write_tree(folder / f"mc_{label}.root", mc)}}
    if design.is_weighted:
        samples["mc"]["weight"] = "w"

    x = background_x(rng, design.mc_over_data * background_events(design))
    scale = 1 / design.mc_over_data
    if design.background == "numbers":
        counts, _ = np.histogram(x, design.bins, (0, 1))
        numbers = [{"value": scale * count, "error": scale * np.sqrt(count)} for count in counts]
        samples["backgrounds"] = {"fakes": {"counts": {"x": numbers}}}
    elif design.background != "none":
        if "uncertain" in design.background:
            scale = {"value": scale, "error": scale * float(rng.choice([0.05, 0.2]))}
        elif "free" in design.background:
            scale = "free"
        path = write_tree(folder / f"fakes_{label}.root", {"x": x, "found": np.ones(len(x), bool)})
        samples["backgrounds"] = {"fakes": {"files": path, "scale": scale}}
    return samples


def background_events(design):
    """Return the mean number of the background's events in one period's data."""
    return 0 if design.background == "none" else 0.2 * design.efficiency * design.decays


def draw_data(rng, design):
    """Return the config's `data` for one period."""
    decays = simulate(rng, design, design.decays, design.peak_ratio)
    x = np.append(decays["x"][decays["found"]], background_x(rng, background_events(design)))
    return {"data": {"counts": {"x": np.histogram(x, design.bins, (0, 1))[0].tolist()}}}


def draw_config(rng, design, folder):
    """Return the config of one analysis, and write its files."""
    config = {
        "fit": "least_squares" if design.fit == "least_squares" else "likelihood",
        "modes": {"peak": {"truth": "mode == 1"}, "flat": {"truth": "mode == 0"}},
        "selections": {"x": {"cut": "found", "of": "x", "bins": {"count": design.bins, "low": 0, "high": 1}}},
        "normalisation": {"decays": {"value": design.decays, "error": design.decays_error * design.decays}},
    }
    if design.fit == "search":
        config["modes"]["peak"]["limit"] = LEVEL
    if design.systematic != "none":
        config["systematics"] = {"s": SYSTEMATICS[design.systematic] | {"samples": "mc"}}

    if design.periods == "two":
        periods = {name: simulated_samples(rng, design, folder, name) | draw_data(rng, design) for name in "AB"}
        return config | {"periods": periods}
    config |= simulated_samples(rng, design, folder, "all")
    if design.periods == "one":
        return config | draw_data(rng, design)
    return config | {"periods": {name: draw_data(rng, design) for name in "AB"}}


class Pyhf:
    """A workspace as pyhf reads it. Its -2 ln L is pyhf's, taken for many points at once, which makes fits quick.

    Values are given and returned as ratios, and not in the workspace's units.
    """

    def __init__(self, histfactory):
        first = histfactory["measurements"][0]["name"]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of pyhf's use of jsonschema
            import pyhf

            workspace = pyhf.Workspace(histfactory)
            self._model = workspace.model(measurement_name=first)
            config = self._model.config
            self._floating = np.flatnonzero(~np.array(config.suggested_fixed()))
            points = 2 * len(self._floating) + 1
            self._batched = workspace.model(measurement_name=first, batch_size=points, validate=False)
        self._data = np.array(workspace.data(self._model))
        self._start = np.array(config.suggested_init(), float)
        self._bounds = np.array(config.suggested_bounds(), float)[self._floating]

        self._indices = {}  # among the floating parameters, by mode
        self._units = {}
        for measurement in histfactory["measurements"]:
            poi = measurement["config"]["poi"]
            self._indices[measurement["name"]] = self._floating.tolist().index(config.par_slice(poi).start)
            self._units[measurement["name"]] = float(poi.partition("/")[2] or 1)

        x = self._start[self._floating]
        _, _, curvatures = self._derivatives(x, self._data, steps=np.full(len(x), 1e-4))
        self._scales = np.sqrt(2 / np.maximum(np.abs(curvatures), 1))  # each error, with the others held
        self._best, self._least = self._minimise(self._data, x)

    def _derivatives(self, x, data, steps):
        """Return -2 ln L, with its first and second derivative by each parameter, from central differences."""
        points = np.tile(self._start, (2 * len(x) + 1, 1))
        points[:, self._floating] = x + np.vstack([0 * x, np.diag(steps), -np.diag(steps)])
        with np.errstate(all="ignore"):
            values = np.nan_to_num(-2 * self._batched.logpdf(points, data), nan=1e12, posinf=1e12)
        up, down = values[1:].reshape(2, -1)
        return values[0], (up - down) / (2 * steps), (up + down - 2 * values[0]) / steps**2

    def _minimise(self, data, start, mode=None, ratio=0.0):
        """Return the minimum and -2 ln L there, perhaps with one mode's ratio held."""
        bounds = self._bounds.copy()
        if mode is not None:
            bounds[self._indices[mode]] = ratio / self._units[mode]
        scales = self._scales

        def function(scaled):
            value, gradient, _ = self._derivatives(scaled * scales, data, steps=1e-3 * scales)
            return value, gradient * scales

        options = {"ftol": 1e-10, "gtol": 1e-4, "maxcor": 50}
        start = np.clip(start, *bounds.T) / scales
        best = minimize(function, start, jac=True, method="L-BFGS-B", bounds=bounds / scales[:, None], options=options)
        return best.x * scales, best.fun

    def value(self, mode):
        return self._best[self._indices[mode]] * self._units[mode]

    def error(self, mode):
        """Return a ratio's error from its profile, which is taken at about one error on each side that is above 0."""
        value = self.value(mode)
        step = self._errors[self._indices[mode]] * self._units[mode]
        errors = []
        for ratio in (value + step, value - step):
            if ratio > 0:
                _, at_ratio = self._minimise(self._data, self._best, mode, ratio)
                errors.append(step / np.sqrt(at_ratio - self._least))
        return np.mean(errors)

    def nuisance_error(self, name):
        return self._errors[self._floating.tolist().index(self._model.config.par_slice(name).start)]

    @cached_property
    def _errors(self):
        """The error of each floating parameter, from the Hessian."""
        steps = 0.02 * self._scales
        hessian = []
        for shift, step in zip(np.diag(steps), steps, strict=True):
            up, down = (self._derivatives(self._best + side * shift, self._data, steps)[1] for side in (1, -1))
            hessian.append((up - down) / (2 * step))
        return np.sqrt(np.abs(np.diagonal(2 * np.linalg.inv(hessian))))

    def limits(self, mode, near):
        """Return the observed and the median expected CLs limit, by the formulae of arXiv:1007.1727.

        Each is extrapolated from one value near it, with q and q_A taken as parabolas.
        """
        without_signal, _ = self._minimise(self._data, self._best, mode, 0.0)
        parameters = self._start.copy()
        parameters[self._floating] = without_signal
        asimov = self._model.expected_data(parameters)
        least_of_asimov, _, _ = self._derivatives(without_signal, asimov, self._scales)

        def sqrt_q_asimov(ratio):
            return np.sqrt(self._minimise(asimov, without_signal, mode, ratio)[1] - least_of_asimov)

        observed, expected = near
        q = self._minimise(self._data, self._best, mode, observed)[1] - self._least
        sigmas = sqrt_q_asimov(observed)
        deficit = np.sqrt(q) - sigmas if q <= sigmas**2 else (q - sigmas**2) / (2 * sigmas)
        sigmas_at_limit = -deficit - ndtri((1 - LEVEL) * np.exp(log_ndtr(-deficit)))
        return observed * sigmas_at_limit / sigmas, expected * ndtri((1 + LEVEL) / 2) / sqrt_q_asimov(expected)


def profile_error(result, mode):
    """Return half the width of a likelihood's interval, where that is the profile's, and else the ratio's error."""
    if result.intervals and result[mode].value > 3 * result[mode].error:
        low, high = result.intervals[mode]
        return (high - low) / 2
    return result[mode].error


def compare(result, design=None):
    """Return how pyhf's fit of a result's workspace differs from the result."""
    theirs = Pyhf(result.workspace["histfactory"])
    values = [(theirs.value(mode) - result[mode].value) / result[mode].error for mode in result.modes]
    errors = [0.0]
    limits = [0.0]
    expected_limits = [0.0]
    for mode, limit in result.limits.items():
        ours = (limit.cls, limit.cls_expected[2])
        if np.isfinite(ours).all():
            observed, expected = np.divide(theirs.limits(mode, ours), ours) - 1
            limits.append(observed)
            expected_limits.append(expected)
    if not result.limits:  # a ratio on its bound has a limit, and no error to compare
        errors = [theirs.error(mode) / profile_error(result, mode) - 1 for mode in result.modes]
    largest = [float(max(differences, key=abs)) for differences in (values, errors, limits, expected_limits)]
    return Outcome(design, *largest, result.workspace["omissions"])


def analysis(seed):
    """Return the outcome of one seeded analysis."""
    rng = np.random.default_rng(seed)
    design = draw_design(rng)
    with tempfile.TemporaryDirectory() as folder:
        result = taubr.run(draw_config(rng, design, Path(folder)), jobs=1, cache=False)
    return compare(result, design)


def print_table(outcomes):
    """Print a Markdown table with a line for each kind of fit, and then those that differ in silence."""
    print("| fit | analyses | agree, nothing listed | agree, something listed | differ, listed | differ, not listed |")
    print("|---|---|---|---|---|---|")
    for fit in sorted({outcome.design.fit for outcome in outcomes}):
        kinds = Counter((outcome.agrees, outcome.is_listed) for outcome in outcomes if outcome.design.fit == fit)
        counts = [kinds.total(), kinds[True, False], kinds[True, True], kinds[False, True], kinds[False, False]]
        print(f"| {fit} | {' | '.join(map(str, counts))} |")
    for outcome in outcomes:
        if outcome.differs_in_silence:
            print(outcome)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    first_seed = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    print_table([analysis(seed) for seed in range(first_seed, first_seed + count)])
