"""Taking passwords and tokens out of URLs, before these are shown or saved."""

import re

MARK = "REDACTED"
# A URL that has been through pathlib has one slash, and one in JSON may have its slashes escaped.
_SCHEME = r"(?:(?<![\w+.-])(?!file:)[a-z][\w+.-]{1,20}:(?:\\?/){2}|\b(?:https?|x?roots?):/(?!/))"
# Where what follows the colon is no port, it is a password, even if it has a slash that was not escaped.
_USER = re.compile(
    rf"({_SCHEME})(?:[^/?\s]*|[^/?:@\[\s]*:(?!\d*(?:[/?\s]|$))\S*?[^/?\s@]*)@(?![^/?\s]*@)", re.IGNORECASE
)
_QUERY = re.compile(rf"""({_SCHEME}[^\s?#"]*[?#]|\.root\?(?=[\w.]+=))[^\s"]*[^\s"'.,:;)\]}}\\]""", re.IGNORECASE)
_WHOLE_URL = re.compile(
    rf"({_SCHEME})(?:([^/?]*|[^/?:@\[]*:(?!\d*(?:[/?]|$)).*)@)?([^?#]*)(.*)", re.IGNORECASE | re.DOTALL
)


def redacted(text: str) -> str:
    """For running text, where a URL ends at a space."""
    return _QUERY.sub(rf"\1{MARK}", _USER.sub(rf"\1{MARK}@", text))


def shown(location: str) -> str:
    """For text that is one path or URL, whose secrets may then hold any character."""
    url = _WHOLE_URL.fullmatch(location.strip())
    if not url:
        return redacted(location)
    scheme, user, place, query = url.groups()
    return scheme + f"{MARK}@" * bool(user) + place + (query[:1] + MARK if query[1:] else query)


def without_secrets_of(location: str, message: str) -> str:
    """For a library's message, which may quote parts of the URL, or of one that it was redirected to."""
    url = _WHOLE_URL.fullmatch(location.strip())
    if not url:
        return message
    for secret, mark in ((f"{url[2] or ''}@", f"{MARK}@"), (url[4], f"?{MARK}")):
        message = message.replace(secret, mark) if secret[1:] else message
    return re.sub(r"\?\S+", f"?{MARK}", redacted(message))
