"""Real ROOT writes each kind of branch and tree, and says what it reads back."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
import uproot

import taubr
from taubr.errors import BadFileError
from taubr.reading.fast import tree_records
from taubr.reading.fast.streams import UnknownLayoutError
from taubr.reading.rootfile import RootFile
from taubr.reading.trees.tree import Tree

from support import COUNTING, config, evaluate, has_warning, in_root, needs, refusal, saved, selected

pytestmark = [pytest.mark.slow, needs(module="ROOT")]

KINDS = """
#include <Math/Vector4D.h>
void make() {
  TFile file("data.root", "RECREATE"); TTree tree("t", ""); TRandom3 random(1);
  int n, pick[4], first; double p4[4][4], pid[2][3], packed[3]; float lone, half[3], pt[4];
  struct { float pt, eta; short q; } kin; struct { int m; float hits[5]; } trk;
  std::vector<std::vector<float>> vv; TClonesArray hits("TVector3");
  TLorentzVector whole; ROOT::Math::PxPyPzEVector xyze; ROOT::Math::PtEtaPhiMVector polarm;
  ROOT::Math::PtEtaPhiEVector polare; ROOT::Math::PxPyPzMVector xyzm; std::vector<ROOT::Math::XYZTVector> jets;
  const int size = 700;
  tree.Branch("n", &n, "n/I", size); tree.Branch("first", &first, "first/I", size);
  tree.Branch("pick", pick, "pick[n]/I", size); tree.Branch("pt_n", pt, "pt_n[n]/F", size);
  tree.Branch("p4", p4, "p4[n][4]/D", size); tree.Branch("pid", pid, "pid[2][3]/D", size);
  tree.Branch("Energy", &lone, "e/F", size); tree.Branch("kin", &kin, "pt/F:eta/F:q/S", size);
  tree.Branch("trk", &trk, "m/I:hits[m]/F", size); tree.Branch("vv", &vv, size);
  tree.Branch("d20", packed, "d20/d[0,0,20]"); tree.Branch("d10", packed, "d10[3]/d[0,0,10]");
  tree.Branch("f20", half, "f20/f[0,0,20]"); tree.Branch("f9", half, "f9[3]/f[-9,9,9]");
  tree.Branch("points", &hits);
  tree.Branch("whole", &whole, size, 0); tree.Branch("xyze.", &xyze); tree.Branch("polarm.", &polarm);
  tree.Branch("polare.", &polare); tree.Branch("xyzm.", &xyzm); tree.Branch("jets", &jets);
  for (int entry = 0; entry < 300; ++entry) {
    auto next = [&] { return random.Uniform(-5, 5); };
    n = random.Integer(5); first = random.Integer(3); lone = next(); trk.m = random.Integer(6);
    kin = {float(next()), float(next()), short(next())};
    for (auto& row : p4) for (auto& x : row) x = next();
    for (auto& row : pid) for (auto& x : row) x = next();
    for (int k = 0; k < 4; ++k) { pick[k] = random.Integer(2); pt[k] = next(); }
    for (int k = 0; k < 3; ++k) half[k] = packed[k] = next();
    for (auto& x : trk.hits) x = next();
    vv.assign(random.Integer(4), {}); hits.Clear(); jets.clear();
    for (auto& row : vv) for (int k = random.Integer(4); k; --k) row.push_back(next());
    // Some vectors lie along the beam or are at rest, and many are spacelike.
    double across = entry % 7 != 0, along = entry % 21 != 0;
    whole.SetXYZT(across * next(), across * next(), along * next(), 5 + next());
    xyze.SetXYZT(whole.X(), whole.Y(), whole.Z(), whole.T()); polarm = xyze; polare = xyze; xyzm = xyze;
    for (int k = 0; k < n; ++k) { new (hits[k]) TVector3(next(), next(), 0); jets.emplace_back(next(), 3, 1, 6); }
    tree.Fill();
  }
  tree.Write();
}"""
EVALUATED = """
file = ROOT.TFile("data.root")
tree, found = file.Get("t"), {}
for text in json.load(open("texts.json")):
    formula, found[text] = ROOT.TTreeFormula("f", text, tree), []
    assert formula.GetNdim(), text
    for entry in range(tree.GetEntries()):
        tree.LoadTree(entry)
        values = [formula.EvalInstance(k) for k in range(formula.GetNdata())]
        found[text].append([value for value in values if value == value])  # NaN is for an index out of range
