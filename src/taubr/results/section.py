"""The interface of a section, which is one part of the result with all that is done with it.

A module in `taubr.results.sections` has two classes:

- Its values: a frozen keyword-only dataclass, whose docstring describes each field under `Attributes:`. `Result`
  inherits from it, and that is all the registration there is. Give each field a default that means "there is none",
  so that files from before the section still open.
- Its `Section`, which computes those values, and says how they are shown, stored and blinded.

Only `compute` must be written. With `tables` as well, the section appears in every output.

A section cannot import `Result`, which is made of the sections. So where a method takes a `result`, it is annotated
with a small class, `_Reads`, whose bases are the values that the section reads.
"""

# The defaults ignore their arguments.
# ruff: noqa: ARG002

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, fields
from typing import Any, ClassVar

from taubr.results.binned import Binned
from taubr.results.blinding import Blinding
from taubr.results.decoding import decode_fields
from taubr.results.inputs import Inputs
from taubr.results.report_blocks import Block, ReportFigure
from taubr.results.table import Table

HistogramReader = Callable[[str], Any]  # gives one of results.root's histograms, as uproot has it, by its name

_SECTION_CLASSES: dict[type, type["Section"]] = {}  # by the class of their values


class Section(ABC):
    """How one part of the result is computed, shown, stored and blinded.

    Attributes:
        name: What `taubr.results.order` calls it, and the stem of its table's file in an export.
        values_class: The dataclass of its values.
        heading: That of its chapter in the report. Neighbours with the same heading share a chapter.
        null_means: What a null in JSON stands for where one of its plain floats is read back.
    """

    name: ClassVar[str]
    values_class: ClassVar[type[Any]]
    heading: ClassVar[str] = ""
    null_means: ClassVar[float] = math.nan

    def __init_subclass__(cls) -> None:
        _SECTION_CLASSES[cls.values_class] = cls

    # Values

    @abstractmethod
    def compute(self, inputs: Inputs, /) -> Any:
        """Return the section's true values. Any warnings are added to `inputs.warnings`."""

    def blind(self, values: Any, blinding: Blinding, /) -> Any:
        """Return the values that a blind result may hold.

        A section that does not override this is hidden: its values are emptied, and no output asks it for anything.
        """
        return self.empty_values()

    @property
    def is_hidden_when_blind(self) -> bool:
        return type(self).blind is Section.blind

    def empty_values(self) -> Any:
        """Return values in which each field has its default, or None if it has no default."""
        without_default: dict[str, None] = {}
        for field in fields(self.values_class):
            if field.default is MISSING and field.default_factory is MISSING:
                without_default[field.name] = None
        return self.values_class(**without_default)

    # Tables and text

    def tables(self, result: Any, /) -> list[Table]:
        """Return the tables for every output. Override a method below where an output needs another layout."""
        return []

    def printed_tables(self, result: Any, /) -> list[Table]:
        """Return the tables for the terminal, a notebook and the report."""
        return self.tables(result)

    def latex_tables(self, result: Any, /) -> list[Table]:
        """Return the tables for LaTeX."""
        return self.tables(result)

    def csv_tables(self, result: Any, /) -> list[Table]:
        """Return the tables for CSV."""
        return self.tables(result)

    def hepdata_tables(self, result: Any, /) -> list[Table]:
        """Return the tables for HEPData."""
        return self.csv_tables(result)

    def optional_files(self) -> list[str]:
        """Return the exported files that only some results have, so that those of an earlier result can be removed.

        Override this if the tables have names of their own.
        """
        if type(self).tables is Section.tables:
            return []
        return [f"{self.name}{ending}" for ending in (".tex", ".csv", "_errors.csv", ".yaml")]

    def summary_lines(self, result: Any, /) -> list[str]:
        """Return the lines that follow the tables in the terminal, a notebook and the report's opening."""
        return []

    # The report

    def figures(self, result: Any, /) -> list[ReportFigure]:
        """Return the figures, which go into the report and into plots/."""
        return []

    def report_opening(self, result: Any, /) -> list[Block]:
        """Return what stands at the top of the report, before the chapters."""
        return []

    def report_chapter(self, result: Any, figures: Sequence[ReportFigure], /) -> list[Block]:
        """Return the section's chapter of the report, which is left out if this is empty."""
        return [*figures, *self.printed_tables(result)]

    # The stored form

    def histograms(self, result: Any, /) -> dict[str, Binned]:
        """Return the histograms for results.root and `Result.hist`, by name."""
        return {}

    def encode(self, result: Any, /) -> dict[str, Any]:
        """Return the section's keys of results.json. Arrays and dataclasses may stay as they are."""
        return field_values(self.values_class, result)

    def decode(self, stored: Mapping[str, Any], /) -> Any:
        """Return the values from the parsed content of results.json, of any format version."""
        return decode_fields(self.values_class, stored, self.null_means)

    def encode_beside_histograms(self, result: Any, /) -> dict[str, Any]:
        """Return the section's keys of the JSON in results.root, which need not repeat a large matrix."""
        return self.encode(result)

    def read_histograms(self, stored: Mapping[str, Any], histogram: HistogramReader, /) -> dict[str, Any]:
        """Return the keys that `encode_beside_histograms` has left to the histograms."""
        return {}


def sections_of(result_class: type) -> list[Section]:
    """Return the sections of a kind of result, in the order of its bases."""
    return [_SECTION_CLASSES[base]() for base in result_class.__mro__ if base in _SECTION_CLASSES]


def field_values(values_class: type[Any], values: Any) -> dict[str, Any]:
    """Return by name the fields that a dataclass declares, taken from its values or from a whole result."""
    return {field.name: getattr(values, field.name) for field in fields(values_class)}
