"""A real XRootD server. Its client runs in a process of its own, as it starts threads that never end."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import taubr

from servers import xrootd
from support import CONFIG, PROJECT, assert_same, config, needs, python, refusal, saved, simulate, write

with_xrootd = [pytest.mark.slow, needs(module="XRootD"), needs(program="xrootd")]


@pytest.fixture(params=[pytest.param(None, marks=with_xrootd, id="served")])
def served():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o777)
        with xrootd(folder) as port:
            yield Path(folder), f"root://127.0.0.1:{port}/{folder}"


def apart(script, *arguments):
    start = f"import os, sys; sys.path.insert(0, {str(PROJECT / 'tests')!r}); from support import *\n"
    return python("-c", start + script, *arguments).splitlines()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "XRootD.client", None)
    assert "taubr[xrootd]" in refusal(config(mc__files="root://127.0.0.1//mc.root"))


@pytest.mark.parametrize("kind", ["ttree", "rntuple"])
@pytest.mark.usefixtures("samples")
def test_a_file_that_is_too_large_to_come_whole(served, kind):
    folder, url = served
    write(folder / "mc.root", simulate(1, 150_000), kind=kind, basket=50_000, compression=None)
    python("-m", "taubr", "run", saved(config(mc__files=f"{url}/m*.root")), "--no-report")
    assert_same(taubr.load("results"), taubr.run(config(CONFIG, mc__files=str(folder / "mc.root"))), 0)


def test_globs(served):
    folder, url = served
    (folder / "sub").mkdir(0o755)
    for power, name in enumerate(["p1.root", "p2.root", "p3.root", "p10.root", "sub/p1.root"]):
        write(folder / name, {"x": np.ones(10**power)})
    Path("files.txt").write_text(f"{url}/p1.root\n{url}/p[3].root\n")
    expected = {"p?.root": 111, "p[12].root": 11, "p?.root?a.b=c&d=e": 111, "*/p*.root": 10_000, "**/p1.root": 10_001}
    script = 'for files in sys.argv[1:]: print(int(selected("x > 0", files).data_counts[0]))'
    found = apart(script, *(f"{url}/{pattern}" for pattern in expected), "files.txt")
    assert list(map(int, found)) == [*expected.values(), 101]


CHANGING = """
folder, url = sys.argv[1:]
count = lambda: selected("good", f"{url}/*.root?authz=SECRET").data_counts[0]
write_flags(f"{folder}/a.root")
os.utime(f"{folder}/a.root", (1e9, 1e9))
print(count(), Path("cache").exists())
clear_flags(f"{folder}/a.root", 100)
os.utime(f"{folder}/a.root", (2e8, 2e8))
print(count())
write_flags(f"{folder}/b.root")
print(count())
print(refusal(config(COUNTING, selections={"s": "good"}, data__files=f"{url}/absent.root?authz=SECRET")))
"""


def test_files_that_change_within_one_process(served):
    *counts, message = apart(CHANGING, *served)
    assert counts == ["200000.0 True", "199900.0", "399900.0"]
    assert "absent.root?REDACTED cannot be read" in message
    assert "SECRET" not in message
