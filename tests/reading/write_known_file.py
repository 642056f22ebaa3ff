"""Has ROOT write the file on which the fast reader checks itself, into the present folder.

`taubr.reading.fast.self_check` says what it must hold. Run this in `src/taubr/reading/fast` to replace the file.
"""

MACRO = """
#include <ROOT/RNTupleModel.hxx>
#include <ROOT/RNTupleWriter.hxx>
void make() {
  TFile file("known.root?reproducible=known.root", "RECREATE", "", 101);
  {
    TTree tree("tree", ""); int n; float x[2];
    tree.Branch("n", &n, "n/I")->SetCompressionSettings(404);
    tree.Branch("x", x, "x[n]/F");
    for (int entry = 0; entry < 100; ++entry) {
      n = entry % 3; x[0] = x[1] = entry; tree.Fill();
      if (entry == 89) tree.FlushBaskets();
    }
    file.WriteTObject(&tree);  // unlike TTree::Write, this leaves the last baskets embedded
  }
  auto model = ROOT::RNTupleModel::Create();
  auto x = model->MakeField<std::vector<float>>("x");
  auto n = std::make_unique<ROOT::RField<ROOT::RNTupleCardinality<std::uint32_t>>>("n");
  model->AddProjectedField(std::move(n), [](const std::string&) { return "x"; });
  auto writer = ROOT::RNTupleWriter::Append(std::move(model), "ntuple", file);
  for (int entry = 0; entry < 100; ++entry) {
    x->assign(entry % 3, entry); writer->Fill();
    if (entry == 49) writer->CommitCluster();
  }
}"""

if __name__ == "__main__":
    import ROOT

    assert ROOT.gInterpreter.Declare(MACRO)
    ROOT.make()
