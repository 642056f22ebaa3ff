"""Every command and snippet in the README, the tutorial and the Python guide is run. `.ci/run` runs the installs."""

import os
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import taubr
from taubr import api_reference
from taubr.config.reference import reference_page

from support import PROJECT, cli, needs, python

PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (PROJECT / page).read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def follow(page, printed=""):
    """Does what the page says, in order. A YAML block starts with its file's name; a text block is earlier output."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, content in blocks(page):
        if language == "yaml":
            Path(content.split()[1]).write_text(content, encoding="utf-8")
        elif language == "python":
            printed += python("-c", content)
        elif language == "text":
            assert content in printed
        elif language == "sh":
            script = re.sub(r"(?m)^(python3 -m venv|\. \.venv/).*$", "", content)
            done = subprocess.run(["bash", "-ec", script], env=environment, capture_output=True, text=True, check=False)
            assert (done.returncode, "Warning" in done.stderr) == (0, False), done.stderr
            printed += done.stdout
    return printed


@pytest.mark.slow
def test_the_readme():
    follow("README.md", cli("demo", "--no-report").stdout)
    assert taubr.load("results")["three_prong"].value == pytest.approx(0.135, abs=0.005)
    assert Path("results/report.html").exists()


@pytest.mark.slow
def test_the_tutorial():
    assert "closure test passed" in follow("docs/tutorial.md")
    result = taubr.load("results")
    assert abs(result["leptonic"].value - 0.352) < 3 * result["leptonic"].error
    assert Path("tables/ratios.tex").exists()
    assert taubr.run("starter.yaml")["mode_3"].value == pytest.approx(0.108, abs=0.005)


def test_the_limits_page():
    Path("search.yaml").write_text(blocks("docs/limits.md")[0][1])
    assert dict(blocks("docs/limits.md"))["text"] in cli("run", "search.yaml", "--no-report", "--strict").stdout


@pytest.mark.slow
@needs(module="ROOT")
def test_the_tutorials_root_snippet():
    cli("demo", ".", "--no-report")
    snippet = dict(blocks("docs/tutorial.md"))["cpp"].replace("covariance.Print();", "return covariance;")
    script = "import sys, ROOT; ROOT.gInterpreter.Declare(sys.argv[1]); print(*map(ROOT.snippet(), [1] * 8, range(8)))"
    printed = python("-c", script, f"#include <TMatrixDSym.h>\nTMatrixDSym snippet() {{ {snippet} }}")
    np.testing.assert_array_equal(np.array(printed.split(), float), taubr.load("results").covariance[1])


@pytest.mark.slow
def test_the_python_guide():
    table = cli("demo", "--no-report").stdout.split("\n\nThe references")[0]
    printed = follow("docs/python.md")
    assert printed.count(table) == 2  # from `run`, and from the event loop


def test_the_api_reference_is_current():
    page = (PROJECT / "docs/api.md").read_text(encoding="utf-8")
    assert page == api_reference.reference_page(), "python -m taubr.api_reference > docs/api.md"
    assert [name for name in taubr.__all__ if f"taubr.{name}" not in page] == []
    assert [name for name in taubr.stats.__all__ if f"taubr.stats.{name}\n" not in page] == []


def test_every_key_of_a_result_is_documented():
    page = (PROJECT / "docs/outputs.md").read_text(encoding="utf-8")
    assert [field.name for field in fields(taubr.Result) if f"`{field.name}`" not in page] == ["counts"]


def test_the_config_reference_is_current():
    assert (PROJECT / "docs/config.md").read_text(encoding="utf-8") == reference_page()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
