"""All that a result's sections give to one output. The writers call these, and know no section by name."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from taubr.results import order
from taubr.results.binned import Binned
from taubr.results.drawing import marked
from taubr.results.report_blocks import Block, ReportFigure
from taubr.results.section import Section, sections_of
from taubr.results.sections.metadata import MetadataValues, is_blind, notice
from taubr.results.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Chapter:
    """One chapter of the report."""

    heading: str
    blocks: list[Block]


def shown_sections(result: MetadataValues, section_order: Sequence[str] = (order.OTHERS,)) -> list[Section]:
    """Return a result's sections in one of the orders of `taubr.results.order`, without those that blinding hides."""
    sections = sections_of(type(result))
    if is_blind(result):
        sections = [section for section in sections if not section.is_hidden_when_blind]
    return order.in_order(sections, section_order)


def printed_tables(result: MetadataValues) -> list[Table]:
    """Return the tables for the terminal and a notebook."""
    return _named_tables(result, order.PRINTED_TABLES, lambda section: section.printed_tables(result))


def latex_tables(result: MetadataValues) -> list[Table]:
    """Return the tables for LaTeX."""
    return _named_tables(result, order.LATEX, lambda section: section.latex_tables(result))


def csv_tables(result: MetadataValues) -> list[Table]:
    """Return the tables for CSV, the main one first."""
    return _named_tables(result, order.CSV_AND_HEPDATA, lambda section: section.csv_tables(result))


def hepdata_tables(result: MetadataValues) -> list[Table]:
    """Return the tables for HEPData."""
    return _named_tables(result, order.CSV_AND_HEPDATA, lambda section: section.hepdata_tables(result))


def _named_tables(
    result: MetadataValues, section_order: Sequence[str], tables_from: Callable[[Section], list[Table]]
) -> list[Table]:
    """Return the tables of all shown sections. One that has no name takes that of its section."""
    tables = []
    for section in shown_sections(result, section_order):
        tables += [table if table.name else replace(table, name=section.name) for table in tables_from(section)]
    return tables


def summary_lines(result: MetadataValues) -> list[str]:
    """Return the lines that follow the tables."""
    lines = []
    for section in shown_sections(result, order.SUMMARY_LINES):
        lines += section.summary_lines(result)
    return lines


def histograms(result: MetadataValues) -> dict[str, Binned]:
    """Return the histograms for results.root and `Result.hist`, by name."""
    by_name: dict[str, Binned] = {}
    for section in shown_sections(result):
        by_name |= section.histograms(result)
    return by_name


def figures(result: MetadataValues) -> list[ReportFigure]:
    """Return every figure, not yet drawn. This needs no matplotlib."""
    every_figure = []
    for section_figures in _figures_by_section(result).values():
        every_figure += section_figures
    return every_figure


def draw_figures(result: MetadataValues) -> Iterator[tuple[str, "Figure"]]:
    """Yield the name of each figure, and the figure with any notice of blind or expected data on it."""
    for figure in figures(result):
        figure_notice = figure.notice or notice(result)
        yield figure.name, marked(figure.draw(), figure_notice)


def _figures_by_section(result: MetadataValues) -> dict[str, list[ReportFigure]]:
    """Return each section's figures, with names that differ even where a file system ignores case."""
    taken = set()
    by_section: dict[str, list[ReportFigure]] = {}
    for section in shown_sections(result):
        by_section[section.name] = []
        for figure in section.figures(result):
            name = figure.name
            while name.lower() in taken:
                name += "_"
            taken.add(name.lower())
            by_section[section.name].append(replace(figure, name=name))
    return by_section


def report_opening(result: MetadataValues) -> list[Block]:
    """Return what stands at the top of the report."""
    blocks = []
    for section in shown_sections(result, order.REPORT):
        blocks += section.report_opening(result)
    return blocks


def report_chapters(result: MetadataValues) -> list[Chapter]:
    """Return the chapters of the report that have something in them."""
    figures_by_section = _figures_by_section(result)
    chapters: list[Chapter] = []
    for section in shown_sections(result, order.REPORT):
        blocks = section.report_chapter(result, figures_by_section[section.name])
        if not blocks:
            continue
        heading = section.heading or section.name.capitalize()
        if not chapters or chapters[-1].heading != heading:
            chapters.append(Chapter(heading, []))
        chapters[-1].blocks.extend(blocks)
    return chapters
