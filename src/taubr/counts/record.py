"""The stored form of `Counts`, as the cache and counts files hold it.

A record is a description, which is plain JSON data, and one flat array of doubles. The description gives the sizes by
which the array is cut up again. The array has each tally in turn, then each period's array, and last the keys and
values of each cross product with another period, and each table of repeats. A tally is stored as

    sums, squares, cross            (rows, columns) each
    outside                         (2, columns)
    multiplicity                    (3,)
    products                        keys, then values; if it has them
    magnitudes                      (rows, columns); if it has them
    outside_partners                (2,); if it has them
    cut_outcomes                    keys, then values; if it has them
    each correction's derivatives   keys, then values
    each histogram                  keys, then values
    pairs                           as a tally; if it has them
    each of the change's products   keys in runs, then values; if it has them

The quoted names in this module and the order of the arrays are the file format: never change one. Names that are read
with a default are missing from older files.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from taubr.counts.change_products import ChangeProducts
from taubr.counts.correction_derivatives import CorrectionDerivatives
from taubr.counts.counts import Counts, InputFile, TallyKey
from taubr.counts.histograms import Binning, Histograms
from taubr.counts.origins import UNKNOWN_ORIGIN, TallyOrigin
from taubr.counts.overlaps import CrossProducts, Layout, OverlapKey, Overlaps, RepeatKey
from taubr.counts.products import Products
from taubr.counts.tally import Tally
from taubr.expressions.columns import Array
from taubr.redaction import redact_location, redact_text
from taubr.warnings.codes import UNCODED
from taubr.warnings.warning import CodedWarning


def to_record(counts: Counts) -> tuple[dict[str, Any], Array]:
    """Return the description of the counts, and their numbers as one flat array of doubles."""
    arrays: list[Array] = [np.zeros(0)]  # so that there is something to concatenate

    tallies = []
    for key, tally in counts.tallies.items():
        identity = {"sample": key.sample, "variation": key.variation, "check": key.check, "recipe": counts.recipes[key]}
        layout = _write_tally(tally, arrays)
        tallies.append(identity | layout | {"origin": _origin_record(counts.origin(key))})

    periods = {}
    for name, period_counts in counts.periods.items():
        period_description, period_numbers = to_record(period_counts)
        periods[name] = period_description | {"numbers": len(period_numbers)}
        arrays.append(period_numbers)

    description = {
        "periods": periods,
        "modes": counts.modes,
        "selections": counts.selections,
        "tallies": tallies,
        "generated": dict(counts.generated),
        "inputs": [input_record(file) for file in counts.inputs],
        "skipped": counts.skipped,
        "warnings": [warning.text for warning in counts.warnings],
        "warning_codes": [warning.code for warning in counts.warnings],
        "jobs": counts.jobs,
        "has_format_1": counts.has_format_1,
    }
    if counts.overlaps.products or counts.overlaps.repeats:
        description["overlaps"] = _write_overlaps(counts.overlaps, arrays)
    numbers = np.concatenate([array.ravel() for array in arrays], dtype=np.float64)
    return description, numbers


def _write_tally(tally: Tally, arrays: list[Array]) -> dict[str, Any]:
    """Append the tally's arrays to the list, and return the layout that is needed to read them back."""
    arrays += [tally.sums, tally.squares, tally.cross, tally.outside, tally.multiplicity]
    if tally.products is not None:
        arrays += [tally.products.keys, tally.products.values]
    if tally.magnitudes is not None:
        arrays.append(tally.magnitudes)
    if tally.outside_partners is not None:
        arrays.append(tally.outside_partners)
    if tally.cut_outcomes is not None:
        arrays += [tally.cut_outcomes.keys, tally.cut_outcomes.values]

    derivative_sizes = _write_sparse_sums(tally.correction_derivatives.by_name, arrays)
    outside_derivative_sizes = _write_sparse_sums(tally.outside_derivatives.by_name, arrays)

    histograms = []
    for binning, sums in tally.histograms.by_binning.items():
        arrays += [sums.keys, sums.values]
        histograms.append([binning.name, binning.views, binning.columns, binning.exponent, len(sums.keys)])

    pairs_layout = None
    if tally.pairs is not None:
        pairs_layout = _write_tally(tally.pairs, arrays)

    change_sizes = None
    if tally.change_products is not None:
        change_sizes = _write_changes(tally.change_products, arrays)

    n_rows, n_columns = tally.sums.shape
    return {
        "histograms": histograms,
        "rows": n_rows,
        "slopes": derivative_sizes,
        "outside_slopes": outside_derivative_sizes,
        "uncut": None if tally.uncut is None else tally.uncut.tolist(),
        "magnitudes": tally.magnitudes is not None,
        "outside_partners": tally.outside_partners is not None,
        "cut_outcomes": None if tally.cut_outcomes is None else len(tally.cut_outcomes.keys),
        "columns": n_columns,
        "products": None if tally.products is None else len(tally.products.keys),
        "pairs": pairs_layout,
        "changes": change_sizes,
    }


