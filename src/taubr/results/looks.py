"""The tables of the cutflow and the cross-checks."""

import numpy as np

from taubr.results.measurement import PERCENT, never_zero, with_error
from taubr.results.table import Table
from taubr.results.values import Values
from taubr.stats.covariance import Floats


def cutflow_lines(result: Values) -> dict[str, Floats]:
    assert result.cutflow is not None
    data, modes, backgrounds = (result.cutflow[key] for key in ("data", "mc", "backgrounds"))
    lines = {f"mc/{name}": sums for name, sums in modes.items()} | {
        f"backgrounds/{k}": b for k, b in backgrounds.items()
    }
    return lines if data is None else {"data": data} | lines


def cutflow_table(result: Values) -> Table:
    assert result.cutflow is not None
    rows = [
        [
            name,
            *(f"{x:,.0f}" if abs(sums[0]) >= 100 else never_zero(x, f"{x:.3g}") for x in sums),
            f"{100 * sums[-1] / sums[0]:.1f}" if sums[0] else "",
        ]
        for name, sums in cutflow_lines(result).items()
    ]
    return Table("Cutflow (sums of weights)", ["sample", *result.cutflow["steps"], "kept (%)"], rows)


def check_pulls(result: Values, name: str) -> Floats:
    """NaN for a ratio that the check cannot move."""
    check = result.cross_checks[name]
    return np.asarray(check["difference"] / np.where(check["errors"] > 1e-4 * result.errors, check["errors"], np.nan))


def cross_checks_table(result: Values) -> Table:
    columns = []
    for name, check in result.cross_checks.items():
        numbers = zip(100 * check["difference"], 100 * check["errors"], check_pulls(result, name), strict=True)
        cells = ["0" if np.isnan(pull) else f"{with_error(x, dx, PERCENT)} ({pull:+.1f})" for x, dx, pull in numbers]
        columns.append(
            [*cells, f"{check['chi2']:.1f}/{check['ndf']}", f"{check['p_value']:.3g}" if check["ndf"] else ""]
        )
    rows = list(zip([*result.modes, "chi2/ndf", "p"], *columns, strict=True))
    return Table(
        "Cross-checks: difference from the nominal result (%), and its pull", ["mode", *result.cross_checks], rows
    )
