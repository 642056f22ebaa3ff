import shutil
from pathlib import Path

import numpy as np
import pytest
import uproot

import taubr

from support import CONFIG, assert_same, cli, config, has_warning, refusal, saved, simulate, write

pytestmark = pytest.mark.usefixtures("samples")
BOTH = config(mc__files="mc*.root")


def spoil(kind, path="mc_2.root"):
    write(path, simulate(7, 5000))
    content = bytearray(Path(path).read_bytes())
    if kind in ("last basket", "compression"):
        with uproot.open(path) as file:
            branch = file["Events/x"]
            basket = branch.num_baskets - 1 if kind == "last basket" else 0
            start = int(branch.member("fBasketSeek")[basket]) + branch.basket_key(basket).fKeylen
        start += 60 * (kind == "last basket")
        content[start : start + 2] = b"CS"
    Path(path).write_bytes(
        {"truncated": content[:-2000], "text": b"<html>404</html>" * 9, "empty": b""}.get(kind, content)
    )


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("truncated", "is truncated"),
        ("text", "not a ROOT file"),
        ("empty", "not a ROOT file"),
        ("compression", "hadd"),
        ("last basket", "damaged"),
    ],
)
@pytest.mark.parametrize("reader", ["fast", "uproot"])
@pytest.mark.usefixtures("small_tasks")
def test_a_bad_file_is_refused_or_skipped_whole(kind, words, reader, monkeypatch):
    monkeypatch.setenv("TAUBR_READER", reader)
    spoil(kind)
    for command in ["run", "check"][: 1 if kind == "last basket" else 2]:
        message = cli(command, saved(BOTH), status=2).stderr
        assert "mc_2.root" in message
        assert words in message
    result = taubr.run(BOTH, skip_bad_files=True, jobs=1)
    assert_same(result, taubr.run(CONFIG, jobs=1), 1e-13)
    assert has_warning(result, "skipped", "mc_2.root")
    assert [Path(path).name for path in result.metadata["skipped_files"]] == ["mc_2.root"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mc__files": "mc*.root", "modes__d__generated": 9000}, "modes.d.generated would then be wrong"),
        ({"backgrounds": {"b": {"files": ["fakes.root", "mc_2.root"]}}}, "its `scale` would"),
        ({"data__files": ["data.root", "mc_2.root"], "normalisation": {"decays": 9}}, "luminosity"),
        (
            {"data__files": ["data.root", "mc_2.root"], "backgrounds": {"b": {"files": "fakes.root"}}},
            "scale of the backgrounds",
        ),
        ({"mc__files": "mc_2.root"}, "no file of mc can be read"),
    ],
)
def test_skipping_is_refused_where_it_would_bias(changes, words):
    spoil("truncated")
    assert words in refusal(config(**changes), skip_bad_files=True)


@pytest.mark.parametrize("twin", [lambda *_: None, shutil.copy, lambda old, new: Path(new).symlink_to(old)])
def test_the_same_file_twice(twin):
    twin("mc.root", "mc_2.root")
    assert "counted twice" in refusal(config(mc__files=["mc*.root"] + ["./mc.root"] * (not Path("mc_2.root").exists())))


def test_a_branch_missing_from_one_file():
    write("mc_2.root", {name.replace("p", "pp"): values for name, values in simulate(7, 100).items()})
    for message in (refusal(BOTH), refusal(BOTH, skip_bad_files=True), cli("check", saved(BOTH), status=2).stderr):
        assert all(word in message for word in ("preselection", "no branch 'p'", "mc_2.root", "Did you mean 'pp'"))


def test_check_lists_all_that_is_wrong():
    backgrounds = {
        "b": {"files": "none_*.root"},
        "c": {"files": "absent.root"},
        "d": {"files": "ftp://127.0.0.1/a.root"},
    }
    message = cli(
        "check", saved(config(mc__tree="events", data__cut="mdoe > 0 and q", backgrounds=backgrounds)), status=2
    ).stderr
    for words in (
        "Did you mean 'Events'",
        "Did you mean 'mode'",
        "no branch 'q'",
        "no file matches 'none_*.root'",
        "absent.root",
        "ftp://",
    ):
        assert words in message
    assert "No errors" in cli("check", saved(CONFIG)).stdout


def test_several_trees_and_none(samples):
    write("mc.root", samples["mc"], others={"Runs": {"n": np.arange(2)}})
    assert "several trees: 'Events', 'Runs'" in refusal(CONFIG)
    uproot.recreate("mc.root").close()
    assert "has no TTree" in refusal(CONFIG)
