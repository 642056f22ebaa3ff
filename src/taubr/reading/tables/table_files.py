"""Reading a correction's table from its file, in whichever format that is."""

import os
from pathlib import Path

from taubr.config.corrections import Correction
from taubr.expressions.tables import Table
from taubr.reading.tables.csv_tables import read_csv_bins
from taubr.reading.tables.json_tables import read_json_bins
from taubr.reading.tables.root_tables import read_root_bins


def read_table(correction: Correction, folder: Path) -> Table:
    """Return the table of factors that a correction in the config names.

    The file is ROOT's if the correction has a `histogram`. It is correctionlib's JSON if the correction has a `name`,
    or if .json is among the file's suffixes. Any other file is CSV.

    Args:
        correction: The correction's keys in the config.
        folder: The config's folder, to which the file's path is relative.
    """
    path = folder / os.path.expanduser(correction.table)  # noqa: PTH111  (Path.expanduser raises for an unknown user)
    if correction.histogram:
        bins, is_range = read_root_bins(path, correction)
    elif correction.name or ".json" in path.suffixes:
        bins, is_range = read_json_bins(path, correction)
    else:
        bins, is_range = read_csv_bins(path, correction)
    return Table.from_bins(str(path), bins, is_range, correction.outside)
