"""The ways to name files, and branches that only some of them have."""

from pathlib import Path

import awkward as ak
import numpy as np
import pytest

import taubr
from taubr.reading.storage.locations import find_files, resolve_stored_path

from support import COUNTING, cli, config, has_warning, in_root, needs, refusal, saved, selected, write


@pytest.fixture
def parts():
    """Files whose numbers of entries tell which were counted."""
    Path("store").mkdir()
    for k in range(3):
        write(f"store/p{k}.root", {"x": np.ones(10**k)})


def counted(files, **keys):
    return selected("x > 0", files, **keys).data_counts[0]


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("files.txt", b"store/p0.root\nstore/p2.root", 101),
        ("store/files.list", b"p0.root\r\n\r\n# p1.root\r\np2.root  # caf\xe9 \x81\r\n", 101),
        ("store/filelist", b"store/p[01].root\n", 11),
        ("files.root.txt", "'$STORE/p1.root',\n\"file://{here}/store/p2.root\"\n".encode("utf-16"), 110),
    ],
)
@pytest.mark.usefixtures("parts")
def test_a_text_file_of_paths(monkeypatch, name, content, expected):
    monkeypatch.setenv("STORE", "store")
    here = "{here}".encode("utf-16-le"), str(Path.cwd()).encode("utf-16-le")
    Path(name).write_bytes(content.replace(*here))
    assert counted(name) == expected
    content = config(COUNTING, selections={"s": "x > 0"}, data__files=name)
    assert not has_warning(taubr.solve(content, taubr.count(content)), "differ in")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("# none\n", "lists no files"),
        ("p0.root\nq*.root\n", "files.txt:2: no file matches 'q*.root'"),
        ("p0.root\np0.root\n", "listed twice"),
        ("p3.root\n", "p3.root cannot be read"),
        ("p1.root\n", "both beside the list and beside the config"),
        ("$NO_SUCH_STORE/p0.root\n", "NO_SUCH_STORE, which is not set"),
        ("s3://bucket/p0.root\n", "s3:// is not supported"),
    ],
)
@pytest.mark.usefixtures("parts")
def test_a_faulty_list(text, words):
    write("p1.root", {"x": [1]})
    Path("store/files.txt").write_text(text)
    assert words in refusal(config(COUNTING, selections={"s": "x"}, data__files="store/files.txt"))


@pytest.mark.usefixtures("parts")
def test_a_text_file_that_a_glob_catches_is_no_list():
    Path("store/files.txt").write_text("p0.root\n")
    assert "files.txt is not a ROOT file" in refusal(config(COUNTING, selections={"s": "x"}, data__files="store/[f]*"))


@pytest.mark.usefixtures("parts")
def test_variables(monkeypatch):
    monkeypatch.setenv("STORE", str(Path("store").absolute()))
    assert [counted(path) for path in ("$STORE/p1.root", "${STORE}/p*.root", "$(STORE)/p[02].root")] == [10, 111, 101]
    Path("$STORE").mkdir()
    write("$STORE/p1.root", {"x": np.ones(7)})
    assert [counted(path) for path in ("$STORE/p1.root", "$STORE/p*.root", "$STORE/p2.root")] == [7, 7, 100]


@pytest.mark.parametrize("variable", ["$STORE", "${STORE}", "$(STORE)"])
def test_variables_in_urls_and_in_saved_paths(monkeypatch, variable):
    """Finding a web URL asks no server. Its password and query are left alone, and so is a variable that is unset."""
    url = f"https://me:{variable}@127.0.0.1/{variable}/a.root?key={variable}"
    monkeypatch.delenv("STORE", raising=False)
    assert find_files([url], Path()) == [url]
    monkeypatch.setenv("STORE", "store")
    assert find_files([url], Path()) == [f"https://me:{variable}@127.0.0.1/store/a.root?key={variable}"]
    assert resolve_stored_path("out/chain.root", f"{variable}/a.root") == "out/store/a.root"
    assert (
        resolve_stored_path("https://127.0.0.1/chain.root", f"{variable}/a.root")
        == f"https://127.0.0.1/{variable}/a.root"
    )


CHAINS = """
void make() {
  TChain chain("Events"); chain.Add("store/p[02].root"); chain.AddFile("store/other.root", TTree::kMaxEntries, "T");
  { TFile file("store/chain.root", "RECREATE"); chain.Write(); }
  chain.GetEntries(); chain.SetAlias("y", "2 * x");
  { TFile file("aliased.root", "RECREATE"); chain.Write(); }
}"""


