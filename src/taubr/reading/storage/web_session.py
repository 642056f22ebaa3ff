"""A process's connections to web servers, and the bearer token for those that ask for one."""

import ipaddress
import os
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import requests
from requests.adapters import HTTPAdapter

from taubr.errors import TaubrError

_KEPT_CONNECTIONS = 64


@cache
def session() -> requests.Session:
    shared, adapter = requests.Session(), _WithToken()
    for prefix in ("http://", "https://"):
        shared.mount(prefix, adapter)
    return shared


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=session.cache_clear)  # two processes cannot share a connection


def origin_of(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}".lower()


class _WithToken(HTTPAdapter):
    """Each step of a redirection passes here, so the token does not follow one to a server that never asked."""

    def __init__(self) -> None:
        super().__init__(pool_maxsize=_KEPT_CONNECTIONS)
        self._askers: set[str] = set()

    def send(self, request: requests.PreparedRequest, *arguments: Any, **options: Any) -> requests.Response:
        url = str(request.url)
        if origin_of(url) not in self._askers:
            response = super().send(request, *arguments, **options)
            if not (_asks_for_token(response) and _is_private(url, options.get("proxies")) and _token()):
                return response
            response.close()
            self._askers.add(origin_of(url))
        if _is_private(url, options.get("proxies")) and (token := _token()):  # read anew, as agents renew the file
            request = request.copy()
            request.headers["Authorization"] = f"Bearer {token}"
        return super().send(request, *arguments, **options)


def _asks_for_token(response: requests.Response) -> bool:
    challenges = response.headers.get("WWW-Authenticate", "")
    return response.status_code == 401 and bool(re.search(r"(^|,)\s*bearer(\s|,|$)", challenges, re.IGNORECASE))


def _is_private(url: str, proxies: Any) -> bool:
    """Whether nobody on the way can read a request."""
    parts = urlsplit(url)
    is_loopback = parts.hostname == "localhost"
    with suppress(ValueError):
        is_loopback = ipaddress.ip_address(parts.hostname or "").is_loopback
    return parts.scheme == "https" or (is_loopback and not requests.utils.select_proxy(url, proxies))


def _token() -> str | None:
    """The first that is found, in the order of the WLCG Bearer Token Discovery."""
    origin, token = "BEARER_TOKEN", os.environ.get("BEARER_TOKEN", "").strip()
    paths = [os.environ.get("BEARER_TOKEN_FILE")]
    if hasattr(os, "geteuid"):
        paths.append(f"{os.environ.get('XDG_RUNTIME_DIR') or '/tmp'}/bt_u{os.geteuid()}")
    for path in filter(None, paths):
        with suppress(OSError):
            origin, token = (origin, token) if token else (path, Path(path).read_text("utf-8-sig", "replace").strip())
    if token and not re.fullmatch(r"[\w.~+/:-]+=*", token, re.ASCII):
        raise TaubrError(f"{origin} does not hold a bearer token. Give the token alone, without quotes or `Bearer`.")
    return token or None


def refusal_of(response: requests.Response) -> str:
    """The cause, for a message."""
    cause = f"the server answered {response.status_code}"
    if response.request.headers.get("Authorization", "").startswith("Bearer ") and response.status_code in (401, 403):
        return f"{cause} to the bearer token, which may have expired"
    if not _asks_for_token(response):
        return cause
    if _token():
        return f"{cause} and wants a bearer token, which is sent only over https or straight to the loopback address"
    return f"{cause} and wants a bearer token: set BEARER_TOKEN or BEARER_TOKEN_FILE"


session()  # now, or else the threads that first need one would each make their own
