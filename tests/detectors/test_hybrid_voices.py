"""Speech that is unlike read speech must be kept, and sounds that are like it must not.

The voices and channels here are made by other means than those of training.
"""

import io

import av
import numpy as np
import pytest
import soundfile
from scipy import linalg, signal

import torchepd
from tests.small_encoder import SHIPPED
from tests.speech import utterance

RATE = 16000
SENTENCES = ["sentence", "question"]

KNOWN_FAULTS = {
    "switches_on_is_no_speech[hybrid-large-120]": "it was trained on no hum that switches on",
}


@pytest.fixture(scope="module", params=["hybrid", "hybrid-large", SHIPPED, "hybrid-live"])
def detector(request):
    return torchepd.load(request.param)


@pytest.fixture(autouse=True)
def known_faults(request):
    for case, reason in KNOWN_FAULTS.items():
        if request.node.name.endswith(case):
            request.applymarker(pytest.mark.xfail(reason=reason, strict=True))


def unit(audio):
    return audio / audio.std()


def noise(length, decibels, seed=0):
    return np.random.default_rng(seed).normal(0, 10 ** (decibels / 20), length)


def band(audio, low, high):
    return signal.sosfilt(signal.butter(6, [low, high], "band", fs=RATE, output="sos"), audio)


def found(detector, audio):
    audio = (0.5 * audio / np.abs(audio).max()).astype(np.float32)
    return [(s.start, s.end) for s in torchepd.detect(audio, RATE, detector=detector)]


def kept(detector, audio, voice, at=RATE):
    """The share of the power of `voice`, which begins at sample `at`, that lies in segments."""
    inside = np.zeros(len(audio), bool)
    for start, end in found(detector, audio):
        inside[round(start * RATE) : round(end * RATE)] = True
    return np.average(inside[at : at + len(voice)], weights=voice**2)


def alone(voice, snr=35):
    return np.pad(unit(voice), RATE) + noise(len(voice) + 2 * RATE, -snr)


def spoken_by(source, speech, slower=1.0):
    """`speech` through linear prediction, with `source(length)` in place of the vocal folds."""
    window, length = np.hanning(400), int(len(speech) * slower)
    speech = np.pad(signal.lfilter([1, -0.95], 1, speech), (0, 400))
    excitation, out = unit(source(length + 800)), np.zeros(length + 400)
    for at in range(0, length, 100):
        frame = speech[int(at / slower) :][:400] * window
        lags = np.correlate(frame, frame, "full")[399:418] + 1e-9 * (np.arange(19) == 0)
        weights = linalg.solve_toeplitz(lags[:18] * np.append(1.001, np.ones(17)), lags[1:])
        level = np.sqrt(max(lags[0] - weights @ lags[1:], 0))
        sound = signal.lfilter([level], np.append(1, -weights), excitation[at : at + 800])
        out[at : at + 400] += sound[400:] * window
    return out[:length]


def pulses(pitch, swing):
    def source(length):
        x = np.linspace(0, 1, length)
        hertz = pitch * np.exp(swing * (np.sin(np.pi * x**0.7) + 0.3 * np.sin(x * length / 900)))
        phase = 2 * np.pi * np.cumsum(hertz) / RATE
        return sum(np.cos(k * phase) for k in range(1, int(7500 / hertz.max())))

    return source


def through(codec, container, bits, audio):
    file = io.BytesIO()
    with av.open(file, "w", container) as out:
        stream = out.add_stream(codec, rate=8000, layout="mono")
        stream.bit_rate = bits
        narrow = signal.resample_poly(audio / np.abs(audio).max() / 2, 1, 2).astype(np.float32)
        frame = av.AudioFrame.from_ndarray(narrow[None], "flt", "mono")
        frame.sample_rate = 8000
        out.mux([*stream.encode(frame), *stream.encode(None)])
    decoded, rate = soundfile.read(io.BytesIO(file.getvalue()))
    return signal.resample_poly(decoded, RATE, rate)


