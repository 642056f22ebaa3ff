"""taubr's own opening and decoding, against uproot's."""

from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

import taubr
from taubr.reading.fast.streams import UnknownLayoutError
from taubr.reading.fast.tree_records import ScannedTree
from taubr.reading.readers import reader_in_use
from taubr.reading.rootfile import RootFile
from taubr.reading.trees.tree import Tree

from support import CONFIG, PROJECT, assert_same, needs, python, selected, write

GEANT4_FILE = "uproot-issue-250.root"  # its TTree is of version 5


@pytest.fixture(autouse=True)
def _fast_reader(monkeypatch):
    """Its self-check runs here, before a test patches anything."""
    monkeypatch.delenv("TAUBR_READER", raising=False)
    assert reader_in_use() == "fast"


def refuse(*_):
    raise UnknownLayoutError


def everything_in(path, reader):
    """Each tree's own settings, and each branch's type and numbers, or the reason why it cannot be used."""
    found = {}
    with RootFile(str(path), reader=reader) as file:
        assert file.was_closed
        for tree in (Tree(file, name) for name in file.trees()):
            found[tree.name] = [
                tree.entries,
                tree.weight,
                tree.aliases,
                tree.saved_friends,
                tree.has_index,
                tree.types(),
            ]
            for name in tree.names() if tree.entries else ():
                try:
                    block = tree.block(name, range(tree.entries))
                    found[tree.name, name] = [block.content, block.counts, block.inner]
                except taubr.TaubrError as error:
                    found[tree.name, name] = str(error)
    return found


def assert_both_ways_agree(path, monkeypatch):
    def left_to_uproot(*_):
        pytest.fail(f"{path} was left to uproot")

    with monkeypatch.context() as patch:
        patch.setattr(ScannedTree, "_whole_tree", property(left_to_uproot))
        if Path(path).name != GEANT4_FILE:
            patch.setattr("taubr.reading.fast.tree_records._header_from_whole_tree", left_to_uproot)
        ours = everything_in(path, "fast")
    theirs = everything_in(path, "uproot")
    assert list(ours) == list(theirs)
    for key, value in ours.items():
        np.testing.assert_equal(value, theirs[key], err_msg=f"{path} {key}")
    return ours


def test_the_small_reference_formats(reference, monkeypatch):
    paths = (reference / "formats").glob("uproot-*.root")
    assert sum(len(assert_both_ways_agree(path, monkeypatch)) for path in paths) > 300


@pytest.mark.slow
def test_every_reference_format(reference, monkeypatch):
    paths = [path for path in (reference / "formats").glob("*.root") if "obsolete" not in path.name]
    assert sum(len(assert_both_ways_agree(path, monkeypatch)) for path in paths) > 4000


@pytest.mark.slow
@needs(module="ROOT")
@pytest.mark.parametrize("layout", ["wide", "rntuple"])
def test_files_that_root_writes(layout, monkeypatch):
    python(PROJECT / "benchmarks/written_by_root.py", "mc.root", layout, 4100, 0)
    ours = assert_both_ways_agree("mc.root", monkeypatch)
    with uproot.open("mc.root") as file:
        np.testing.assert_array_equal(ours["Events", "Tau_p"][0], ak.flatten(file["Events"]["Tau_p"].array()))


def test_only_the_branches_in_use_are_built(monkeypatch):
    write("data.root", {f"x{k}": np.arange(10) + k for k in range(300)} | {"list": [[1, 2]] * 10})
    built, postprocess = [], uproot.TBranch.postprocess
    monkeypatch.setattr(
        uproot.TBranch, "postprocess", lambda self, *rest: built.append(self.name) or postprocess(self, *rest)
    )
    monkeypatch.delattr(uproot.TBranch, "array")
    assert selected("x200 > 205 and sum(list) == 3").data_counts == [4]
    assert set(built) == {"x200", "list", "nlist"}


@pytest.mark.usefixtures("samples", "small_tasks")
def test_a_branch_that_cannot_be_built_alone_is_taken_from_the_whole_tree(monkeypatch):
    expected = taubr.run(CONFIG, jobs=1, cache=False)
    monkeypatch.setattr(ScannedTree, "_build_branch", refuse)
    assert_same(taubr.run(CONFIG, jobs=1, cache=False), expected, 0)
