"""The output folder as a whole: results.json, results.root, and a report that never shows other numbers than those."""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

from taubr.output.results_files import results_json, write_results_root
from taubr.output.staging import staged
from taubr.results import contents
from taubr.results.result import Result

_STAMP_START = "<!-- taubr result "  # in a report, followed by the digest of the results.json that it shows

# A report names its figures, but the earliest ones did not. They could have these, so the list never grows.
_EARLY_FIGURES = (
    "branching_ratios",
    "efficiency",
    "correlation",
    "error_budget",
    "selections",
    "determinant",
    "periods",
    "toys",
    "nuisances",
    "limits",
)


def write_folder(result: Result, folder: Path, report: bool) -> None:
    """Write a result's files, and if `report` is true its report and figures.

    Drawing is slow, so a whole report of the same result is kept. A report or a figure of another result is removed.
    """
    json_content = results_json(result)
    stamp = f"{_STAMP_START}{hashlib.sha256(json_content).hexdigest()} -->"
    wanted_files: set[Path] = set()
    if report:
        wanted_files = _report_files(folder, [figure.name for figure in contents.figures(result)])

    with staged(folder) as scratch:
        earlier_report = _read_report(folder)
        (scratch / "results.json").write_bytes(json_content)
        write_results_root(result, scratch / "results.root")
        is_up_to_date = stamp in earlier_report and all(path.exists() for path in wanted_files)
        if report and not is_up_to_date:
            from taubr.output.report import write_report

            write_report(result, scratch, stamp)

    if _STAMP_START in earlier_report and stamp not in earlier_report:
        earlier_figures = re.findall(r'<figure id="figure-([\w+-]+)"', earlier_report)
        for path in _report_files(folder, [*_EARLY_FIGURES, *earlier_figures]) - wanted_files:
            path.unlink(missing_ok=True)


def _read_report(folder: Path) -> str:
    """Return the text of the folder's report, or nothing if it has none."""
    path = folder / "report.html"
    return path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""


def _report_files(folder: Path, figure_names: Iterable[str]) -> set[Path]:
    """Return the paths of a report and of these figures."""
    paths = {folder / "report.html"}
    for name in figure_names:
        paths.add(folder / "plots" / f"{name}.pdf")
        paths.add(folder / "plots" / f"{name}.png")
    return paths
