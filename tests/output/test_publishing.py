import csv
import html
import io
import re
import subprocess
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.text import Text
from ruamel.yaml import YAML

import taubr
from taubr.output import tex_text
from taubr.output.exports import text_files
from taubr.results.contents import draw_figures
from taubr.results.measurement import Measurement

from support import CONFIG, NUMBERS, cli, config, needs, python, saved

NAMES = ["<script>alert(1)</script>", "=1+1", r"[50%] $a_b^ & #{ \input{x} ~", "π⁻ν é 中", "1-2", "@x;-y"]
LABELS = [
    r"$\pi^-\pi^0\bar{\nu}_\tau$",
    r"$\frac{$",
    r"$\input{secret}$",
    "$a^b^c$",
    "5$ <b>",
    r"$\nosuch$ \end{table}",
]
TITLE = r"</title><img src=x> 100% $ \relax"


def many(size, names=(), labels=()):
    rng = np.random.default_rng(size)
    names = [*names, *(f"mode{k}" for k in range(len(names), size))]
    matrix = 0.6 * np.eye(size) + 0.2 * rng.random((size, size)) / size
    return {
        "title": TITLE,
        "modes": {
            name: {"label": dict(enumerate(labels)).get(k), "reference": 1 / size} for k, name in enumerate(names)
        },
        "selections": names,
        "efficiency": {"values": matrix.tolist(), "errors": (0.12 * matrix).tolist()},
        "fractions": {"values": (matrix.sum(axis=1) / size).tolist(), "errors": [0.001] * size},
        "derived": {f"{names[1]} ratio": f"`{names[0]}` / `{names[1]}`"},
        "systematics": {names[0]: {"relative": 0.01}},
    }


AWKWARD = many(6, NAMES, LABELS)
TINY = config(NUMBERS, fractions={"values": [2.7e-21, 3.6e-21], "errors": [3e-23, 4e-23]}, derived={"big": "1 / a"})
EXPECTED = config(data={"expected": 40_000}, derived={"ratio": "a / b"})
NOTE = "Expected data, not a measurement"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.anchors, self.text = set(), [], set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        self.anchors |= {f"#{value}" for name, value in attributes if name == "id"}

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("content", [AWKWARD, many(2), many(50)], ids=["awkward", "2", "50"])
def test_the_report_is_one_page_in_which_text_stays_text(content):
    cli("run", saved(content))
    result, page = taubr.load("results"), Page(Path("results/report.html").read_text(encoding="utf-8"))
    assert not page.tags & {"script", "link", "b"}
    figures = [link for link in page.links if link not in page.anchors]
    assert all(link.startswith("data:image/png") for link in figures)
    assert all(text in page.text for text in (TITLE, *result.modes, *result.warnings))
    assert (
        page.text.index("det/sigma is")
        < page.text.index("total if independent")
        < page.text.index("Counts and purities")
    )
    assert (
        len(figures)
        == len(list(Path("results/plots").glob("*.png")))
        == len(list(Path("results/plots").glob("*.pdf")))
        == 7
    )
    assert not Page(result._repr_html_()).tags & {"script", "img"}


def test_a_report_never_stands_beside_other_numbers():
    report = Path("results/report.html")
    cli("run", saved(NUMBERS))
    written = report.stat().st_mtime_ns
    Path("results/plots/mine.png").touch()
    for flags in ([], ["--no-report"]):
        cli("run", saved(NUMBERS), *flags)
        assert report.stat().st_mtime_ns == written
    cli("run", saved(config(NUMBERS, fractions__values=[0.3, 0.4])), "--no-report")
    assert sorted(path.name for path in Path("results").rglob("*.*")) == ["mine.png", "results.json", "results.root"]


@pytest.mark.slow
@needs(program="pdflatex")
@pytest.mark.parametrize("content", [AWKWARD, many(50), TINY], ids=["awkward", "50", "tiny"])
def test_latex_compiles(content):
    cli("run", saved(content), "--no-report")
    cli("export", "results", "--format", "latex", "-o", "tex")
    document = Path("tex/tables.tex").read_text()
    assert document == cli("export", "results/results.json", "--format", "LaTeX").stdout
    assert all(
        Path(f"tex/{name}.tex").read_text() in document for name in ("ratios", "budget", "efficiency", "correlation")
    )
    assert r"\input" not in document
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-no-shell-escape", "tables.tex"],
        cwd="tex",
        capture_output=True,
        stdin=subprocess.DEVNULL,
        check=False,
    )
    assert done.returncode == 0, done.stdout[-1500:]


def test_latex_keeps_harmless_mathematics_alone():
    assert [tex_text.label_as_latex(label) == label for label in LABELS] == [True] + [False] * 5
    cli("run", saved(NUMBERS), "--no-report")
    assert r"{a} & $26.5$ & $0.7$ & $0.6$ & $0.4$ \\" in cli("export", "results", "--format", "latex").stdout


def test_an_export_leaves_no_table_of_an_earlier_one():
    for content in (AWKWARD, NUMBERS):
        taubr.export(taubr.run(content), "csv", "tables")
        assert Path("tables/derived.csv").exists() == ("derived" in content)


