"""The order in which each output shows the sections.

A section need not be listed. One that is not comes at `OTHERS`, in the order of the bases of `Result`.
"""

from collections.abc import Iterable, Sequence

from taubr.results.section import Section

OTHERS = "..."

PRINTED_TABLES = ("overview", "limits", "budget", "periods", "derived", "toys", OTHERS)
SUMMARY_LINES = (
    "derived",
    "overview",
    "reliability",
    "efficiency",
    "limits",
    "fit_quality",
    "periods",
    "nuisances",
    "profiled",
    "selections",
    OTHERS,
)
REPORT = (
    "overview",
    "limits",
    "periods",
    "cross_checks",
    "cutflow",
    "plots",
    "efficiency",
    "correlations",
    "budget",
    "derived",
    "nuisances",
    "profiled",
    "selections",
    "reliability",
    OTHERS,
    "metadata",
)
LATEX = ("overview", "budget", "efficiency", "correlations", "limits", "periods", "cutflow", "cross_checks", OTHERS)
CSV_AND_HEPDATA = (
    "overview",
    "efficiency",
    "correlations",
    "budget",
    "limits",
    "nuisances",
    "cutflow",
    "cross_checks",
    "periods",
    OTHERS,
)


def in_order(sections: Iterable[Section], order: Sequence[str]) -> list[Section]:
    """Return the sections sorted by one of the orders above."""

    def place(section: Section) -> int:
        return order.index(section.name if section.name in order else OTHERS)

    return sorted(sections, key=place)
