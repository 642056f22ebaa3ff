"""Writes one file of the benchmarks' events with ROOT itself: written_by_root.py PATH LAYOUT EVENTS SEED

| layout  | what ROOT writes |
| ttree   | A TTree with the defaults of TTree::Fill, in ZLIB |
| wide    | The same among 1,500 trigger flags, flushed every 2,000 events, in ZSTD: the shape of a NanoAOD |
| rntuple | An RNTuple with the defaults of RDataFrame::Snapshot: split columns in ZSTD |
"""

import sys
from pathlib import Path

import numpy as np
import ROOT

from taubr.demo import generator

FLAGS, BATCH = 1500, 100_000
LEAF_CODES = {"float32": "F", "int32": "I", "uint8": "b"}
# Points each branch at the next event's numbers in its array.
FILL = """
void fill_rows(TTree& tree, long rows, const std::vector<long>& starts, const std::vector<long>& steps) {
  for (long row = 0; row < rows; ++row) {
    for (size_t k = 0; k < starts.size(); ++k)
      static_cast<TLeaf*>(tree.GetListOfLeaves()->At(k))->SetAddress((void*)(starts[k] + row * steps[k]));
    tree.Fill();
  }
}"""


def batches(events, seed):
    rng = np.random.default_rng(seed)
    for start in range(0, events, BATCH):
        size = min(BATCH, events - start)
        taus = generator.tau_pairs(rng, size, generator.SIMULATED_RATIOS)
        rows = {f"Tau_{name}": values.reshape(size, 2) for name, values in taus.items()}
        yield {"nTau": np.full(size, 2, np.int32), **rows, "weight": generator.generator_weights(rng, size)}


def write_ttree(path, events, seed, is_wide=False):
    ROOT.gInterpreter.Declare(FILL)
    with ROOT.TFile(str(path), "RECREATE", "", 505 if is_wide else 101) as file:
        tree, flag = ROOT.TTree("Events", ""), np.zeros(1, bool)
        for columns in batches(events, seed):
            if not tree.GetNbranches():
                for name, values in columns.items():
                    tree.Branch(name, values, f"{name}{'[nTau]' * (values.ndim - 1)}/{LEAF_CODES[values.dtype.name]}")
                for number in range(FLAGS * is_wide):
                    tree.Branch(f"HLT_path{number}", flag, f"HLT_path{number}/O")
                tree.SetAutoFlush(2000 if is_wide else tree.GetAutoFlush())
            arrays = columns.values()
            ROOT.fill_rows(tree, len(columns["nTau"]), [a.ctypes.data for a in arrays], [a.strides[0] for a in arrays])
        file.Write("", ROOT.TObject.kOverwrite)


def write_rntuple(path, events, seed):
    draft = Path(path).with_suffix(".draft")
    write_ttree(draft, events, seed)
    options = ROOT.RDF.RSnapshotOptions()
    options.fOutputFormat = ROOT.RDF.ESnapshotOutputFormat.kRNTuple
    ROOT.RDataFrame("Events", str(draft)).Snapshot("Events", str(path), "", options)
    draft.unlink()


if __name__ == "__main__":
    target, layout, size, number = sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
    if layout == "rntuple":
        write_rntuple(target, size, number)
    else:
        write_ttree(target, size, number, layout == "wide")