def _write_sparse_sums(sums_by_name: Mapping[str, Products], arrays: list[Array]) -> dict[str, int]:
    """Append sparse sums, such as each correction's derivatives, to the list, and return how many each name has."""
    sizes = {}
    for name, entries in sums_by_name.items():
        arrays += [entries.keys, entries.values]
        sizes[name] = len(entries.keys)
    return sizes


def _write_changes(changes: ChangeProducts, arrays: list[Array]) -> dict[str, list[int]]:
    """Append the products of a variation's change to the list, and return the sizes of each one's two arrays."""
    sizes = {}
    for variation, products in changes.by_variation.items():
        runs = _keys_in_runs(products.keys)
        arrays += [runs, products.values]
        sizes[variation] = [len(runs), len(products.values)]
    return sizes


def _keys_in_runs(keys: Array) -> Array:
    """Return ascending keys with each run of consecutive ones as its first, and then minus the number of the others.

    A varied weight fills whole matrices, which then take half the room.

    >>> _keys_in_runs(np.array([2, 5, 6, 7, 9])).tolist()
    [2, 5, -2, 9]
    """
    starts = np.flatnonzero(np.diff(keys, prepend=-2) != 1)
    following = np.diff(starts, append=len(keys)) - 1
    is_written = np.column_stack([np.ones(len(starts), bool), following > 0])
    return np.asarray(np.column_stack([keys[starts], -following])[is_written])


def _origin_record(origin: TallyOrigin) -> dict[str, Any]:
    """Return the JSON data that say how a tally was counted."""
    return {
        "own_files": origin.has_own_files,
        "with_pairs": origin.with_pairs,
        "pair_rules": origin.pair_rules,
        "patterns": origin.patterns,
    }


def _write_overlaps(overlaps: Overlaps, arrays: list[Array]) -> dict[str, Any]:
    """Append the arrays of what a period shares with others to the list, and return what they are."""
    cross_products = []
    for key, cross in overlaps.products.items():
        arrays += [cross.products.keys, cross.products.values]
        cross_products.append(
            {
                "sample": key.sample,
                "other_period": key.other_period,
                "other_sample": key.other_sample,
                "check": key.check,
                "first": [cross.first.rows, cross.first.columns, cross.first.partners],
                "second": [cross.second.rows, cross.second.columns, cross.second.partners],
                "products": len(cross.products.keys),
                "files": cross.files,
            }
        )
    repeats = []
    for repeat_key, sums in overlaps.repeats.items():
        arrays.append(sums)
        repeats.append({"sample": repeat_key.sample, "cutflow": repeat_key.cutflow, "shape": sums.shape})
    return {"cross_products": cross_products, "repeats": repeats}


def input_record(file: InputFile) -> dict[str, Any]:
    """Return the JSON data that describe an input file."""
    record = {
        "sample": file.sample,
        "path": file.path,
        "size": file.size,
        "digest": file.digest,
        "entries": file.entries,
    }
    if file.friends:
        record["friends"] = [{"path": path, "digest": digest} for path, digest in file.friends]
    if file.whole_digest:
        record["whole_digest"] = file.whole_digest
    return record


