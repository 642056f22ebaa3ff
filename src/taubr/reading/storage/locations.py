"""Paths, globs, URLs and text files that list them -> files."""

import glob
import os
import posixpath
import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

from taubr import limits
from taubr.config.text import decoded
from taubr.errors import TaubrError, located
from taubr.reading.storage.base import scheme_of
from taubr.reading.storage.opening import open_storage, reading
from taubr.reading.storage.xrootd import matching_urls
from taubr.redaction import shown

_LISTS = (".txt", ".list", ".lst")
_URL_PARTS = re.compile(r"^(\w+://[^/]*@|)([^?]*)(.*)", re.DOTALL)  # a password or a query may hold a $ of its own
_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|\((\w+)\)|([A-Za-z_]\w*))", re.ASCII)


def find_files(patterns: Sequence[str], folder: Path, ask_servers: bool = True) -> list[str]:
    found = []
    for pattern in patterns:
        matches = _matches(pattern, folder, ask_servers)
        if not matches:
            raise TaubrError(
                f"no file matches {shown(pattern)!r}. Paths are relative to the config's folder, {folder}."
            )
        for location in matches:
            found += _listed_in(location, folder, ask_servers) if _is_list(location, pattern) else [location]
    return found


def split_location(location: str) -> tuple[str, str, str]:
    """The folder, the file's name, and a URL's query."""
    place, mark, query = location.partition("?") if scheme_of(location) else (location, "", "")
    return *os.path.split(place), mark + query


def beside(origin: str, path: str, written_as: str = "") -> str:
    """The file that a chain, a friend or a remote list means. One on a server never means a file of this machine.

    ROOT saves a relative path as the job gave it. If that wrote the origin as out/main.root, then out/scores.root is
    in the origin's folder, wherever that is now.
    """
    folder, _, query = split_location(origin)
    server, path = re.match(r"\w+://[^/]*", origin), _local(path)
    path = path if server or scheme_of(path) else os.path.expanduser(os.path.expandvars(path))  # noqa: PTH111
    if scheme_of(path):
        return _supported(path)
    readings = [path] if path.startswith("/") else [_within(folder, path), path]
    if written_as and not any(either.startswith(("/", "~", "$")) or scheme_of(either) for either in (path, written_as)):
        readings.insert(0, posixpath.relpath(path, posixpath.dirname(written_as) or "."))
    if not server:
        places = [str(Path(folder, option)) for option in readings]
        return next(filter(_exists, places), places[0])
    top = server[0] + "/" * origin.lower().startswith("root")
    return (top + path if path.startswith("/") else f"{folder}/{readings[0]}") + query * ("?" not in path)


def _within(folder: str, path: str) -> str:
    """Without the start that repeats the folder's end: (/data/out, out/scores.root) gives scores.root."""
    parts = path.removeprefix("./").split("/")
    shared = max(n for n in range(len(parts)) if f"{folder}/".endswith("/".join(["", *parts[:n], ""])))
    return "/".join(parts[shared:])


def _supported(url: str) -> str:
    if (scheme := scheme_of(url)) not in ("http", "https", "root", "roots"):
        raise TaubrError(f"{shown(url)}: {scheme}:// is not supported. Use a path, or an http, https or root URL.")
    return url


def _local(pattern: str) -> str:
    is_url = scheme_of(pattern) == "file"
    return unquote(pattern[len("file://") :].removeprefix("localhost")) if is_url else pattern


def _exists(path: str | Path) -> bool:
    return os.path.exists(path)  # noqa: PTH110  (Path.exists raises in a forbidden folder)


def _matches(pattern: str, folder: Path, ask_servers: bool) -> list[str]:
    if scheme_of(pattern) not in (None, "file"):
        # A server is not asked whether it has the literal name, so there an unset variable stands for itself.
        user, place, query = _URL_PARTS.split(pattern)[1:4]
        return _on_server(user + os.path.expandvars(place) + query, ask_servers)
    found = _on_disk(pattern, folder)
    if not _VARIABLE.search(pattern) or any(map(_exists, found)):
        return found
    pattern = _with_variables(pattern)
    return _on_server(pattern, ask_servers) if scheme_of(pattern) not in (None, "file") else _on_disk(pattern, folder)


def _with_variables(text: str) -> str:
    def value(variable: re.Match[str]) -> str:
        name = variable[variable.lastindex or 0]
        if not os.environ.get(name):
            raise TaubrError(f"{shown(text)!r} uses the variable {name}, which is not set. Export it first.")
        return os.environ[name]

    return _VARIABLE.sub(value, text)


def _on_server(url: str, ask_servers: bool) -> list[str]:
    if not ask_servers:
        raise TaubrError(f"{shown(url)} is on a server.")
    with reading(url):
        return matching_urls(url) if _supported(url).lower().startswith("root") else [url]


def _on_disk(pattern: str, folder: Path) -> list[str]:
    pattern = os.path.expanduser(_local(pattern))  # noqa: PTH111  (Path.expanduser raises for an unknown user)
    if _exists(folder / pattern) or not set(pattern) & set("*?["):
        return [str(folder / pattern)]
    return sorted(str(folder / name) for name in glob.glob(pattern, root_dir=folder, recursive=True))  # noqa: PTH207


def _is_list(location: str, pattern: str) -> bool:
    """A text file that was asked for as such. One that is named like a ROOT file, or caught by a *, is a bad file."""
    name = split_location(location)[1].lower()
    may_be = name.endswith(_LISTS) or (not scheme_of(location) and ".root" not in name)
    if not may_be or pattern.endswith("*"):
        return False
    try:
        with open_storage(location) as storage:
            start = storage.read(512)
    except OSError:
        return False
    return not start.startswith(b"root\0") and (name.endswith(_LISTS) or (bool(start) and b"\0" not in start))


def _listed_in(location: str, folder: Path, ask_servers: bool) -> list[str]:
    with reading(location), open_storage(location) as storage:
        if storage.size > limits.CONFIG_BYTES:
            raise TaubrError(f"{shown(location)} is too large for a list of files. Is this the right file?")
        text = decoded(storage.read(), f"{shown(location)}: the list of files")
    found = []
    for number, line in enumerate(text.split("\n"), 1):
        if entry := re.sub(r"(^|\s)#.*", "", line).strip().rstrip(",").strip("'\""):
            with located(f"{shown(location)}:{number}"):
                found += _meant_by(entry, location, folder, ask_servers)
    if not found:
        raise TaubrError(f"{shown(location)} lists no files. Write one path or URL on each line.")
    return found


def _meant_by(entry: str, location: str, folder: Path, ask_servers: bool) -> list[str]:
    """A list is made in its own folder, or in the one where the analysis is run."""
    if scheme_of(location):
        return _on_server(beside(location, entry), ask_servers)
    near = _matches(entry, Path(location).parent, ask_servers)
    far = near if Path(location).parent == folder or any(map(scheme_of, near)) else _matches(entry, folder, ask_servers)
    there = [paths for paths in (near, far) if any(map(_exists, paths))]
    if len({tuple(map(os.path.realpath, paths)) for paths in there}) > 1:
        raise TaubrError(f"{entry!r} is both beside the list and beside the config. Write the whole path.")
    if not (there or near):
        raise TaubrError(f"no file matches {shown(entry)!r}, beside the list or beside the config.")
    return there[0] if there else near
