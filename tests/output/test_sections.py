"""What a section gets without the writers' knowing it, and the result as an object in a notebook."""

import json
import pickle
import pydoc
import re
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

import numpy as np
import pytest
import uproot

import taubr
import taubr.results.measure as measuring
from taubr.output import results_files
from taubr.output.exports import text_files
from taubr.results import drawing, order
from taubr.results.binned import Binned
from taubr.results.limit import Limit
from taubr.results.measurement import Measurement
from taubr.results.report_blocks import ReportFigure
from taubr.results.result import docstring_with_attributes
from taubr.results.section import Section, sections_of
from taubr.results.sections.plots.plot import Plot
from taubr.results.sections.toys import Toys
from taubr.results.table import Number, Table
from taubr.stats.covariance import Floats
from taubr.warnings.codes import UNCODED

from support import NUMBERS, config, needs, python

YIELD = Measurement(86420.0, 290.0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class YieldValues:
    """A made-up part of the result.

    Attributes:
        yields: By selection, a number that no other section has.
        yield_array: The same, in a field without a default.
    """

    yields: dict[str, Measurement] = field(default_factory=dict)
    yield_array: Floats


class YieldsSection(Section):
    """It says nothing of blinding, and its outputs would fail or leak if a blind result asked for them."""

    name = "yields"
    values_class = YieldValues

    def compute(self, inputs):
        yields = dict.fromkeys(inputs.samples.selections, YIELD)
        return YieldValues(yields=yields, yield_array=np.full(len(yields), YIELD.value))

    def tables(self, result):
        rows = [[name, Number(count.value, count.error)] for name, count in result.yields.items()]
        return [Table("Yields after the fit", ["selection", "events"], rows)]

    def summary_lines(self, result):
        return [f"The largest yield is {result.yield_array.max():.0f}"]

    def figures(self, _result):
        return [ReportFigure("yields", "A figure of the yields.", lambda: drawing.new_figure(1, 1))]

    def histograms(self, result):
        return {"yields": Binned.from_measurements("selection", result.yields)}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WithYields(taubr.Result, YieldValues):
    """A result with one more base."""


@pytest.fixture
def _registered(monkeypatch):
    monkeypatch.setattr(measuring, "Result", WithYields)
    monkeypatch.setattr(results_files, "Result", WithYields)


def outputs(result):
    """The text of each output, by a name for it. Every file is written over those of the last call."""
    taubr.save(result, "out")
    texts = {"printed": repr(result), "notebook": result._repr_html_()}
    for kind in ("latex", "csv"):
        taubr.export(result, kind, f"out/{kind}")
        texts[kind] = " ".join(f"{path.name} {path.read_text()}" for path in Path(f"out/{kind}").iterdir())
    texts["report"] = re.sub(r'base64,[^"]*', "", Path("out/report.html").read_text(encoding="utf-8"))
    texts["figures"] = " ".join(path.name for path in Path("out/plots").iterdir())
    with uproot.open("out/results.root") as file:
        texts["histograms"] = " ".join(file.keys())
    return texts


@pytest.mark.usefixtures("_registered")
def test_a_new_section_is_in_every_output_and_in_none_when_blind():
    result = taubr.run(NUMBERS)
    texts = outputs(result)
    assert [name for name, text in texts.items() if "yields" not in text.lower()] == []
    for name in ("printed", "notebook", "latex", "report"):
        assert re.search(r"86420 (\+-|±|\\pm) 290", texts[name])
    assert all("The largest yield is 86420" in texts[name] for name in ("printed", "notebook", "report"))
    assert Path("out/csv/yields_errors.csv").read_text().splitlines()[1].endswith(",290.0")
    assert result.hist("yields").values().tolist() == [86420, 86420]
    assert "yields: By selection" in docstring_with_attributes(WithYields)
    for path in ("out/results.root", "out/results.json"):
        loaded = taubr.load(path)
        assert loaded.yields == result.yields
        assert loaded.yield_array.tolist() == [86420, 86420]

    blind = taubr.run(config(NUMBERS, blind="phrase"))
    assert [name for name, text in outputs(blind).items() if "yield" in text.lower()] == []
    assert not any(b"86420" in Path(path).read_bytes() for path in ("out/results.root", "out/results.json"))
    for hidden in (blind, taubr.load("out/results.root"), taubr.load("out/results.json")):
        assert (hidden.yields, hidden.yield_array) == ({}, None)
    with pytest.raises(KeyError):
        blind.hist("yields")


EXPORT_WITH_YIELDS = """
import sys
sys.path[:0] = sys.argv[1:]
import test_sections as module
module.measuring.Result = module.WithYields
for folder, changes in {"open": {}, "blind": {"blind": "phrase"}}.items():
    module.taubr.export(module.taubr.run(module.NUMBERS | changes), "hepdata", folder)
"""


@pytest.mark.slow
@needs(module="hepdata_lib")
def test_a_new_section_is_in_hepdata_unless_blind():
    here = Path(__file__).parent
    python("-c", EXPORT_WITH_YIELDS, str(here), str(here.parent))  # in its own process, as the library may load ROOT
    assert re.search(r"symerror: 290.*value: 86420", Path("open/yields.yaml").read_text(), re.DOTALL)
    assert not any("yield" in path.read_text().lower() for path in Path("blind").iterdir())


def test_each_field_is_in_one_section_and_the_orders_name_only_sections():
    sections = sections_of(taubr.Result)
    in_sections = [each.name for section in sections for each in fields(section.values_class)]
    assert sorted(in_sections) == sorted(each.name for each in fields(taubr.Result))
    names = [section.name for section in sections]
    assert len(set(names)) == len(names)
    listed = {*order.PRINTED_TABLES, *order.SUMMARY_LINES, *order.REPORT, *order.LATEX, *order.CSV_AND_HEPDATA}
    assert listed - set(names) == {order.OTHERS}


def test_help_describes_every_field():
    for asked in (taubr.Result, taubr.run(NUMBERS), Measurement, Limit, Toys, Plot):
        page = pydoc.render_doc(asked, renderer=pydoc.plaintext)
        assert [each.name for each in fields(asked) if not re.search(rf"\| +{each.name}: \S+ ", page)] == []


@pytest.mark.usefixtures("samples")
def test_a_result_is_a_collection_of_its_names_and_pickles():
    result = taubr.run(config(derived={"ratio": "a / b"}))
    assert list(result) == ["a", "b", "c", "d", "ratio"]
    assert np.array([result, result], dtype=object)[1] is result
    assert [name in result for name in ("a", "d", "ratio", "low", 0)] == [True, True, True, False, False]
    again = pickle.loads(pickle.dumps(result))
    assert [again[name] for name in again] == [result[name] for name in result]
    assert repr(again) == repr(result)
    np.testing.assert_array_equal(result.hist("efficiency").values(), result.efficiency.T)


def with_two_warnings():
    warnings = {"warnings": ("one.", "two."), "warning_codes": ("first", "second"), "accepted_codes": ("second",)}
    return replace(taubr.run(NUMBERS), **warnings)


def test_every_output_gives_a_warning_with_its_code_and_says_if_it_is_accepted():
    taubr.save(with_two_warnings(), "out")
    for result in (taubr.load("out/results.root"), taubr.load("out/results.json")):
        report = Path("out/report.html").read_text(encoding="utf-8")
        for text in (repr(result), result._repr_html_(), report, text_files(result, "latex")["tables.tex"]):
            plain = re.sub(r"</?strong>|[{}]", "", text)
            assert "Warning: one. [first]" in plain
            assert "Accepted warning: two. [second]" in plain


@pytest.mark.slow
@needs(module="hepdata_lib")
def test_hepdata_gives_the_warnings_with_their_codes():
    taubr.save(with_two_warnings(), "out", report=False)
    python("-m", "taubr", "export", "out", "--format", "hepdata")
    words = " ".join(Path("out/hepdata/submission.yaml").read_text().split())
    assert "Warning: one. [first] Accepted warning: two. [second]" in words


def test_the_warnings_of_earlier_formats_are_uncoded():
    folder = Path(__file__).with_name("released") / "format-1"
    texts = json.loads((folder / "results.json").read_bytes())["warnings"]
    result = taubr.load(folder)
    assert texts
    assert (result.warning_codes, result.accepted_codes) == ((UNCODED,) * len(texts), ())
