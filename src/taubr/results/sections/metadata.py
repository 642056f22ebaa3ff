"""How a result was made, and whether its numbers are a measurement at all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from taubr.counts.record import input_record
from taubr.redaction import redact_location, redact_text
from taubr.results.blinding import Blinding
from taubr.results.inputs import Inputs
from taubr.results.report_blocks import Block, FileList, ReportFigure, Verbatim
from taubr.results.section import Section
from taubr.results.table import Table
from taubr.version import __version__

EXPECTED = "Expected data, not a measurement"
BLIND = "Blind analysis: each ratio is moved by a hidden amount"

_LONGEST_CONFIG = 200_000  # characters in the report: a judgement of what a browser shows with ease


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MetadataValues:
    """The record of the analysis.

    Attributes:
        metadata: A dict of "taubr_version", the "config" as text, the "inputs" and "skipped_files", the "pdg_edition",
            the kind of "fit", and the names of the nuisances that are "free"; and of whether the result is "blind",
            has "pairs", is "relative" to fixed ratios, or is of "expected" data. A blind result also names the
            selections whose data are "hidden". A file of format 1 lacks some of these keys.
    """

    metadata: dict[str, Any]


def is_expected(result: MetadataValues) -> bool:
    """Return whether predicted counts stand in for the data."""
    return bool(result.metadata["expected"])


def is_blind(result: MetadataValues) -> bool:
    """Return whether the ratios carry hidden offsets."""
    return bool(result.metadata.get("blind"))


def notice(result: MetadataValues) -> str:
    """Return what every output must say if the result's numbers are no measurement. It is empty if they are one."""
    sentences = []
    if is_blind(result):
        sentences.append(BLIND)
    if is_expected(result):
        sentences.append(EXPECTED)
    return ". ".join(sentences)


def kind_of_values(result: MetadataValues) -> str:
    """Return what a figure calls the ratios: "blinded", "expected" or "measured"."""
    if is_blind(result):
        return "blinded"
    return "expected" if is_expected(result) else "measured"


class MetadataSection(Section):
    """The config and the input files. A blind result does not say how many entries the data's files have."""

    name = "metadata"
    values_class = MetadataValues
    heading = "Config and inputs"

    def compute(self, inputs: Inputs) -> MetadataValues:
        """Return the record of the config, the files and the kind of analysis."""
        loaded = inputs.samples.loaded
        period_configs = [period.config for period in inputs.samples.all_periods]
        metadata = {
            "taubr_version": __version__,
            "config": loaded.text,
            "inputs": [input_record(file) for file in inputs.counts.inputs],
            "skipped_files": list(inputs.counts.skipped),
            "pdg_edition": loaded.outside_ratios.pdg_edition,
            "fit": "likelihood" if inputs.config.uses_likelihood else "least_squares",
            "blind": False,
            "pairs": any(config.pairs for config in period_configs),
            "relative": all(config.normalisation_kind.is_relative for config in period_configs),
            "expected": any(config.data.expected is not None for config in period_configs),
            "free": list(inputs.fitted_scales),
        }
        return MetadataValues(metadata=metadata)

    def blind(self, values: MetadataValues, blinding: Blinding) -> MetadataValues:
        """Return the record marked as blind, without the data's entries or the name of a fitted N."""
        input_files = []
        for file in values.metadata["inputs"]:
            _, _, sample = file["sample"].rpartition("/")  # after any period's name
            input_files.append(file | {"entries": None} if sample == "data" else file)
        selections = blinding.inputs.model.selections
        changes = {
            "blind": True,
            "hidden": [selections[row] for row in blinding.inputs.solved.problem.hidden],
            "inputs": input_files,
            "free": [name for name in values.metadata["free"] if name not in blinding.fitted_decays],
        }
        return MetadataValues(metadata=values.metadata | changes)

    def decode(self, stored: Mapping[str, Any]) -> MetadataValues:
        """Return the stored record, with any secrets taken out of its URLs."""
        # A file of format 1 may hold the secrets of URLs, which saving or exporting it again must not pass on.
        metadata = stored["metadata"]
        without_secrets = {
            "config": redact_text(metadata["config"]),
            "inputs": [file | {"path": redact_location(file["path"])} for file in metadata["inputs"]],
            "skipped_files": [redact_location(path) for path in metadata["skipped_files"]],
        }
        return MetadataValues(metadata=metadata | without_secrets)

    def report_chapter(self, result: MetadataValues, _figures: Sequence[ReportFigure]) -> list[Block]:
        """Return the config's text and the list of input files."""
        config = result.metadata["config"]
        if len(config) > _LONGEST_CONFIG:
            config = config[:_LONGEST_CONFIG] + "\n… (whole in results.json)"
        blocks: list[Block] = [Verbatim(config)]
        if result.metadata["inputs"]:
            blocks.append(FileList(_inputs_table(result)))
        return blocks


def _inputs_table(result: MetadataValues) -> Table:
    """Return the table of the files that were read."""
    rows = []
    for file in result.metadata["inputs"]:
        entries = "" if file["entries"] is None else f"{file['entries']:,}"
        rows.append([file["sample"], file["path"], entries, f"{file['size']:,}"])
    return Table("Input files", ["sample", "file", "entries", "bytes"], rows)