class _NumberReader:
    """Hands out consecutive pieces of a record's flat array. It raises ValueError where they cannot be right."""

    def __init__(self, numbers: Array) -> None:
        self._numbers = numbers
        self._position = 0

    def take(self, *shape: int) -> Array:
        """Return a copy of the next numbers, in this shape."""
        start = self._position
        self._position += math.prod(shape)
        return self._numbers[start : self._position].astype(np.float64).reshape(shape)

    def take_sparse(self, size: int) -> Products:
        """Return the next sparse sums, which have this many keys."""
        keys = self.take(size).astype(np.int64)
        values = self.take(size)
        return Products(keys, values)

    def take_sparse_in_runs(self, n_runs: int, size: int) -> Products:
        """Return the next sparse sums, whose `size` keys `_keys_in_runs` has turned into `n_runs` numbers."""
        runs = self.take(n_runs).astype(np.int64)
        values = self.take(size)
        is_first = runs >= 0
        lengths = np.where(is_first, 1, -runs)
        if lengths.sum() != size:
            raise ValueError("the runs of keys do not fit their values")
        first_keys = np.where(is_first, runs, np.roll(runs, 1) + 1)
        first_places = np.cumsum(lengths) - lengths
        return Products(np.repeat(first_keys - first_places, lengths) + np.arange(size), values)

    def require_finished(self) -> None:
        """Refuse an array of which some numbers have not been taken."""
        if self._position != len(self._numbers):
            raise ValueError("the description does not fit the numbers")


def from_record(description: dict[str, Any], numbers: Array) -> Counts:
    """Return the counts that `to_record`, of this or an earlier release, gave the description and the numbers of.

    Raises:
        ValueError: The description does not fit the numbers. Other damage to it may raise other errors.
    """
    reader = _NumberReader(numbers)
    modes = tuple(description["modes"])
    selections = tuple(description["selections"])

    tallies = {}
    digests = {}
    origins = {}
    for entry in description["tallies"]:
        key = TallyKey(entry["sample"], entry["variation"], entry.get("check", ""))
        if key in tallies:
            raise ValueError(f"{key} is described twice")
        tally = _read_tally(entry, reader, len(selections))
        if key.is_mc and entry["columns"] == len(modes):
            tally = tally.with_no_mode_column()  # format 1 has no pairs, and no column for the candidates of no mode
        tallies[key] = tally
        digests[key] = entry["recipe"]
        origins[key] = _read_origin(entry["origin"]) if "origin" in entry else _deduce_origin(key, tally, description)

    periods = {}
    for name, period_description in description.get("periods", {}).items():
        period_numbers = reader.take(period_description["numbers"])
        periods[name] = from_record(period_description, period_numbers)
    overlaps = _read_overlaps(description.get("overlaps", {}), reader)
    reader.require_finished()

    # A file of format 1 may hold a URL's secrets, so they are taken out of every path and warning.
    texts = [redact_text(text) for text in description["warnings"]]
    codes = description.get("warning_codes", [UNCODED] * len(texts))
    return Counts(
        modes=modes,
        selections=selections,
        tallies=tallies,
        recipes=digests,
        generated=description["generated"],
        inputs=tuple(_read_input_file(record) for record in description["inputs"]),
        skipped=tuple(redact_location(path) for path in description["skipped"]),
        warnings=tuple(map(CodedWarning.from_text, codes, texts)),
        jobs=tuple((job, n_jobs) for job, n_jobs in description["jobs"]),
        has_format_1=description.get("has_format_1", True),
        overlaps=overlaps,
        periods=periods,
        origins=origins,
    )


def _read_origin(record: dict[str, Any]) -> TallyOrigin:
    """Return the origin that `_origin_record` described."""
    return TallyOrigin(
        has_own_files=record["own_files"],
        with_pairs=record["with_pairs"],
        pair_rules=record["pair_rules"],
        patterns=tuple(record["patterns"]),
    )


