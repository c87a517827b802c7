"""Steps that give events, with every option set, against `detect`."""

import shutil
import subprocess

import numpy as np
import onnxruntime
import pytest
import soundfile
import torch

from tests.export.exports import EXAMPLES, FLAGS, OPTIONS, RUN_SCRIPT, SAMPLE, python_without
from tests.helpers import ROOT
from tests.streaming.streams import NAMES, chunked, offline
from tests.streaming.test_floor import talk_and_echo
from torchepd.cli import main
from torchepd.export import export
from torchepd.inference.at_rate import AtRate
from torchepd.inference.configure import configured

PCM = soundfile.read(SAMPLE, dtype="int16")[0]
SIZE = 320
# In speech, in a pause, at a chunk's end, at once; and with an offset, whose end is a step.
ENDINGS = [PCM[:24001], PCM[:52500], PCM[: 100 * SIZE], PCM[:0], PCM[:12345] // 2 + 9000]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("events") / "step.onnx"
    assert main(["export", "hybrid-live", "--streaming", "-o", str(path), *FLAGS]) == 0
    return path


@pytest.fixture(scope="module")
def session(path):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    return onnxruntime.InferenceSession(path, options)


def expected(pcm):
    return offline(pcm, 16000, detector="hybrid-live", **OPTIONS) if len(pcm) else []


def named(events):
    return [("start" if is_start else "end", at / 16000) for _, is_start, at in events]


def printed(pcm):
    return "".join(f"{kind} {time:.3f}\n" for kind, time in expected(pcm))


def test_onnx_rows_end_and_begin_again_each_at_its_own_time(session):
    echo = (talk_and_echo() * 32768).astype(np.int16)
    calls = [[*ENDINGS], [echo, PCM[16000:16700], PCM[:40000]]]
    wanted = [[event for pcm in row for event in expected(pcm)] for row in calls]
    state = np.zeros((2, session.get_inputs()[2].shape[1]), np.float32)
    playing, events = [PCM[:0]] * 2, []
    while any(calls) or state.any():
        for row in range(2):
            if not state[row].any() and calls[row]:
                playing[row] = calls[row].pop(0)
        lengths = [min(len(pcm), SIZE) for pcm in playing]
        chunk = np.full((2, SIZE), np.nan, np.float32)  # what lies past a length is ignored
        for row, pcm in enumerate(playing):
            chunk[row, : lengths[row]], playing[row] = pcm[:SIZE] / 32768, pcm[SIZE:]
        inputs = {"chunk": chunk, "lengths": lengths, "state": state}
        found, state = session.run(["events", "next_state"], inputs)
        events += found.tolist()
    assert min(map(len, wanted)) >= 6
    assert [named(e for e in events if e[0] == row) for row in range(2)] == wanted


def test_onnx_refuses_nan_and_audio_after_a_short_chunk(session):
    state = np.zeros((1, session.get_inputs()[2].shape[1]), np.float32)
    inputs = {"chunk": np.zeros((1, SIZE), np.float32), "lengths": [SIZE], "state": state}
    [ended] = session.run(["next_state"], inputs | {"lengths": [100]})
    with pytest.raises(Exception, match="a short chunk ends a stream"):
        session.run(None, inputs | {"state": ended})
    inputs["chunk"][0, 5] = np.nan
    with pytest.raises(Exception, match="audio holds NaN or infinity"):
        session.run(None, inputs)


@pytest.mark.parametrize("pcm", [ENDINGS[0], ENDINGS[-1]], ids=["in speech", "offset"])
def test_the_python_example_needs_only_onnxruntime_and_numpy(path, pcm, tmp_path):
    pcm.tofile(tmp_path / "call.raw")
    with (tmp_path / "call.raw").open() as call:
        arguments = RUN_SCRIPT, EXAMPLES / "stream_without_torch.py", path
        done = python_without(["torch", "torchepd", "soundfile", "onnx"], *arguments, stdin=call)
    assert (done.stdout, done.stderr) == (printed(pcm), "")


@pytest.mark.skipif(
    not (shutil.which("node") and (ROOT / "node_modules" / "onnxruntime-web").is_dir()),
    reason="needs Node, and onnxruntime-web as .ci/run installs it",
)
def test_the_node_example(path):
    pcm, command = PCM[:100001], ["node", EXAMPLES / "stream.mjs", path]
    assert subprocess.check_output(command, input=pcm.tobytes()).decode() == printed(pcm) != ""


@pytest.mark.parametrize(
    ("name", "rate", "options"), [(NAMES[0], 22050, OPTIONS), (NAMES[1], 16000, {})], ids=NAMES
)
@torch.jit.optimized_execution(False)
def test_torchscript_gives_the_segments_for_any_chunks(name, rate, options, tmp_path):
    export(name, tmp_path / "step.pt", streaming=True, segments=True, sample_rate=rate, **options)
    step, audio = torch.jit.load(tmp_path / "step.pt"), torch.from_numpy(talk_and_echo(rate))
    rows = torch.stack([audio, audio.roll(len(audio) // 2)]).float()[:, : -int(1.2 * rate)]
    state, events = step.initial_state(2), []
    for chunk in chunked(rows, [0, 1, 700, 30000, 441]):
        _, _, found, state = step(chunk, state)
        events += found.tolist()
    events += step.finish(state)[2].tolist()
    segments = AtRate(configured(name, **options), rate).segments(rows).tolist()
    assert len(segments) >= 4
    wanted = [edge for row, start, end in segments for edge in ([row, 1, start], [row, 0, end])]
    assert sorted(events, key=lambda event: event[0]) == wanted


def test_chunks_are_refused_where_they_cannot_be_honoured(tmp_path):
    with pytest.raises(ValueError, match="cannot honour the detector's max_chunk"):
        export(configured("hybrid", max_chunk=30), tmp_path / "vad.onnx", segments=True)