print(json.dumps(found))
"""
SAME = [
    *(
        "p4",
        "p4[0][3]",
        "p4[1]",
        "p4[][3]",
        "p4[1][]",
        "p4[][]",
        "p4[first][2]",
        "p4[pick][1]",
        "p4[0][pick]",
        "p4[][0] > pt_n",
        "p4 * first",
    ),
    *("Sum$(p4)", "Sum$(p4[][3] > 0)", "Max$(p4[][1])", "Length$(p4)", "Alt$(p4[2][0], -9)"),
    *("pid", "pid[1][2]", "pid[1]", "pid[][2]", "Min$(pid)"),
    *(
        "vv",
        "vv[0]",
        "vv[][0]",
        "Sum$(vv[][1])",
        "vv[1]",
        "Sum$(vv)",
        "Sum$(vv[0])",
        "Max$(vv)",
        "Length$(vv)",
        "Sum$(vv > 0)",
    ),
    *("e", "Energy", "pt", "kin.pt", "kin.eta", "q", "m", "trk.m", "hits", "trk.hits[1]", "Sum$(trk.hits)"),
    *("d20", "d10", "f20", "f9"),
    *("points.fX", "points[0].fX", "points[1].fY + first", "jets[0].fCoordinates.fX"),
    *(
        f"{vector}.{method}()"
        for vector in ("whole", "xyze", "polarm", "polare", "xyzm", "jets", "jets[1]")
        for method in ("Pt", "Eta", "Phi", "M", "P", "E", "Px", "Py", "Pz")
    ),
]


def rows_of(values):
    rows = [row if isinstance(row, list) else [row] for row in values]
    return [[float(x) for x in row if x is not None] for row in rows]


def differences(texts, theirs, entries, reader="fast"):
    """Read in two ranges, of which the first ends inside a basket."""
    found = {}
    with RootFile("data.root", reader=reader) as file:
        tree, cut = Tree(file, "t"), entries // 3
        for text in texts:
            parts = (range(cut), range(cut, entries))
            ours = [
                row for part in parts for row in rows_of(evaluate(text, tree.columns(part), len(part), has=tree.has))
            ]
            pairs = zip(ours, theirs[text], strict=True)
            if odd := [(a, b) for a, b in pairs if a != pytest.approx(b, rel=1e-9, abs=1e-12)]:
                found[text] = odd[:2]
    return found


def assert_needs_fast_reader(text, entries, words):
    with pytest.raises(taubr.TaubrError, match=f"{words}.*only taubr's fast reader") as caught:
        differences([text], {}, entries, "uproot")
    assert not isinstance(caught.value, BadFileError)


def test_arrays_leaves_members_and_four_vectors(monkeypatch):
    saved(SAME, "texts.json")
    theirs = in_root(KINDS, EVALUATED)
    assert differences(SAME, theirs, 300) == {}

    in_varying_leaf_list = ["m", "trk.m", "hits", "trk.hits[1]", "Sum$(trk.hits)"]
    assert differences([text for text in SAME if text not in in_varying_leaf_list], theirs, 300, "uproot") == {}
    for text in in_varying_leaf_list:
        assert_needs_fast_reader(text, 300, "leaf list")

    def unknown(*_):
        raise UnknownLayoutError

    monkeypatch.setattr(tree_records, "ScannedTree", unknown)
    assert differences(SAME, theirs, 300) == {}

    # For vv[0][1] itself, ROOT reads past the end of a short vector.
    expected = sum(len(row) > 1 and row[1] > 0 for row in theirs["vv[0]"])
    assert selected("vv[0][1] > 0").data_counts == [expected]
    assert selected("any(p4[][3] > 0)").data_counts == [sum(row[0] > 0 for row in theirs["Sum$(p4[][3] > 0)"])]
    assert selected("vv[0].size() == 2").data_counts == [sum(len(row) == 2 for row in theirs["vv[0]"])]
    assert selected("vv[1].size() >= 0").data_counts == selected("len(vv) > 1").data_counts < [300]
    assert selected("len(p4) == n and p4.size() == n").data_counts == [300]
    refused = {"p4 > pt_n": "different lengths", "p4[pick]": "together", "p4[][pick]": "both", "kin.Pt()": "TLorentz"}
    for text, words in refused.items():
        with pytest.raises(taubr.TaubrError, match=words):
            selected(text)


OBJECTS = """
struct Particle { float pt, eta, phi, mass; };
struct Tau : Particle { int prongs; };
struct Packed { Double32_t ranged; //[0,100,16]
  double plain; };
