"""A process's connections to web servers, and the bearer token for the servers that ask for one.

The token is a secret that may open all of a user's storage. It is sent only to a server that has asked for it, and only
where nobody on the way can read it.
"""

import ipaddress
import os
import re
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import requests
from requests.adapters import HTTPAdapter

from taubr.errors import TaubrError

_KEPT_CONNECTIONS = 64  # to one server, for reuse. A judgement: several files are open at once, each with its threads.
_TOKEN = re.compile(r"[\w.~+/:-]+=*", re.ASCII)
_BEARER_CHALLENGE = re.compile(r"(^|,)\s*bearer(\s|,|$)", re.IGNORECASE)  # among those in WWW-Authenticate


@cache
def session() -> requests.Session:
    """Return the session that all threads of this process share, so that they reuse each other's connections."""
    shared_session = requests.Session()
    adapter = _TokenAdapter()
    shared_session.mount("http://", adapter)
    shared_session.mount("https://", adapter)
    return shared_session


def url_origin(url: str) -> str:
    """Return the scheme, host and port of a URL, which name its server.

    >>> url_origin("https://me:secret@Host:8443/a.root")
    'https://host:8443'
    """
    pieces = urlsplit(url)
    host_and_port = pieces.netloc.rpartition("@")[2]
    return f"{pieces.scheme}://{host_and_port}".lower()


def describe_refusal(response: requests.Response) -> str:
    """Return why a server refused a request, for a message, with the remedy if that has to do with the token."""
    cause = f"the server answered {response.status_code}"
    was_token_sent = response.request.headers.get("Authorization", "").startswith("Bearer ")
    if was_token_sent and response.status_code in (401, 403):
        return f"{cause} to the bearer token, which may have expired"
    if not _asks_for_token(response):
        return cause
    if _find_token():
        return f"{cause} and wants a bearer token, which is sent only over https or straight to the loopback address"
    return f"{cause} and wants a bearer token: set BEARER_TOKEN or BEARER_TOKEN_FILE"


class _TokenAdapter(HTTPAdapter):
    """The transport of all requests, which adds the bearer token to those for a server that has asked for it.

    Each step of a redirection passes here by itself, so the token does not follow one to a server that never asked.
    """

    def __init__(self) -> None:
        super().__init__(pool_maxsize=_KEPT_CONNECTIONS)
        self._origins_that_asked: set[str] = set()

    def send(self, request: requests.PreparedRequest, *arguments: Any, **options: Any) -> requests.Response:
        """Send a request and return the response. If that asks for the token, send the request again with it."""
        url = str(request.url)
        origin = url_origin(url)
        proxies = options.get("proxies")

        if origin not in self._origins_that_asked:
            response = super().send(request, *arguments, **options)
            if not _asks_for_token(response) or _token_to_send(url, proxies) is None:
                return response
            response.close()
            self._origins_that_asked.add(origin)

        token = _token_to_send(url, proxies)  # read anew for each request, as agents renew the file
        if token is not None:
            request = request.copy()  # a redirection is built from the original, which must stay without the token
            request.headers["Authorization"] = f"Bearer {token}"
        return super().send(request, *arguments, **options)


def _asks_for_token(response: requests.Response) -> bool:
    """Return whether a response is a 401 that offers to take a bearer token."""
    challenges = response.headers.get("WWW-Authenticate", "")
    return response.status_code == 401 and _BEARER_CHALLENGE.search(challenges) is not None


def _token_to_send(url: str, proxies: Any) -> str | None:
    """Return the user's token, or None if there is none or it could be read on its way to this URL."""
    if not _is_private(url, proxies):
        return None
    return _find_token()


def _is_private(url: str, proxies: Any) -> bool:
    """Return whether nobody on the way can read a request: it is encrypted, or goes to this machine with no proxy."""
    pieces = urlsplit(url)
    if pieces.scheme == "https":
        return True
    return _is_loopback(pieces.hostname) and not requests.utils.select_proxy(url, proxies)


def _is_loopback(host: str | None) -> bool:
    """Return whether a host's name or address means this machine."""
    if host is None:
        return False
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:  # it is a name
        return host == "localhost"


def _find_token() -> str | None:
    """Return the user's bearer token, or None if there is none.

    The first that is not empty is taken, in the order of the WLCG Bearer Token Discovery: the variable BEARER_TOKEN,
    the file that BEARER_TOKEN_FILE names, and the file bt_u<user id> in XDG_RUNTIME_DIR or else in /tmp.
    """
    token = os.environ.get("BEARER_TOKEN", "").strip()
    if token:
        _require_valid_token(token, holder="BEARER_TOKEN")
        return token

    for path in _token_files():
        try:
            token = Path(path).read_text(encoding="utf-8-sig", errors="replace").strip()
        except OSError:
            continue
        if token:
            _require_valid_token(token, holder=path)
            return token
    return None


def _token_files() -> list[str]:
    """Return the paths of the files that may hold the token, in the order in which they are tried."""
    paths = []
    named_file = os.environ.get("BEARER_TOKEN_FILE")
    if named_file:
        paths.append(named_file)
    if hasattr(os, "geteuid"):  # Windows has no user ids
        folder = os.environ.get("XDG_RUNTIME_DIR")
        if not folder:
            folder = "/tmp"
        paths.append(f"{folder}/bt_u{os.geteuid()}")
    return paths


def _require_valid_token(token: str, holder: str) -> None:
    """Refuse text that cannot be a token. The message names the variable or file that holds it, and never the text."""
    if not _TOKEN.fullmatch(token):
        raise TaubrError(f"{holder} does not hold a bearer token. Give the token alone, without quotes or `Bearer`.")


# Two processes cannot share a connection, so a forked one starts a new session.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=session.cache_clear)

# The session is made at import, or else the threads that first need it would each make one.
session()
