import functools
import json
import math
import os
import shutil
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import soundfile
import torch

import torchepd
from tests.export.exports import EXAMPLES, FLAGS, OPTIONS, RUN_SCRIPT, SAMPLE, python_without
from tests.helpers import padded
from tests.speech import scene
from tests.streaming.streams import untrained
from torchepd import checkpoints
from torchepd.cli import main
from torchepd.detectors import METHODS
from torchepd.dsp.padding import fill_padding
from torchepd.export import export, write
from torchepd.export.step_graph import StepGraph
from torchepd.inference.at_rate import AtRate
from torchepd.inference.configure import configured
from torchepd.streaming.step import Step

long = pytest.mark.skipif(not os.environ.get("TORCHEPD_LONG"), reason="set TORCHEPD_LONG=1")
GRAPHS = [
    ("hybrid", "onnx", 16000, FLAGS),
    ("hybrid-large", "onnx", 16000, ()),
    ("hybrid-xl", "onnx", 16000, ()),
    ("hybrid-live", "pt2", 8000, ()),
    pytest.param("hybrid-large", "pt2", 8000, (), marks=long),
    pytest.param("hybrid", "pt2", 16000, (), marks=long),
    pytest.param("hybrid-live", "onnx", 44100, FLAGS, marks=long),
]


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")

    @functools.cache
    def exported(name, suffix, rate, *flags):
        path = folder / f"{name}-{rate}-{len(flags)}.{suffix}"
        assert main(["export", name, "-o", str(path), "--sample-rate", str(rate), *flags]) == 0
        return path

    return exported


def clip(rate):
    return torch.from_numpy(scene(0, rate, names=("hello", "six"))[0])


def batch_of(rate, sizes):
    return padded([clip(rate).repeat(3)[:size] * 0.2**row for row, size in enumerate(sizes)])


def runner(path):
    if path.suffix == ".pt2":
        return torch.export.load(path).module()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)
    return lambda waveforms, lengths: map(
        torch.from_numpy,
        session.run(None, {"waveforms": waveforms.numpy(), "lengths": lengths.numpy()}),
    )


def printed_segments(**options):
    found = torchepd.detect(SAMPLE, **options)
    assert found
    return "".join(f"{segment.start:.3f} {segment.end:.3f}\n" for segment in found)


@pytest.mark.parametrize("name", METHODS)
def test_torchscript_has_the_rate_and_the_options_built_in(name, exported):
    loaded = torch.jit.load(exported(name, "pt", 22050, "--pad", "0.1", "--max-speech", "0.2"))
    audio = clip(22050)
    found = torchepd.detect(audio, 22050, detector=name, pad=0.1, max_speech=0.2)
    assert found
    with torch.jit.optimized_execution(False):
        spans = loaded.segments(audio[None])[:, 1:]
        with pytest.raises(torch.jit.Error, match="NaN"):
            loaded(torch.full([1, 5000], float("nan")))
    assert loaded.sample_rate == 22050
    np.testing.assert_allclose(spans / 22050, [s[:2] for s in found], atol=1e-4)


