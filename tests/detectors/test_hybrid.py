"""Faults that users report of other detectors, each tested for its whole kind."""

import numpy as np
import pytest
import torch
from scipy import signal

import torchepd
from tests.small_encoder import SHIPPED
from tests.speech import scene, utterance

RATE = 16000
TIME = np.arange(6 * RATE) / RATE
# The sentence has a pause within a frame of hybrid-live's own `min_silence`.
BRIDGING = {"min_silence": 0.25}


@pytest.fixture(scope="module", params=["hybrid", "hybrid-large", SHIPPED, "hybrid-live"])
def detector(request):
    return torchepd.load(request.param)


def spans(audio, rate=RATE, detector="hybrid", **options):
    found = torchepd.detect(audio, rate, detector=detector, **{"pad": 0.0} | options)
    return np.array([(s.start, s.end) for s in found]).reshape(-1, 2)


def hiss(length, level, seed=0):
    return np.random.default_rng(seed).normal(0, level, length)


def sines(*hertz):
    return sum(np.sin(2 * np.pi * f * TIME) for f in hertz) / len(hertz) / 2


CHANGES = {
    "50 dB quieter": lambda x: x * 10 ** (-50 / 20),
    "at integer scale": lambda x: x * 32768,
    "clipped": lambda x: np.clip(x * 12, -1, 1),
    "DC offset": lambda x: x + 0.4,
    "quiet under a DC offset": lambda x: x * 0.01 - 0.3,
    "int16": lambda x: (x * 32767).astype(np.int16),
    "int32": lambda x: (x * 2**30).astype(np.int32),
    "uint8": lambda x: np.round(x * 2 * 127 + 128).astype(np.uint8),
    "float64": lambda x: x.astype(np.float64),
    "left dead": lambda x: np.stack([0 * x, x]),
    "right dead": lambda x: np.stack([x, 0 * x]),
    "opposite phase": lambda x: np.stack([x, -x]),
    "nearly opposite phase": lambda x: np.stack([x, hiss(len(x), 1e-3) - 0.97 * x]),
}


@pytest.mark.parametrize("seed", [0, 1])
def test_edges_are_close_to_the_truth(detector, seed):
    audio, truth = scene(seed)
    np.testing.assert_allclose(spans(audio, RATE, detector), truth, atol=0.07)


@pytest.mark.parametrize("change", CHANGES)
def test_the_form_of_a_recording_hardly_matters(detector, change):
    audio, _ = scene(4)
    changed = spans(CHANGES[change](audio), RATE, detector, **BRIDGING)
    np.testing.assert_allclose(changed, spans(audio, RATE, detector, **BRIDGING), atol=0.045)


@pytest.mark.parametrize("rate", [8000, 11025, 22050, 32000, 44100, 48000, 96000])
def test_the_rate_hardly_matters(detector, rate):
    audio, _ = scene(4)
    changed = spans(signal.resample_poly(audio, rate, RATE), rate, detector, **BRIDGING)
    np.testing.assert_allclose(changed, spans(audio, RATE, detector, **BRIDGING), atol=0.045)


