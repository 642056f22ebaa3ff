"""The many ways in which people and editors write the same config."""

import json
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from ruamel.yaml import YAML

import taubr

from support import CONFIG, NUMBERS, PROJECT, assert_same, cli, config, saved

CLEAN = """\
title: Zerfälle
mc: {files: mc.root, weight: w, unmatched: error}
data: {files: data.root}
preselection: p > 1
modes:
  a: mode == 0
  b: mode == 1
  c: mode == 2
  d: {truth: rest, fixed: {value: 0.1, error: 0.004}}
selections:
  low: x < 0.6
  middle: x > 0.4 and x < 1.6
  high: 1.5 < x < 2.6
normalisation: sample
correlations: full
"""


def run(content):
    """Return the result of a config file with this text, or with these bytes."""
    if isinstance(content, str):
        content = content.encode()
    Path("analysis.yaml").write_bytes(content)
    return taubr.run("analysis.yaml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
@pytest.mark.usefixtures("samples")
def test_encodings(encoding, newline):
    result = run(CLEAN.replace("\n", newline).encode(encoding))
    assert result.title == "Zerfälle"
    assert_same(result, taubr.run(CONFIG))


@pytest.mark.parametrize(
    "comment",
    ["选择条件：动量".encode("gbk"), "タウ粒子の表示".encode("cp932"), "Распады тау".encode("cp1251"), b"\x81\x85"],
)
@pytest.mark.usefixtures("samples")
def test_comments_in_any_code_page(comment):
    whole_line_comment = b"#%s\r\n" % comment
    with_trailing_comment = CLEAN.encode().replace(b"p > 1\n", b"p > 1  # %s\n" % comment)
    result = run(whole_line_comment + with_trailing_comment)
    assert result.title == "Zerfälle"
    assert_same(result, taubr.run(CONFIG))

    title_that_looks_like_a_comment = b"'run #1 %s'" % comment
    with pytest.raises(taubr.TaubrError, match="Save it as UTF-8"):
        run(CLEAN.encode().replace("Zerfälle".encode(), title_that_looks_like_a_comment))


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("0.004", "4e-3"),
        ("0.004", "'0.004'"),
        ("0.004", "+.004"),
        ("normalisation: sample", "normalization: Sample"),
        ("full", "FULL"),
        ("rest", "Rest"),
        ("unmatched: error", "unmatched: ERROR, cut: , tree: ~"),
        ("x > 0.4 and x", "x > 0.4\n    && x"),
        ("x > 0.4 and x < 1.6", "|\n    x > 0.4 and\n    x < 1.6"),
        ("low: x < 0.6", "low:\tx < 0.6\t# a comment"),
        ("  low", "\u00a0\u00a0low"),
        (
            "{files: mc.root, weight: w, unmatched: error}\ndata: {",
            "{<<: &both {tree: Events, files: no.root}, files: mc.root, weight: w}\ndata: {<<: *both, ",
        ),
        ("files: mc.root", "files: [~/mc.root]"),
        ("title", "---\ntitle"),
        ("correlations: full\n", "backgrounds:\nsystematics:\n---\n"),
    ],
)
@pytest.mark.usefixtures("samples")
def test_other_ways_to_type_the_same(clean, typed, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert clean in CLEAN
    assert_same(run(CLEAN.replace(clean, typed)), taubr.run(CONFIG))


@pytest.mark.parametrize("names", [("no", "on", "1"), ("null", "1.0", "010"), ("π⁻π⁰", "μ", "3π")])
@pytest.mark.usefixtures("samples")
def test_names_stay_as_typed(names):
    text = CLEAN + f"derived: {{r: '`{names[0]}` / `{names[2]}`'}}"
    for old, new in zip("abc", names, strict=True):
        text = text.replace(f"  {old}:", f"  {new}:")
    result = run(text)
    assert result.modes == names
    assert result["r"].value == pytest.approx(result[names[0]].value / result[names[2]].value)


@pytest.mark.usefixtures("samples")
def test_json_with_tabs_and_paths_relative_to_the_config(monkeypatch):
    expected = taubr.run(CONFIG)
    Path("analysis.json").write_text(json.dumps(CONFIG, indent="\t"))
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert_same(taubr.run("../analysis.json"), expected)


def test_python_values():
    arrays = {key: np.array(values) for key, values in NUMBERS["efficiency"].items()}
    result = taubr.run(config(NUMBERS, efficiency=arrays, modes=(1, 2)))
    assert result.modes == ("1", "2")
    assert_same(result, taubr.run(saved(NUMBERS)))


def test_a_large_yaml_file_reads_like_a_small_one():
    lines = ["title: Zerfälle"]
    lines += [f"{key}: {json.dumps(value)}" for key, value in NUMBERS.items()]
    lines += ["# padding"] * 10_000
    assert_same(run("\n".join(lines)), taubr.run(NUMBERS))


def test_the_json_schema_takes_our_configs_and_refuses_a_typo():
    validator = jsonschema.Draft202012Validator(json.loads(cli("schema").stdout))
    for path in [*(PROJECT / "configs").glob("*.yaml"), PROJECT / "src/taubr/demo/analysis.yaml"]:
        validator.validate(YAML(typ="safe", pure=True).load(path))
    assert validator.is_valid(config(normalization="unitarity"))
    assert not validator.is_valid(config(mc__wieght="w"))
