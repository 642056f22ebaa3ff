"""Counts <-> plain JSON data and one array of doubles, as the cache and counts files hold them.

The quoted names and the order of the arrays are the file format.
"""

from typing import Any

import numpy as np

from taubr.counts.correction_derivatives import CorrectionDerivatives
from taubr.counts.counts import Counts, InputFile, TallyKey
from taubr.counts.histograms import Binning, Histograms
from taubr.counts.products import Products
from taubr.counts.tally import Tally
from taubr.expressions.columns import Array
from taubr.redaction import redacted, shown
from taubr.warnings.codes import UNCODED
from taubr.warnings.warning import CodedWarning


def input_record(file: InputFile) -> dict[str, Any]:
    record = {
        "sample": file.sample,
        "path": file.path,
        "size": file.size,
        "digest": file.digest,
        "entries": file.entries,
    }
    if file.friends:
        record["friends"] = [{"path": path, "digest": digest} for path, digest in file.friends]
    return record | ({"whole_digest": file.whole_digest} if file.whole_digest else {})


def _input_file(record: dict[str, Any]) -> InputFile:
    path = shown(record["path"])  # a file of format 1 may hold a URL's secrets
    friends = tuple((friend["path"], friend["digest"]) for friend in record.get("friends", ()))
    return InputFile(
        record["sample"], path, record["size"], record["digest"], record["entries"], record.get("whole_digest"), friends
    )


def _append(tally: Tally, arrays: list[Array]) -> dict[str, Any]:
    """Appends the tally's arrays, and gives what is needed to read them back."""
    arrays += [tally.sums, tally.squares, tally.cross, tally.outside, tally.multiplicity]
    if tally.products is not None:
        arrays += [tally.products.keys, tally.products.values]
    if tally.magnitudes is not None:
        arrays.append(tally.magnitudes)
    arrays += [array for part in tally.correction_derivatives.by_name.values() for array in (part.keys, part.values)]
    histograms = tally.histograms.by_binning.items()
    arrays += [array for _, part in histograms for array in (part.keys, part.values)]
    return {
        "histograms": [[b.name, b.views, b.columns, b.exponent, len(part.keys)] for b, part in histograms],
        "rows": len(tally.sums),
        "slopes": {name: len(part.keys) for name, part in tally.correction_derivatives.by_name.items()},
        "magnitudes": tally.magnitudes is not None,
        "columns": tally.sums.shape[1],
        "products": None if tally.products is None else len(tally.products.keys),
        "pairs": tally.pairs and _append(tally.pairs, arrays),
    }


def to_record(counts: Counts) -> tuple[dict[str, Any], Array]:
    arrays: list[Array] = [np.zeros(0)]
    tallies = []
    for key, tally in counts.tallies.items():
        shape = _append(tally, arrays)
        tallies.append(
            {
                "sample": key.sample,
                "variation": key.variation,
                "check": key.check,
                "recipe": counts.recipes[key],
                **shape,
            }
        )
    periods = {name: to_record(part) for name, part in counts.periods.items()}
    arrays += [numbers for _, numbers in periods.values()]
    description = {
        "periods": {name: part | {"numbers": len(numbers)} for name, (part, numbers) in periods.items()},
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
    return description, np.concatenate([array.ravel() for array in arrays], dtype=np.float64)


def from_record(description: dict[str, Any], numbers: Array) -> Counts:
    position = 0

    def take(*shape: int) -> Array:
        nonlocal position
        start, position = position, position + int(np.prod(shape))
        return numbers[start:position].astype(np.float64).reshape(shape)

    def take_sparse(size: int) -> Products:
        return Products(take(size).astype(np.int64), take(size))

    def tally_of(shape: dict[str, Any]) -> Tally:
        columns, products = shape["columns"], shape["products"]
        sums, squares, cross = take(3, shape.get("rows", len(description["selections"]) + 2), columns)
        outside, multiplicity = take(2, columns), take(3)
        sparse = None if products is None else take_sparse(products)
        magnitudes = take(*sums.shape) if shape.get("magnitudes") else None
        slopes = CorrectionDerivatives({name: take_sparse(size) for name, size in shape.get("slopes", {}).items()})
        histograms = Histograms({Binning(*keys): take_sparse(size) for *keys, size in shape.get("histograms", ())})
        pairs = tally_of(shape["pairs"]) if shape.get("pairs") else None
        return Tally(sums, squares, cross, outside, multiplicity, sparse, pairs, magnitudes, slopes, histograms)

    tallies, recipes = {}, {}
    for entry in description["tallies"]:
        key, tally = TallyKey(entry["sample"], entry["variation"], entry.get("check", "")), tally_of(entry)
        # Format 1 has no pairs, and no column for the candidates of no mode.
        is_narrow = key.is_mc and entry["columns"] == len(description["modes"])
        tallies[key], recipes[key] = tally.widened() if is_narrow else tally, entry["recipe"]
    codes = description.get("warning_codes", [UNCODED] * len(description["warnings"]))
    return Counts(
        tuple(description["modes"]),
        tuple(description["selections"]),
        tallies,
        recipes,
        description["generated"],
        tuple(map(_input_file, description["inputs"])),
        tuple(map(shown, description["skipped"])),
        tuple(map(CodedWarning.from_text, codes, map(redacted, description["warnings"]))),
        tuple((job, total) for job, total in description["jobs"]),
        description.get("has_format_1", True),
        {name: from_record(part, take(part["numbers"])) for name, part in description.get("periods", {}).items()},
    )