void make() {
  TFile file("data.root", "RECREATE"); TTree tree("t", ""); Tau tau{}; Packed packed;
  struct { double x; char word[8] = "text"; } tagged;
  tree.Branch("tau.", &tau); tree.Branch("whole", &packed, 32000, 0); tree.Branch("split.", &packed);
  tree.Branch("tagged", &tagged, "x/D:word/C");
  for (int entry = 0; entry < 100; ++entry) {
    tagged.x = packed.plain = packed.ranged = tau.pt = entry + 0.5; tagged.word[1 + entry % 4] = entry % 3 * 'a';
    tree.Fill();
  }
  tree.Write();
}"""


def test_base_classes_packed_members_and_text_among_leaves(monkeypatch):
    texts = ["tau.pt", "whole.plain", "split.ranged", "tagged.x"]
    saved(texts, "texts.json")
    theirs = in_root(OBJECTS, EVALUATED)
    assert differences(texts, theirs, 100) == {}
    assert differences(texts[:-1], theirs, 100, "uproot") == {}
    assert_needs_fast_reader("tagged.x", 100, "leaf list")
    for reader in ("fast", "uproot"):
        monkeypatch.setenv("TAUBR_READER", reader)
        for text, words in (("whole.ranged", "split level 99"), ("tagged.word", "is text")):
            with pytest.raises(taubr.TaubrError, match=words):
                selected(f"{text} > 10")
        assert selected("lead.Pt() > 10", define={"lead": "tau"}).data_counts == [90]


UNUSUAL = """
void make() {
  TFile file("data.root", "RECREATE"); TTree tree("t", ""); TRandom3 random(2);
  ROOT::TIOFeatures features; features.Set(ROOT::Experimental::EIOFeatures::kGenerateOffsetMap); %s;
  int n; float x[5]; std::vector<double> v;
  tree.Branch("n", &n, "n/I", 900); tree.Branch("x", x, "x[n]/F", 900); tree.Branch("v", &v, 900);
  for (int entry = 0; entry < 1000; ++entry) {
    n = random.Integer(6); for (auto& value : x) value = random.Rndm();
    v.assign(random.Integer(3), entry); tree.Fill();
  }
  file.Write();
}"""


@pytest.mark.parametrize("feature", ["tree.SetIOFeatures(features)", "tree.SetCircular(400)"])
def test_offset_maps_and_circular_trees(feature):
    # TTreeFormula misreads some arrays under an offset map, where GetEntry gives what was filled.
    reading = """
