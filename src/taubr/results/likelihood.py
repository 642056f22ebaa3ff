"""The tables of what only a likelihood gives."""

import math

from taubr.results.limit import two_digits
from taubr.results.measurement import PERCENT, Measurement, rounded
from taubr.results.table import Table
from taubr.results.values import Values


def sides(result: Values, mode: str) -> list[str]:
    """The ratio, and how far its interval reaches up and down, in percent. The shorter side sets the decimal place."""
    value, (low, high) = result[mode].value, result.intervals[mode]
    reaches = [reach for reach in (high - value, value - low) if 0 < reach < math.inf]
    shortest = max(min(reaches, default=0), max(reaches, default=0) / 3)
    centre, _, up, down = rounded(
        *(100 * x for x in (value, shortest, min(high - value, 1e9), value - low)), unit=PERCENT
    )
    return [centre, up if high < math.inf else "inf", down]


def limits_table(result: Values) -> Table:
    rows = [
        [
            mode,
            str(limit),
            two_digits(limit.cls_expected[2]),
            _between(*limit.cls_expected[1::2]),
            _between(*limit.feldman_cousins) if limit.feldman_cousins else "",
            "" if limit.significance is None else f"{limit.significance:.1f}",
        ]
        for mode, limit in result.limits.items()
    ]
    header = ["mode", "CLs limit", "expected", "its 68% band", "Feldman-Cousins", "significance"]
    return Table(f"{'Expected l' if result.metadata['expected'] else 'L'}imits (as fractions)", header, rows)


def _between(low: float, high: float) -> str:
    return f"[{two_digits(low)}, {two_digits(high)}]"


def free_nuisances(result: Values) -> dict[str, Measurement]:
    return {name: result.nuisances[name] for name in result.metadata.get("free", ())}


def pulls(result: Values) -> dict[str, Measurement]:
    return {name: pull for name, pull in result.nuisances.items() if name not in result.metadata["free"]}


def pulls_table(result: Values) -> Table:
    rows = [[name, f"{round(pull.value, 2) + 0:+.2f}", f"{pull.error:.2f}"] for name, pull in pulls(result).items()]
    return Table("Nuisances after the fit (in sigmas)", ["source", "pull", "error"], rows)
