"""Choosing a reader with TAUBR_READER, and falling back when uproot is not as the fast one expects."""

import json
import os
import pickle
import re
import shutil
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import uproot

import taubr
from taubr.errors import BadFileError
from taubr.reading import fast, readers
from taubr.reading.fast import self_check
from taubr.reading.readers import reader_in_use
from taubr.reading.storage.identity import identify
from taubr.reading.trees.inputs import Input, OpenInput

from servers import RangeHandler, WebServer
from support import CONFIG, assert_same, cli, config, in_root, needs, python, refusal, saved, selected, write


@pytest.fixture(autouse=True)
def _as_in_a_new_process(monkeypatch):
    monkeypatch.delenv("TAUBR_READER", raising=False)
    readers._try_fast_reader.cache_clear()
    yield
    readers._try_fast_reader.cache_clear()


@contextmanager
def uproot_reader_alone():
    """Sets the variable, and makes any use of the fast reader an error, in forked workers too."""

    def forbidden(*_):
        raise taubr.TaubrError("the fast reader was used")

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TAUBR_READER", "uproot")
        for name in fast.__all__:
            patch.setattr(fast, name, forbidden)
        yield


def assert_readers_agree(content, **options):
    expected = taubr.run(content, cache=False, **options)
    assert reader_in_use() == "fast"
    with uproot_reader_alone():
        result = taubr.run(content, cache=False, **options)
    assert_same(result, expected, 1e-12)  # an RNTuple's pages and clusters end at different entries
    assert result.warnings == expected.warnings


@pytest.mark.parametrize(("value", "reader"), [("", "fast"), ("fast", "fast"), ("uproot", "uproot")])
def test_the_choice(value, reader, monkeypatch):
    assert reader_in_use() == "fast"
    monkeypatch.setenv("TAUBR_READER", value)
    assert reader_in_use() == reader


@pytest.mark.usefixtures("samples", "small_tasks")
def test_an_unknown_reader_is_refused_once(monkeypatch):
    taubr.run(CONFIG, jobs=1)  # a full cache must not hide it
    monkeypatch.setenv("TAUBR_READER", "Uproot")
    message = "TAUBR_READER is 'Uproot'. Set it to 'fast', which is the default, or to 'uproot'."
    assert refusal(CONFIG, skip_bad_files=True, jobs=2) == message
    for command in (["run", "--skip-bad-files"], ["count"], ["check"]):
        assert cli(*command, saved(CONFIG), status=2).stderr.count(message) == 1
    assert message in cli("init", "mc.root", status=2).stderr


@pytest.mark.parametrize("kind", ["ttree", "rntuple"])
@pytest.mark.usefixtures("small_tasks")
def test_both_readers_agree_on_trees_with_friends_in_workers(samples, kind):
    mc = samples["mc"] | {"event": np.arange(6000)}
    write("mc.root", {name: values for name, values in mc.items() if name != "x"}, kind=kind)
    write("scores.root", {"x": mc["x"], "event": mc["event"]}, name="scores", kind=kind, basket=450)
    assert_readers_agree(config(mc__friends="scores.root"), jobs=2)


class Files(RangeHandler):
    def do_GET(self):
        self.reply_with_ranges(Path(self.path.lstrip("/")), self.spans(), {"Connection": "close"})


@pytest.mark.parametrize("kind", ["ttree", "rntuple"])
def test_both_readers_agree_over_http(samples, kind, monkeypatch):
    monkeypatch.setattr("taubr.reading.rootfile._TAIL_BYTES", 2**14)
    unused = np.random.default_rng(0).random((6000, 50))  # too large to be fetched whole
    write("mc.root", samples["mc"] | {"unused": unused}, kind=kind, basket=2000, compression=None)
    with WebServer(Files) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            assert_readers_agree(config(mc__files=f"{server.url}/mc.root"), jobs=1)
        finally:
            server.shutdown()
            thread.join()


CHAINS = """
void make() {
  TChain chain("Events"); chain.Add("mc.root"); chain.AddFile("more.root", TTree::kMaxEntries, "T");
  { TFile file("chain.root", "RECREATE"); chain.Write(); }
  for (int k : {0, 1, 2}) {
    TChain other("Events"); other.Add("mc.root"); other.GetEntries();
    if (k == 0) other.SetAlias("y", "x");
    if (k == 1) other.SetWeight(2, "global");
    if (k == 2) other.AddFriend("T", "more.root");
    TFile file(Form("own%d.root", k), "RECREATE"); other.Write();
  }
}"""


@pytest.mark.slow
@needs(module="ROOT")
def test_both_readers_agree_on_chains(samples):
    write("more.root", samples["fakes"], name="T")
    in_root(CHAINS)
    assert_readers_agree(config(mc__files="chain.root"), jobs=1)
    for k in range(3):
        content = config(mc__files=f"own{k}.root")
        assert "aliases or friends of its own" in refusal(content)
        with uproot_reader_alone():
            assert "aliases or friends of its own" in refusal(content)


@pytest.mark.usefixtures("samples")
def test_each_reader_has_its_own_entries_in_the_cache():
    def entries_after_a_run():
        taubr.run(CONFIG, jobs=1)
        return len(list(Path("cache").rglob("*.counts")))

    assert entries_after_a_run() == entries_after_a_run() == 2
    with uproot_reader_alone():
        assert entries_after_a_run() == entries_after_a_run() == 4


