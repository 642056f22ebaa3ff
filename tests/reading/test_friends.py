from pathlib import Path

import numpy as np
import pytest

import taubr

from support import (
    CONFIG,
    assert_same,
    cli,
    config,
    has_warning,
    in_root,
    needs,
    part,
    refusal,
    saved,
    selected,
    simulate,
    write,
)


def write_apart(path, friend, events, kind="ttree", **both):
    """x goes into the friend, whose baskets end elsewhere."""
    for name in (path, friend):
        Path(name).parent.mkdir(exist_ok=True)
    write(path, {name: values for name, values in events.items() if name != "x"} | both)
    write(friend, {"x": events["x"]} | both, name="scores", basket=450, kind=kind)


def in_twelve(events, path, friend, **options):
    """All have one number of entries, so that a wrong pairing shows only in the result."""
    for k in range(12):
        write_apart(path.format(k), friend.format(k), part(events, slice(500 * k, 500 * k + 500)), **options)


@pytest.mark.parametrize(
    ("friend", "key", "kind"),
    [
        ("scores/mc_{}_scores.root", "scores/*.root", "ttree"),
        ("scores/bdt{:03}.root", {"files": "scores/bdt*.root", "tree": "scores"}, "rntuple"),
        ("scores/mc_{}.root", ["scores/{stem}.root"], "ttree"),
        ("mc/mc_{}.scores.root", "{folder}/{stem}.scores.root", "ttree"),
    ],
)
@pytest.mark.usefixtures("small_tasks")
def test_scores_beside_the_ntuples(samples, friend, key, kind):
    expected = taubr.run(CONFIG, jobs=1)
    in_twelve(samples["mc"], "mc/mc_{}.root", friend, kind=kind)
    result = taubr.run(config(mc__files="mc/*[0-9].root", mc__friends=key), jobs=2)
    assert_same(result, expected)
    assert result.warnings == expected.warnings
    (record,) = (file for file in result.metadata["inputs"] if file["path"].endswith("mc_10.root"))
    assert [Path(file["path"]) for file in record["friends"]] == [Path(friend.format(10)).absolute()]


@pytest.mark.usefixtures("small_tasks")
def test_a_friend_in_the_same_file_and_by_its_name(samples):
    expected, mc = taubr.run(CONFIG, jobs=1), samples["mc"]
    write("mc.root", mc | {"x": mc["p"]}, others={"scores": {"x": mc["x"]}})
    hidden = taubr.count(config(mc__friends={"tree": "scores"}), jobs=1)
    assert has_warning(hidden, "'x' has other values in the tree 'Events' than in the friend 'scores'")
    for friend, name in (({"tree": "scores"}, "scores.x"), ({"tree": "scores", "name": "new"}, "new.x")):
        result = taubr.run(config(mc__friends=friend, mc__define={"x": name}), jobs=1)
        assert_same(result, expected)
        assert result.warnings == expected.warnings


def test_friends_that_follow_their_files_serve_every_sample(samples):
    events = samples | {"other": simulate(5, 6000), "own": simulate(6, 2000), "later": simulate(7, 3000)}
    content = config(
        modes__a={"truth": "mode == 0", "files": "own.root"},
        systematics={"generator": {"up": {"files": "other.root"}}},
        backgrounds={"fakes": {"files": "fakes.root", "scale": 0.1}},
        periods={"one": {}, "two": {"data": {"files": "later.root"}}},
    )
    for name, sample in events.items():
        write(f"{name}.root", sample)
    expected = taubr.run(content)
    for name, sample in events.items():
        write_apart(f"{name}.root", f"scores/{name}.root", sample)
    keys = ("mc__friends", "data__friends", "backgrounds__fakes__friends")
    content = config(content, **dict.fromkeys(keys, "scores/{stem}.root"))
    assert_same(taubr.run(content), expected)
    taubr.save_counts(taubr.count(content), "counts.root")
    assert (
        taubr.solve(content, taubr.load_counts("counts.root")).metadata["inputs"]
        == taubr.run(content).metadata["inputs"]
    )
    for key, name in (("mc__friends", "mc"), ("data__friends", "data")):
        assert "would be the friend both of" in refusal(config(content, **{key: f"scores/{name}.root"}))


def test_friends_that_do_not_belong(samples):
    mc, numbers = samples["mc"], np.arange(6000) + 2**40
    content = config(mc__friends="scores.root")
    write_apart("mc.root", "scores.root", mc, event=numbers)
    expected = taubr.run(content)
    write("scores.root", {"x": mc["x"], "event": numbers.astype(np.int32)})
    assert_same(taubr.run(content), expected)
    write("scores.root", {"x": mc["x"], "event": np.r_[numbers[:5998], numbers[:5997:-1]]})
    assert "'event' differs between" in refusal(content)
    write("scores.root", {"x": mc["x"][:-1]})
    assert "has 5999 entries for its 6000" in refusal(content, skip_bad_files=True)
    assert "needs `files`" in refusal(config(mc__friends={"name": "a"}))
    assert "no meaning beside `expected`" in refusal(config(data={"expected": 1e4, "friends": "scores.root"}))


