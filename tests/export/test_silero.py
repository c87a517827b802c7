"""The file for Silero's hosts, in those hosts. Each loads the file that it is given, offline."""

import asyncio
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest
import sherpa_onnx
import silero_vad
import soundfile
import torch
from silero_vad.utils_vad import OnnxWrapper

import torchepd
from tests.export.exports import SAMPLE
from tests.streaming.streams import untrained
from torchepd.cli import main
from torchepd.dsp.resample import resample
from torchepd.export import export, silero

SILEROS = Path(silero_vad.__file__).parent / "data" / "silero_vad.onnx"
both_rates = pytest.mark.parametrize("rate", [16000, 8000])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = str(tmp_path_factory.mktemp("silero") / "vad.onnx")
    assert main(["export", "hybrid-live", "--format", "silero", "-o", path]) == 0
    return path


@pytest.fixture(scope="module")
def run(path):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    session = onnxruntime.InferenceSession(path, options)

    def run(samples, state=None, sr=16000):
        state = np.zeros((2, len(samples), 128), np.float32) if state is None else state
        return session.run(None, {"input": samples, "state": state, "sr": np.array(sr)})

    return run


def talk(rate=16000):
    """Real speech, in whole chunks, with a second of its own background after it."""
    audio = torch.from_numpy(soundfile.read(SAMPLE, dtype="float32")[0])
    audio = resample(torch.cat([audio, audio[:4000].repeat(4)]), 16000, rate)
    return audio[: len(audio) // 512 * 512]


def assert_finds_the_talk(spans, slack=0.25):
    """`spans` in seconds must be `detect`'s, once the pauses between words are bridged."""
    edges = np.ravel(spans)
    is_short = np.flatnonzero(edges[2::2] - edges[1:-1:2] < 0.3)
    edges = np.delete(edges, np.r_[2 * is_short + 1, 2 * is_short + 2])
    expected = [time for s in torchepd.detect(SAMPLE, min_silence=0.3) for time in s[:2]]
    assert len(expected) >= 4
    assert edges.tolist() == pytest.approx(expected, abs=slack)


def test_its_inputs_and_outputs_are_sileros(path):
    def signature(file):
        session = onnxruntime.InferenceSession(file)
        return [
            (x.name, x.type, len(x.shape)) for x in session.get_inputs() + session.get_outputs()
        ]

    assert signature(path) == signature(SILEROS)


@both_rates
def test_in_sileros_iterator_and_timestamps(path, rate):
    model, audio = OnnxWrapper(path, force_onnx_cpu=True), talk(rate)
    iterator = silero_vad.VADIterator(model, sampling_rate=rate)
    events = [iterator(chunk) or {} for chunk in audio.split(rate * 32 // 1000)]
    assert_finds_the_talk([at / rate for event in events for at in event.values()])
    stamps = silero_vad.get_speech_timestamps(audio, model, sampling_rate=rate)
    assert_finds_the_talk([(stamp["start"] / rate, stamp["end"] / rate) for stamp in stamps])


def test_in_sherpa_onnx(path):
    config = sherpa_onnx.VadModelConfig()
    config.silero_vad.model, config.silero_vad.min_silence_duration = path, 0.2
    vad, spans = sherpa_onnx.VoiceActivityDetector(config, buffer_size_in_seconds=30), []
    for chunk in talk().split(512):
        vad.accept_waveform(chunk.numpy())
    while not vad.empty():
        spans.append((vad.front.start / 16000, (vad.front.start + len(vad.front.samples)) / 16000))
        vad.pop()
    assert_finds_the_talk(spans)


@both_rates
@pytest.mark.parametrize("haste", [1, 7])  # of its clock during a turn: it resets every 5 s
def test_in_pipecat_whose_resets_split_no_turn(path, rate, haste, monkeypatch):
    monkeypatch.setattr(asyncio, "wait_for", asyncio.wait_for)  # which its import replaces
    host = pytest.importorskip("pipecat.audio.vad.silero", reason="Pipecat; .ci/run installs it")
    analyzer = host.SileroVADAnalyzer(sample_rate=rate, params=host.VADParams(min_volume=0.0))
    analyzer._model = host.SileroOnnxModel(path)
    analyzer.set_sample_rate(rate)
    clock, resets = SimpleNamespace(now=0.0, time=lambda: clock.now), set()
    monkeypatch.setattr(host, "time", clock)

    async def turns():
        edges, is_on = [], False
        for count, chunk in enumerate((talk(rate) * 32767).short().split(rate * 32 // 1000)):
            state = (await analyzer.analyze_audio(chunk.numpy().tobytes())).name
            clock.now += 0.032 * (haste if is_on else 1)
            resets.add(analyzer._last_reset_time)
            if state == ("QUIET" if is_on else "SPEAKING"):
                edges.append(count * 0.032 - 0.2)  # it waits so long before it believes a change
                is_on = not is_on
        return edges

    assert_finds_the_talk(asyncio.run(turns()), slack=0.35)
    assert len(resets) >= haste


def test_every_way_of_calling_it_agrees_and_rows_keep_to_themselves(run):
    chunks = talk()[16000:32384].view(-1, 512).numpy()
    state, alone = None, []
    for chunk in chunks:
        output, state = run(chunk[None], state, [16000])  # as vad-web does
        alone.append(output.item())
    state, together = None, []
    for at in range(len(chunks)):
        if at == 7:
            state[:, 1] = 0.0
        output, state = run(np.pad(chunks[[at, at - 7]], [(0, 0), (64, 0)], "edge"), state)
        together.append(output[:, 0])
    first, second = np.transpose(together)
    assert max(alone) > 0.5
    np.testing.assert_allclose(first, alone, atol=1e-4)
    np.testing.assert_allclose(second[7:], alone[:-7], atol=1e-4)


@both_rates
@pytest.mark.parametrize("level", [0.0, 0.3, -1.0])
def test_silence_is_no_speech_whatever_its_offset(run, rate, level):
    state = None
    for _ in range(30):
        output, state = run(np.full((1, rate * 32 // 1000), level, np.float32), state, rate)
        assert 0.0 <= output.item() < 0.5


@pytest.mark.parametrize("calls", [1, 2, 9])
@pytest.mark.parametrize("level", [0.0, 0.1])
def test_a_host_that_keeps_256_floats_gets_an_error(run, calls, level):
    chunk, state = level * talk()[None, 20000:20512].numpy(), None
    for _ in range(calls):
        state = run(chunk, state)[1]
    for kept in (state.ravel()[:256].reshape(2, 1, 128), state[:, :, :128].copy()):
        with pytest.raises(Exception, match="all of the last stateN"):
            run(chunk, kept)


@pytest.mark.parametrize(("size", "sr"), [(512, 8000), (256, 16000), (1536, 16000), (256, 11025)])
def test_other_sizes_and_rates_get_an_error(run, size, sr):
    with pytest.raises(Exception, match="sr must be 16000 with 512"):
        run(np.zeros((1, size), np.float32), sr=sr)


@both_rates
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e30])
def test_a_bad_sample_gets_an_error(run, rate, bad):
    chunk = np.zeros((2, rate * 32 // 1000), np.float32)
    chunk[1, -1] = bad
    with pytest.raises(Exception, match="NaN or infinity"):
        run(chunk, sr=rate)


@pytest.mark.parametrize(
    "settings", [{"stride": 1, "patterns": 5}, {"stride": 4, "layers": [[2, 3], [4, 1]]}]
)
def test_other_networks_agree_with_their_detectors(settings, tmp_path):
    export(untrained(width=8, early=True, **settings), tmp_path / "vad.onnx", format="silero")
    assert (tmp_path / "vad.onnx").exists()


def test_a_file_that_disagrees_or_has_no_early_output_is_not_written(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="no early output"):
        export(untrained(width=8), tmp_path / "vad.onnx", format="silero")
    honest, other = silero.write_silero, untrained(width=8, early=True)
    monkeypatch.setattr(silero, "write_silero", lambda _, *rest: honest(other, *rest))
    with pytest.raises(ValueError, match="differs from the detector"):
        export("hybrid-live", tmp_path / "vad.onnx", format="silero")
    assert list(tmp_path.iterdir()) == []