file = ROOT.TFile("data.root")
rows = [([row.n], list(row.x), list(row.v)) for row in file.Get("t")]
print(json.dumps(dict(zip("nxv", zip(*rows)))))"""
    theirs = in_root(UNUSUAL % feature, reading)
    assert differences(theirs, theirs, len(theirs["n"])) == {}
    # An offset map leaves a vector's baskets as they are.
    refused, words = ("xv", "SetCircular") if "Circular" in feature else ("x", "OffsetMap")
    assert differences(set(theirs) - set(refused), theirs, len(theirs["n"]), "uproot") == {}
    for name in refused:
        assert_needs_fast_reader(name, len(theirs["n"]), words)


ODD_LAYOUTS = """
void make() {
  for (int feature : {0, 1, 2}) for (int flushed : {0, 1}) {
    TFile file(Form("f%d_%d.root", feature, flushed), "RECREATE"); TTree tree("t", "");
    ROOT::TIOFeatures features; features.Set(ROOT::Experimental::EIOFeatures::kGenerateOffsetMap);
    if (feature == 1) tree.SetIOFeatures(features);
    if (feature == 2) tree.SetCircular(400);
    int n; float x[3]; double packed[3]; struct { float a[2], b[2]; } pair; TVector3 point; std::vector<float> v;
    tree.Branch("n", &n, "n/I", 700); tree.Branch("x", x, "x[n]/F", 900); tree.Branch("v", &v, 900);
    tree.Branch("packed", packed, "packed[n]/d[0,1024,20]", 900); tree.Branch("one", packed, "one/d[0,1024,20]", 900);
    tree.Branch("pair", &pair, "a[2]/F:b[2]/F", 900); tree.Branch("point", &point, 900, 0);
    for (int entry = 0; entry < 1000; ++entry) {
      n = entry * entry % 7 % 4; v.assign(n, entry); point.SetX(entry);
      for (int k = 0; k < 3; ++k) x[k] = packed[k] = entry;
      pair = {{0, 0}, {float(entry), float(entry)}}; tree.Fill();
    }
    if (flushed) file.Write(); else file.WriteTObject(&tree);
  }
}"""


def test_unusual_layouts_are_read_rightly_or_refused():
    in_root(ODD_LAYOUTS)
    entry = np.arange(1000)
    lengths = entry * entry % 7 % 4
    filled = {"n": [[n] for n in lengths], "pair.b": [[k, k] for k in entry]}
    filled |= {name: [[k] for k in entry] for name in ("one", "point.fX")}
    filled |= {name: [[k] * n for k, n in enumerate(lengths)] for name in ("x", "v", "packed")}

    misread, unexplained = [], []
    for path, reader, name in product(sorted(Path().glob("f*.root")), ("fast", "uproot"), filled):
        try:
            with RootFile(str(path), reader=reader) as file:
                tree = Tree(file, "t")
                rows = rows_of(evaluate(name, tree.columns(range(tree.entries)), tree.entries))
            if rows != filled[name][-tree.entries :]:
                misread.append((path.name, reader, name))
        except taubr.TaubrError as error:
            # uproot cannot parse some baskets that were never flushed, and then the file is taken for a bad one.
            is_flushed = path.stem.endswith("_1")
            if is_flushed and (path.name.startswith("f0") or isinstance(error, BadFileError)):
                unexplained.append((path.name, reader, name, str(error)))
    assert not misread + unexplained, "\n".join(map(str, misread + unexplained))


UNCLOSED = """
#include <sys/wait.h>
void make() {
  const char* options[] = {"SaveSelf", "", nullptr, "stale", "Write", "", "stale"};
  for (int k = 0; k < 7; ++k) {
    if (fork()) { wait(nullptr); continue; }
    TFile file(Form("job%d.root", k), "RECREATE"); if (k == 5) file.mkdir("folder")->cd(); TNtupleD tree("t", "", "x");
    if (k != 3) tree.SetAutoFlush(100);
    tree.SetAutoSave(options[k] ? 0 : 1000);
    for (int entry = 1; entry <= 3300; ++entry) {
      double x = entry % 4; tree.Fill(&x);
      if (!options[k] || entry % 1000) continue;
      if (k == 4) file.Write(); else tree.AutoSave(k != 3 && k != 6 ? options[k] : entry == 1000 ? "SaveSelf" : "");
    }
    file.Flush(); _exit(0);
  }
}"""


def test_files_that_were_never_closed(monkeypatch):
    counting = """
