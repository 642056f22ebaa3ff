"""The fast reader. This is the only code that knows uproot's internals, or decodes arrays without uproot.

uproot builds every branch of a tree that it opens, has no working switch for libdeflate, and reads an RNTuple in whole
clusters. This package avoids all three, and leaves anything unusual to uproot:

- `tree_records` steps through a TTree's record with `streams`, and has uproot build only the branches in use.
- `baskets` and `entries` decode a branch's baskets. `columns` and `pages` decode an RNTuple's pages.
- `compression` inflates records, and `recovery` finds the objects of a file that was never closed.
- `self_check` tries all that depends on uproot's internals on a small file with known contents.

Only `taubr.reading.readers` imports it, and uses only the names below.
"""

from taubr.reading.fast.baskets import open_branch
from taubr.reading.fast.columns import open_field
from taubr.reading.fast.recovery import recover_keys
from taubr.reading.fast.self_check import check_against_known_file
from taubr.reading.fast.tree_records import read_chain, read_tree_header

__all__ = ["check_against_known_file", "open_branch", "open_field", "read_chain", "read_tree_header", "recover_keys"]
