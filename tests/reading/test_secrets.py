"""Passwords and tokens in a config's text and in messages about it. Those that need a server are in test_http."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

import taubr
from taubr.config.document import parse_document
from taubr.config.loading import load_config
from taubr.redaction import redact_location, redact_text
from taubr.warnings.codes import UNCODED
from taubr.warnings.warning import CodedWarning

from support import CONFIG, PROJECT, config, refusal

URL = f"https://me:{'SECRET' * 20}@127.0.0.1/a.root?authz=SECRET"
SHOWN = "https://REDACTED@127.0.0.1/a.root?REDACTED"
REST = "modes: {a: x > 0}\nselections: {a: x > 0}\ndata: {expected: 10}\n"


@pytest.mark.parametrize(
    "password", ["SECRET", "a@SECRET", "a/SECRET", "a?SECRET", "a#SECRET", "a'SECRET", "a/b@SECRET"]
)
def test_passwords_that_are_not_escaped(password):
    url = f"https://me:{password}@127.0.0.1/a.root?authz=a@SECRET"
    assert redact_text(f"see {url}, twice") == f"see {SHOWN}, twice"
    assert redact_location(url.replace("a@SECRET", "a_SECRET")) == SHOWN


@pytest.mark.parametrize(
    "text",
    ["a?.root", "file:///a?.root", "http://127.0.0.1:80/a@b.root", "http://[::1]:80/a@b.root", "x>1?y=z:0", SHOWN],
)
def test_what_holds_no_secret_is_kept(text):
    assert redact_location(text) == redact_text(text) == text


@pytest.mark.parametrize(
    "written",
    [
        URL,
        f"'{URL} SECRET'",
        f">-\n    {URL}\n    SECRET",
        json.dumps(URL).replace("/", "\\/"),
        json.dumps(URL).replace("?", "\\x3f"),
    ],
)
def test_the_recorded_config_however_the_url_is_written(written):
    Path("a.yaml").write_text(f"{REST}# once {URL}\nmc:\n  files: {written}\n")
    text = load_config("a.yaml").text
    assert "SECRET" not in text
    assert parse_document(text).content["mc"]["files"] == SHOWN
    assert written != URL or f"# once {SHOWN}" in text


@pytest.mark.parametrize("key", ["normalisation", "mc__unmatched", "data__expected", "modes__d__fixed", f"mc__{URL}"])
def test_a_url_under_the_wrong_key(key):
    assert "SECRET" not in refusal(config(**{key: URL}))


def test_a_url_in_bad_yaml_or_in_place_of_the_config():
    Path("a.yaml").write_text(f"{REST}mc: files: {URL}\n")
    for source in ("a.yaml", URL):
        assert "REDACTED@" in refusal(source)
        assert "SECRET" not in refusal(source)


@pytest.mark.usefixtures("samples")
def test_a_counts_file_that_holds_secrets_does_not_pass_them_on():
    counts = taubr.count(CONFIG)
    warning = CodedWarning.from_text(UNCODED, f"{URL} is bad")
    old = replace(counts, inputs=(replace(counts.inputs[0], path=URL),), skipped=(URL,), warnings=(warning,))
    taubr.save_counts(old, "old.root")
    read = taubr.load_counts("old.root")
    assert (read.inputs[0].path, read.skipped) == (SHOWN, (SHOWN,))
    assert [warning.text for warning in read.warnings] == [f"{SHOWN} is bad"]


def test_an_old_result_that_holds_secrets_is_saved_again_without_them():
    content = json.loads((PROJECT / "tests/output/released/format-1/results.json").read_bytes())
    content["metadata"] |= {"config": f"mc: {{files: '{URL}'}}", "skipped_files": [URL]}
    content["metadata"]["inputs"] = [{"sample": "mc", "path": URL, "size": 1, "digest": "", "entries": 1}]
    Path("old.json").write_text(json.dumps(content | {"warnings": [f"skipped {URL}"]}))
    taubr.save(taubr.load("old.json"), "again", report=False)
    assert Path("again/results.json").read_text().count(SHOWN) == 4
    assert [path for path in Path("again").iterdir() if b"SECRET" in path.read_bytes()] == []
