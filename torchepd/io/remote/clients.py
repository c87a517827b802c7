"""fsspec's file systems, set up to go through a proxy and to survive a fork."""

import logging
import os
import socket
from functools import cache
from typing import Any

# By scheme: the package that fsspec needs for it, and our extra that installs that.
PACKAGES = {
    "s3": ("s3fs", "s3"),
    "gs": ("gcsfs", "gcs"),
    "https": ("aiohttp", "http"),
    "http": ("aiohttp", "http"),
}
_SILENCE = 60  # seconds that a server may send nothing
# A forked child that let go of its parent's file systems would close the parent's connections.
_KEPT: dict[int, Any] = {}


def kind_for(scheme: str) -> type:
    """The class of file system. Raises `OSError` if its package is missing."""
    import fsspec

    package, extra = PACKAGES[scheme]
    try:
        kind = fsspec.get_filesystem_class(scheme)
    except ImportError:
        raise OSError(f"reading {scheme}:// needs {package}: install torchepd[{extra}]") from None
    # From 2026.3, gcsfs prefers a subclass that opens a gRPC channel, which no fork survives.
    return next((base for base in kind.__mro__ if base.__module__ == "gcsfs.core"), kind)


def shared(kind: type, scheme: str) -> Any:
    """This thread's file system of that `kind`."""
    import fsspec

    _prepare()
    options: dict[str, Any] = {"use_listings_cache": False}  # s3fs finds a proxy by itself
    if scheme == "gs":
        configured = fsspec.config.conf.get("gs", {}) | fsspec.config.conf.get("gcs", {})
        own = configured.get("session_kwargs", {})
        options["session_kwargs"] = {"request_class": _proxied_request()} | own
    elif scheme != "s3":
        options = {"encoded": True, "get_client": _session}
    system = kind(**options)
    return _KEPT.setdefault(id(system), system)


@cache
def _prepare() -> None:
    from fsspec.asyn import reset_lock

    # Before fsspec 2025.3.2, a forked child waits for ever for its parent's event loop.
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=reset_lock)
    # Else Python prints a traceback of each error that gcsfs also raises.
    logging.getLogger("gcsfs").addHandler(logging.NullHandler())


async def _session(**options: Any) -> Any:
    """By default aiohttp ends a download after five minutes, and respells a redirection.

    It also throws away what it has read ahead when a connection drops, so it may read little ahead.
    """
    import aiohttp

    timeout = aiohttp.ClientTimeout(sock_connect=_SILENCE, sock_read=_SILENCE)
    ours: dict[str, Any] = {"timeout": timeout, "requote_redirect_url": False, "read_bufsize": 1024}
    ours["request_class"] = _proxied_request()
    ours["connector"] = aiohttp.TCPConnector(resolver=_lasting_resolver()())
    return aiohttp.ClientSession(**{**ours, **options}, auto_decompress=False)


@cache
def _lasting_resolver() -> type:
    """asyncio looks hosts up in threads that end with the main one, which ours may outlive."""
    import aiohttp

    class Resolver(aiohttp.ThreadedResolver):
        async def resolve(self, host: str, port: int = 0, family: Any = 0) -> list[Any]:
            try:
                return await super().resolve(host, port, family)
            except RuntimeError:
                found = socket.getaddrinfo(host, port, family, socket.SOCK_STREAM)
                same = {"hostname": host, "port": port, "flags": socket.AI_NUMERICHOST}
                return [same | {"family": x[0], "proto": x[2], "host": x[4][0]} for x in found]

    return Resolver


@cache
def _proxied_request() -> type:
    """aiohttp's own `trust_env` would also send the logins in ~/.netrc to a manifest's hosts."""
    from urllib.request import getproxies, proxy_bypass

    import aiohttp
    from yarl import URL

    class Request(aiohttp.ClientRequest):
        def __init__(self, method: str, url: URL, **options: Any) -> None:
            proxy = None if options.get("proxy") else getproxies().get(url.scheme)
            if proxy and not proxy_bypass(f"{url.host}:{url.port}"):
                options["proxy"] = URL(proxy if "://" in proxy else f"http://{proxy}")
            super().__init__(method, url, **options)

    return Request
