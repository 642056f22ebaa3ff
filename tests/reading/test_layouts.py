from pathlib import Path

import awkward as ak
import hist
import numpy as np
import pytest
import uproot

import taubr
from taubr.reading.histograms import read_histogram
from taubr.reading.rootfile import RootFile
from taubr.reading.trees.tree import Tree

from support import (
    CONFIG,
    COUNTING,
    assert_covariance,
    assert_same,
    config,
    has_warning,
    needs,
    part,
    python,
    refusal,
    simulate,
    write,
)

COLUMNS = ("mode", "x", "p")
SIDES = [{name: f"{name}_{side}" for name in COLUMNS} for side in (0, 1)]


def two_sided(events):
    return {f"{name}_{side}": events[name][:, side] * 1.0 for name in COLUMNS for side in (0, 1)} | {"w": events["w"]}


def one_row_a_candidate(events):
    counts = ak.num(events["x"])
    number = np.repeat(np.arange(len(counts)), counts)
    # Neither of the two alone tells neighbouring events apart.
    identity = {"run": number // 2, "event": (number + 1) // 2 + 2**60}
    return {name: ak.flatten(events[name]) for name in COLUMNS} | identity | {"w": np.repeat(events["w"], counts)}


@pytest.mark.parametrize("kind", ["ttree", "rntuple"])
@pytest.mark.parametrize(
    ("taus", "arrange", "keys"),
    [
        (2, dict, {}),
        (2, two_sided, {"candidates": SIDES}),
        *((taus, one_row_a_candidate, {"event_id": ["run", "event"]}) for taus in (2, None, 700)),
    ],
)
@pytest.mark.usefixtures("small_tasks")
def test_one_set_of_events_gives_one_result(kind, taus, arrange, keys):
    size = 3000 if taus != 700 else 12
    mc, data = simulate(1, size, taus=taus), simulate(2, size, taus=taus)
    expected = taubr.solve(CONFIG, taubr.fill(CONFIG, mc, "mc") + taubr.fill(CONFIG, data, "data"))
    write("mc.root", arrange(mc), kind=kind, basket=701)
    write(
        "data.root",
        {name: values for name, values in arrange(data).items() if "mode" not in name},
        kind=kind,
        basket=701,
    )
    assert_same(taubr.run(config(**keys), jobs=1), expected)


@pytest.mark.parametrize("compression", [None, uproot.LZ4(1), uproot.LZMA(1), uproot.ZSTD(1)], ids=str)
def test_compressions(samples, compression):
    expected = taubr.run(CONFIG)
    write("mc.root", samples["mc"], compression=compression)
    assert_same(taubr.run(CONFIG), expected, 1e-13)


def test_only_the_branches_in_use_are_read(samples):
    expected = taubr.run(CONFIG)
    write("mc.root", samples["mc"] | {"unused": np.arange(6000.0)})
    with uproot.open("mc.root") as file, Path("mc.root").open("r+b") as stream:
        stream.seek(int(file["Events/unused"].member("fBasketSeek")[0]) + 200)
        stream.write(bytes(100))
    assert_same(taubr.run(config(define={"never": "no_such_branch"})), expected)
    assert "mc.root cannot be read" in refusal(config(mc__cut="unused >= 0"))


def test_folders_cycles_dotted_names_and_awkward_paths(samples):
    expected = taubr.run(CONFIG)
    Path("run [2]: b").mkdir()
    with Path("run [2]: b/12:30 mc.root:x").open("w+b") as stream, uproot.recreate(stream) as file:
        for events in (samples["fakes"], samples["mc"]):
            branches = {f"tau.{name}": ak.Array(values) for name, values in events.items()}
            file.mktree("a/b/T", {name: values.type.content for name, values in branches.items()}).extend(branches)
    with Path("run [2]: b/12:30 mc.root:x").open("rb") as stream:
        assert "a/b/T;2" in uproot.open(stream).classnames()
    for tree in (None, "a/b/T"):
        mc = {
            "files": "run [2]: b/12:30 mc.root:x",
            "tree": tree,
            "weight": "tau.w",
            "define": {name: f"tau.{name}" for name in COLUMNS},
        }
        assert_same(taubr.run(config(mc=mc)), expected)


def generated_from(**keys):
    modes = {
        name: {
            "truth": f"mode == {code}",
            "generated": {key: text.format(code=code, name=name, bin=code + 1) for key, text in keys.items()},
        }
        for code, name in enumerate("abcd")
    }
    return config(modes=modes, modes__d__fixed=CONFIG["modes"]["d"]["fixed"], normalisation={"decays": 6000})


def cutflow(events):
    mode, weight = (ak.flatten(array).to_numpy() for array in ak.broadcast_arrays(events["mode"], events["w"]))
    return hist.Hist.new.StrCat(list("abcd")).Weight().fill(np.array(list("abcd"))[mode], weight=weight)


@pytest.mark.parametrize(
    "keys",
    [
        {"expression": "mode == {code}", "tree": "gen"},
        {"histogram": "cutflow", "bin": "{name}"},
        {"histogram": "cutflow", "bin": "{bin}"},
    ],
)
@pytest.mark.parametrize(("taus", "tolerance"), [(1, 1e-9), (2, 0.02)])
@pytest.mark.usefixtures("samples", "small_tasks")
def test_a_skim_with_its_generated_counts_equals_the_whole(keys, taus, tolerance):
    mc, cut = simulate(1, 6000, taus=taus), "all(p > 1)"
    write("mc.root", mc)
    expected = taubr.run(config(preselection=cut, normalisation={"decays": 6000}), jobs=1)
    # The second file's tree is empty, and its decays count all the same.
    kept = ak.all(mc["p"] > 1, axis=1).to_numpy()
    last = ~kept & (np.arange(6000) > 5000)
    for name, rows in (("skim_0.root", ~last), ("skim_1.root", last)):
        write(name, part(mc, kept & rows), others={"gen": part(mc, rows), "cutflow": cutflow(part(mc, rows))})
    result = taubr.run(
        config(generated_from(**keys), mc__files="skim_*.root", mc__tree="Events", preselection=cut), jobs=1
    )
    np.testing.assert_allclose(result.efficiency, expected.efficiency, rtol=1e-10)
    # With two taus, how the dropped ones were paired is not known, and is taken to be at random.
    assert_covariance(result.covariance_sources["mc_stat"], expected.covariance_sources["mc_stat"], tolerance)


@pytest.mark.parametrize("kind", ["ttree", "rntuple"])
def test_truth_in_another_collection(samples, kind):
    mc = samples["mc"]
    expected = taubr.run(config(normalisation={"decays": 6000}))
    found = mc["p"] > 0.7
    reconstructed = {"x": mc["x"][found], "p": mc["p"][found], "index": ak.local_index(mc["x"])[found]}
    # Every event also gets a fake that points nowhere.
    fakes = {"x": 1.0, "p": 9.0, "index": -1}
    reconstructed = {
        name: ak.concatenate([values, np.full((6000, 1), fakes[name])], axis=1)
        for name, values in reconstructed.items()
    }
    write("mc.root", reconstructed | {"status": mc["mode"], "w": mc["w"]}, kind=kind)
    content = config(generated_from(expression="status == {code}"), mc__define={"mode": "status[index]"})
    assert "no mode" in refusal(content)
    assert_same(taubr.run(config(content, mc__unmatched="ignore")), expected)
    assert "'x' are collections of different lengths" in refusal(
        config(content, mc__unmatched="ignore", mc__cut="x > -9")
    )


def test_a_generated_expression_that_counts_both_sides_is_taken_once():
    events = simulate(1, 2000, taus=2)
    for name in ("mc", "data"):
        write(f"{name}.root", two_sided(events))
    expected = taubr.run(config(candidates=SIDES, normalisation={"decays": 6000}))
    for text in ("mode == {code}", "(mode_0 == {code}) + (mode_1 == {code})"):
        assert_same(taubr.run(config(generated_from(expression=text), candidates=SIDES)), expected)


@pytest.mark.usefixtures("samples")
def test_modes_with_their_own_files():
    mc = simulate(1, 6000, taus=1)
    write("mc.root", mc)
    expected = taubr.run(CONFIG)
    # The shared sample still holds b, which must go neither to b nor to the rest.
    write("mc.root", part(mc, mc["mode"][:, 0] != 0))
    write("a.root", {name: values for name, values in part(mc, mc["mode"][:, 0] == 0).items() if name != "mode"})
    write("b.root", mc, name="other")
    own = {"modes__a": {"files": "a.root"}, "modes__b": {"files": "b.root", "tree": "other", "truth": "mode == 1"}}
    assert_same(taubr.run(config(**own)), expected)


def test_generated_counts_that_do_not_fit(samples):
    assert has_warning(taubr.run(config(modes__d__generated=2000, mc__weight="w / 50")), "not a count")
    assert has_warning(taubr.run(config(modes__d__generated=2000)), "not a count", "average 0.")
    partly = taubr.run(config(modes__d__generated=2013))
    assert not has_warning(partly, "not a count")
    assert has_warning(partly, "'a', 'b', 'c' has no `generated`")
    assert has_warning(taubr.run(config(modes__d__generated=2000, mc__cut="p > 0.1")), "mc.cut cannot be applied")
    assert has_warning(taubr.run(config(modes__d__generated=600)), "modes.d.generated is 600", "sum of weights")
    write("mc.root", samples["mc"], others={"cutflow": cutflow(samples["mc"])})
    assert "numbered 1 to 4" in refusal(generated_from(histogram="cutflow", bin="{code}"))


def test_a_cutflow_filled_with_one_sum_a_file(samples):
    totals = np.array([6000.5, 5000.5, 4000.5, 3000.5])
    write(
        "mc.root", samples["mc"], others={"cutflow": cutflow(samples["mc"]).reset().fill(list("abcd"), weight=totals)}
    )
    content = generated_from(histogram="cutflow", bin="{name}")
    numbers = {f"modes__{name}__generated": total for name, total in zip("abcd", totals, strict=True)}
    assert_same(taubr.run(content), taubr.run(config(content, **numbers)))


def test_a_sample_with_one_candidate_a_row_beside_two_sided_ones():
    mc, data = simulate(1, 2000, taus=2), simulate(2, 2000, taus=1)
    expected = taubr.solve(CONFIG, taubr.fill(CONFIG, mc, "mc") + taubr.fill(CONFIG, data, "data"))
    write("mc.root", two_sided(mc))
    write("data.root", one_row_a_candidate(data))
    result = taubr.run(config(candidates=SIDES, data__define={"x": "x", "p": "p"}))
    np.testing.assert_array_equal(result.data_counts, expected.data_counts)
    by_row = config(
        generated_from(expression="mode_0 == {code}"), candidates=SIDES, mc__weight="p", data={"expected": 6000}
    )
    assert "differs between its sides" in refusal(by_row)


PACKED = """
import json, numpy as np, ROOT
ROOT.gInterpreter.Declare("struct Packed { int n = 2; Double32_t *member; //[n][0,100,20]\\n };")
file, tree = ROOT.TFile("packed.root", "RECREATE"), ROOT.TTree("T", "")
size, doubles, floats, packed = np.array([2], "i4"), np.array([2.0, 3.0]), np.array([2, 3], "f4"), ROOT.Packed()
packed.member = doubles
tree.Branch("n", size, "n/I")
tree.Branch("object.", packed)
for leaf in ("a[n]/d[0,100,20]", "b[n]/f[0,100,20]", "c[2]/d[-pi,twopi]", "d[n]/d[0,0,10]", "e[n]/f[0,0,8]", "f[n]/d"):
    tree.Branch(leaf[0], floats if "/f" in leaf else doubles, leaf)
tree.Fill()
pending = ROOT.TH1D("pending", "", 2, 0, 2)
pending.SetBuffer(100)
pending.Fill(1)
pending.Write()
tree.Write()
file.Close()
options = ROOT.RDF.RSnapshotOptions()
options.fOutputFormat = ROOT.RDF.ESnapshotOutputFormat.kRNTuple
ROOT.RDataFrame(1).Define("charge", "char(-1)").Snapshot("T", "chars.root", ["charge"], options)
"""


@pytest.mark.slow
@needs(module="ROOT")
@pytest.mark.parametrize("reader", ["fast", "uproot"])
def test_types_that_uproot_misreads(reader, monkeypatch):
    monkeypatch.setenv("TAUBR_READER", reader)
    python("-c", PACKED)
    with RootFile("packed.root") as file, RootFile("chars.root") as chars:
        for name in "abcdef":
            np.testing.assert_allclose(Tree(file, "T").columns(range(1))(name).data, [2, 3], atol=1e-3, err_msg=name)
        with pytest.raises(taubr.TaubrError, match="Store it as floats"):
            Tree(file, "T").columns(range(1))("object.member")
        assert Tree(chars, "T").columns(range(1))("charge").data.tolist() == [-1]
        with pytest.raises(taubr.TaubrError, match="BufferEmpty"):
            read_histogram(file, "pending")


ROOT_WRITES = """
import json, ROOT
ROOT.gInterpreter.Declare("struct Event { double w; std::vector<float> x; };")
events = json.load(open("events.json"))
file, tree = ROOT.TFile("mc.root", "RECREATE"), ROOT.TTree("Events", "")
vectors = {name: ROOT.std.vector[kind]() for name, kind in (("code", "int"), ("x", "float"), ("p", "double"))}
for name, vector in vectors.items():
    tree.Branch(name, vector, 1500)
event = ROOT.Event()
tree.Branch("event.", event, 900, 99)
tree.SetAlias("mode", "code - shift")
tree.SetAlias("shift", "10")
for row in events:
    for name, values in (("code", [mode + 10 for mode in row["mode"]]), ("x", row["x"]), ("p", row["p"])):
        vectors[name].clear()
        for value in values:
            vectors[name].push_back(value)
    event.w, event.x = row["w"], vectors["x"]
    tree.Fill()
    if tree.GetEntries() == 1000:
        tree.AutoSave()
        tree.Write()
tree.Write()
file.Close()
file = ROOT.TFile("bare.root", "RECREATE")
tree, cutflow = ROOT.TTree("Events", ""), ROOT.TH1D("cutflow", "", 1, 0, 1)
cutflow.SetBinContent(1, 500)
file.Write()
"""


@pytest.mark.slow
@needs(module="ROOT")
@pytest.mark.usefixtures("small_tasks")
def test_vectors_split_objects_aliases_and_a_bare_tree_written_by_root(samples):
    expected = taubr.run(CONFIG, jobs=1)
    ak.to_json(ak.Array(samples["mc"]), "events.json")
    python("-c", ROOT_WRITES)
    changes = {"mc__weight": "event.w", "mc__define": {"x": "event.x", "shift": "99"}}
    assert_same(taubr.run(config(mc__files=["bare.root", "mc.root"], **changes), jobs=1), expected)
    one_mode = {"m": {"truth": "1", "generated": {"histogram": "cutflow", "bin": 1}}}
    taubr.save_counts(taubr.count(config(mc__files="bare.root", modes=one_mode)), "counts.root")
    with uproot.open("counts.root") as file:
        assert file["mc/generated"].values().tolist() == [500]


def test_sides_that_are_two_lists_of_one_branch():
    content = config(COUNTING, candidates=[{"p": "vv[0]"}, {"p": "vv[1]"}], data__cut="p > 0", selections={"s": "ok"})
    events = {"vv": ak.Array([[[1, 1], [1]], [[1], [1, 1]], [[1], []]]), "ok": [True, False, False]}
    assert taubr.solve(content, taubr.fill(content, events, "data")).data_counts == [3]
