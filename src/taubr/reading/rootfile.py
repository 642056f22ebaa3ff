"""An open ROOT file, and finding objects in it."""

import struct
from functools import cached_property
from typing import Any

from taubr.errors import BadFileError, TaubrError, listed, nearest
from taubr.reading.locations import reading
from taubr.reading.storage import open_storage
from taubr.redaction import shown

TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")


class RootFile:
    def __init__(self, location: str) -> None:
        import uproot

        self.location = shown(location)  # for messages
        with reading(location):
            self.storage = open_storage(location)
            try:
                self._require_whole()
                self._directory = uproot.open(self.storage, use_threads=False, object_cache=None, array_cache=None)
            except BaseException:
                self.storage.close()
                raise

    def _require_whole(self) -> None:
        header = self.storage.read(20)
        if len(header) < 20 or header[:4] != b"root":
            raise BadFileError(f"{self.location} is not a ROOT file. Check the path, or narrow the glob.")
        is_large = struct.unpack_from(">i", header, 4)[0] >= 1_000_000
        (end,) = struct.unpack_from(">q" if is_large else ">i", header, 12)
        if end > self.storage.size:
            raise BadFileError(
                f"{self.location} is truncated: it has {self.storage.size} of {end} bytes. Copy it again."
            )

    def __enter__(self) -> "RootFile":
        return self

    def __exit__(self, *_: object) -> None:
        self.storage.close()

    @cached_property
    def classes(self) -> dict[str, str]:
        """The class of every object, by its path without a cycle."""
        with reading(self.location):
            return dict(self._directory.classnames(recursive=True, cycle=False))

    def get(self, name: str) -> Any:
        """The latest cycle of an object."""
        *folders, leaf = name.strip("/").split("/")
        with reading(self.location):
            directory = self._directory
            for folder in folders:
                directory = directory.key(folder).get()
            return directory.key(leaf).get()

    def trees(self) -> list[str]:
        return [name for name, kind in self.classes.items() if kind in TREE_CLASSES]

    def find_tree(self, name: str | None, besides: tuple[str, ...] = ()) -> str:
        """The tree that is named, or else the only one that is not among `besides`."""
        trees = self.trees()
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
