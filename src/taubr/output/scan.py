"""A scan's table and figure."""

from pathlib import Path

import numpy as np

from taubr.output.spreadsheet import csv_table
from taubr.output.staging import staged
from taubr.results.studies.scan import Scan

_MOST_PANELS = 24


def write_scan(scan: Scan, folder: Path, with_figure: bool) -> None:
    kinds = {"expected_error": scan.expected_errors} | (
        {} if scan.expected else {"shift": scan.shifts, "shift_error": scan.shift_errors}
    )
    header = [scan.define + " (blind)" * scan.blind, *(f"{kind}:{mode}" for kind in kinds for mode in scan.modes)]
    with staged(folder) as scratch:
        table = csv_table(header, _numbers(scan) or scan.values, np.hstack(list(kinds.values())))
        (scratch / "scan.csv").write_text(table, encoding="utf-8")
        if with_figure:
            _draw(scan, scratch)
    for kind in () if with_figure else ("png", "pdf"):  # they would show an earlier scan
        (folder / f"scan.{kind}").unlink(missing_ok=True)


def _numbers(scan: Scan) -> list[float] | None:
    try:
        return list(map(float, scan.values))
    except ValueError:
        return None


def _draw(scan: Scan, folder: Path) -> None:
    from matplotlib.figure import Figure

    from taubr.output.drawing import BLUE, GREY, WIDTH, marked, mode_labels, plain, save_figure, styled

    numbers, modes = _numbers(scan), scan.modes[:_MOST_PANELS]
    x = np.array(numbers or range(len(scan.values)))
    order = np.argsort(x)
    with styled():
        figure = Figure((WIDTH, 1.2 + 1.3 * len(modes)), layout="constrained")
        panels = figure.subplots(len(modes), 2 - scan.expected, sharex=True, squeeze=False)
        for column, (row, label) in enumerate(zip(panels, mode_labels(scan, modes), strict=True)):
            row[0].plot(x[order], 100 * scan.expected_errors[order, column], "o-", color=BLUE, markersize=4)
            row[0].set_ylabel(label, loc="center")
            for panel in row[1:]:
                panel.axhline(0, color=GREY, linewidth=1)
                shifts, errors = 100 * scan.shifts[:, column], 100 * scan.shift_errors[:, column]
                panel.errorbar(x, shifts, errors, fmt="o", color="black", markersize=4)
        titles = ("Expected total error (%)", "Shift from the nominal result (%)")
        for first, last, title in zip(panels[0], panels[-1], titles, strict=False):
            first.set_title(title, size=13)
            last.set_xlabel(plain(scan.define))
            if numbers is None:
                last.set_xticks(x, list(map(plain, scan.values)), rotation=30, ha="right")
        save_figure(marked(figure, scan.notice), folder, "scan")