def dial_pad():
    keys = [(697, 1209), (770, 1336), (852, 1477), (941, 1336), (697, 1477)]
    return sum(sines(*key) * (2 * i == TIME // 0.12 % 10) for i, key in enumerate(keys))


def melody(partials, decay, root):
    notes = root * 2 ** (np.array([0, 4, 7, 12, 11, 7, 5, 2, 4, 9, 7, 0]) / 12)
    pitch, since = notes[(TIME * 2).astype(int)], TIME % 0.5
    tone = sum(np.sin(2 * np.pi * k * pitch * since) / k for k in partials)
    return (
        0.2 * tone * np.exp(-since / decay) * np.minimum(np.minimum(since, 0.5 - since) / 0.02, 1)
    )


NO_SPEECH = {
    "dither": lambda: np.round(hiss(len(TIME), 0.5)) / 32768,
    "sparse dither": lambda: np.round(hiss(len(TIME), 0.17)) / 32768,
    "50 Hz hum": lambda: sines(50),
    "50 Hz buzz": lambda: sines(*range(50, 2000, 100)),
    "60 Hz buzz": lambda: sines(*range(60, 1000, 60)),
    "American ring-back": lambda: sines(440, 480) * (TIME % 4 < 2),
    "British ring-back": lambda: sines(400, 450) * (TIME % 3 < 1) * (TIME % 3 % 0.6 < 0.4),
    "European ring-back": lambda: sines(425) * (TIME % 3 < 1),
    "dial pad": dial_pad,
    "plucked melody": lambda: melody(range(1, 12), 0.2, 196),
    "reed melody": lambda: melody(range(1, 12, 2), 5, 262),
    "duet": lambda: melody(range(1, 8), 0.4, 110) + melody(range(1, 5), 3, 440),
    "white noise after silence": lambda: hiss(len(TIME), 0.1) * (TIME > 2),
    "rumble after silence": lambda: (
        signal.lfilter([1], [1, -0.98], hiss(len(TIME), 0.01)) * (TIME > 2)
    ),
    "a burst between silences": lambda: hiss(len(TIME), 0.1) * (abs(TIME - 3) < 0.3),
}


@pytest.mark.parametrize("floor", [0.0, 1e-3])
@pytest.mark.parametrize("sound", NO_SPEECH)
def test_no_speech_in(sound, floor):
    assert spans(NO_SPEECH[sound]() + hiss(len(TIME), floor, 1)).tolist() == []


@pytest.mark.parametrize("word", ["six", "stop", "seven"])
@pytest.mark.parametrize("snr", [50, 35, 20])
def test_an_initial_or_final_s_is_kept(word, snr):
    audio, [(start, end)] = scene(snr, RATE, snr, (word,))
    [found] = torchepd.detect(audio, RATE)
    assert found.start <= start + 0.02
    assert word != "six" or found.end >= end - 0.03


@pytest.mark.parametrize("pair", [("sentence", "question"), ("hello", "seven"), ("six", "hello")])
@pytest.mark.parametrize("floor", [0.0, 1e-3, 5e-3])
def test_a_pause_of_300_ms_splits(detector, pair, floor):
    first, second = (utterance(name) for name in pair)
    audio = np.concatenate(
        [np.zeros(RATE), first, np.zeros(int(0.3 * RATE)), second, np.zeros(RATE)]
    )
    found = torchepd.detect(audio + hiss(len(audio), floor), RATE, detector=detector)
    middle = 1.15 + len(first) / RATE
    before, after = [s for s in found if s.end < middle], [s for s in found if s.start > middle]
    assert before + after == found
    assert after[0].start - before[-1].end == pytest.approx(0.24, abs=0.1)  # less the padding


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
@pytest.mark.parametrize("extra", [0, 1, 77, 159])
def test_no_segment_ends_after_the_file(detector, rate, extra):
    audio = utterance("sentence", rate)[: rate + extra]
    assert spans(audio, rate, detector, pad=0.5).tolist() == [
        [0, pytest.approx(len(audio) / rate, abs=1e-4)]
    ]
    assert spans(audio, rate, detector, pad=0.5)[-1, 1] <= len(audio) / rate


def test_max_speech_cuts_in_the_pause():
    first, second = utterance("sentence"), utterance("question")
    audio = np.concatenate([first, np.zeros(RATE // 5), second])  # `first` has one of 130 ms
    audio += hiss(len(audio), 1e-3)
    assert len(spans(audio)) == 1
    (_, cut), _ = spans(audio, max_speech=3.5)
    assert cut == pytest.approx(len(first) / RATE + 0.1, abs=0.1)


def test_autograd_keeps_nothing_though_it_is_on(detector):
    audio = torch.from_numpy(scene()[0])
    kept = []
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(kept.append, lambda x: x):
        assert detector(audio[None]).probs.grad_fn is None
        audio.requires_grad_()
        detector.segments(audio[None])
        torchepd.detect(audio, RATE, detector=detector)
    assert kept == []


def test_a_gradient_reaches_the_waveform_when_asked_for(detector):
    audio = torch.from_numpy(scene()[0]).requires_grad_()
    detector(audio[None]).probs.sum().backward()
    assert audio.grad.isfinite().all() and audio.grad.any()


def test_audio_beyond_the_context_changes_nothing(detector):
    audio = torch.from_numpy(np.concatenate([scene(seed, snr=5)[0] for seed in range(9)]))
    start, context, hop = 50 * 10240, detector.context, detector.hop
    assert start % detector.alignment == 0 and start >= context
    whole = detector(audio[None]).probs[0, start // hop :][:200]
    part = detector(audio[None, start - context : start + 200 * hop + context]).probs[0]
    torch.testing.assert_close(part[context // hop :][:200], whole, atol=1e-5, rtol=0)
