"""One of a sample's files with those of its friends: as it was found, and open."""

from contextlib import ExitStack
from dataclasses import dataclass

from taubr.errors import TaubrError
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.identity import FileIdentity, identity_of
from taubr.reading.storage.opening import reading
from taubr.reading.storage.remote import RemoteFile
from taubr.reading.trees.friends import TreeWithFriends, member_of
from taubr.reading.trees.tree import Tree


@dataclass(frozen=True)
class Input:
    file: FileIdentity
    tree: str | None  # the config's, or the one that a chain names
    friends: tuple[tuple["Input", str | None], ...] = ()  # each with its `name`

    @property
    def files(self) -> list[FileIdentity]:
        return [self.file, *(friend.file for friend, _ in self.friends)]


class OpenInput(ExitStack):
    """Each file is opened once, however many trees are read from it."""

    def __init__(self, found: Input) -> None:
        super().__init__()
        self._input, self._files = found, dict[str, RootFile]()
        self._first_seen = {file.location: file for file in found.files}
        try:
            self.file, *_ = (self._open(file.location) for file in found.files)
        except BaseException:
            self.close()
            raise

    def _open(self, location: str) -> RootFile:
        if location not in self._files:
            known = self._first_seen.get(location)
            file = self._files[location] = self.enter_context(RootFile(location, known.size if known else None))
            with reading(location):
                self._first_seen[location] = known or identity_of(location, file.storage)
        return self._files[location]

    def events(self, besides: tuple[str, ...] = ()) -> TreeWithFriends:
        """The sample's tree. `besides` are trees that it cannot be."""
        given = []
        for friend, name in self._input.friends:
            file = self._open(friend.file.location)
            given.append(member_of(Tree(file, file.find_tree(friend.tree)), name))
        besides += tuple(tree.name for _, tree in given if tree.file is self.file)
        return TreeWithFriends(Tree(self.file, self.file.find_tree(self._input.tree, besides)), given, self._open)

    def other_tree(self, name: str) -> TreeWithFriends:
        return TreeWithFriends(Tree(self.file, self.file.find_tree(name)), (), self._open)

    @property
    def friend_files(self) -> list[FileIdentity]:
        """Those of the given friends, and of the saved ones that were needed."""
        return list(self._first_seen.values())[1:]

    def is_as_identified(self) -> bool:
        """Raises if a file's content has changed. False if a server no longer vouches for that."""
        is_vouched = True
        for location, file in self._files.items():
            if is_remote := isinstance(file.storage, RemoteFile):
                file.storage.refresh()
            with reading(location):
                now, before = identity_of(location, file.storage), self._first_seen[location]
            if now.digest != before.digest:
                raise TaubrError(f"{file.location} changed while it was being counted. Run again when it is complete.")
            # Mirrors may differ in their validators, as may the nodes' copies of a local file, so this is no error.
            is_vouched &= before.version is not None and (not is_remote or now.version == before.version)
        return is_vouched
