"""Fixtures that start real servers on loopback: `web` for HTTP, and `bucket` for S3."""

import html
import logging
import os
import re
import threading
import uuid
from collections import Counter
from contextlib import suppress
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import quote, unquote, urlsplit

import pytest

from torchepd.io.remote import download


class Web(ThreadingHTTPServer):
    """Serves the folder `root` at `url`.

    Attributes:
        ranges, lengths: whether it honours a range, and whether it states a length.
        statuses: by a file's name, error codes to answer with first.
        requests: each one's method, path with query, and headers.
        sent: bytes by a file's name.
    """

    def __init__(self, root):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.root, self.url = root, f"http://127.0.0.1:{self.server_port}"
        self.ranges = self.lengths = True
        self.statuses, self.drops, self.requests, self.sent = {}, {}, [], Counter()

    def drop(self, name, at, times=10**9):
        """Hang up on that many answers that would pass byte `at` of a file."""
        self.drops[name] = [at, times]

    def handle_error(self, request, client_address):
        """Clients hang up too."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        web, name = self.server, unquote(urlsplit(self.path).path)[1:]
        web.requests.append((self.command, self.path, dict(self.headers)))
        path = web.root / name
        if self.command == "GET" and web.statuses.get(name):
            return self.send_error(web.statuses[name].pop(0))
        if not path.exists():
            return self.send_error(404)
        data = _index(path) if path.is_dir() else path.read_bytes()
        first, stop = 0, len(data)
        asked = web.ranges and re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "")
        if asked:
            first, stop = int(asked[1]), min(int(asked[2] or stop) + 1, stop)
            if first >= stop:
                return self.send_error(416)
        self.send_response(206 if asked else 200)
        if asked:
            self.send_header("Content-Range", f"bytes {first}-{stop - 1}/{len(data)}")
        if web.lengths:
            self.send_header("Content-Length", stop - first)
        else:
            self.send_header("Connection", "close")
        self.send_header("Content-Type", "text/html" if path.is_dir() else "binary/octet-stream")
        self.send_header("Last-Modified", formatdate(path.stat().st_mtime, usegmt=True))
        self.end_headers()
        if self.command == "GET":
            at, times = web.drops.get(name, (0, 0))
            if times and first <= at < stop:
                web.drops[name][1], stop, self.close_connection = times - 1, at, True
            web.sent[name] += stop - first
            with suppress(ConnectionError):
                self.wfile.write(data[first:stop])

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass


def _index(folder):
    """As Apache lists a folder, with links that lead elsewhere."""
    links = ["../", "?C=N;O=D", "/", *(quote(p.name) + "/" * p.is_dir() for p in folder.iterdir())]
    return "".join(f'<a href="{html.escape(link)}">x</a>' for link in links).encode()


@pytest.fixture
def web(tmp_path_factory, monkeypatch):
    monkeypatch.setattr(download, "FIRST_PAUSE", 0.001)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with Web(tmp_path_factory.mktemp("web")) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="session")
def s3_server():
    """The URL of moto's S3."""
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(request, monkeypatch):
    """An empty bucket's `url`, and `put(key, data)`. No client can find another endpoint."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_S3"))]:
        monkeypatch.delenv(name)
    for name, value in {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    endpoint = request.getfixturevalue("s3_server")
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
    import fsspec
    import s3fs

    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
    system, name = s3fs.S3FileSystem(endpoint_url=endpoint), uuid.uuid4().hex
    system.mkdir(name)
    return SimpleNamespace(
        url=f"s3://{name}", put=lambda key, data: system.pipe_file(f"{name}/{key}", data)
    )
