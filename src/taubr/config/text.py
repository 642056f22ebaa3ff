"""Decoding the bytes of a config, a table or a list of files, however an editor saved them."""

import codecs
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from taubr import limits
from taubr.errors import TaubrError

UNREADABLE = "\ufffd"  # Unicode's replacement character, which stands for a byte that cannot be decoded
NOT_TEXT = "is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8."

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)

# Windows-1252 decodes almost any bytes, so these signs rule it out. The lengths of the runs are judgements.
_NOT_WINDOWS_1252 = re.compile(
    rb"(?:[\x80-\x9f\xa1-\xff].?){6}"  # dense high bytes, as in a code page with two bytes a character
    rb"|[\xa1-\xff]{4}"  # a word of high bytes alone, as in a Cyrillic code page
    rb"|[\xc2\xc3\xce\xcf][\x80-\xbf]"  # a Latin or Greek letter in UTF-8, so the file is damaged UTF-8
)

# These come with text that is pasted from a web page or a word processor.
_UNUSUAL_SPACES = re.compile("[\u00a0\u2000-\u200a\u202f\u3000]")
_INVISIBLE_CHARACTERS = re.compile("[\ufeff\u200b\u2060]")

_COMMENT_SIGN = re.compile(rb"(?:^|(?<=\s))#")
_DOS_END_OF_FILE = "\x1a"
_REMEDIES_FOR_ROOT_FILE = {"config": "`taubr init {}` writes a config for it.", "table": "Name its `histogram`."}


def read_text(path: Path, kind: str = "config") -> str:
    """Return the text of a file.

    Args:
        path: The file, on a disk.
        kind: What it should be, for messages: "config" or "table".

    Raises:
        TaubrError: If the file cannot be read, is too large, or is not text.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(limits.CONFIG_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise TaubrError(f"{path}: cannot read the {kind}: {reason}. Check the path.") from None

    if raw.startswith(b"root\0"):
        remedy = _REMEDIES_FOR_ROOT_FILE[kind].format(path)
        raise TaubrError(f"{path} is a ROOT file, not a {kind}. {remedy}")
    if len(raw) > limits.CONFIG_BYTES:
        megabytes = limits.CONFIG_BYTES // 2**20
        raise TaubrError(f"{path}: a {kind} may have at most {megabytes} MB. Is this the right file?")
    return decode_text(raw, f"{path}: the {kind}")


def decode_text(raw: bytes, subject: str) -> str:
    """Return the text that the bytes hold, with plain line ends and spaces.

    Comments may be in any encoding. What cannot be read in them becomes `UNREADABLE`.

    Args:
        raw: All the bytes of a file.
        subject: What the file is, as the start of the error's message.

    Raises:
        TaubrError: If something outside the comments is in none of the encodings that are tried.
    """
    for encoding in _likely_encodings(raw):
        with suppress(UnicodeDecodeError):
            return _normalise_text(raw.decode(encoding))

    if b"\0" not in raw:
        raw_lines = raw.removeprefix(codecs.BOM_UTF8).splitlines()
        with suppress(UnicodeDecodeError):
            lines = [_decode_line(line) + "\n" for line in raw_lines]
            return _normalise_text("".join(lines))
    raise TaubrError(f"{subject} {NOT_TEXT}")


def _likely_encodings(raw: bytes) -> tuple[str, ...]:
    """Return the encodings to try, in order."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return (encoding,)

    # Without a mark, UTF-16 shows by the zero byte of an ASCII first character.
    if raw[1:2] == b"\0":
        return ("utf-16-le",)
    if raw[:1] == b"\0":
        return ("utf-16-be",)

    if raw.isascii() or _NOT_WINDOWS_1252.search(raw):
        return ("utf-8",)
    return ("utf-8", "cp1252")


def _decode_line(line: bytes) -> str:
    """Return the text of a line that is UTF-8 up to its comment. The comment may hold any bytes."""
    with suppress(UnicodeDecodeError):
        return line.decode()

    sign = _COMMENT_SIGN.search(line)
    comment_start = sign.start() if sign else len(line)
    content = line[:comment_start].decode()
    comment = line[comment_start:].decode("ascii", "replace")
    return content + comment


def _normalise_text(text: str) -> str:
    """Return the text with one form for line ends, spaces and accented letters, so that what looks equal is equal."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip(_DOS_END_OF_FILE)
    if text.isascii():
        return text
    text = _INVISIBLE_CHARACTERS.sub("", text)
    text = _UNUSUAL_SPACES.sub(" ", text)
    return unicodedata.normalize("NFC", text)