@pytest.mark.usefixtures("samples")
def test_the_choice_travels_to_a_worker_with_another_environment():
    with uproot_reader_alone():
        sent = pickle.dumps(Input(identify("mc.root"), None))
    assert reader_in_use() == "fast"
    with OpenInput(pickle.loads(sent)) as opened:
        assert opened.file.fast_reader is None


# Each is a change that a release of uproot could make, and under which uproot itself still works.
CHANGES_TO_UPROOT = {
    "a function is renamed": [(r"\bread_object_any\b", "read_any_object")],
    "a private field is renamed": [
        (r'(branch\.|return self\.|hasattr\(self, ")_index\b', r"\1_position", "TBranch.py")
    ],
    "a field changes its meaning": [
        (r"desc\.num_elements", "desc.count"),
        (r"out\.num_elements = abs\(num_elements\)", "out.count = abs(num_elements); out.num_elements = 4 * out.count"),
    ],
}
RUN = """
import json, taubr
from taubr.reading.readers import reader_in_use
result = taubr.run("analysis.json", jobs=1, cache=False)
print(json.dumps([reader_in_use(), result.branching_ratios.tolist(), result.covariance.tolist(), result.warnings]))
"""


def change_sources(folder, pattern, replacement, files="*.py"):
    changed = 0
    for path in folder.rglob(files):
        code, number = re.subn(pattern, replacement, path.read_text(encoding="utf-8"))
        if number:
            path.write_text(code, encoding="utf-8")
        changed += number
    assert changed, f"uproot no longer has {pattern}"


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES_TO_UPROOT)
def test_falling_back_under_a_changed_copy_of_uproot(change, samples, monkeypatch):
    write("data.root", samples["data"], kind="rntuple")
    expected = taubr.run(saved(CONFIG), jobs=1, cache=False)

    copy = shutil.copytree(Path(uproot.__file__).parent, Path("packages/uproot").absolute())
    for substitution in CHANGES_TO_UPROOT[change]:
        change_sources(copy, *substitution)
    monkeypatch.setenv("PYTHONPATH", str(copy.parent), prepend=os.pathsep if "PYTHONPATH" in os.environ else None)
    reader, ratios, covariance, warnings = json.loads(python("-W", "error", "-c", RUN))

    assert reader == "uproot"
    np.testing.assert_allclose(ratios, expected.branching_ratios, rtol=1e-12)
    np.testing.assert_allclose(covariance, expected.covariance, rtol=1e-10)
    assert warnings == list(expected.warnings)


def test_falling_back_when_the_numbers_are_wrong_without_any_error(monkeypatch):
    """As if the offsets of an embedded basket were counted from its key, and not from its data."""
    offsets = uproot.models.TBasket.Model_TBasket.byte_offsets

    def from_the_key(basket):
        return None if offsets.fget(basket) is None else offsets.fget(basket) + basket.member("fKeylen")

    monkeypatch.setattr(uproot.models.TBasket.Model_TBasket, "byte_offsets", property(from_the_key))
    assert reader_in_use() == "uproot"
    assert "the lengths of x" in readers._try_fast_reader().failure


@pytest.mark.usefixtures("samples")
def test_falling_back_when_the_fast_reader_cannot_be_imported(monkeypatch):
    expected = taubr.run(CONFIG, jobs=1, cache=False)
    readers._try_fast_reader.cache_clear()
    monkeypatch.setitem(sys.modules, "deflate", None)
    monkeypatch.delattr(taubr.reading, "fast")
    for name in [name for name in sys.modules if name.startswith("taubr.reading.fast")]:
        monkeypatch.delitem(sys.modules, name)

    assert_same(taubr.run(CONFIG, jobs=1, cache=False), expected, 1e-12)
    assert reader_in_use() == "uproot"


def test_the_self_check_runs_once_a_process(monkeypatch):
    checks = []
    monkeypatch.setattr(fast, "check_against_known_file", lambda: checks.append(1))
    write("data.root", {"x": [0, 1]})
    assert selected("x").data_counts == selected("not x").data_counts == [1]
    assert checks == [1]


def test_what_only_the_fast_reader_can_read_is_refused_with_the_reason(monkeypatch):
    shutil.copy(self_check.KNOWN_FILE, "data.root")
    with uproot.open("data.root") as file:
        list_position = file.fSeekKeys.to_bytes(4, "big")
        directory_start = file.file.fBEGIN + file.file.fNbytesName
    content = bytearray(Path("data.root").read_bytes())
    start = content.index(list_position, directory_start)
    content[start : start + 4] = bytes(4)  # as in a file that was never closed
    Path("data.root").write_bytes(content)
    assert selected("n == 0", tree="tree").data_counts == [34]

    with uproot_reader_alone(), pytest.raises(taubr.TaubrError, match=r"never closed.*Unset TAUBR_READER") as caught:
        selected("n == 0", tree="tree")
    assert not isinstance(caught.value, BadFileError)

    readers._try_fast_reader.cache_clear()
    monkeypatch.delattr(uproot.deserialization, "read_object_any")
    with pytest.raises(taubr.TaubrError, match=r"never closed.*does not work with the installed packages"):
        selected("n == 0", tree="tree")


@pytest.mark.slow
@needs(module="ROOT")
def test_the_known_file_can_be_written_again(monkeypatch):
    python(Path(__file__).with_name("write_known_file.py"))
    monkeypatch.setattr(self_check, "KNOWN_FILE", Path("known.root"))
    self_check.check_against_known_file()
