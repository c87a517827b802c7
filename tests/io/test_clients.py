"""Proxies, forks and Google's refusals. Every server is on loopback, and gcsfs is a stand-in."""

import base64
import os
import socket
import socketserver
import sys
import threading

import fsspec
import pytest

from tests.helpers import python
from torchepd.io.remote import Remote, clients, download


def content(url):
    with Remote(url).open() as file:
        return file.read()


class Proxy(socketserver.StreamRequestHandler):
    """Notes each request, and passes on none."""

    def handle(self):
        self.server.requests.append(b"".join(iter(self.rfile.readline, b"\r\n")).decode())
        self.wfile.write(self.server.answer)


@pytest.fixture
def proxy(web, monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    with socketserver.TCPServer(("127.0.0.1", 0), Proxy) as server:
        server.requests, server.address = [], f"127.0.0.1:{server.server_address[1]}"
        server.answer = b"HTTP/1.0 200 OK\r\nContent-Length: 7\r\n\r\nproxied"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_a_proxy_is_used_unless_the_host_is_exempt(web, proxy, monkeypatch, tmp_path):
    (web.root / "a").write_bytes(b"direct")
    (tmp_path / "netrc").write_text("default login me password made-up\n")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("HTTP_PROXY", proxy.address)
    assert content(f"{web.url}/a") == b"proxied"
    assert proxy.requests[0].startswith(f"GET {web.url}/a ") and "Authoriz" not in proxy.requests[0]
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    assert content(f"{web.url}/a") == b"direct"


def test_https_asks_its_proxy_for_a_tunnel_and_a_refusal_is_named(web, proxy, monkeypatch):
    monkeypatch.setenv("HTTPS_PROXY", f"http://me:SECRET@{proxy.address}")
    proxy.answer = b"HTTP/1.0 407 No\r\nContent-Length: 0\r\n\r\n"
    with pytest.raises(OSError, match=r"/a: the proxy answered with HTTP 407$"):
        content(f"https://127.0.0.1:{web.server_port}/a")
    [request] = proxy.requests
    assert request.startswith(f"CONNECT 127.0.0.1:{web.server_port} ")
    assert base64.b64encode(b"me:SECRET").decode() in request


def test_a_proxy_that_is_down_is_named(web, proxy, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("HTTP_PROXY", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(ConnectionError, match="could not connect to the proxy"):
            content(f"{web.url}/a")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_a_fork_can_download_with_an_fsspec_that_does_not_see_to_that(web):
    (web.root / "a").write_bytes(b"bytes")
    program = """
import asyncio, os, signal, sys, unittest.mock
with unittest.mock.patch("os.register_at_fork"):
    import fsspec.asyn
from torchepd.io.remote import Remote
[(_, file)] = Remote(sys.argv[1]).files()
if not os.fork():
    signal.alarm(30)
    os._exit(file.open().read() != b"bytes")
assert os.wait()[1] == 0
"""
    python(program, f"{web.url}/")


class HttpError(Exception):
    def __init__(self, code):
        self.code = code


class Google(fsspec.AbstractFileSystem):
    """Fails as `gcsfs.retry.validate_response` does."""

    __module__ = "gcsfs.core"
    cachable = False

    def info(self, path):
        self.asked.append(self)
        raise self.error


@pytest.fixture
def google(monkeypatch):
    extended = type("Extended", (type("Mixin", (), {}), Google), {})
    monkeypatch.setitem(sys.modules["fsspec.registry"]._registry, "gs", extended)
    monkeypatch.setattr(download, "FIRST_PAUSE", 0.001)
    monkeypatch.setattr(Google, "asked", [], raising=False)
    return Google


@pytest.mark.parametrize(
    ("error", "kind"),
    [
        (OSError("Forbidden: b/b/o/a.wav\nno storage.objects.get access"), PermissionError),
        (HttpError(401), PermissionError),
        (ValueError("Bad Request: b/b/o/a.wav\ninvalid name"), OSError),
        (HttpError(503), ConnectionError),
    ],
)
def test_google_is_asked_again_only_if_that_may_help(google, monkeypatch, error, kind):
    monkeypatch.setattr(google, "error", error, raising=False)
    with pytest.raises(OSError, match=r"^gs://b/a\.wav: ") as raised:
        Remote("gs://b/a.wav").files()
    assert raised.type is kind and len(google.asked) == 1 + (kind is ConnectionError)


def test_google_is_read_without_grpc_and_through_the_proxy(google, monkeypatch):
    monkeypatch.setitem(fsspec.config.conf, "gcs", {"session_kwargs": {"read_bufsize": 9}})
    system = clients.shared(clients.kind_for("gs"), "gs")
    assert type(system) is google
    assert {*system.storage_options["session_kwargs"]} == {"request_class", "read_bufsize"}
