"""The Python API describes itself, in `help()`, in the reference and in a notebook."""

import dataclasses
import inspect
import pydoc
import re

import pytest

import taubr
from taubr import api_reference

from support import config, python

EXPORTED = api_reference.exported_objects()
FUNCTIONS = [member for member in EXPORTED.values() if inspect.isfunction(member)] + [taubr.Result.hist]
CLASSES = [member for member in EXPORTED.values() if inspect.isclass(member)] + api_reference.value_types()


def name_of(member):
    return member.__name__


@pytest.mark.parametrize("function", FUNCTIONS, ids=name_of)
def test_a_function_describes_its_arguments_and_what_it_returns_and_raises(function):
    docstring = api_reference.parse_docstring(function)
    signature = inspect.signature(function)
    described = docstring.entries("Args:")
    assert list(described) == [name for name in signature.parameters if name != "self"]
    assert all(described.values())
    assert docstring.entries("Raises:")
    if signature.return_annotation is not None:
        assert "Returns:" in docstring.blocks or docstring.paragraphs[0].startswith("Return ")


@pytest.mark.parametrize("owner", CLASSES, ids=name_of)
def test_help_describes_every_public_field(owner):
    help_text = pydoc.render_doc(owner, renderer=pydoc.plaintext)
    descriptions = api_reference.field_descriptions(owner)
    assert [name for name, description in descriptions.items() if not description] == []
    assert [name for name in descriptions if not re.search(rf"(?m)^ \| +{name}: \S", help_text)] == []
    assert [name for name, member in api_reference.public_members(owner).items() if not member.__doc__] == []


def test_the_reference_finds_the_types_that_results_hold():
    assert {"ClosureCase", "Limit", "Measurement", "Plot", "Toys"} <= set(map(name_of, api_reference.value_types()))


def test_descriptions_are_inherited_and_a_missing_one_is_noticed():
    @dataclasses.dataclass
    class Base:
        """A base.

        Attributes:
            inherited: On two lines, with
                a colon: here.
            replaced: The base's words.
        """

        inherited: int
        replaced: int

    @dataclasses.dataclass
    class Derived(Base):
        """A subclass.

        Attributes:
            replaced: Its own words.
        """

        forgotten: int

    assert api_reference.field_descriptions(Derived) == {
        "inherited": "On two lines, with a colon: here.",
        "replaced": "Its own words.",
        "forgotten": "",
    }


def test_help_and_dir_show_names_that_are_not_imported_yet():
    printed = python("-c", "import taubr; print(*dir(taubr)); help(taubr)")
    names, help_text = printed.split("\n", 1)
    assert set(names.split()) == {*taubr.__all__, "__version__"}
    for name in set(taubr.__all__) - {"stats"}:
        assert re.search(rf"(?m)^    (class )?{name}\(", help_text), name
    assert not hasattr(taubr, "rnu")


@pytest.mark.usefixtures("samples")
def test_a_closure_shows_as_tables_with_its_warnings():
    closure = taubr.closure(config(mc__cut="abs(p - 3)"))
    assert isinstance(closure, taubr.Closure)
    (warning,) = closure.warnings
    assert repr(closure) == f"{closure}\nWarning: {warning} [number_as_condition]"

    page = closure._repr_html_()
    captions = re.findall("<caption>(.*?)</caption>", page)
    assert captions == ["Closure, ratios as generated (%)", "Closure, ratios reweighted (%)"]
    assert f"<td>{closure.cases[1].pulls[0]:+.2f}</td>" in page
    assert "<strong>Warning:</strong>" in page
    assert "<p>The closure test passed." in page


@pytest.mark.usefixtures("samples")
def test_a_scan_shows_as_tables_with_its_warnings():
    content = config(define={"least": 1}, preselection="p > least", blind="a phrase", accept="scan_value_unsolved")
    scan = taubr.scan(content, "least", [2, "1e6 * (1 <2)"])
    assert isinstance(scan, taubr.Scan)
    (warning,) = scan.warnings
    assert repr(scan) == f"{scan}\nAccepted warning: {warning} [scan_value_unsolved]"

    page = scan._repr_html_()
    captions = re.findall("<caption>(.*?)</caption>", page)
    assert captions == ["Expected total error (%)", "Shift from the nominal result (%)"]
    assert "<p>Blind analysis: a scan shows no ratio</p>" in page
    assert "<th>1e6 * (1 &lt;2)</th><td>-</td>" in page
    assert "<2" not in page


@pytest.mark.parametrize("counts", [sum([]), [], None])
def test_solve_refuses_what_is_not_counts(counts):
    with pytest.raises(taubr.TaubrError, match="must be Counts"):
        taubr.solve({"modes": ["a"]}, counts)
