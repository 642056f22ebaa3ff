"""What a section can put into the report, beside its tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from taubr.results.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class ReportFigure:
    """A figure that is not yet drawn, so that a result's figures can be listed without matplotlib.

    Attributes:
        name: The stem of its files in plots/. It may hold letters, digits, _, + and -.
        caption: What the report says under it.
        draw: Returns the figure.
        notice: What is written on it in place of the result's own notice of blind or expected data.
    """

    name: str
    caption: str
    draw: Callable[[], "Figure"]
    notice: str = ""


@dataclass(frozen=True)
class Gallery:
    """Figures that stand side by side."""

    figures: Sequence[ReportFigure]


@dataclass(frozen=True)
class Note:
    """A paragraph in small print."""

    text: str


@dataclass(frozen=True)
class Verbatim:
    """Text that keeps its lines and its indentation."""

    text: str


@dataclass(frozen=True)
class Folded:
    """A table behind a heading that the reader clicks to open or close it."""

    heading: str
    table: Table
    starts_open: bool = False


@dataclass(frozen=True)
class FileList:
    """A table whose second column holds paths, which are aligned left and may wrap."""

    table: Table


Block = Table | ReportFigure | Gallery | Note | Verbatim | Folded | FileList
