"""The output folder as a whole."""

import hashlib
from pathlib import Path

from taubr.output.results_files import results_json, write_results_root
from taubr.output.staging import staged
from taubr.result.result import Result

_FIGURES = ("branching_ratios", "efficiency", "correlation", "error_budget", "selections", "determinant", "toys")
_STAMP = "<!-- taubr result {} -->"


def write_folder(result: Result, folder: Path, report: bool) -> None:
    content = results_json(result)
    stamp = _STAMP.format(hashlib.sha256(content).hexdigest()) if report or (folder / "report.html").exists() else ""
    ours = [
        folder / "report.html",
        *(folder / "plots" / f"{name}.{kind}" for name in _FIGURES for kind in ("pdf", "png")),
    ]
    with staged(folder) as scratch:
        (scratch / "results.json").write_bytes(content)
        write_results_root(result, scratch / "results.root")
        earlier = ours[0].read_text(encoding="utf-8", errors="replace") if ours[0].is_file() else ""
        is_current = (
            bool(stamp)
            and stamp in earlier
            and all(path.exists() for path in ours if result.toys or path.stem != "toys")
        )
        if report and not is_current:
            from taubr.output.report import write_report

            write_report(result, scratch, stamp)
        renewed = {path for path in ours if (scratch / path.relative_to(folder)).exists()}
    # A report or a figure of other numbers must not stay beside these.
    if _STAMP.split("{}")[0] in earlier and stamp not in earlier:
        for path in set(ours) - renewed:
            path.unlink(missing_ok=True)