def _deduce_origin(key: TallyKey, tally: Tally, description: dict[str, Any]) -> TallyOrigin:
    """Return what a record of format 1 or 2 shows of whether a tally has its own files.

    A variation with its own events always has products. It need not have input files: those may have gone to another
    job, or its events may have been in memory.
    """
    if not key.variation or tally.products is None:
        return TallyOrigin(has_own_files=False)
    if any(record["sample"] == str(key) for record in description["inputs"]):
        return TallyOrigin(has_own_files=True)
    return UNKNOWN_ORIGIN


def _read_tally(layout: dict[str, Any], reader: _NumberReader, n_selections: int) -> Tally:
    """Return the next tally of the record. This inverts `_write_tally`."""
    n_rows = layout.get("rows", n_selections + 2)
    n_columns = layout["columns"]
    sums, squares, cross = reader.take(3, n_rows, n_columns)
    outside = reader.take(2, n_columns)
    multiplicity = reader.take(3)
    products = None if layout["products"] is None else reader.take_sparse(layout["products"])
    magnitudes = reader.take(n_rows, n_columns) if layout.get("magnitudes") else None
    outside_partners = reader.take(2) if layout.get("outside_partners") else None
    cut_outcomes = None if layout.get("cut_outcomes") is None else reader.take_sparse(layout["cut_outcomes"])

    derivatives = {name: reader.take_sparse(size) for name, size in layout.get("slopes", {}).items()}
    outside_derivatives = {name: reader.take_sparse(size) for name, size in layout.get("outside_slopes", {}).items()}
    uncut = None if layout.get("uncut") is None else np.array(layout["uncut"], float).reshape(n_columns)

    histograms = {}
    for name, views, columns, exponent, size in layout.get("histograms", []):
        binning = Binning(name=name, views=views, columns=columns, exponent=exponent)
        histograms[binning] = reader.take_sparse(size)

    pairs = _read_tally(layout["pairs"], reader, n_selections) if layout.get("pairs") else None
    change_products = None
    if layout.get("changes") is not None:
        change_products = ChangeProducts(
            {name: reader.take_sparse_in_runs(*sizes) for name, sizes in layout["changes"].items()}
        )
    return Tally(
        sums=sums,
        squares=squares,
        cross=cross,
        outside=outside,
        multiplicity=multiplicity,
        products=products,
        pairs=pairs,
        magnitudes=magnitudes,
        correction_derivatives=CorrectionDerivatives(derivatives),
        histograms=Histograms(histograms),
        outside_derivatives=CorrectionDerivatives(outside_derivatives),
        uncut=uncut,
        outside_partners=outside_partners,
        cut_outcomes=cut_outcomes,
        change_products=change_products,
    )


def _read_overlaps(description: dict[str, Any], reader: _NumberReader) -> Overlaps:
    """Return what a period shares with others. This inverts `_write_overlaps`."""
    products = {}
    for entry in description.get("cross_products", []):
        key = OverlapKey(entry["sample"], entry["other_period"], entry["other_sample"], entry["check"])
        products[key] = CrossProducts(
            first=Layout(*entry["first"]),
            second=Layout(*entry["second"]),
            products=reader.take_sparse(entry["products"]),
            files=entry["files"],
        )
    repeats = {}
    for entry in description.get("repeats", []):
        repeats[RepeatKey(entry["sample"], entry["cutflow"])] = reader.take(*entry["shape"])
    return Overlaps(products, repeats)


def _read_input_file(record: dict[str, Any]) -> InputFile:
    """Return the input file that `input_record` described."""
    return InputFile(
        sample=record["sample"],
        path=redact_location(record["path"]),
        size=record["size"],
        digest=record["digest"],
        entries=record["entries"],
        whole_digest=record.get("whole_digest"),
        friends=tuple((friend["path"], friend["digest"]) for friend in record.get("friends", [])),
    )
