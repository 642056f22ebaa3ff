"""Finding the files that paths, globs, URLs and text files of these stand for.

There are two ways in. `find_files` takes what the config says. `resolve_stored_path` takes a path that is stored
in another file.
"""

import glob
import os
import posixpath
import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from taubr import limits
from taubr.config.text import decode_text
from taubr.errors import TaubrError, prefix_errors
from taubr.reading.storage.base import url_scheme
from taubr.reading.storage.identity import ROOT_SIGNATURE
from taubr.reading.storage.opening import explain_read_errors, open_storage
from taubr.reading.storage.xrootd import has_wildcard, matching_urls
from taubr.redaction import redact_location

_SUPPORTED_SCHEMES = ("http", "https", "root", "roots")
_LIST_SUFFIXES = (".txt", ".list", ".lst")
_INSPECTED_BYTES = 512  # at a file's start, to tell text from binary data
_SERVER = re.compile(r"\w+://[^/]*")
_URL = re.compile(r"(?P<up_to_host>\w+://[^/]*@|)(?P<host_and_path>[^?]*)(?P<query>.*)", re.DOTALL)
_VARIABLE = re.compile(r"\$(?:\{\w+\}|\(\w+\)|[A-Za-z_]\w*)", re.ASCII)  # ${NAME}, $(NAME) or $NAME


class SplitLocation(NamedTuple):
    """A path or URL, taken apart.

    Attributes:
        folder: All before the last slash, with a URL's scheme and server.
        name: The file's name.
        query: A URL's query with its question mark, or "".
    """

    folder: str
    name: str
    query: str


def split_location(location: str) -> SplitLocation:
    """Return the folder, the name and the query of a location. A path has no query: its ? is part of a name.

    >>> split_location("https://host/mc/a.root?key=1")
    SplitLocation(folder='https://host/mc', name='a.root', query='?key=1')
    """
    path = location
    if url_scheme(location):
        path = location.partition("?")[0]
    folder, name = os.path.split(path)
    return SplitLocation(folder, name, query=location[len(path) :])


# What the config names


def find_files(patterns: Sequence[str], folder: Path, ask_servers: bool = True) -> list[str]:
    """Return the location of every file that the patterns stand for, in their order, with each glob's files sorted.

    A path without wildcards is returned even if it does not exist. Opening it then fails, as for any bad file.

    Args:
        patterns: Paths, globs and URLs. A text file among their matches stands for the files that it lists.
        folder: The config's folder, to which paths are relative.
        ask_servers: If false, a URL is refused, so that no server is contacted.

    Raises:
        TaubrError: If a glob matches nothing, a variable is not set, or a list of files is faulty.
    """
    locations = []
    for pattern in patterns:
        matches = _match_pattern(pattern, folder, ask_servers)
        if not matches:
            raise TaubrError(
                f"no file matches {redact_location(pattern)!r}. Paths are relative to the config's folder, {folder}."
            )
        for location in matches:
            list_text = _read_if_list(location, pattern)
            if list_text is None:
                locations.append(location)
            else:
                locations += _find_listed_files(list_text, location, folder=folder, ask_servers=ask_servers)
    return locations


def _match_pattern(pattern: str, folder: Path, ask_servers: bool) -> list[str]:
    """Return the locations that one path, glob or URL matches, with its environment variables expanded."""
    if _is_on_server(pattern):
        return _match_on_server(_expand_url_variables(pattern), ask_servers)

    # A file whose name has a $ in it goes before the variable of that name.
    literal_matches = _match_on_disk(pattern, folder)
    if not _VARIABLE.search(pattern) or _any_exists(literal_matches):
        return literal_matches

    expanded = _expand_variables(pattern, must_be_set=True)
    if _is_on_server(expanded):
        return _match_on_server(expanded, ask_servers)
    return _match_on_disk(expanded, folder)


def _match_on_disk(pattern: str, folder: Path) -> list[str]:
    """Return the sorted paths that a glob matches. A name that exists, or has no wildcard, is taken as it is."""
    pattern = _expand_home(_file_url_to_path(pattern))
    literal_path = str(folder / pattern)
    if _exists(literal_path) or not has_wildcard(pattern):
        return [literal_path]
    names = glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207
    return sorted(str(folder / name) for name in names)


def _match_on_server(url: str, ask_servers: bool) -> list[str]:
    """Return the URLs that a URL matches. Only XRootD can list a folder, so a web URL is never a glob."""
    if not ask_servers:
        raise TaubrError(f"{redact_location(url)} is on a server.")
    _require_supported_scheme(url)
    if not _is_xrootd(url):
        return [url]
    with explain_read_errors(url):
        return matching_urls(url)


