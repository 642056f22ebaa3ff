"""An open ROOT file, and finding objects in it."""

import struct
from functools import cached_property
from typing import Any

from taubr.errors import BadFileError, TaubrError, quote_names, suggest_name
from taubr.reading.keys import has_no_later_events, listed_keys_are_valid, read_key_names
from taubr.reading.readers import FastReader, fast_reader_needed, load_fast_reader, requested_reader
from taubr.reading.storage.locations import resolve_stored_path
from taubr.reading.storage.opening import explain_read_errors, open_storage
from taubr.redaction import redact_location

RNTUPLE_CLASS = "ROOT::RNTuple"
_TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", RNTUPLE_CLASS)

# A judgement: this much of a file's end usually holds the list of objects and the tree's own record.
_TAIL_BYTES = 2**19
_BYTES_PAST_END = 2**10  # enough for the key of a basket that an unclosed file has there
_FIRST_KEY_BYTES = 2**13  # enough for the key that holds the file's own path
_HEADER_BYTES = 20  # "root", the version, and where the records begin and end
_FIRST_LARGE_VERSION = 1_000_000  # ROOT adds this to the version of a file whose positions take 8 bytes


class RootFile:
    """An open ROOT file, on a disk or a server. Use it in a `with` statement, which closes it.

    Args:
        location: The path or URL.
        size: The size that the file had when it was identified. It lets a small remote file be fetched whole.
        reader: The value of TAUBR_READER to follow. By default it is this process's own.

    Attributes:
        location: The path or URL without its secrets, for messages.
        storage: The file's bytes.
        was_closed: False if the job that wrote the file did not close it.

    Raises:
        BadFileError: The file is absent, truncated or not a ROOT file.
    """

    def __init__(self, location: str, size: int | None = None, reader: str | None = None) -> None:
        self._location_with_secrets = location
        self.location = redact_location(location)
        self._requested_reader = requested_reader() if reader is None else reader
        self._uproot_files: list[Any] = []  # kept, as each closes the storage when it is garbage collected
        with explain_read_errors(location):
            self.storage = open_storage(location, size)
            try:
                tail_start = max(self._declared_size() - _TAIL_BYTES, 0)
                self.storage.prefetch((tail_start, _TAIL_BYTES + _BYTES_PAST_END))
                self._directory = self._open_in_uproot()
                self.was_closed = self._has_key_list() and has_no_later_events(self.storage, self._directory.file)
                self._recovered_keys = self._recover_keys_if_needed()
            except BaseException:
                self.storage.close()
                raise

    def __enter__(self) -> "RootFile":
        return self

    def __exit__(self, *_: object) -> None:
        self.storage.close()

    def _declared_size(self) -> int:
        """Return the size that the header gives, and refuse a file that is shorter. The file may be longer."""
        header = self.storage.read(_HEADER_BYTES)
        if len(header) < _HEADER_BYTES or header[:4] != b"root":
            raise BadFileError(f"{self.location} is not a ROOT file. Check the path, or narrow the glob.")

        (version,) = struct.unpack_from(">i", header, 4)
        position_layout = ">q" if version >= _FIRST_LARGE_VERSION else ">i"
        (declared_size,) = struct.unpack_from(position_layout, header, 12)
        if declared_size > self.storage.size:
            raise BadFileError(
                f"{self.location} is truncated: it has {self.storage.size} of {declared_size} bytes. Copy it again."
            )
        return int(declared_size)

    def _open_in_uproot(self, **options: Any) -> Any:
        """Return uproot's top directory of the file, without threads or caches."""
        import uproot

        directory = uproot.open(self.storage, use_threads=False, object_cache=None, array_cache=None, **options)
        self._uproot_files.append(directory.file)
        return directory

    def _has_key_list(self) -> bool:
        """Return whether a list of the file's objects was ever written."""
        return bool(self._directory.fSeekKeys)

    def _recover_keys_if_needed(self) -> dict[str, Any] | None:
        """Return the keys by path, from a search of the whole file, or None if the file's own list will do."""
        if self.was_closed:
            return None
        if self._has_key_list() and listed_keys_are_valid(self.storage, self._directory):
            return None
        if self.fast_reader is None:
            raise fast_reader_needed(
                problem=f"{self.location} was never closed and has no valid list of its objects",
                remedy="Write a closed copy, as with: hadd new.root old.root",
            )
        return self.fast_reader.recover_keys(self._directory.file, self.storage)

    @property
    def fast_reader(self) -> FastReader | None:
        """The fast reader, or None if this file is to be read through uproot's public interface alone."""
        return load_fast_reader(self._requested_reader)

    @cached_property
    def classes(self) -> dict[str, str]:
        """The class of every object, by its path without a cycle."""
        if self._recovered_keys is not None:
            return {path: key.fClassName for path, key in self._recovered_keys.items()}
        with explain_read_errors(self.location):
            return dict(self._directory.classnames(recursive=True, cycle=False))

    def key(self, name: str) -> Any:
        """Return uproot's key of the latest cycle of an object."""
        if self._recovered_keys is not None:
            return self._recovered_keys[name.strip("/")]
        return _find_key(self._directory, name)

    def get(self, name: str) -> Any:
        """Return the latest cycle of an object, as uproot reads it."""
        with explain_read_errors(self.location):
            return self.key(name).get()

    def get_with_options(self, name: str, **options: Any) -> Any:
        """Return a listed object as uproot reads it under further options of `uproot.open`.

        Unlike `get`, this lets uproot's own exceptions through.
        """
        directory = self._open_in_uproot(**options)
        return _find_key(directory, name).get()

    def locate(self, path: str) -> str:
        """Return the location of a file that this one names, as a chain or a tree with friends does."""
        with explain_read_errors(self.location):
            first_key = self.storage.read_range(self._directory.file.fBEGIN, _FIRST_KEY_BYTES)
            _, path_when_written = read_key_names(first_key)
        return resolve_stored_path(self._location_with_secrets, path, path_when_written)

    def trees(self) -> list[str]:
        """Return the paths of the file's TTrees and RNTuples."""
        return [name for name, class_name in self.classes.items() if class_name in _TREE_CLASSES]

    def find_tree(self, name: str | None, besides: tuple[str, ...] = ()) -> str:
        """Return the path of the tree that is named, or else of the only tree.

        Args:
            name: The tree that the config names, if it names one.
            besides: Trees that serve another purpose. They are passed over, unless the file has no others.

        Raises:
            BadFileError: The file has no tree, or none of that name.
            TaubrError: No tree is named and there are several, or the file holds a chain.
        """
        trees = self.trees()
        if not trees:
            raise self._no_tree_error()

        if name is not None:
            path = name.strip("/")
            if path not in trees:
                raise BadFileError(f"{self.location} has no tree {name!r}. {suggest_name(name, trees)}")
            return path

        candidates = [tree for tree in trees if tree not in besides]
        if not candidates:
            candidates = trees
        if len(candidates) > 1:
            raise TaubrError(f"{self.location} has several trees: {quote_names(candidates)}. Choose one with `tree`.")
        return candidates[0]

    def _no_tree_error(self) -> TaubrError:
        """Return the error that says what the file holds in place of a tree."""
        if "TChain" in self.classes.values():
            return TaubrError(
                f"{self.location} holds a chain of other files, where a tree is needed. List those files."
            )
        contents = f"only {quote_names(self.classes)}" if self.classes else "nothing; was the job that wrote it killed?"
        return BadFileError(f"{self.location} has no TTree or RNTuple. It holds {contents}")


def _find_key(directory: Any, name: str) -> Any:
    """Return the key at a path below one of uproot's directories, going down one folder at a time."""
    *folders, object_name = name.strip("/").split("/")
    for folder in folders:
        directory = directory.key(folder).get()
    return directory.key(object_name)
