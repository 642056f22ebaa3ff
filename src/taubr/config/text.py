"""The bytes of a config, a table or a list of files -> text, however an editor saved it."""

import codecs
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from taubr import limits
from taubr.errors import TaubrError

UNREADABLE = "\ufffd"
NOT_TEXT = "is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8."
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Windows-1252 decodes almost anything. Dense high bytes mean another code page, and these pairs mean damaged UTF-8.
_NOT_WESTERN = re.compile(rb"(?:[\x80-\x9f\xa1-\xff].?){6}|[\xa1-\xff]{4}|[\xc2\xc3\xce\xcf][\x80-\xbf]")
_ODD_SPACES = re.compile("[\u00a0\u2000-\u200a\u202f\u3000]")
_FOR_ROOT_FILES = {"config": "`taubr init {}` writes a config for it.", "table": "Name its `histogram`."}
_INVISIBLE = re.compile("[\ufeff\u200b\u2060]")


def read_text(path: Path, kind: str = "config") -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(limits.CONFIG_BYTES + 1)
    except (OSError, ValueError) as error:
        raise TaubrError(
            f"{path}: cannot read the {kind}: {getattr(error, 'strerror', error)}. Check the path."
        ) from None
    if raw.startswith(b"root\0"):
        raise TaubrError(f"{path} is a ROOT file, not a {kind}. {_FOR_ROOT_FILES[kind].format(path)}")
    if len(raw) > limits.CONFIG_BYTES:
        raise TaubrError(f"{path}: a {kind} may have at most {limits.CONFIG_BYTES >> 20} MB. Is this the right file?")
    return decoded(raw, f"{path}: the {kind}")


def decoded(raw: bytes, subject: str) -> str:
    """Comments may be in any encoding. What cannot be read in them becomes UNREADABLE."""
    for encoding in _encodings(raw):
        with suppress(UnicodeDecodeError):
            return _cleaned(raw.decode(encoding))
    lines = raw.removeprefix(codecs.BOM_UTF8).splitlines()
    if b"\0" not in raw:
        with suppress(UnicodeDecodeError):
            return _cleaned("".join(f"{_with_any_comment(line)}\n" for line in lines))
    raise TaubrError(f"{subject} {NOT_TEXT}")


def _with_any_comment(line: bytes) -> str:
    with suppress(UnicodeDecodeError):
        return line.decode()
    content, *comment = re.split(rb"(?:^|(?<=\s))#", line, maxsplit=1)
    return "#".join([content.decode(), *(part.decode("ascii", "replace") for part in comment)])


def _cleaned(text: str) -> str:
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")  # DOS ends a file with that
    return text if text.isascii() else unicodedata.normalize("NFC", _ODD_SPACES.sub(" ", _INVISIBLE.sub("", text)))


def _encodings(raw: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return (encoding,)
    if raw[1:2] == b"\0":
        return ("utf-16-le",)
    if raw[:1] == b"\0":
        return ("utf-16-be",)
    return ("utf-8",) if raw.isascii() or _NOT_WESTERN.search(raw) else ("utf-8", "cp1252")