def test_csv_has_every_digit_and_no_formula():
    result = taubr.run(AWKWARD)
    taubr.export(result, "csv", "tables")
    tables = {
        path.stem: list(csv.reader(io.StringIO(path.read_text(encoding="utf-8")), quoting=csv.QUOTE_NONNUMERIC))
        for path in Path("tables").iterdir()
    }
    assert not any(
        isinstance(cell, str) and cell.startswith(tuple("=+-@"))
        for table in tables.values()
        for row in table
        for cell in row
    )
    assert [row[0].lstrip("'") for row in tables["ratios"][1:]] == NAMES
    assert [row[1] for row in tables["ratios"][1:]] == result.branching_ratios.tolist()
    assert [row[1:] for row in tables["efficiency"][1:]] == result.efficiency.tolist()


VALIDATE = """
from hepdata_validator.full_submission_validator import FullSubmissionValidator
print(FullSubmissionValidator().validate(directory="results/hepdata"))
"""


@needs(module="hepdata_lib")
def test_hepdata_passes_its_validator():
    cli("run", saved(AWKWARD), "--no-report")
    python("-m", "taubr", "export", "results", "--format", "hepdata")
    assert python("-c", VALIDATE).split() == ["True"]
    table, result = YAML(typ="safe").load(Path("results/hepdata/branching_ratios.yaml")), taubr.load("results")
    values = table["dependent_variables"][0]["values"]
    np.testing.assert_allclose([entry["value"] for entry in values], result.branching_ratios, rtol=1e-10)
    np.testing.assert_allclose(
        [np.linalg.norm([error["symerror"] for error in entry["errors"]]) for entry in values], result.errors
    )
    assert values[0]["errors"][-1]["label"] == html.escape(f"systematic:{NAMES[0]}")
    assert not Path("submission.tar.gz").exists()
    assert not re.search("Example|xpected", Path("results/hepdata/submission.yaml").read_text())


@needs(module="hepdata_lib")
def test_hepdata_keeps_tiny_errors_and_marks_expected_data():
    result = taubr.run(TINY)
    taubr.save(replace(result, metadata=result.metadata | {"expected": True}), "results", report=False)
    python("-m", "taubr", "export", "results", "--format", "hepdata")
    head, *tables = YAML(typ="safe").load_all(Path("results/hepdata/submission.yaml"))
    assert all(text.startswith(NOTE) for text in (head["comment"], *(table["description"] for table in tables)))
    (column,) = YAML(typ="safe").load(Path("results/hepdata/branching_ratios.yaml"))["dependent_variables"]
    assert column["qualifiers"] == [{"name": "data", "value": "expected"}]
    errors = [np.linalg.norm([error["symerror"] for error in entry["errors"]]) for entry in column["values"]]
    np.testing.assert_allclose(errors, result.errors)


def words_of(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text))


@pytest.mark.usefixtures("samples")
def test_expected_data_say_so_and_real_data_do_not():
    shapes = []
    for content in (EXPECTED, CONFIG):
        result, is_expected = taubr.run(content, toys=100), content is EXPECTED
        assert {NOTE in text for text in text_files(result, "latex").values()} == {is_expected}
        assert {NOTE in words_of(figure) for _, figure in draw_figures(result)} == {is_expected}
        taubr.export(result, "csv", "tables")
        assert Path("tables/EXPECTED.txt").exists() == is_expected
        header, *rows = csv.reader(Path("tables/ratios.csv").read_text().splitlines())
        shapes.append((header, [(row[0], len(row)) for row in rows]))
    assert shapes[0] == shapes[1]


@pytest.mark.parametrize(
    ("significance", "reliable", "line"),
    [
        (56.23, True, "det/sigma = 56.2: reliable (the threshold is 10)"),
        (0.03, False, "det/sigma = 0.03: UNRELIABLE (the threshold is 10)"),
        (9.999, True, "det/sigma = 9.99: under the paper's 10, but the linear errors hold"),
        (12, False, "det/sigma = 12.0: not under the paper's 10, but the linear errors are UNRELIABLE"),
    ],
)
def test_unreliable_is_said_only_of_errors_that_fail(significance, reliable, line):
    result = taubr.run(NUMBERS)
    result = replace(result, reliable=reliable, determinant=replace(result.determinant, significance=significance))
    for text in (repr(result), words_of(dict(draw_figures(result))["determinant"])):
        assert line in text
        assert ("unreliable" in text.lower()) != reliable


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.827, 0.119, "0.83 +- 0.12"),
        (0.827, 0.354, "0.83 +- 0.35"),
        (0.827, 0.3551, "0.8 +- 0.4"),
        (0.827, 0.949, "0.8 +- 0.9"),
        (0.827, 0.951, "0.8 +- 1.0"),
        (0.827, 0.9996, "0.8 +- 1.0"),
        (12345.0, 678.0, "12300 +- 700"),
        (-0.001, 0.5, "0.0 +- 0.5"),
        (0.25, 0.0, "0.25 +- 0"),
    ],
)
def test_pdg_rounding(value, error, text):
    assert str(Measurement(value, error)) == text
