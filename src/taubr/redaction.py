"""Taking passwords and tokens out of URLs, before these are shown or saved.

A URL has two places for secrets: the credentials before the @, and the query or fragment after the path. Each is
replaced whole, as nobody can tell which of a query's values are secret. The patterns are more forgiving than a URL
parser, because a URL that is mistyped still holds its password, and is the very one that a message will quote.
"""

import re

MARK = "REDACTED"

_SCHEME = r"""
    (?:
        (?<![\w+.-]) (?!file:) [a-z][\w+.-]{1,20} : (?:\\?/){2}  # any but file://; JSON may escape the slashes
      | \b (?:https?|x?roots?) :/ (?!/)                          # a URL that has been through pathlib has one slash
    )
"""

# In the next two patterns, a URL stands in running text and ends at a space. Their group 1 is what is kept.
_CREDENTIALS_IN_TEXT = re.compile(
    rf"""
    ({_SCHEME})
    (?:
        [^/?\s]*               # well-formed credentials
      | [^/?:@\[\s]* :         # or a user's name and a colon,
        (?!\d*(?:[/?\s]|$))    # where what follows is no port,
        \S*? [^/?\s@]*         # and so is a password, even if it has a slash that was not escaped
    )
    @ (?![^/?\s]*@)            # up to the last @ before the host
    """,
    re.IGNORECASE | re.VERBOSE,
)
_QUERY_IN_TEXT = re.compile(
    rf"""
    (
        {_SCHEME} [^\s?#"]* [?#]   # a URL, up to its query or fragment
      | \.root\? (?=[\w.]+=)       # or a ROOT file's name before ?key=, where the ? is no wildcard
    )
    [^\s"]*                        # the query,
    [^\s"'.,:;)\]}}\\]             # without the punctuation of the sentence around it
    """,
    re.IGNORECASE | re.VERBOSE,
)

# Here the whole text is one URL, so its secrets may hold spaces and quotes too.
_WHOLE_URL = re.compile(
    rf"""
    (?P<scheme> {_SCHEME})
    (?:
        (?P<credentials>
            [^/?]*                                # well-formed credentials
          | [^/?:@\[]* : (?!\d*(?:[/?]|$)) .*     # or a user's name, a colon, and something that is no port
        )
        @
    )?
    (?P<host_and_path> [^?#]*)
    (?P<query> .*)                                # with its leading ? or hash sign
    """,
    re.IGNORECASE | re.DOTALL | re.VERBOSE,
)


def redact_text(text: str) -> str:
    """Return running text, in which a URL ends at a space, without the secrets of its URLs.

    >>> redact_text("see https://me:secret@host/a.root?token=1, twice")
    'see https://REDACTED@host/a.root?REDACTED, twice'
    """
    without_credentials = _CREDENTIALS_IN_TEXT.sub(rf"\1{MARK}@", text)
    return _QUERY_IN_TEXT.sub(rf"\1{MARK}", without_credentials)


def redact_location(location: str) -> str:
    """Return one path or URL without its secrets, which may hold any character.

    >>> redact_location("https://host/a.root?token=two words")
    'https://host/a.root?REDACTED'
    """
    url = _WHOLE_URL.fullmatch(location.strip())
    if not url:
        return redact_text(location)

    credentials = f"{MARK}@" if url["credentials"] else ""
    query = url["query"]
    if len(query) > 1:
        query = query[0] + MARK
    return url["scheme"] + credentials + url["host_and_path"] + query


def redact_library_message(message: str, location: str) -> str:
    """Return a library's message about a path or URL without the secrets that it may quote.

    Such a message may quote pieces of the URL without its scheme, or pieces of a URL that it was redirected to. So the
    known secrets are replaced wherever they stand, and then anything that follows a question mark.
    """
    url = _WHOLE_URL.fullmatch(location.strip())
    if not url:
        return message

    if url["credentials"]:
        message = message.replace(f"{url['credentials']}@", f"{MARK}@")
    if len(url["query"]) > 1:
        message = message.replace(url["query"], f"?{MARK}")
    return re.sub(r"\?\S+", f"?{MARK}", redact_text(message))