files = [ROOT.TFile(f"job{k}.root") for k in range(5)]
print(json.dumps([file.Get("t").GetEntries("x > 1") for file in files]))"""
    # In the last file, the place that the list gives for the tree has been used again, and ROOT cannot read it.
    passing = [*in_root(UNCLOSED, counting), 1500, 1500]
    for k, expected in enumerate(passing):
        result = selected("x > 1", f"job{k}.root")
        assert result.data_counts == [expected]
        assert has_warning(result, f"job{k}.root was never closed. The {2 * expected} entries")

    monkeypatch.setenv("TAUBR_READER", "uproot")
    with_valid_list = (0, 3, 4)
    for k, expected in enumerate(passing):
        if k in with_valid_list:
            result = selected("x > 1", f"job{k}.root")
            assert result.data_counts == [expected]
            assert has_warning(result, f"job{k}.root was never closed")
        else:
            content = config(COUNTING, selections={"s": "x > 1"}, data__files=["job0.root", f"job{k}.root"])
            assert "only taubr's fast reader" in refusal(content, skip_bad_files=True)


SHRUNK = """
void make() {
  TFile file("data.root", "RECREATE", "", 0); TNtupleD tree("t", "", "x"); double x = 1;
  TVectorD gap(99999); gap.Write("gap"); tree.Fill(&x); tree.Write(); gap.Write("last");
  file.Delete("gap;*"); file.Delete("last;*");
}"""


def test_a_closed_file_with_deleted_objects_past_its_end():
    in_root(SHRUNK)
    with uproot.open("data.root") as file:
        assert file.file.fEND < Path("data.root").stat().st_size
    assert not has_warning(selected("x"), "never closed")


NTUPLE = """
#include <ROOT/RNTupleModel.hxx>
#include <ROOT/RNTupleWriter.hxx>
template <class T> std::function<void(int)> filler(ROOT::RNTupleModel& model, std::string name, double scale) {
  auto one = model.MakeField<T>(name); auto many = model.MakeField<std::vector<T>>("v" + name);
  return [=](int entry) { *one = T((entry % 201 - 100 * std::is_signed_v<T>) * scale); many->assign(entry % 4, *one); };
}
void make() {
  for (int compression : {0, 505, 101, 404}) {
    auto model = ROOT::RNTupleModel::Create(); auto& m = *model;
    std::vector<std::function<void(int)>> fillers = {
      filler<bool>(m, "b", 1), filler<std::int8_t>(m, "i1", 1), filler<std::uint8_t>(m, "u1", 1),
      filler<short>(m, "i2", 1), filler<std::uint16_t>(m, "u2", 300), filler<int>(m, "i4", 1e7),
      filler<unsigned>(m, "u4", 1), filler<std::int64_t>(m, "i8", 1e13), filler<std::uint64_t>(m, "u8", 1e13),
      filler<float>(m, "f4", 0.3), filler<double>(m, "f8", 0.3)};
    auto nested = m.MakeField<std::vector<std::vector<float>>>("nested");
    auto pairs = m.MakeField<std::vector<std::pair<int, float>>>("pairs");
    auto fixed = m.MakeField<std::array<float, 2>>("fixed"); auto rare = m.MakeField<ROOT::RVecF>("rare");
    ROOT::RNTupleWriteOptions options; options.SetCompression(compression);
    options.SetInitialUnzippedPageSize(256); options.SetMaxUnzippedPageSize(1024);
    auto writer = ROOT::RNTupleWriter::Recreate(std::move(model), "t", Form("n%d.root", compression), options);
    for (int entry = 0; entry < 3000; ++entry) {
      for (auto& fill : fillers) fill(entry);
      nested->assign(entry % 3, std::vector<float>(entry % 5, entry)); pairs->assign(entry % 2, {entry, 0.5});
      *fixed = {float(entry), 1}; *rare = ROOT::RVecF(entry == 700 || entry == 2999 ? 300 : 0, entry);
      writer->Fill(); if (entry == 1000 || entry == 1700) writer->CommitCluster();
    }
  }
}"""


def test_rntuples_with_many_pages_and_clusters():
    in_root(NTUPLE)
    entry = np.arange(3000)
    for path, reader in product(sorted(Path().glob("n*.root")), ("fast", "uproot")):
        with RootFile(str(path), reader=reader) as file, uproot.open(path) as plain:
            tree, arrays = Tree(file, "t"), plain["t"].arrays()
            assert tree.block("i4", range(3000)).content.tolist() == ((entry % 201 - 100) * 10**7).tolist()
            for name in tree.names():
                expected = arrays[tuple(name.split("."))]
                flat = [np.ravel(row).tolist() for row in expected.tolist()]
                for part in (range(1500, 1501), range(433), range(433, 1001), range(1001, 3000), range(2650, 2700)):
                    found = rows_of(evaluate(f"`{name}`", tree.columns(part), len(part)))
                    assert found == flat[part.start : part.stop], (path, name, part)
