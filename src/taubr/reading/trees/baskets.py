"""What the two readers of a TTree's branch share: where its baskets are, and having uproot decode them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

from taubr.errors import TaubrError
from taubr.reading.storage.base import Span
from taubr.reading.trees.arrays import to_block
from taubr.reading.trees.blocks import Block, NeededBytes, Pieces, join_blocks
from taubr.reading.trees.packed import corrected_interpretation

# Two features of ROOT change the layout of baskets in ways that uproot does not know.
OFFSET_MAP = "kGenerateOffsetMap"
CIRCULAR = "TTree::SetCircular"
REWRITE_ADVICE = "Write a plain copy, as with: hadd -O new.root old.root"

# ROOT adds these to the flag that ends a basket's key.
_CIRCULAR_FLAG = 40
OFFSET_MAP_FLAG = 80


class BasketReader(ABC):
    """Reads ranges of entries from one branch of a TTree. A subclass says how baskets become blocks.

    A branch's baskets are records of their own in the file. After an AutoSave, the last of them may instead be
    embedded in the tree's record.

    Args:
        name: The name that the user wrote, for messages.
        branch: uproot's TBranch.
        members: The leaf to take from a leaf list, or the members to take from an object. May be empty.
    """

    def __init__(self, name: str, branch: Any, members: tuple[str, ...]) -> None:
        self._name = name
        self._branch = branch
        self._members = members
        self._interpretation = corrected_interpretation(branch)
        self._embedded_baskets = branch.embedded_baskets

        separate_baskets = branch.num_baskets - len(self._embedded_baskets)
        starts = branch.member("fBasketSeek")[:separate_baskets].tolist()
        lengths = branch.member("fBasketBytes")[:separate_baskets].tolist()
        self._spans: list[Span] = list(zip(starts, lengths, strict=True))
        self._pieces = Pieces([int(edge) for edge in branch.entry_offsets], self._load)

    @property
    def edges(self) -> Sequence[int]:
        """The first entry of each basket, followed by the number of entries."""
        return self._pieces.edges

    def read(self, entries: range) -> Block:
        """Return these entries."""
        return join_blocks(self._pieces.blocks(entries))

    def needed_bytes(self, entries: range) -> Iterator[NeededBytes]:
        """Yield the baskets that hold these entries, apart from embedded ones, which came with the tree."""
        for number in self._pieces.covering(entries):
            if number < len(self._spans):
                yield NeededBytes(self.edges[number], self.edges[number + 1], self._spans[number])

    @abstractmethod
    def _load(self, first: int, stop: int) -> list[Block]:
        """Return the entries of the baskets from number `first` up to `stop`."""

    def _embedded_among(self, first: int, stop: int) -> list[Any]:
        """Return uproot's embedded baskets among those from number `first` up to `stop`.

        Raises:
            TaubrError: One of them has a layout that uproot, which has to parse it, would misread.
        """
        first_embedded = max(first - len(self._spans), 0)
        stop_embedded = max(stop - len(self._spans), 0)
        baskets: list[Any] = self._embedded_baskets[first_embedded:stop_embedded]
        for basket in baskets:
            key_end = basket.cursor.index + basket.member("fKeylen")
            flag = self._branch.tree.chunk.raw_data[key_end - 1]
            if flag >= _CIRCULAR_FLAG:
                feature = OFFSET_MAP if flag >= OFFSET_MAP_FLAG else CIRCULAR
                raise TaubrError(f"{self._name!r} was written with {feature} and never flushed. {REWRITE_ADVICE}")
        return baskets

    def _array_from_uproot(self, first: int, stop: int) -> Any:
        """Return the baskets from number `first` up to `stop` as an awkward array, read by uproot."""
        entry_start = self.edges[first]
        entry_stop = self.edges[stop]
        # uproot 5.7 fails on objects if a range ends where a later basket begins, so ask for a little more.
        padded_stop = entry_stop
        while self._members and padded_stop in self.edges[:-1]:
            padded_stop += 1
        array = self._branch.array(self._interpretation, entry_start=entry_start, entry_stop=padded_stop)
        return array[: entry_stop - entry_start]

    def _to_block(self, array: Any) -> Block:
        """Return the wanted leaf or member of an array from uproot."""
        return to_block(array, self._name, self._members)
