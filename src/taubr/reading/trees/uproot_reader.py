"""Reading TTrees and TChains through uproot's public interface alone, as under TAUBR_READER=uproot.

uproot misreads a few layouts without a word. Each of them is either corrected or refused:

- Packed floats get a corrected interpretation. See `packed`.
- A leaf list of fixed size is described to uproot leaf by leaf. One of varying size is refused.
- Lists and objects in a circular tree, or in one with an offset map, are refused.
"""

from typing import Any

import numpy as np

from taubr.reading.readers import fast_reader_needed
from taubr.reading.rootfile import RootFile
from taubr.reading.trees.baskets import CIRCULAR, OFFSET_MAP, REWRITE_ADVICE, BasketReader
from taubr.reading.trees.blocks import Block
from taubr.reading.trees.headers import ChainedFile, SavedChain, TreeHeader, header_from_uproot
from taubr.reading.trees.leaves import Leaf, choose_leaf, plain_leaves
from taubr.reading.trees.packed import refuse_packed_members


def read_tree_header(file: RootFile, name: str) -> TreeHeader:
    """Return the header of a TTree, with all its branches built."""
    return header_from_uproot(_get_with_all_members(file, name))


def read_chain(file: RootFile, name: str) -> SavedChain:
    """Return the contents of a saved TChain."""
    import uproot

    class Model_TChainElement(uproot.Model):  # type: ignore[misc]
        """Tells uproot how a chain's element starts. ROOT leaves that class's description out of the file."""

        def read_members(self, chunk: Any, cursor: Any, context: Any, uproot_file: Any) -> None:
            """Read the TNamed, whose name is the tree and whose title is the file, and skip the rest."""
            named = uproot_file.class_named("TNamed").read(chunk, cursor, context, uproot_file, self.file, self)
            self.chained_file = ChainedFile(path=named.member("fTitle"), tree=named.member("fName"))
            cursor.skip_after(self)

    chain = _get_with_all_members(file, name, custom_classes={**uproot.classes, "TChainElement": Model_TChainElement})
    has_weight = chain.member("fWeight") != 1
    has_aliases = bool(chain.member("fAliases"))
    has_friends = bool(chain.member("fFriends"))
    return SavedChain(
        files=[element.chained_file for element in chain.member("fFiles")],
        has_own_settings=has_weight or has_aliases or has_friends,
    )


def _get_with_all_members(file: RootFile, name: str, **options: Any) -> Any:
    """Return a TTree or a TChain with its index and its friends, which uproot skips by default."""
    try:
        return file.get_with_options(name, minimal_ttree_metadata=False, **options)
    except (OSError, MemoryError):
        raise
    except Exception:
        file.get(name)  # raises a BadFileError if the tree itself cannot be read
        raise fast_reader_needed(
            problem=f"uproot cannot tell the friends and the index of {name!r} in {file.location}",
            remedy="Write the tree again with its baskets flushed and nothing in its UserInfo.",
        ) from None


class UprootBranchReader(BasketReader):
    """Reads a branch with `TBranch.array`, after checking that uproot understands each basket."""

    def __init__(self, name: str, branch: Any, members: tuple[str, ...]) -> None:
        super().__init__(name, branch, members)
        leaves = plain_leaves(branch)
        if leaves:
            choose_leaf(branch.name, leaves, members)  # refuses what neither reader can use
        elif members:
            refuse_packed_members(name, branch, members)
        if len(leaves) > 1:
            self._interpretation = self._leaf_list_interpretation(leaves)

    def _leaf_list_interpretation(self, leaves: list[Leaf]) -> Any:
        """Return the interpretation of a leaf list. uproot's own applies a dimension twice if all leaves have it."""
        import uproot

        if any(leaf.counter is not None for leaf in leaves):
            raise fast_reader_needed(
                problem=f"{self._name!r} is in a leaf list with text or with an array of varying length",
                remedy="Give each leaf a branch of its own.",
            )
        return uproot.AsDtype(np.dtype([(leaf.name, leaf.dtype, leaf.shape) for leaf in leaves]))

    def _load(self, first: int, stop: int) -> list[Block]:
        """Return the entries of the baskets from number `first` up to `stop`."""
        import uproot

        self._embedded_among(first, stop)  # refuses those that uproot would misread
        has_fixed_size = isinstance(self._interpretation, (uproot.AsDtype, uproot.AsDouble32, uproot.AsFloat16))
        if not has_fixed_size:
            for number in range(first, stop):
                self._require_plain_offsets(self._branch.basket(number))
        return [self._to_block(self._array_from_uproot(first, stop))]

    def _require_plain_offsets(self, basket: Any) -> None:
        """Raise a TaubrError unless uproot has found where each of a basket's entries starts.

        Under an offset map, the basket's table of starts is left out or holds lengths. In a circular tree a second
        table follows it, which uproot takes for more of the first.
        """
        if not basket.num_entries:
            return
        offsets = basket.byte_offsets  # (entries + 1,)
        if offsets is None or offsets[0] != 0:
            feature = OFFSET_MAP
        elif len(offsets) != basket.num_entries + 1:
            feature = CIRCULAR
        else:
            return
        raise fast_reader_needed(problem=f"{self._name!r} was written with {feature}", remedy=REWRITE_ADVICE)
