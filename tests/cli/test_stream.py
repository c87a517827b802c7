import io
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile

import torchepd
from tests.speech import scene
from torchepd.cli import main
from torchepd.cli.stream import ENCODINGS
from torchepd.streaming.pcm import DTYPES

AUDIO = scene(0, 8000, names=("hello", "seven"))[0]
PCM = (AUDIO * 32768).astype("<i2")


class Trickle(io.BytesIO):
    def read1(self, size):
        return super().read1(1001)  # splits samples


@pytest.fixture
def run(monkeypatch, capsys):
    def run(data, *words):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(Trickle(data)))
        status = main(["stream", "--sample-rate", "8000", *words])
        out, err = capsys.readouterr()
        return status, [json.loads(line) for line in out.splitlines()], err

    return run


def expected(audio, **options):
    found = torchepd.detect(audio, 8000, **{"detector": "hybrid-live"} | options)
    assert found
    pairs = [pair for s in found for pair in (("start", s.start), ("end", s.end))]
    return [{"kind": kind, "time": round(time, 6)} for kind, time in pairs]


def test_encodings_channels_and_options(run):
    assert run(PCM.tobytes(), "--max-speech", "0.3") == (0, expected(PCM, max_speech=0.3), "")
    stereo = np.repeat(AUDIO, 2).astype("<f4").tobytes()
    words = "--encoding", "f32le", "--channels", "2", "--detector", "discrete-hmm"
    assert run(stereo, *words) == (0, expected(AUDIO, detector="discrete-hmm"), "")
    assert run(b"") == (0, [], "")


@pytest.mark.parametrize(("encoding", "subtype"), [("mulaw", "ULAW"), ("alaw", "ALAW")])
def test_telephone_audio_is_8_khz_unless_stated(encoding, subtype, monkeypatch, capsys):
    file, layout = io.BytesIO(), {"samplerate": 8000, "format": "RAW", "subtype": subtype}
    soundfile.write(file, PCM, **layout)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(Trickle(file.getvalue())))
    assert main(["stream", "--encoding", encoding]) == 0
    heard = soundfile.read(io.BytesIO(file.getvalue()), channels=1, **layout)[0]
    assert [json.loads(line) for line in capsys.readouterr().out.splitlines()] == expected(heard)


def test_it_offers_every_encoding():
    assert list(ENCODINGS) == list(DTYPES)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"RIFF" + bytes(400), "not raw PCM"),
        (bytes(401), "middle of a sample"),
        (np.full(99, np.nan, "<f4").tobytes(), "NaN"),
    ],
    ids=["header", "cut", "nan"],
)
def test_bad_input_gets_one_line(run, data, cause):
    status, _, message = run(data, "--encoding", "f32le")
    assert status == 1
    assert len(message.splitlines()) == 1
    assert "standard input" in message
    assert cause in message


def test_events_are_printed_while_the_input_is_still_open():
    command = [sys.executable, "-m", "torchepd", "stream", "--sample-rate", "8000"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, **pipes) as process, ThreadPoolExecutor() as pool:
        try:
            process.stdin.write(PCM[:16000].tobytes())
            process.stdin.flush()
            first = pool.submit(process.stdout.readline).result(timeout=300)
        finally:
            process.stdin.close()
        assert json.loads(first) == expected(PCM)[0]
        assert process.stderr.read() == b""
    assert process.returncode == 0


@pytest.mark.parametrize(
    "header", [b"ID3\x04", b"FORM", b"\x1aE\xdf\xa3", b".snd"], ids=["mp3", "aiff", "webm", "au"]
)
def test_encoded_audio_is_not_taken_for_samples(run, header):
    status, events, message = run(header + PCM.tobytes(), "--detector", "discrete-hmm")
    assert (status, events) == (1, []) and "not raw PCM" in message


@pytest.mark.filterwarnings("default")
def test_cancelling_channels_get_one_line(run):
    status, events, message = run(np.stack([PCM, -PCM], 1).tobytes(), "--channels", "2")
    assert (status, events, len(message.splitlines())) == (0, [], 1)
    assert message.startswith("torchepd stream: warning: the channels")


def test_early_adds_an_onset_before_each_start(run):
    status, events, _ = run(PCM.tobytes(), "--early")
    assert [event for event in events if event["kind"] in ("start", "end")] == expected(PCM)
    assert (status, events[0]["kind"]) == (0, "onset")
