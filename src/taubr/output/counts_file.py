"""The counts file, whose content is also part of results.root.

What `solve` reads is the histogram `tallies`, which has every exact sum in one row, and the metadata, which say what
each of those numbers is. The other histograms are for people to look at, and are never read back.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from taubr.counts.counts import Counts
from taubr.counts.record import from_record, to_record
from taubr.counts.tally import ALL, PRESELECTED
from taubr.counts.totals.skims import nominal_mc
from taubr.errors import TaubrError, prefix_errors
from taubr.output.root import FORMAT_VERSION, damaged_file_error, numbers_checksum, read_metadata, write_root
from taubr.output.staging import require_writable, staged
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.opening import explain_read_errors
from taubr.results.binned import Binned
from taubr.version import __version__

_ROOT_SIGNATURE = b"root"  # the first bytes of every ROOT file


def write_counts(counts: Counts, path: Path) -> None:
    """Write a counts file, whole or not at all."""
    require_replaceable(path)
    histograms, metadata = counts_content(counts)
    with staged(path.parent) as scratch:
        write_root(scratch / path.name, histograms, json.dumps(metadata))


def counts_content(counts: Counts) -> tuple[dict[str, Binned], dict[str, Any]]:
    """Return what stores counts in a ROOT file: the histograms by name, and the metadata."""
    histograms = _histograms_for_display(counts)
    description, numbers = to_record(counts)
    padded_numbers = np.append(numbers, 0)  # a histogram needs at least one bin
    position_axis = ("position", ())
    histograms["tallies"] = Binned((position_axis,), padded_numbers)
    metadata = {
        "format_version": FORMAT_VERSION,
        "taubr_version": __version__,
        "counts": description,
        "counts_checksum": numbers_checksum(numbers),
    }
    return histograms, metadata


def _histograms_for_display(counts: Counts) -> dict[str, Binned]:
    """Return each sample's nominal sums of weights, with the errors sqrt(sum w^2), by their names in the file.

    The MC's candidates of no mode, in the last column of its tallies, are left out.
    """
    mode_axis = ("mode", counts.modes)
    selection_axis = ("selection", counts.selections)
    histograms = {}

    mc = nominal_mc(counts)
    if mc is not None:
        sums = mc.sums[:, :-1]  # (selections + 2, modes)
        errors = np.sqrt(mc.squares[:, :-1])
        histograms["mc/selected"] = Binned((mode_axis, selection_axis), sums[:PRESELECTED].T, errors[:PRESELECTED].T)
        histograms["mc/preselected"] = Binned((mode_axis,), sums[PRESELECTED], errors[PRESELECTED])
        histograms["mc/generated"] = Binned((mode_axis,), sums[ALL], errors[ALL])

    for key, tally in counts.tallies.items():
        if not key.is_nominal:
            continue
        name = "data/selected" if key.sample == "data" else key.sample.replace(".", "/", 1)
        if key.sample.startswith("productions."):
            sums = tally.sums[:PRESELECTED, :-1].T  # (modes, selections)
            errors = np.sqrt(tally.squares[:PRESELECTED, :-1].T)
            histograms[name] = Binned((mode_axis, selection_axis), sums, errors)
        elif not key.is_mc:
            sums = tally.sums[:PRESELECTED, 0]  # (selections,)
            errors = np.sqrt(tally.squares[:PRESELECTED, 0])
            histograms[name] = Binned((selection_axis,), sums, errors)

    for period, period_counts in counts.periods.items():
        for name, histogram in _histograms_for_display(period_counts).items():
            histograms[f"periods/{period}/{name}"] = histogram
    return histograms


def require_replaceable(path: Path) -> None:
    """Refuse a path that a counts file must not be written to, so that a slip with -o spares an ntuple or a config."""
    require_writable(path.parent)
    if path.is_dir():
        raise TaubrError(f"{path} is a folder. Give a file name with -o, such as {path / 'counts.root'}.")
    if _holds_something_else(path):
        raise TaubrError(f"{path} exists and is not a counts file. Choose another name with -o, or remove it.")


def _holds_something_else(path: Path) -> bool:
    """Return whether there is a file with other content than counts.

    An empty file, and a ROOT file that is empty or unreadable, hold nothing: a job that was killed can leave those.
    """
    if not path.exists() or path.stat().st_size == 0:
        return False
    with path.open("rb") as stream:
        is_root_file = stream.read(len(_ROOT_SIGNATURE)) == _ROOT_SIGNATURE
    try:
        with RootFile(str(path)) as root_file:
            return bool(root_file.classes) and "tallies" not in root_file.classes
    except TaubrError:
        return not is_root_file


def read_counts(path: Path) -> Counts:
    """Return the counts in a counts file or a results.root."""
    with RootFile(str(path)) as root_file:
        metadata = read_metadata(root_file, "counts")
        return read_counts_from_open_file(root_file, metadata)


def read_counts_from_open_file(root_file: RootFile, metadata: dict[str, Any]) -> Counts:
    """Return the counts in an open file whose metadata have been read.

    Raises:
        TaubrError: If it has none, or their checksum is wrong. It is after hadd, which adds the sums of two files but
            not their metadata.
    """
    if "counts" not in metadata:
        raise TaubrError(f"{root_file.location} holds no counts. Write them with `taubr count`.")
    with explain_read_errors(root_file.location):
        numbers = root_file.get("tallies").values()[:-1]  # without the padding
    if numbers_checksum(numbers) != metadata.get("counts_checksum"):
        raise damaged_file_error(root_file)
    try:
        counts = from_record(metadata["counts"], numbers)
        _require_consistent(counts)
    except (ValueError, LookupError, TypeError, AttributeError):
        raise damaged_file_error(root_file) from None
    return counts


def _require_consistent(counts: Counts) -> None:
    """Raise ValueError if the counts contradict their own description, which formats 1 and 2 have no checksum of."""
    for period_counts in counts.periods.values():
        _require_consistent(period_counts)
    for key, tally in counts.tallies.items():
        n_selections = len(counts.selections)
        is_joint = key.check and not key.variation
        n_rows = 2 * n_selections + 3 if is_joint else n_selections + 2
        n_columns = len(counts.modes) + 1 if key.is_mc else 1
        if tally.sums.shape != (n_rows, n_columns):
            raise ValueError(f"{key} does not fit the modes and selections")
        if tally.pairs is not None and tally.pairs.sums.shape != (n_rows, n_columns**2):
            raise ValueError(f"the pairs of {key} do not fit the modes and selections")


def merge_files(paths: Sequence[Path]) -> Counts:
    """Return the sum of one or more counts files.

    Raises:
        TaubrError: If they come from different configs, or any events would be counted twice.
    """
    path_by_checksum: dict[str, Path] = {}
    total = None
    for path in paths:
        counts = read_counts(path)
        _, numbers = to_record(counts)
        checksum = numbers_checksum(numbers)
        # Counts that were filled from arrays name no input files, so only their sums can show a repeat.
        is_from_arrays = not counts.inputs and not counts.jobs
        with prefix_errors(str(path)):
            if is_from_arrays and checksum in path_by_checksum:
                earlier_path = path_by_checksum[checksum]
                raise TaubrError(
                    f"these counts would be counted twice, as {earlier_path} holds the same. Leave one out."
                )
            total = counts if total is None else total + counts
        path_by_checksum[checksum] = path
    assert total is not None
    return total
