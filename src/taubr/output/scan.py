"""A scan's files: scan.csv, and the figure as scan.png and scan.pdf."""

from pathlib import Path

import numpy as np

from taubr.output.spreadsheet import csv_table
from taubr.output.staging import staged
from taubr.results.studies.scan import ERRORS_TITLE, SHIFTS_TITLE, Scan

_MOST_DRAWN_MODES = 24  # a judgement of how tall a figure can usefully be; the table has every mode
_MARGIN_HEIGHT = 1.2  # inches, for the titles and the x axis
_PANEL_HEIGHT = 1.3  # inches


def write_scan(scan: Scan, folder: Path, with_figure: bool) -> None:
    """Write a scan's table into a folder, and its figure if that is wanted."""
    with staged(folder) as scratch:
        (scratch / "scan.csv").write_text(_scan_csv(scan), encoding="utf-8")
        if with_figure:
            _write_figure(scan, scratch)
    if not with_figure:
        for name in ("scan.png", "scan.pdf"):  # they would show an earlier scan
            (folder / name).unlink(missing_ok=True)


def _scan_csv(scan: Scan) -> str:
    """Return the CSV table, with a row for each value and a column for each quantity and mode."""
    quantities = {"expected_error": scan.expected_errors}
    if not scan.expected:
        quantities["shift"] = scan.shifts
        quantities["shift_error"] = scan.shift_errors

    header = [f"{scan.define} (blind)" if scan.blind else scan.define]
    for quantity in quantities:
        header += [f"{quantity}:{mode}" for mode in scan.modes]
    numeric_values = _numeric_values(scan)
    row_names = scan.values if numeric_values is None else numeric_values
    cells = np.hstack(list(quantities.values()))  # (values, quantities * modes)
    return csv_table(header, row_names, cells)


def _numeric_values(scan: Scan) -> list[float] | None:
    """Return the scanned values as numbers, or None if any is an expression."""
    try:
        return [float(value) for value in scan.values]
    except ValueError:
        return None


def _write_figure(scan: Scan, folder: Path) -> None:
    """Draw a row of panels for each mode: its expected error, and beside that its shift if there are data."""
    from matplotlib.figure import Figure

    from taubr.results.drawing import BLUE, GREY, WIDTH, marked, mode_labels, plain, save_figure, styled

    modes = scan.modes[:_MOST_DRAWN_MODES]
    titles = [ERRORS_TITLE] if scan.expected else [ERRORS_TITLE, SHIFTS_TITLE]
    numeric_values = _numeric_values(scan)
    # Expressions are spaced evenly, and named at the ticks.
    x = np.arange(len(scan.values)) if numeric_values is None else np.array(numeric_values)
    left_to_right = np.argsort(x)

    with styled():
        figure = Figure((WIDTH, _MARGIN_HEIGHT + _PANEL_HEIGHT * len(modes)), layout="constrained")
        panels = figure.subplots(len(modes), len(titles), sharex=True, squeeze=False)
        for mode_index, label in enumerate(mode_labels(scan, modes)):
            error_panel = panels[mode_index, 0]
            expected_errors = 100 * scan.expected_errors[left_to_right, mode_index]
            error_panel.plot(x[left_to_right], expected_errors, "o-", color=BLUE, markersize=4)
            error_panel.set_ylabel(label, loc="center")
            if not scan.expected:
                shift_panel = panels[mode_index, 1]
                shifts = 100 * scan.shifts[:, mode_index]
                shift_errors = 100 * scan.shift_errors[:, mode_index]
                shift_panel.axhline(0, color=GREY, linewidth=1)
                shift_panel.errorbar(x, shifts, shift_errors, fmt="o", color="black", markersize=4)

        for column, title in enumerate(titles):
            panels[0, column].set_title(title, size=13)
            bottom_panel = panels[-1, column]
            bottom_panel.set_xlabel(plain(scan.define))
            if numeric_values is None:
                tick_labels = [plain(value) for value in scan.values]
                bottom_panel.set_xticks(x, tick_labels, rotation=30, ha="right")
        save_figure(marked(figure, scan.notice), folder, "scan")
