"""An open ROOT file, and finding objects in it."""

import struct
from functools import cached_property
from typing import Any

from taubr.errors import BadFileError, TaubrError, listed, nearest
from taubr.reading.fast.compression import inflated
from taubr.reading.fast.streams import Stream
from taubr.reading.fast.unclosed import has_no_later_events, is_still_listed_rightly, places_of, recovered_keys
from taubr.reading.storage.locations import beside
from taubr.reading.storage.opening import open_storage, reading
from taubr.redaction import shown

TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
_TAIL_BYTES = 2**19  # these usually hold the list of objects, and the tree's own record


class RootFile:
    def __init__(self, location: str, size: int | None = None) -> None:
        """`size` is what it was when the file was identified."""
        import uproot

        self.address = location
        self.location = shown(location)  # for messages
        with reading(location):
            self.storage = open_storage(location, size)
            try:
                self.storage.expect((max(self._end() - _TAIL_BYTES, 0), _TAIL_BYTES + 2**10))
                self._directory = uproot.open(self.storage, use_threads=False, object_cache=None, array_cache=None)
                self.in_uproot = self._directory.file
                has_list = bool(self._directory.fSeekKeys)
                self.was_closed = has_list and has_no_later_events(self.storage, self.in_uproot)
                is_listed = self.was_closed or (has_list and is_still_listed_rightly(self.storage, self._directory))
                self._recovered = None if is_listed else recovered_keys(self.storage, self.in_uproot)
            except BaseException:
                self.storage.close()
                raise

    def _end(self) -> int:
        """As the header gives it. The file may be longer."""
        header = self.storage.read(20)
        if len(header) < 20 or header[:4] != b"root":
            raise BadFileError(f"{self.location} is not a ROOT file. Check the path, or narrow the glob.")
        is_large = struct.unpack_from(">i", header, 4)[0] >= 1_000_000
        (end,) = struct.unpack_from(">q" if is_large else ">i", header, 12)
        if end > self.storage.size:
            raise BadFileError(
                f"{self.location} is truncated: it has {self.storage.size} of {end} bytes. Copy it again."
            )
        return int(end)

    def __enter__(self) -> "RootFile":
        return self

    def __exit__(self, *_: object) -> None:
        self.storage.close()

    @cached_property
    def classes(self) -> dict[str, str]:
        """The class of every object, by its path without a cycle."""
        if self._recovered is not None:
            return {path: key.fClassName for path, key in self._recovered.items()}
        with reading(self.location):
            return dict(self._directory.classnames(recursive=True, cycle=False))

    def key(self, name: str) -> Any:
        """Of the latest cycle of an object."""
        if self._recovered is not None:
            return self._recovered[name.strip("/")]
        *folders, leaf = name.strip("/").split("/")
        directory = self._directory
        for folder in folders:
            directory = directory.key(folder).get()
        return directory.key(leaf)

    def get(self, name: str) -> Any:
        with reading(self.location):
            return self.key(name).get()

    def record(self, name: str) -> Stream:
        """An object's bytes, inflated."""
        key = self.key(name)
        (payload,) = self.storage.read_ranges([(key.fSeekKey + key.fKeylen, key.fNbytes - key.fKeylen)])
        return Stream(inflated(payload, key.fObjlen), key.fKeylen)

    def locate(self, path: str) -> str:
        """The location of a file that this one names."""
        with reading(self.location):
            record = Stream(memoryview(self.storage.read_range(self.in_uproot.fBEGIN, 2**13)), 0)
            places_of(record)
            _, written_as = record.text(), record.text()  # the class and the name
        return beside(self.address, path, written_as)

    def trees(self) -> list[str]:
        return [name for name, kind in self.classes.items() if kind in TREE_CLASSES]

    def find_tree(self, name: str | None, besides: tuple[str, ...] = ()) -> str:
        """The tree that is named, or else the only one that is not among `besides`."""
        trees = self.trees()
        if not trees and "TChain" in self.classes.values():
            raise TaubrError(f"{self.location} holds a chain of other files, where a tree is needed. List those files.")
        if not trees:
            held = f"only {listed(self.classes)}" if self.classes else "nothing; was the job that wrote it killed?"
            raise BadFileError(f"{self.location} has no TTree or RNTuple. It holds {held}")
        if name is None:
            others = [tree for tree in trees if tree not in besides] or trees
            if len(others) > 1:
                raise TaubrError(f"{self.location} has several trees: {listed(others)}. Choose one with `tree`.")
            return others[0]
        if name.strip("/") not in trees:
            raise BadFileError(f"{self.location} has no tree {name!r}. {nearest(name, trees)}")
        return name.strip("/")