def _expand_url_variables(url: str) -> str:
    """Return a URL with the variables in its host and path expanded. A password or a query may hold a literal $."""
    pieces = _URL.match(url)
    assert pieces is not None  # every group may be empty
    # A server is not asked whether it has the literal name, so there an unset variable stands for itself.
    host_and_path = _expand_variables(pieces["host_and_path"], must_be_set=False)
    return pieces["up_to_host"] + host_and_path + pieces["query"]


def _expand_variables(text: str, must_be_set: bool) -> str:
    """Return the text with each $NAME, ${NAME} and $(NAME) replaced by that environment variable.

    Args:
        text: A path, or a piece of a URL.
        must_be_set: Whether a variable that is unset or empty is refused. Otherwise an unset one stays as written.
    """

    def replacement(variable: re.Match[str]) -> str:
        """Return what stands in for one variable."""
        name = variable[0].strip("${}()")
        if must_be_set and not os.environ.get(name):
            raise TaubrError(f"{redact_location(text)!r} uses the variable {name}, which is not set. Export it first.")
        return os.environ.get(name, variable[0])

    return _VARIABLE.sub(replacement, text)


# Text files that list files


def _read_if_list(location: str, pattern: str) -> str | None:
    """Return the text of a file that is a list of files, or None for any other file.

    A list is a text file that was asked for as such. One that is named like a ROOT file, or caught by the * at the end
    of a pattern, is a bad file instead. A list on a server needs one of the usual suffixes. One on a disk may have any
    name, and is then known by holding text.

    Args:
        location: The file.
        pattern: The pattern in the config that matched it.
    """
    name = split_location(location).name.lower()
    has_list_suffix = name.endswith(_LIST_SUFFIXES)
    is_other_local_file = not url_scheme(location) and ".root" not in name
    if pattern.endswith("*") or not (has_list_suffix or is_other_local_file):
        return None

    with ExitStack() as open_files:
        try:
            storage = open_files.enter_context(open_storage(location))
            first_bytes = storage.read_range(0, _INSPECTED_BYTES)
        except OSError:
            return None  # the failure is reported when the file is opened as a ROOT file

        is_text = len(first_bytes) > 0 and b"\0" not in first_bytes
        if first_bytes.startswith(ROOT_SIGNATURE) or not (has_list_suffix or is_text):
            return None
        if storage.size > limits.CONFIG_BYTES:
            raise TaubrError(f"{redact_location(location)} is too large for a list of files. Is this the right file?")
        with explain_read_errors(location):
            return decode_text(storage.read(), f"{redact_location(location)}: the list of files")


def _find_listed_files(list_text: str, list_location: str, folder: Path, ask_servers: bool) -> list[str]:
    """Return the files of a list that has one path, glob or URL on each line.

    Blank lines and comments are skipped. Quotes and a trailing comma, as in lines copied from a script, are dropped.
    """
    locations = []
    for line_number, line in enumerate(list_text.split("\n"), start=1):
        without_comment = re.sub(r"(^|\s)#.*", "", line)
        entry = without_comment.strip().rstrip(",").strip("'\"")
        if entry:
            with prefix_errors(f"{redact_location(list_location)}:{line_number}"):
                locations += _match_list_entry(entry, list_location, folder=folder, ask_servers=ask_servers)
    if not locations:
        raise TaubrError(f"{redact_location(list_location)} lists no files. Write one path or URL on each line.")
    return locations


def _match_list_entry(entry: str, list_location: str, folder: Path, ask_servers: bool) -> list[str]:
    """Return the files that one line of a list stands for.

    A list is made either in the folder that holds it or in the one where the analysis is run, which is the config's
    `folder`. So a relative path is tried in both, and is refused if it means different files in the two.
    """
    if url_scheme(list_location):
        return _match_on_server(resolve_stored_path(list_location, entry), ask_servers)

    list_folder = Path(list_location).parent
    near_list = _match_pattern(entry, list_folder, ask_servers)
    if list_folder == folder or any(url_scheme(location) for location in near_list):
        near_config = near_list
    else:
        near_config = _match_pattern(entry, folder, ask_servers)

    exists_near_list = _any_exists(near_list)
    exists_near_config = _any_exists(near_config)
    if exists_near_list and exists_near_config and _real_paths(near_list) != _real_paths(near_config):
        raise TaubrError(f"{entry!r} is both beside the list and beside the config. Write the whole path.")
    if exists_near_config and not exists_near_list:
        return near_config
    if not near_list:
        raise TaubrError(f"no file matches {redact_location(entry)!r}, beside the list or beside the config.")
    return near_list


