"""The proxy that HTTPS_PROXY, HTTP_PROXY and NO_PROXY name for a service."""

import base64
from typing import NamedTuple
from urllib.parse import unquote, urlsplit
from urllib.request import getproxies, proxy_bypass

from satlock_core.errors import InputError


class Proxy(NamedTuple):
    host: str
    port: int
    headers: dict[str, str]
    """The headers that carry its credentials, which only the proxy may be sent."""


def proxy_for(scheme: str, authority: str) -> Proxy | None:
    """Return the proxy for a scheme and a HOST:PORT, or None to connect directly."""
    url = getproxies().get(scheme)
    if not url or proxy_bypass(authority):
        return None
    try:
        parts = urlsplit(url if "://" in url else f"http://{url}")
        host, port = (parts.hostname or "").encode("idna").decode(), parts.port or 80
        usable = parts.scheme == "http" and bool(host) and " " not in host and host.isprintable()
    except ValueError:
        usable = False
    if not usable:  # the URL is not quoted, since it may hold a password
        raise InputError(f"{scheme.upper()}_PROXY is not like http://HOST:PORT; correct it")
    if parts.username is None:
        return Proxy(host, port, {})
    login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
    token = base64.b64encode(login.encode(errors="surrogateescape")).decode()
    return Proxy(host, port, {"Proxy-Authorization": f"Basic {token}"})
