import io
import itertools
import tracemalloc
from functools import cache

import numpy as np
import pytest
import soxr
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import oaconvolve

import torchepd
from tests.io.media import sample, written
from tests.recordings import write
from tests.speech import utterance
from torchepd.batch import detect_files
from torchepd.detectors.base import Detection
from torchepd.inference import blocks, talkers
from torchepd.inference.talkers import leaks
from torchepd.io.audio.file import read_audio

RATE = 16000
TURNS = [(0, "sentence", 0.8), (1, "question", 5.0), (0, "hello", 8.5), (1, "seven", 10.5)]
OVERLAP = [*TURNS, (0, "question", 12.0), (1, "sentence", 12.3)]
spoken = cache(utterance)


def call(turns, channels=2, *, down=10, delay=0.01, room=0.0, gains=None, hiss="room", rate=RATE):
    """The samples, and each turn's channel, start and end. Hiss is the room's or the recorder's."""
    rng = np.random.default_rng(0)
    voices, spans = np.zeros((channels, int((turns[-1][2] + 4.5) * rate))), []
    for channel, name, start in turns:
        speech = spoken(name, rate)
        voices[channel, int(start * rate) :][: len(speech)] = 0.03 * speech / speech.std()
        spans.append((channel, start, start + len(speech) / rate))
    audio = voices.copy()
    for source, target in itertools.permutations(range(channels), 2):
        tail = rng.standard_normal(int(room * rate)) * np.geomspace(1, 1e-3, int(room * rate))
        response = np.r_[np.zeros(int(delay * rate)), 1, 2 * tail / (np.linalg.norm(tail) or 1)]
        response *= 10 ** (-down / 20) / np.linalg.norm(response)
        audio[target] += oaconvolve(voices[source], response)[: audio.shape[1]]
    scale = 10 ** (np.array(gains or [0] * channels)[:, None] / 20)
    noise = rng.normal(0, 1e-4, audio.shape) * {"room": scale, "recorder": 0.3, None: 0}[hiss]
    return (audio * scale + noise).astype(np.float32), spans


def listened(audio, rate=RATE, piece=10**9):
    listener = talkers.Leaks(rate)
    pieces = torch.from_numpy(audio).split(piece, 1)
    assert all(a is b for a, b in zip(listener.through(pieces), pieces, strict=True))
    return listener


def leaked(*given, **options):
    return listened(*given, **options).spans()


def check(audio, spans, rate=RATE, **options):
    """Nearly all of each turn is left in its own channel, and taken out of the idle ones."""
    marked, busy = np.zeros((2, *audio.shape), bool)
    for row, own in zip(marked, leaked(audio, rate, **options), strict=True):
        for start, end in own:
            row[start:end] = True
    for channel, start, end in spans:
        busy[channel, int((start - 0.1) * rate) : int((end + 0.1) * rate)] = True
    for channel, start, end in spans:
        turn = slice(int(start * rate), int(end * rate))
        assert marked[channel, turn].mean() < 0.15, (channel, start)
        assert (marked | busy)[:, turn].mean(1).min() > 0.97, (channel, start)


@pytest.mark.parametrize("hiss", ["room", "recorder", None])
@pytest.mark.parametrize("gains", [[0, -20], [-20, 0]])
@pytest.mark.parametrize(("delay", "room"), [(0, 0), (0.002, 0), (0.03, 0.6), (0.25, 0.2)])
def test_each_talker_stays_in_their_own_channel(delay, room, gains, hiss):
    check(*call(OVERLAP, delay=delay, room=room, gains=gains, hiss=hiss))


@pytest.mark.parametrize("hiss", ["room", "recorder"])
@pytest.mark.parametrize("gains", [[0, 0], [0, -20], [-20, 0]])
@pytest.mark.parametrize("room", [0, 0.4])
def test_a_listener_gets_no_speech_even_on_the_louder_microphone(room, gains, hiss):
    check(*call(TURNS[::2], room=room, gains=gains, hiss=hiss))


@pytest.mark.parametrize("channel", [0, 1])
def test_a_leak_that_comes_at_once_is_told_by_its_level(channel):
    check(*call([(channel, "sentence", 1.0)], delay=0))


def test_eight_talkers_and_two_listeners():
    names = itertools.cycle(["question", "hello", "seven"])
    turns = [(n, next(names), 1 + 2.2 * n) for n in range(8)]
    check(*call(turns, 10, room=0.3, gains=[-20, 0, -5, -15, -10] * 2))


@pytest.mark.parametrize("late", [-0.1, 0.1])
def test_tracks_that_are_not_aligned(late):
    audio, spans = call(TURNS, gains=[0, -20])
    audio[1] = np.roll(audio[1], int(late * RATE))
    for row, own in enumerate(leaked(audio)):
        for channel, start, end in spans:
            middle = (start + end) / 2 * RATE
            assert ((own[:, 0] < middle) & (middle < own[:, 1])).any() == (channel != row)


def test_the_telephone_rate_and_pcm():
    audio, spans = call(OVERLAP, room=0.3, rate=8000)
    check((audio * 2**15).astype(np.int16), spans, 8000)


