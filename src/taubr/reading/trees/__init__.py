"""Reading the branches of TTrees and RNTuples, with their friends, as flat arrays.

From the outside in:

- `inputs` opens a sample's file with those of its friends, and `chains` lists the files of a saved TChain.
- `friends` finds the tree that has a name, and `tree` reads one tree of either kind.
- `branches` finds a name in a TTree, with `headers` and `leaves`. `fields` does so in an RNTuple.
- `baskets` is what both readers of a branch share, with `packed` for Double32_t and Float16_t. `uproot_reader` is the
  reader that uses uproot's public interface alone; the other is in `taubr.reading.fast`.
- `blocks` holds the flat arrays, `arrays` makes them from awkward's, and `read_ahead` fetches remote bytes early.

Nothing here uses uproot's internals.
"""