@pytest.mark.slow
@needs(module="ROOT")
@pytest.mark.usefixtures("parts")
def test_a_saved_chain():
    write("store/other.root", {"x": np.ones(1000)}, name="T", others={"Events": {"x": [1]}})
    expected = in_root(CHAINS, 'file = ROOT.TFile("store/chain.root"); print(file.Get("Events").GetEntries("x > 0"))')
    assert counted("store/chain.root") == counted("store/chain.root", tree="Events") == expected == 1101
    content = config(COUNTING, selections={"s": "x > 0"}, data__files="store/chain.root")
    assert not has_warning(taubr.solve(content, taubr.count(content)), "differ in")
    assert "listed twice" in refusal(config(content, data__files="store/*.root"))
    assert "aliases or friends of its own" in refusal(config(content, data__files="aliased.root"))


def write_runs():
    entry = np.arange(1000)
    early = {"HLT_a": entry % 3 == 0, "pt": ak.unflatten(np.arange(2000.0), 2), "mode": entry * 0}
    write("run1.root", early)
    write("run2.root", early | {"HLT_b": entry % 3 == 1, "tag": early["pt"]})
    write("run3.root", early | {"HLT_a": entry < 5})
    return early


EITHER = "HLT_a || Alt$(HLT_b, 0)"
WITH_DEFAULT = """
frame = ROOT.RDataFrame("Events", ["run2.root", "run1.root", "run3.root"]).DefaultValueFor("HLT_b", False)
print(frame.Filter("HLT_a || HLT_b").Count().GetValue())"""


@pytest.mark.slow
@needs(module="ROOT")
def test_a_trigger_that_only_some_files_have():
    write_runs()
    result = selected(EITHER, "run*.root")
    assert result.data_counts == [in_root("void make() {}", WITH_DEFAULT)] == [334 + 667 + 5]
    assert not has_warning(result, "Alt$")
    assert selected("Alt$(tag[1], pt[0]) < 11", "run*.root").data_counts == [6 + 5 + 6]


def test_an_absent_collection_has_no_length():
    write_runs()
    assert selected("Alt$(tag, 0) < 4 and pt >= 0", "run*.root").data_counts == [2000 + 4 + 2000]
    assert selected("Alt$(tag[pt % 2], 0) < 4", "run*.root").data_counts == [2000 + 4 + 2000]
    assert selected("any(Alt$(tag, 0) > 1997)", "run*.root").data_counts == [1]
    for text in ("Alt$(tag, 0) < 4", "Sum$(Alt$(tag, 1)) == 2", "Length$(Alt$(tag, 0)) == 2"):
        for files in ("run*.root", "run[23].root"):
            assert "tells how many elements" in refusal(config(COUNTING, selections={"s": text}, data__files=files))


def test_alt_does_not_hide_a_slip():
    early = write_runs()
    content = config(COUNTING, data__files="run*.root")
    assert "no branch 'HLT_b'" in refusal(config(content, selections={"s": "HLT_a || HLT_b"}))
    assert "no branch 'HLT_b'" in refusal(config(content, selections={"s": "Alt$(HLT_a || HLT_b, 0)"}))
    misspelt = config(content, selections={"s": "Alt$(HLT_bb, 0)"})
    assert "No other file has it either" in refusal(misspelt)
    assert "selections.s: there is no branch 'HLT_bb'" in cli("check", saved(misspelt), status=2).stderr
    assert has_warning(taubr.fill(misspelt, early, "data"), "have no 'HLT_bb'")


def test_a_trigger_that_a_whole_period_or_sample_lacks():
    write_runs()
    content = {"modes": {"a": "mode == 0"}, "selections": {"s": EITHER}, "normalisation": {"decays": 1000}}
    early, late = ({"mc": {"files": path}, "data": {"files": path}} for path in ("run1.root", "run2.root"))
    both = taubr.run(content | {"periods": {"early": early, "late": late}})
    assert both.data_counts.tolist() == [334, 667]
    assert not has_warning(both, "Alt$")
    unlike = config(content | late, data__files="run1.root")
    assert has_warning(taubr.run(unlike), "'HLT_b' is in files of mc and in none of data")
    assert not has_warning(taubr.run(config(unlike, data__define={"HLT_b": 0})), "Alt$")


def test_alt_does_not_unweight_the_generated_decays():
    write("mc.root", {"mode": [0] * 10, "w": [2.0] * 10}, others={"all": {"mode": [0] * 20}})
    modes = {"a": {"truth": "mode == 0", "generated": {"expression": "mode == 0", "tree": "all"}}}
    mc = {"files": "mc.root", "weight": "Alt$(w, 1)"}
    message = refusal({"mc": mc, "data": {"expected": 100}, "modes": modes, "selections": {"s": "true"}})
    assert "no branch 'w' in the tree 'all'" in message