def test_files_that_cannot_be_paired(samples):
    in_twelve(samples["mc"], "mc/{}.root", "scores/{}.root")
    content = config(mc__files="mc/*.root", mc__friends="scores/*.root")
    Path("scores/3.root").rename("scores/30.root")
    assert "do not tell which file is the friend of" in refusal(content)
    spelt_out = config(mc__files=["mc/3.root", "mc/4.root"], mc__friends={"files": ["scores/30.root", "scores/4.root"]})
    write("both.root", part(samples["mc"], slice(1500, 2500)))
    assert_same(taubr.run(spelt_out), taubr.run(config(mc__files="both.root")))
    Path("scores/30.root").unlink()
    assert "has 12 file(s), and its friend has 11" in refusal(content)
    following = config(content, mc__friends="scores/{stem}.root")
    assert "mc/3.root lacks its friend" in refusal(following)
    assert len(taubr.run(following, skip_bad_files=True).metadata["inputs"]) == 12
    assert "among the sample's `files` too" in refusal(config(following, mc__files=["mc/4.root", "scores/4.root"]))


def test_a_rewritten_friend_is_counted_again():
    write("data.root", {"y": np.arange(100)})
    for passing in (30, 40):
        write("scores.root", {"good": np.arange(100) < passing})
        assert selected("good", friends="scores.root").data_counts == [passing]


SAVED = """
void scores(const char* path, const char* name, const char* branch, int period, int entries = 1000) {
  TFile file(path, "UPDATE"); TNtupleD tree(name, "", branch);
  for (int entry = 0; entry < entries; ++entry) { double x = entry % period; tree.Fill(&x); }
  if (branch[0] == 'i') tree.BuildIndex(branch);
  if (branch[0] == 's') tree.AddFriend("deep", "out/deep.root");
  tree.Write();
}
void make() {
  gSystem->mkdir("out");
  scores("out/deep.root", "deep", "d", 7); scores("out/scores.root", "t", "s", 3);
  scores("out/main.root", "near", "n", 5);
  scores("out/odd.root", "indexed", "i", 1000); scores("out/odd.root", "brief", "b", 2, 999);
  scores("out/new.root", "t", "s", 4);
  TFile file("out/main.root", "UPDATE"); TNtupleD tree("t", "", "x");
  for (int entry = 0; entry < 1000; ++entry) { double x = entry % 2; tree.Fill(&x); }
  tree.AddFriend("bdt=t", "out/scores.root"); tree.AddFriend("near");
  tree.Write();
  TFile other("out/unsound.root", "RECREATE"); TNtupleD copy("t", "", "x");
  for (int entry = 0; entry < 1000; ++entry) { double x = entry % 2; copy.Fill(&x); }
  copy.AddFriend("indexed", "out/odd.root"); copy.AddFriend("brief", "out/odd.root");
  copy.Write();
}"""
CUTS = ["x && s == 1", "bdt.s == 2", "n > 2 && near.n < 4", "d == 3 && t.x"]


@pytest.mark.slow
@needs(module="ROOT")
@pytest.mark.parametrize("reader", ["fast", "uproot"])
def test_friends_that_are_saved_in_the_file(reader, monkeypatch):
    monkeypatch.setenv("TAUBR_READER", reader)
    counting = f'file = ROOT.TFile("out/main.root"); print([file.Get("t").GetEntries(cut) for cut in {CUTS}])'
    expected = in_root(SAVED, counting)
    Path("out").rename("moved")
    assert [selected(cut, "moved/main.root", tree="t").data_counts[0] for cut in CUTS] == expected

    def count(cut, **keys):
        return selected(cut, "moved/main.root", tree="t", **keys).data_counts[0]

    assert count("s == 0") == 334
    assert count("s == 0", friends={"files": "moved/new.root", "name": "bdt"}) == 250
    Path("moved/new.root").replace("moved/scores.root")
    assert count("s == 0") == 250
    Path("moved/scores.root").unlink()
    assert count("x") == 500
    for cut in ("s == 0", "Alt$(s, 0) == 0"):
        with pytest.raises(taubr.TaubrError, match=r"saved with the friend 'bdt'.*scores\.root cannot be read"):
            count(cut)
    assert selected("x", "moved/unsound.root").data_counts == [500]
    for cut, words in (("i > 3", "'indexed'.*BuildIndex"), ("b", "'brief'.*999 entries"), ("z", "nor in its friends")):
        with pytest.raises(taubr.TaubrError, match=words):
            selected(cut, "moved/unsound.root")


def test_check_reads_the_friends(samples):
    write_apart("mc.root", "scores.root", samples["mc"])
    cli("check", saved(config(mc__friends="scores.root")))
    assert "no branch 'x'" in cli("check", saved(CONFIG), status=2).stderr


def test_a_replacement_holds_for_each_name_of_a_branch(samples):
    shifted = {"systematics": {"shift": {"up": {"replace": {"x": "x + 0.05"}}}}}
    expected = taubr.run(config(**shifted))
    for name in ("mc", "data"):
        write_apart(f"{name}.root", f"scores/{name}.root", samples[name])
    friends = dict.fromkeys(("mc__friends", "data__friends"), "scores/{stem}.root")
    assert_same(taubr.run(config(**shifted, **friends, selections__low="scores.x < 0.6")), expected)