@pytest.mark.parametrize("name", SENTENCES)
@pytest.mark.parametrize("pitch", [260, 340])
def test_an_excited_voice_is_kept(detector, name, pitch):
    voice = spoken_by(pulses(pitch, 0.3), utterance(name), slower=0.9)
    assert kept(detector, alone(voice), voice) > 0.9


@pytest.mark.parametrize("name", ["stop", "hello", "seven"])
def test_a_shouted_word_is_kept(detector, name):
    voice = np.tanh(unit(spoken_by(pulses(380, 0.25), utterance(name), slower=1.4)))
    assert kept(detector, alone(voice), voice) > 0.7


@pytest.mark.parametrize("name", ["hybrid", "hybrid-large", SHIPPED])
@pytest.mark.parametrize("word", ["stop", "hello", "seven"])
@pytest.mark.parametrize("pitch", [260, 330, 400])
@pytest.mark.parametrize("slow", [2, 3])
def test_each_word_that_is_called_out_slowly_is_kept(name, word, pitch, slow):
    voice = np.tanh(unit(spoken_by(pulses(pitch, 0.15), utterance(word), slow)))
    assert kept(name, alone(voice), voice) > 0.9


@pytest.mark.parametrize("name", ["hybrid", "hybrid-large", SHIPPED])
@pytest.mark.parametrize("pitch", [100, 140, 210])
def test_a_hummed_reply_is_kept(name, pitch):
    def beat(seconds, hertz):
        size = int(seconds * RATE)
        return pulses(hertz, 0.06)(size) * signal.windows.tukey(size, 0.4)

    beats = np.concatenate([beat(0.16, pitch), np.zeros(RATE // 20), beat(0.24, pitch * 1.2)])
    voice = signal.sosfilt(signal.butter(2, 350, fs=RATE, output="sos"), beats)
    assert kept(name, alone(voice), voice) > 0.9


@pytest.mark.parametrize("name", SENTENCES)
def test_a_whisper_is_kept(detector, name):
    voice = band(spoken_by(lambda length: noise(length, 0, 1), utterance(name)), 400, 7500)
    assert kept(detector, alone(voice, 25), voice) > 0.85


@pytest.mark.parametrize("name", SENTENCES)
def test_a_child_is_kept(detector, name):
    voice = signal.resample_poly(utterance(name), 2, 3)
    assert kept(detector, alone(voice), voice) > 0.9


def test_two_who_talk_at_once_across_a_room_are_kept(detector):
    first, second = (unit(utterance(name)) for name in SENTENCES)
    both = np.pad(first, (0, len(second) - RATE)) + np.pad(second, (len(first) - RATE, 0)) / 2
    room = noise(RATE // 2, 0, 2) * np.exp(-np.arange(RATE // 2) / 1100)
    voice = signal.fftconvolve(both, np.append(np.linalg.norm(room) * 0.7, room))[: len(both)]
    assert kept(detector, alone(voice, 15), voice) > 0.9


@pytest.mark.parametrize("name", SENTENCES)
@pytest.mark.parametrize("codec", [("libmp3lame", "mp3", 8000), ("libopus", "ogg", 6000)])
def test_speech_over_a_bad_line_is_kept(detector, name, codec):
    voice = np.tanh(unit(band(utterance(name), 400, 2600)))
    line = through(*codec, band(alone(voice, 8), 400, 2600))
    assert kept(detector, line, voice) > 0.85


@pytest.mark.parametrize("drop", [20, 30, 38])
@pytest.mark.parametrize("telephone", [False, True])
def test_a_quiet_reply_between_loud_turns_is_kept(detector, drop, telephone):
    turn, reply = np.pad(unit(utterance("sentence")), RATE // 4), utterance("question")
    reply = unit(band(reply, 300, 3400) if telephone else reply) * 10 ** (-drop / 20)
    call = np.concatenate([turn, reply, turn])
    assert kept(detector, call + noise(len(call), -drop - 22), reply, len(turn)) > 0.85


@pytest.mark.parametrize("drive", [10, 40, 100])
def test_heavy_clipping_does_not_close_a_pause(detector, drive):
    first, second = (utterance(name) for name in SENTENCES)
    audio = np.concatenate([np.zeros(RATE), first, np.zeros(RATE // 2), second, np.zeros(RATE)])
    segments = found(detector, np.clip((audio + noise(len(audio), -60)) * drive, -1, 1))
    middle = 1.25 + len(first) / RATE
    assert segments[0][0] < 1.1 and segments[-1][1] > len(audio) / RATE - 1.15
    assert not any(start < middle + 0.08 and end > middle - 0.08 for start, end in segments)


@pytest.mark.parametrize("name", ["hybrid", "hybrid-large", SHIPPED])
@pytest.mark.parametrize("word", ["stop", "hello", "seven", "six"])
@pytest.mark.parametrize("faster", [1, 1.5])
def test_a_file_of_one_closely_cut_word_is_kept(name, word, faster):
    voice = signal.resample_poly(utterance(word), 2, round(2 * faster))
    assert kept(name, voice, voice, 0) > 0.9


@pytest.mark.parametrize("hertz", [50, 60, 100, 120])
def test_mains_hum_that_switches_on_is_no_speech(detector, hertz):
    phase = 2 * np.pi * hertz * np.arange(2 * RATE) / RATE
    hum = sum(np.sin(k * phase) / k for k in range(1, 25)) * signal.windows.tukey(len(phase), 0.1)
    assert found(detector, alone(hum, 40)) == []


@pytest.mark.parametrize("seconds", [0.3, 0.6, 3.0])
@pytest.mark.parametrize("edges", [(20, 7900), (100, 900), (300, 3400)])
def test_noise_let_through_a_gate_is_no_speech(detector, seconds, edges):
    sound = band(noise(int(seconds * RATE), 0), *edges)
    assert found(detector, np.pad(sound * signal.windows.tukey(len(sound), 0.1), RATE)) == []


def mouth(source):
    """Through the resonances of an open /a/."""
    for hertz in (800, 1300, 2700):
        source = source + 4 * signal.lfilter(*signal.iirpeak(hertz, 6, RATE), source)
    return signal.lfilter([1], [1, -0.8], source)


def coughs():
    blast = np.exp(-np.arange(RATE // 3) / 900)
    return np.concatenate([mouth(noise(len(blast), 0, seed)) * blast for seed in range(3)])


def laughter():
    puff = np.sin(np.linspace(0, np.pi, 1500)) ** 2
    syllables = [
        np.append(noise(1500, -14, i) * puff, (unit(pulses(340 - 14 * i, 0.1)(1500))) * puff)
        for i in range(8)
    ]
    return mouth(np.concatenate([part * 0.85**i for i, part in enumerate(syllables)]))


def wailing():
    return np.tile(np.pad(mouth(pulses(430, 0.15)(RATE)) * np.hanning(RATE) ** 0.5, 3000), 2)


def murmur():
    rng = np.random.default_rng(0)
    talkers = [
        signal.resample_poly(utterance(SENTENCES[i % 2]), rng.integers(16, 25), 20)
        for i in range(60)
    ]
    return sum(np.resize(np.roll(t, rng.integers(len(t))), 5 * RATE) for t in talkers)


@pytest.mark.parametrize("name", ["hybrid", "hybrid-large", SHIPPED])
@pytest.mark.parametrize("sound", [coughs, laughter, wailing, murmur])
def test_a_throat_that_says_nothing_is_no_speech(name, sound):
    audio = sound()
    seconds = sum(end - start for start, end in found(name, alone(audio)))
    assert seconds < 0.1 * len(audio) / RATE