@pytest.mark.parametrize(("name", "suffix", "rate", "flags"), GRAPHS)
def test_a_graph_agrees_at_other_shapes_and_refuses_nan(name, suffix, rate, flags, exported):
    run = runner(exported(name, suffix, rate, *flags))
    model = AtRate(configured(name, **OPTIONS if flags else {}), rate)
    for sizes in [[7 * rate + 1], [rate, 2 * rate + 5, 0, 100, rate // 3], [1], [rate // 100] * 2]:
        waveforms, lengths = batch_of(rate, sizes)
        probs, speech, frames, *segments = run(waveforms, lengths)
        wanted = [model.segments(waveforms, lengths)] if flags else []
        torch.testing.assert_close(segments, wanted, atol=0, rtol=0)
        expected = model(waveforms, lengths)
        torch.testing.assert_close(probs, expected.probs, atol=2e-3, rtol=0)
        assert torch.equal(frames, expected.lengths)
        assert (
            (speech == expected.speech) | ((probs - model.detector.threshold).abs() < 2e-3)
        ).all()
    for level in (0.0, 0.25):
        assert not list(run(torch.full([2, rate], level), torch.tensor([rate, 999])))[1].any()
    for bad in ("nan", "inf"):
        waveforms, lengths = batch_of(rate, [rate, rate])
        waveforms[1, 777] = float(bad)
        with pytest.raises(Exception, match="audio holds NaN or infinity"):
            run(waveforms, lengths)


def test_files_run_in_a_process_without_torchepd(exported, tmp_path):
    audio = clip(8000)[None]
    np.save(tmp_path / "audio.npy", audio)
    code = """
import json, numpy, torch
torch._C._set_graph_executor_optimize(False)  # for the test's speed
audio, script, program, *steps = sys.argv[1:]
audio = torch.from_numpy(numpy.load(audio))
results = [torch.jit.load(script)(audio).probs]
results.append(torch.export.load(program).module()(audio, torch.tensor([audio.shape[1]]))[0])
for step in map(torch.jit.load, steps):
    state, parts = step.initial_state(1), []
    for chunk in audio.split(777, 1):
        probs, speech, state = step(chunk, state)
        parts.append(probs)
    results.append(torch.cat([*parts, step.finish(state)[0]], 1))
print(json.dumps([probs.tolist() for probs in results]))
"""
    names = ["hybrid", "hybrid-live", "hybrid-live", "discrete-hmm"]
    files = [exported("hybrid", "pt", 8000), exported("hybrid-live", "pt2", 8000)]
    files += [exported(name, "pt", 8000, "--streaming") for name in names[2:]]
    done = python_without(["torchepd", "torchaudio"], code, tmp_path / "audio.npy", *files)
    for name, probs in zip(names, json.loads(done.stdout), strict=True):
        expected = AtRate(torchepd.load(name), 8000)(audio).probs
        torch.testing.assert_close(torch.tensor(probs), expected, atol=2e-3, rtol=0)


def test_the_onnx_example_needs_no_torch(exported):
    arguments = EXAMPLES / "without_torch.py", exported("hybrid", "onnx", 16000, *FLAGS), SAMPLE
    done = python_without(["torch", "torchepd"], RUN_SCRIPT, *arguments)
    assert done.stdout == printed_segments(**OPTIONS)
    assert "node" not in done.stderr  # the runtime has no complaint about the graph


def test_a_pt2_file_moves_to_another_device(exported, any_device):
    module = torch.export.load(exported("hybrid-live", "pt2", 8000)).module().to(any_device)
    waveforms, lengths = batch_of(8000, [16000, 9000])
    probs, _, _ = module(waveforms.to(any_device), lengths.to(any_device))
    assert probs.device.type == any_device.type
    expected = AtRate(torchepd.load("hybrid-live"), 8000)(waveforms, lengths).probs
    tolerance = 1e-2 if any_device.type == "cuda" else 2e-3
    torch.testing.assert_close(probs.cpu(), expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("name", ["hybrid-live", "discrete-hmm"])
def test_the_torchscript_step_loads_onto_another_device(name, exported, device):
    step = torch.jit.load(exported(name, "pt", 8000, "--streaming"), map_location=device)
    assert (step.sample_rate, step.frame_rate) == (8000, 100)
    audio = clip(8000)[None, :12000]
    with torch.jit.optimized_execution(False):
        probs, _, state = step(audio.to(device), step.initial_state(1))
        probs = torch.cat([probs, step.finish(state)[0]], 1)
    expected = AtRate(torchepd.load(name), 8000)(audio).probs
    torch.testing.assert_close(probs.cpu(), expected, atol=1e-2, rtol=0)


@pytest.mark.parametrize(
    ("rate", "settings"),
    [
        (16000, {}),
        (44100, {"patterns": 4}),
        (11025, {"lag": 0, "delay": 0, "spectra": 2}),
        (16000, {"spectra": 2, "patterns": 3}),
        (8000, {"stride": 3, "delay": 1, "lag": 5, "layers": [[1, 1], [4, 7]]}),
    ],
)
def test_the_steps_graph_gives_the_offline_frames_for_any_settings(rate, settings):
    torch.manual_seed(0)
    detector = checkpoints.build("hybrid-live", width=8, **settings).requires_grad_(False)
    graph = StepGraph(Step(detector, rate))
    audio = torch.randn(2, rate // 2) * torch.linspace(0, 9, rate // 2).sin()
    state, parts = torch.zeros(2, graph.state_size), []
    for chunk in audio.unfold(1, graph.chunk_size, graph.chunk_size).unbind(1):
        probs, _, state = graph(chunk, state)
        parts.append(probs)
    early, probs = torch.cat(parts, 1).tensor_split([graph.delay_frames], 1)
    assert not early.any()
    expected = AtRate(detector, rate)(audio).probs[:, : probs.shape[1]]
    torch.testing.assert_close(probs, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("rate", "settings", "level"),
    [
        (16000, {}, -math.inf),
        (11025, {"lag": 0, "delay": 0, "spectra": 2}, -9.0),
        (8000, {"stride": 3, "delay": 11, "lag": 5, "layers": [[1, 1], [4, 7]]}, -9.0),
    ],
)
def test_the_steps_graph_ends_each_stream_as_offline_with_any_floor(rate, settings, level):
    detector = configured(untrained(width=8, **settings), min_level=level)
    graph, lengths = StepGraph(Step(detector, rate), level), torch.tensor([rate - 77, rate // 2])
    audio = torch.randn(2, 2 * rate) * torch.linspace(0, 2, 2 * rate) ** 3
    audio = fill_padding(torch.stack([audio[0], audio[1].roll(-rate // 3)]), lengths)
    expected = AtRate(detector, rate)(audio[:, :rate], lengths).probs
    state, parts = torch.zeros(2, graph.state_size), []
    left = -(-lengths * 16000 // rate).unsqueeze(1).float()
    for chunk in audio.unfold(1, graph.chunk_size, graph.chunk_size).unbind(1):
        probs, _, state = graph(chunk, state, left - len(parts) * graph.frames * detector.hop)
        parts.append(probs)
    probs = torch.cat(parts, 1)[:, graph.delay_frames :]
    assert expected[0, 90] > 0 and (expected[0, 10] == 0) == (level > -math.inf)
    torch.testing.assert_close(probs[:, :100], expected, atol=1e-4, rtol=0)


def test_in_the_onnx_step_a_row_of_zeros_begins_anew_and_nan_raises(exported):
    session = onnxruntime.InferenceSession(exported("hybrid-live", "onnx", 8000, "--streaming"))
    chunks = clip(8000)[:16000].view(-1, 160).numpy()
    state, parts = np.zeros((2, session.get_inputs()[1].shape[1]), np.float32), []
    for at, chunk in enumerate(chunks):
        state[1] *= at != 30
        inputs = {"chunk": np.stack([chunk, chunks[at - 30]]), "state": state}
        probs, _, state = session.run(["probs", "speech", "next_state"], inputs)
        parts.append(probs)
    early, late = np.concatenate(parts, 1)
    assert early[:-60].max() > 0.5
    np.testing.assert_allclose(late[60:], early[:-60], atol=1e-5)
    inputs["chunk"][1, 5] = np.nan
    with pytest.raises(Exception, match="audio holds NaN or infinity"):
        session.run(None, inputs)


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("g++"), reason="needs g++ on Linux")
def test_the_cpp_example(exported, tmp_path):
    program, environment = tmp_path / "segments", os.environ | {"PYTHON": sys.executable}
    subprocess.run(["sh", EXAMPLES / "cpp" / "build.sh", program], check=True, env=environment)
    pcm = soundfile.read(SAMPLE, dtype="int16")[0].tobytes()
    output = subprocess.check_output([program, exported("hybrid", "pt", 16000)], input=pcm)
    assert output.decode() == printed_segments()


def test_a_file_that_disagrees_is_not_written(tmp_path, monkeypatch):
    target, honest = tmp_path / "model.pt", write._write_torchscript
    target.write_text("earlier")
    other = AtRate(torchepd.load("ezc"), 16000)
    monkeypatch.setattr(write, "_write_torchscript", lambda _, *rest: honest(other, *rest))
    with pytest.raises(ValueError, match="the export"):
        export("hybrid", target)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("nothing -o a.pt", "unknown detector"),
        ("energy -o a.onnx", "torchscript only"),
        ("hybrid -o a.pt --streaming", "use hybrid-live"),
        ("discrete-hmm -o a.onnx --streaming", "torchscript only"),
        ("hybrid-live -o a.pt2 --streaming", "torchscript or onnx"),
        ("hybrid-live -o a.onnx --streaming --sample-rate 16001", "whole number of samples"),
        ("hybrid -o a.pt2 --segments", "cannot give segments"),
        ("hybrid-live -o a.pt --streaming --segments --max-speech 9 --pad 9999", "than an hour"),
        ("hybrid-live -o a.onnx --format silero --segments", "cannot honour segments"),
        ("hybrid -o a.onnx --format silero", "for hybrid-live"),
        ("hybrid-live -o a.onnx --format silero --pad 0.1", "cannot honour pad"),
        ("hybrid-live -o a.onnx --format silero --sample-rate 48000", "not 48000"),
        ("own.safetensors -o own.safetensors", "the checkpoint itself"),
    ],
)
def test_wrong_usage_gets_one_line(words, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    checkpoints.save(torchepd.load("energy"), "own.safetensors")
    assert main(["export", *words.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert [path.name for path in tmp_path.iterdir()] == ["own.safetensors"]
