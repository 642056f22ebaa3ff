"""Hiding a result's true values from whoever reads its outputs."""

import hashlib
from dataclasses import replace

import numpy as np

from taubr.inference.analysis import Solved
from taubr.results.making.derived import derive
from taubr.results.measurement import Measurement
from taubr.results.plot import Plot
from taubr.results.result import Result
from taubr.stats.covariance import Floats

_OFFSETS = (0.01, 0.06)  # upwards, so that every ratio stays positive and its functions defined


def offset(phrase: str, mode: str) -> float:
    """Part of what a release promises: a blind result must not move with an upgrade."""
    share = int.from_bytes(hashlib.sha256(f"{phrase}\0{mode}".encode()).digest()[:8], "big") / 2**64
    return _OFFSETS[0] + share * (_OFFSETS[1] - _OFFSETS[0])


def blinded(result: Result, solved: Solved) -> Result:
    config, model = solved.problem.periods[0].config, solved.solution.model
    offsets = np.array([offset(str(config.blind), mode) for mode in result.modes])
    ratios = solved.solution.ratios.copy()
    ratios[model.measured] += offsets
    moved = derive(config, ratios, solved.sources).quantities
    is_given = all(period.normalisation.is_given for period in model.periods)
    of_decays = {model.parameters[period.decays.parameters[0]].source for period in model.periods} & set(
        result.metadata["free"]
    )
    inputs = [
        file | {"entries": None} if file["sample"].rpartition("/")[2] == "data" else file
        for file in result.metadata["inputs"]
    ]
    free = [name for name in result.metadata["free"] if name not in of_decays]
    return replace(
        result,
        branching_ratios=ratios[model.measured],
        sum_of_ratios=replace(result.sum_of_ratios, value=float(ratios.sum())),
        derived={name: Measurement(moved[name].value, true.error) for name, true in result.derived.items()},
        references={},
        intervals={
            mode: (low + shift, high + shift)
            for (mode, (low, high)), shift in zip(result.intervals.items(), offsets.tolist(), strict=False)
        },
        limits={
            name: replace(x, feldman_cousins=None, cls=None, significance=None) for name, x in result.limits.items()
        },
        periods={
            name: part
            | {"branching_ratios": part["branching_ratios"] + offsets}
            | ({} if is_given else {"decays": None})
            for name, part in result.periods.items()
        },
        toys=result.toys
        and replace(
            result.toys,
            median=result.toys.median + offsets,
            interval_68=result.toys.interval_68 + offsets[:, None],
            interval_95=result.toys.interval_95 + offsets[:, None],
        ),
        nuisances={name: value for name, value in result.nuisances.items() if name not in of_decays},
        data_counts=None,
        decays=result.decays if is_given else None,
        fractions=result.fractions * np.nan,
        fractions_covariance=result.fractions_covariance * np.nan,
        cutflow=result.cutflow and result.cutflow | {"data": None},
        plots={
            name: {key: _of_unit_area(plot, offset(str(config.blind), f"{name}/{key}")) for key, plot in own.items()}
            for name, own in result.plots.items()
        },
        workspace=None,
        counts=None,
        metadata=result.metadata
        | {
            "blind": True,
            "hidden": [model.selections[row] for row in solved.problem.hidden],
            "inputs": inputs,
            "free": free,
        },
    )


def _of_unit_area(plot: Plot, inflation: float) -> Plot:
    """The data's variances are raised by a hidden few percent, as they would sum to 1 over the count."""

    def divided(histogram: Floats, total: float) -> Floats:
        return np.asarray(histogram / (total or 1) ** np.array([[1], [2]]))

    total = float(sum(part[0].sum() for part in plot.stacked.values()))
    return replace(
        plot,
        data=None if plot.data is None else divided(plot.data, plot.data[0].sum()) * [[1], [1 + inflation]],
        modes={name: divided(part, total) for name, part in plot.modes.items()},
        backgrounds={name: divided(part, total) for name, part in plot.backgrounds.items()},
    )