def test_channels_without_a_leak_are_left_alone():
    apart, _ = call(OVERLAP, down=np.inf)
    voice, hum = apart[0], 0.001 * np.sin(np.arange(apart.shape[1]) * np.pi / 160, dtype="f4")
    together, _ = call([(0, "sentence", 1.0), (1, "question", 1.0)], down=np.inf, hiss=None)
    noise = np.random.default_rng(1).normal(0, 1e-3, len(voice)).astype("f4")
    cases = [apart, apart + hum, apart + noise, together]
    cases += [[voice, 0 * voice], [voice, voice], [voice, -voice]]
    for audio in [*cases, [voice], 0 * apart, apart[:, :100], apart[:, :0], apart + np.nan]:
        assert [len(own) for own in leaked(np.array(audio))] == [0] * len(audio)


@settings(max_examples=5)
@given(st.integers(3000, 200_000))
def test_the_size_of_the_pieces_changes_nothing(piece):
    audio, _ = call(TURNS[:2])
    for own, whole in zip(leaked(audio, piece=piece), leaked(audio), strict=True):
        np.testing.assert_array_equal(own, whole)


def test_a_long_call_is_judged_in_flat_memory(monkeypatch):
    monkeypatch.setattr(leaks, "STRETCH", 37)
    audio, spans = call(TURNS, rate=8000)
    seconds, peaks = audio.shape[1] / 8000, []
    repeated = [(own, a + n * seconds, b + n * seconds) for own, a, b in spans for n in range(4)]
    check(np.tile(audio, 4), repeated, 8000)
    for count in (4, 16):
        tracemalloc.start()
        leaked_long = talkers.Leaks(8000)
        for _ in leaked_long.through([torch.from_numpy(audio)] * count):
            pass
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_segments_are_those_of_the_same_call_without_leaks():
    detector = torchepd.load()

    def segments(audio):
        listener = talkers.Leaks(RATE)
        found, lengths = blocks.detect_frames(detector, listener.through([torch.from_numpy(audio)]))
        own = talkers.without(found, listener.spans(), detector.hop)
        return detector.segments_of(own, lengths, min_silence=0.5)

    clean, leaky = (call(OVERLAP, down=d, room=0.4, gains=[0, -20])[0] for d in (np.inf, 10))
    expected = detector.segments(torch.from_numpy(clean), min_silence=0.5)
    assert torch.equal(segments(clean), expected)
    found = segments(leaky)
    assert torch.equal(found[:, 0], expected[:, 0]) and (found - expected).abs().max() < 0.15 * RATE


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("hiss", [2**-16, 1e-3, 5e-3])
@pytest.mark.parametrize("codec", ["PCM_16", "OPUS", "MPEG_LAYER_III"])
def test_mono_that_was_saved_as_stereo_is_left_alone(codec, hiss, sign):
    rows = np.outer([1, sign], sample()) + np.random.default_rng(0).normal(
        0, hiss, (2, len(sample()))
    )
    data = written({"PCM_16": "WAV", "OPUS": "OGG"}.get(codec, "MP3"), codec, rows)
    listener = listened(read_audio(io.BytesIO(data))[0])
    assert [len(own) for own in listener.spans()] == [0, 0] and not listener.warning


@given(st.integers(0, 10**6), st.integers(2, 4))
def test_whatever_is_taken_for_leaks_speech_stays_in_some_channel(seed, channels):
    rng = np.random.default_rng(seed)
    speech, marked = (rng.random((2, channels, 40)) < [[[0.3]], [[0.7]]]).repeat(20, 2)
    spans = [160 * leaks._runs(row) for row in marked]
    probs = torch.from_numpy(rng.uniform(0.5, 1, speech.shape) * speech)
    found = Detection(probs, torch.from_numpy(speech), torch.full([channels], 800))
    kept = talkers.without(found, spans, 160, RATE).speech.numpy()
    assert (kept <= speech).all() and (kept >= speech & ~marked).all()
    for frame in np.flatnonzero(speech.any(0) & ~kept.any(0)):  # only the fringe of a leak may go
        assert kept[:, max(frame - 50, 0) : frame + 51].any()
        assert speech[:, frame].sum() == 1 or not marked[:, frame].all()


@pytest.mark.parametrize(
    ("late", "drift", "cause"),
    [(0.7, 0, "0.7 s apart"), (-3, 0, "3.0 s apart"), (0, 3e-3, "may drift"), (0.1, 0, None)],
)
def test_channels_that_cannot_be_matched_get_a_warning(tmp_path, late, drift, cause):
    audio, _ = call(TURNS, room=0.2)
    stretched = soxr.resample(audio[1], 1, 1 + drift)[: audio.shape[1]]
    audio[1] = np.roll(stretched, int(late * RATE))
    [first, _] = detect_files(
        write(tmp_path / "a.wav", audio), detector="energy", channel="talkers"
    )
    assert cause in first.warning if cause else first.warning is None


def test_channels_that_share_no_talk_or_have_no_talker_get_no_warning():
    for audio in (call(TURNS, down=np.inf)[0], call(TURNS[::2], 3)[0], np.zeros((2, 99), "f4")):
        (listener := listened(audio)).spans()
        assert not listener.warning