# Paths that are stored in other files


def resolve_stored_path(origin: str, path: str, written_as: str = "") -> str:
    """Return the location of the file that a saved chain, a saved friend or a remote list names.

    On a disk, the first of the path's possible meanings that exists is taken. A server is not asked, so there the
    likeliest is taken, with the origin's query. A file on a server never means a file of this machine.

    >>> resolve_stored_path("https://host/moved/main.root?key=1", "out/scores.root", written_as="out/main.root")
    'https://host/moved/scores.root?key=1'

    Args:
        origin: The location of the file that holds the name.
        path: The name, as it is stored: a relative or absolute path, or a URL.
        written_as: The path under which ROOT wrote the origin, if that is known.
    """
    folder, _, query = split_location(origin)
    server = _SERVER.match(origin)

    path = _file_url_to_path(path)
    if not server and not url_scheme(path):
        path = _expand_home(_expand_variables(path, must_be_set=False))
    if url_scheme(path):
        _require_supported_scheme(path)
        return path

    meanings = _possible_meanings(path, folder, written_as)
    if not server:
        local_paths = [str(Path(folder, meaning)) for meaning in meanings]
        for local_path in local_paths:
            if _exists(local_path):
                return local_path
        return local_paths[0]

    if not path.startswith("/"):
        url = f"{folder}/{meanings[0]}"
    elif _is_xrootd(origin):
        url = f"{server[0]}/{path}"  # XRootD writes an absolute path as root://host//path
    else:
        url = f"{server[0]}{path}"
    if "?" not in path:
        url += query
    return url


def _possible_meanings(path: str, origin_folder: str, written_as: str) -> list[str]:
    """Return what a stored path may mean, relative to the folder of the file that holds it, with the likeliest first.

    ROOT saves a relative path as the job gave it, so it starts from the job's working folder, which is not saved. But
    if the job wrote the origin as out/main.root, then out/scores.root is in the origin's folder, wherever that is now.
    """
    if path.startswith("/"):
        return [path]

    meanings = []
    if written_as and _is_relative(path) and _is_relative(written_as):
        written_folder = posixpath.join(".", posixpath.dirname(written_as))
        meanings.append(posixpath.relpath(path, start=written_folder))
    meanings.append(_remove_repeated_folders(path, origin_folder))
    meanings.append(path)
    return meanings


def _remove_repeated_folders(path: str, folder: str) -> str:
    """Return a relative path without the longest start that repeats the end of `folder`.

    >>> _remove_repeated_folders("out/scores.root", "/data/out")
    'scores.root'
    """
    names = path.removeprefix("./").split("/")
    for repeated in range(len(names) - 1, 0, -1):
        start = "/".join(names[:repeated])
        if folder.endswith(f"/{start}"):
            return "/".join(names[repeated:])
    return "/".join(names)


# Small questions about paths and URLs


def _is_on_server(location: str) -> bool:
    """Return whether a location is a URL other than a file:// one."""
    return url_scheme(location) not in (None, "file")


def _is_xrootd(url: str) -> bool:
    """Return whether a URL is a root:// or roots:// one."""
    return url.lower().startswith("root")


def _is_relative(path: str) -> bool:
    """Return whether a path surely starts from the working folder. One that starts with a variable may not."""
    return not path.startswith(("/", "~", "$")) and not url_scheme(path)


def _require_supported_scheme(url: str) -> None:
    """Refuse a URL that is neither a web server's nor an XRootD server's."""
    scheme = url_scheme(url)
    if scheme not in _SUPPORTED_SCHEMES:
        raise TaubrError(
            f"{redact_location(url)}: {scheme}:// is not supported. Use a path, or an http, https or root URL."
        )


def _file_url_to_path(location: str) -> str:
    """Return the path that a file:// URL stands for, and any other location unchanged."""
    if url_scheme(location) != "file":
        return location
    path = location[len("file://") :].removeprefix("localhost")
    return unquote(path)


def _expand_home(path: str) -> str:
    """Return a path with a leading ~ expanded. Path.expanduser would raise for an unknown user."""
    return os.path.expanduser(path)  # noqa: PTH111


def _exists(path: str) -> bool:
    """Return whether a path exists. Path.exists would raise in a forbidden folder."""
    return os.path.exists(path)  # noqa: PTH110


def _any_exists(paths: Sequence[str]) -> bool:
    """Return whether at least one of the paths exists."""
    return any(_exists(path) for path in paths)


def _real_paths(paths: Sequence[str]) -> list[str]:
    """Return the paths with their links resolved, so that two names of one file compare equal."""
    return [os.path.realpath(path) for path in paths]
