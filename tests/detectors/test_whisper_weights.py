"""Downloading Whisper's weights, from a stand-in for the hub on loopback."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.helpers import python
from torchepd.detectors.neural.whisper_weights import RELEASES

MODEL, SIZE = "openai/whisper-base", 100_000
PROGRAM = """
import resource, sys
from torchepd.detectors.neural.whisper_weights import _downloaded
for model, room in zip(sys.argv[1::2], sys.argv[2::2]):
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(room), resource.RLIM_INFINITY))
    try:
        print(_downloaded(model).stat().st_size)
    except OSError as error:
        print(error)
"""


class Hub(BaseHTTPRequestHandler):
    """It refuses any token, and has only one model."""

    def do_GET(self):
        status = 401 if self.headers["Authorization"] else 200 if MODEL in self.path else 410
        self.send_response(status)
        self.send_header("X-Repo-Commit", RELEASES[MODEL].revision)
        self.send_header("ETag", "0" * 64)
        self.send_header("Content-Length", SIZE * (status == 200))
        self.end_headers()
        self.wfile.write(bytes(SIZE * (status == 200 and self.command == "GET")))

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    home = tmp_path_factory.mktemp("hub")
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as hub:
        threading.Thread(target=hub.serve_forever, args=[0.01], daemon=True).start()
        done = python(
            PROGRAM,
            *[MODEL, SIZE // 2, MODEL, SIZE, "openai/whisper-small", SIZE],
            HF_ENDPOINT=f"http://127.0.0.1:{hub.server_port}",
            HF_HOME=str(home),
            HF_HUB_CACHE=str(home / "cache"),
            HF_TOKEN="hf_stale",
            HF_HUB_OFFLINE="0",
            HF_HUB_DISABLE_TELEMETRY="1",
            HF_HUB_DISABLE_XET="1",
            no_proxy="127.0.0.1",
        )
        hub.shutdown()
    return done.stdout.splitlines()


def test_a_full_disk_is_named(answers):
    assert "File too large" in answers[0] and "/cache" in answers[0] and "online" not in answers[0]


def test_a_stale_token_is_left_out(answers):
    assert answers[1] == str(SIZE)


def test_the_hubs_answer_is_shown(answers):
    assert "HTTP 410" in answers[2] and "online" not in answers[2]
