"""The counts file: histograms to look at, and the exact sums that `solve` reads."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from taubr.counts.counts import Counts
from taubr.counts.record import from_record, to_record
from taubr.counts.tally import ALL, PRESELECTED
from taubr.counts.totals.skims import nominal_mc
from taubr.errors import TaubrError, located
from taubr.output.root import FORMAT_VERSION, read_metadata, write_root
from taubr.output.staging import require_writable, staged
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.opening import reading
from taubr.results.binned import Binned
from taubr.version import __version__


def _checksum(numbers: Any) -> str:
    return hashlib.sha256(numbers.astype("<f8").tobytes()).hexdigest()


def _to_look_at(counts: Counts) -> dict[str, Binned]:
    modes, selections = ("mode", counts.modes), ("selection", counts.selections)
    forms = {}
    if mc := nominal_mc(counts):
        sums, errors = mc.sums[:, :-1], np.sqrt(mc.squares[:, :-1])
        forms["mc/selected"] = Binned((modes, selections), sums[:PRESELECTED].T, errors[:PRESELECTED].T)
        for name, row in (("preselected", PRESELECTED), ("generated", ALL)):
            forms[f"mc/{name}"] = Binned((modes,), sums[row], errors[row])
    for key, tally in counts.tallies.items():
        if key.sample.startswith("productions.") and key.is_nominal:
            sums, squares = (cells[:PRESELECTED, :-1].T for cells in (tally.sums, tally.squares))
            forms[key.sample.replace(".", "/", 1)] = Binned((modes, selections), sums, np.sqrt(squares))
        elif key.is_nominal and not key.is_mc:
            name = "data/selected" if key.sample == "data" else key.sample.replace(".", "/", 1)
            forms[name] = Binned((selections,), tally.sums[:PRESELECTED, 0], np.sqrt(tally.squares[:PRESELECTED, 0]))
    for period, part in counts.periods.items():
        forms |= {f"periods/{period}/{name}": form for name, form in _to_look_at(part).items()}
    return forms


def counts_content(counts: Counts) -> tuple[dict[str, Binned], dict[str, Any]]:
    """The histograms and the metadata."""
    forms, (description, numbers) = _to_look_at(counts), to_record(counts)
    forms["tallies"] = Binned((("position", ()),), np.append(numbers, 0))  # a histogram needs at least one bin
    metadata = {"format_version": FORMAT_VERSION, "taubr_version": __version__}
    return forms, metadata | {"counts": description, "counts_checksum": _checksum(numbers)}


def require_replaceable(path: Path) -> None:
    """A slip with -o must not overwrite an ntuple or a config."""
    require_writable(path.parent)
    if path.is_dir():
        raise TaubrError(f"{path} is a folder. Give a file name with -o, such as {path / 'counts.root'}.")
    if path.exists() and path.stat().st_size:
        with path.open("rb") as file:
            is_root = file.read(4) == b"root"
        try:
            with RootFile(str(path)) as existing:
                is_foreign = bool(existing.classes) and "tallies" not in existing.classes
        except TaubrError:
            is_foreign = not is_root
        if is_foreign:
            raise TaubrError(f"{path} exists and is not a counts file. Choose another name with -o, or remove it.")


def write_counts(counts: Counts, path: Path) -> None:
    require_replaceable(path)
    forms, metadata = counts_content(counts)
    with staged(path.parent) as scratch:
        write_root(scratch / path.name, forms, {"metadata": json.dumps(metadata)})


def counts_in(file: RootFile, metadata: dict[str, Any]) -> Counts:
    if "counts" not in metadata:
        raise TaubrError(f"{file.location} holds no counts. Write them with `taubr count`.")
    with reading(file.location):
        numbers = file.get("tallies").values()[:-1]
        if _checksum(numbers) != metadata["counts_checksum"]:
            raise TaubrError(
                f"the counts in {file.location} are damaged, or were added with hadd. Count again, "
                "and add with `taubr merge`."
            )
        return from_record(metadata["counts"], numbers)


def read_counts(path: Path) -> Counts:
    with RootFile(str(path)) as file:
        return counts_in(file, read_metadata(file, "counts"))


def merge_files(paths: Sequence[Path]) -> Counts:
    seen: dict[str, Path] = {}
    total = None
    for path in paths:
        counts = read_counts(path)
        checksum = _checksum(to_record(counts)[1])
        with located(str(path)):
            # Counts that were filled from arrays name no input files, so only their sums can show a repeat.
            if not counts.inputs and not counts.jobs and checksum in seen:
                raise TaubrError(
                    f"these counts would be counted twice, as {seen[checksum]} holds the same. Leave one out."
                )
            total = counts if total is None else total + counts
        seen[checksum] = path
    assert total is not None
    return total
