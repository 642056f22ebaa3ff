"""The output folder as a whole."""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

from taubr.output.names import STANDARD_FIGURES, plot_figures, standard_figures
from taubr.output.results_files import results_json, write_results_root
from taubr.output.staging import staged
from taubr.results.result import Result

_STAMP = "<!-- taubr result "  # followed by the digest of the results.json that a report shows


def _report_files(folder: Path, figures: Iterable[str]) -> set[Path]:
    return {
        folder / "report.html",
        *(folder / "plots" / f"{name}.{kind}" for name in figures for kind in ("pdf", "png")),
    }


def write_folder(result: Result, folder: Path, report: bool) -> None:
    content, page = results_json(result), folder / "report.html"
    stamp = f"{_STAMP}{hashlib.sha256(content).hexdigest()} -->"
    wanted = _report_files(folder, [*standard_figures(result), *plot_figures(result)]) if report else set()
    with staged(folder) as scratch:
        earlier = page.read_text(encoding="utf-8", errors="replace") if page.is_file() else ""
        (scratch / "results.json").write_bytes(content)
        write_results_root(result, scratch / "results.root")
        if report and not (stamp in earlier and all(path.exists() for path in wanted)):
            from taubr.output.report import write_report

            write_report(result, scratch, stamp)
    if _STAMP in earlier and stamp not in earlier:  # a report or a figure of other numbers must not stay beside these
        for path in (
            _report_files(folder, [*STANDARD_FIGURES, *re.findall(r'<figure id="figure-([\w+-]+)"', earlier)]) - wanted
        ):
            path.unlink(missing_ok=True)
