"""Rare modes and other numbers far from 1, in each form that people read."""

import re
from dataclasses import replace

import numpy as np
import pytest

import taubr
from taubr.output.exports import text_files
from taubr.results.contents import draw_figures, report_chapters, report_opening, summary_lines
from taubr.results.measurement import Measurement
from taubr.results.studies.closure import Closure, ClosureCase
from taubr.results.table import Table

from support import NUMBERS, config

RARE = {
    "modes": ["rare", "common"],
    "selections": ["rare", "common"],
    "efficiency": {"values": [[0.3, 0], [0, 0.5]], "errors": [[0.003, 0], [0, 0.001]]},
    "fractions": {"values": [3e-8, 0.089], "errors": [1e-9, 0.0002]},
    "derived": {"ratio": "rare / common", "product": "rare * common"},
}


def cells(result, title):
    """The rows, by name, of the report's table with this in its title."""
    blocks = report_opening(result)
    for chapter in report_chapters(result):
        blocks += chapter.blocks
    (table,) = [block for block in blocks if isinstance(block, Table) and title in block.title]
    return {row[0]: row[1:] for row in table.text_rows()}


@pytest.mark.parametrize("power", [-300, -40, -9, -4, 6, 25, 300])
def test_any_size_keeps_its_value_and_error(power):
    assert str(Measurement(-1.784 * 10.0**power, 0.062 * 10.0**power)) == f"(-1.78 +- 0.06)e{power}"
    assert str(Measurement(0, 2.5 * 10.0**power)) == f"(0.0 +- 2.5)e{power}"


def test_a_power_of_ten_in_percent_says_so():
    result = taubr.run(RARE, toys=2000)
    assert cells(result, "Branching ratios") == {
        "rare": ["(1.000 +- 0.035)e-5 %", "0.033e-5 %", "0.010e-5 %", "0.035e-5 %"],
        "common": ["17.80 +- 0.05", "0.04", "0.04", "0.05"],
    }
    assert cells(result, "Error budget")["total"] == ["3.48e-7 %", "0.054"]
    assert cells(result, "derived")["total"] == ["1.96e-8", "6.2e-10"]
    assert cells(result, "purities")["rare"][0] == "(3.00 +- 0.10)e-6 %"
    assert re.fullmatch(r"\[0\.9\d+e-5 %, 1\.0\d+e-5 %\]", cells(result, "toys")["rare"][1])
    assert "product = (1.78 +- 0.06)e-8" in summary_lines(result)
    assert "<td>(1.000 ± 0.035)e-5 %</td>" in result._repr_html_()
    assert "Sum of all ratios = (2.00 +- 0.10)e-6 %" in summary_lines(
        replace(result, sum_of_ratios=Measurement(2e-8, 1e-9))
    )


def test_a_number_without_an_error_is_never_rounded_to_zero():
    result = taubr.run(config(NUMBERS, modes={"a": {"reference": 2e-9}, "b": {}}))
    assert cells(result, "Branching ratios")["a"][-2] == "2e-7 %"
    sparse = replace(result, data_counts=np.array([0.03, 0]), background_counts={"rare": np.array([0.27e-7, 0])})
    assert [row[:2] for row in cells(sparse, "purities").values()] == [["0.03", "1e-5 %"], ["0", "0.0"]]
    truth, solved, errors = np.array([[1e-8, 3e-9], [1.1e-8, 1e-5], [2e-9, 1e-4]])
    case = ClosureCase("as in the MC", truth, solved, errors, (solved - truth) / errors, 1, 2, 0.6)
    text = " ".join(str(Closure(("a", "b"), (case,), True, ())).split())
    assert "a (1.10 +- 0.20)e-6 % 1.00e-6 % +0.50 b 0.001 +- 0.010 3e-7 % +0.10" in text


def test_latex_keeps_every_error():
    efficiency = {"values": [[0.3, 2e-12], [3e-9, 0.5]], "errors": [[0.003, 1e-13], [0, 0.001]]}
    files = text_files(taubr.run(config(RARE, efficiency=efficiency, derived__inverse="1 / rare")), "latex")
    assert r"{product} & $(1.78 \pm 0.06) \times 10^{-8}$" in files["derived.tex"]
    assert r"{inverse} & $(1.000 \pm 0.035) \times 10^{7}$" in files["derived.tex"]
    assert r"{rare} & $1.000 \times 10^{-5}\,\%$ & $0.035 \times 10^{-5}\,\%$" in files["ratios.tex"]
    assert r"$3.48 \times 10^{-7}\,\%$ \\" in files["budget.tex"]
    assert r"$(2.00 \pm 0.10) \times 10^{-10}\,\%$" in files["efficiency.tex"]
    assert r"{common} & $3 \times 10^{-7}\,\%$" in files["efficiency.tex"]


@pytest.mark.parametrize(("fraction", "scale"), [(3e-8, "log"), (1e-10, "symlog")])
def test_figures_show_a_rare_mode_beside_a_common_one(fraction, scale):
    content = config(RARE, fractions__values=[fraction, 0.089], efficiency__values=[[0.3, 2e-12], [0, 0.5]])
    figures = dict(draw_figures(taubr.run(content)))
    overview, detail = figures["branching_ratios"].axes
    assert (overview.get_xscale(), figures["selections"].axes[0].get_xscale()) == (scale, "log")
    assert ([bar.get_width() for bar in detail.patches], detail.get_xlabel()) == ([2, 2], "Error / total error")
    assert [text.get_text() for text in figures["efficiency"].axes[0].texts] == ["30.0", "2e-10%", "50.0"]
