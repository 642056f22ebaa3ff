"""One of a sample's files with those of its friends: as it was identified, and open."""

from contextlib import ExitStack
from dataclasses import dataclass, field

from taubr.errors import TaubrError
from taubr.reading.readers import requested_reader, require_known_reader
from taubr.reading.rootfile import RootFile
from taubr.reading.storage.identity import FileIdentity, identify_open_file
from taubr.reading.storage.opening import explain_read_errors
from taubr.reading.storage.remote import RemoteFile
from taubr.reading.trees.friends import TreeWithFriends, with_prefix
from taubr.reading.trees.tree import Tree


@dataclass(frozen=True)
class Input:
    """One file of a sample, and all that a worker needs to open it.

    Attributes:
        file: The file, as it was when the run began.
        tree: The tree that the config or a chain names, if either does.
        friends: Each friend that the config gives, with its `name` if it has one.
        reader: TAUBR_READER in the process that listed the file. It travels with the input, so a worker on another
            machine follows it. It is also in the input's repr, which names the cache's entries, so one reader is never
            handed the other's counts.
    """

    file: FileIdentity
    tree: str | None
    friends: tuple[tuple["Input", str | None], ...] = ()
    reader: str = field(default_factory=requested_reader)

    @property
    def files(self) -> list[FileIdentity]:
        """The file itself, followed by those of the given friends."""
        return [self.file, *(friend.file for friend, _ in self.friends)]


class OpenInput(ExitStack):
    """The open files of an Input. Each is opened once, however many trees are read from it.

    Use it in a `with` statement, which closes them all.

    Attributes:
        file: The sample's own file.
    """

    def __init__(self, identified: Input) -> None:
        super().__init__()
        require_known_reader(identified.reader)
        self._input = identified
        self._open_files: dict[str, RootFile] = {}
        self._first_identities = {file.location: file for file in identified.files}
        try:
            self.file = self._open(identified.file.location)
            for friend, _ in identified.friends:
                self._open(friend.file.location)
        except BaseException:
            self.close()
            raise

    def _open(self, location: str) -> RootFile:
        """Return the open file at a location. A saved friend's file is identified here, as it is met only now."""
        if location in self._open_files:
            return self._open_files[location]

        identity = self._first_identities.get(location)
        size = None if identity is None else identity.size
        file = self.enter_context(RootFile(location, size, reader=self._input.reader))
        self._open_files[location] = file
        if identity is None:
            with explain_read_errors(location):
                self._first_identities[location] = identify_open_file(location, file.storage)
        return file

    def events(self, besides: tuple[str, ...] = ()) -> TreeWithFriends:
        """Return the sample's tree with its friends.

        Args:
            besides: Trees of the file that serve another purpose, and so are not the sample's if none is named.
        """
        friends = []
        for friend, prefix in self._input.friends:
            friend_file = self._open(friend.file.location)
            friend_tree = Tree(friend_file, friend_file.find_tree(friend.tree))
            friends.append(with_prefix(friend_tree, prefix))

        friends_in_same_file = tuple(friend.tree.name for friend in friends if friend.tree.file is self.file)
        name = self.file.find_tree(self._input.tree, besides + friends_in_same_file)
        return TreeWithFriends(Tree(self.file, name), friends, self._open)

    def other_tree(self, name: str) -> TreeWithFriends:
        """Return another tree of the sample's file, with only the friends that were saved with it."""
        tree = Tree(self.file, self.file.find_tree(name))
        return TreeWithFriends(tree, (), self._open)

    @property
    def friend_files(self) -> list[FileIdentity]:
        """The files of the given friends, and of the saved ones that were needed."""
        return list(self._first_identities.values())[1:]

    def is_as_identified(self) -> bool:
        """Return whether the files' versions vouch that none has changed since it was identified.

        Raises:
            TaubrError: A file's content has changed.
        """
        is_vouched_for = True
        for location, file in self._open_files.items():
            if isinstance(file.storage, RemoteFile):
                file.storage.refresh()
            before = self._first_identities[location]
            with explain_read_errors(location):
                now = identify_open_file(location, file.storage)
            if now.digest != before.digest:
                raise TaubrError(f"{file.location} changed while it was being counted. Run again when it is complete.")

            # Mirrors may differ in their validators, as may the nodes' copies of a local file, so this is no error.
            has_new_remote_version = isinstance(file.storage, RemoteFile) and now.version != before.version
            if before.version is None or has_new_remote_version:
                is_vouched_for = False
        return is_vouched_for
