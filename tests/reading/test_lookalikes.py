"""Files that look alike and are not."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import taubr
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.identity import identify
from taubr.reading.trees.tree import Tree

from support import COUNTING, cli, config, has_warning, needs, python, refusal, saved, simulate, write

REPRODUCIBLE = """
import ROOT, numpy as np
for name, bad in (("a.root", 0), ("b.root", 500)):
    file, tree, good = ROOT.TFile(name + "?reproducible=n", "RECREATE", "", 0), ROOT.TTree("t", "t"), np.zeros(1, "i4")
    tree.Branch("good", good, "good/I")
    tree.SetWeight(0.25)
    for entry in range(50_000):
        good[0] = not 10_000 <= entry < 10_000 + bad
        tree.Fill()
    file.Write()
    file.Close()
"""


def counting(files):
    return config(COUNTING, data__files=files, selections={"a": "good"})


@pytest.mark.slow
@needs(module="ROOT")
def test_files_without_a_uuid_are_told_from_copies():
    python("-c", REPRODUCIBLE)
    shutil.copy("a.root", "c.root")
    assert identify("a.root").digest == identify("b.root").digest
    both = taubr.run(counting(["a.root", "b.root"]))
    assert both.data_counts[0] == 99_500
    assert not has_warning(both, "UUID")
    assert "c.root is the same file as" in refusal(counting(["a.root", "b.root", "c.root"]))

    for name in "abcab":  # the second time from the cache
        cli("count", saved(counting(f"{name}.root")), "-o", f"{name}.counts")
    cli("merge", "a.counts", "b.counts")
    assert taubr.solve(counting(["a.root", "b.root"]), taubr.load_counts("counts.root")).data_counts[0] == 99_500
    assert "counted twice" in cli("merge", "counts.root", "c.counts", status=2).stderr

    new = taubr.load_counts("a.counts")
    old = replace(new, inputs=(replace(new.inputs[0], whole_digest=None),))  # as in format 1
    with pytest.raises(taubr.TaubrError, match="counted twice"):
        old + taubr.load_counts("c.counts")
    with RootFile("a.root") as file:
        assert Tree(file, "t").weight == 0.25


def test_an_edited_copy_is_counted_with_a_warning():
    write("a.root", {"good": [1] * 50_000}, basket=50_000, compression=None)
    content = bytearray(Path("a.root").read_bytes())
    content[100_000:100_008] = bytes(8)
    Path("b.root").write_bytes(content)
    result = taubr.run(counting(["a.root", "b.root"]))
    assert result.data_counts[0] == 99_999
    assert has_warning(result, "a.root", "b.root", "edited copy")


@pytest.mark.parametrize("kind", ["ttree", "rntuple"])
def test_a_tree_without_a_weight(kind):
    write("a.root", simulate(1, 10), kind=kind)
    with RootFile("a.root") as file:
        assert Tree(file, "Events").weight == 1
