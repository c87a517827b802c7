"""The seeded trials behind each column of docs/comparison.md, made from the corpus."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import product

import numpy as np
import soundfile
from scipy import signal

from recipes import corpus
from torchepd.evaluation import Trial
from torchepd.io.labels.manifests import Entry, read_manifest
from torchepd.training.scenes.tracks import runs

RATE = 16000
FRAME = RATE // 100
STEADY = ("airconditioner", "vacuumcleaner", "heavy-rain", "forest-rain", "stream", "wind")


@cache
def recordings(name: str, kinds: tuple[str, ...] = (), every: int = 1) -> list[Trial]:
    """A manifest's rows that nothing was trained on. Babble holds words, so it is no noise."""
    entries = [
        entry
        for entry in read_manifest(corpus.manifest(name))
        if entry.extra.get("split") != "train"
        and (entry.extra.get("kind") in kinds if kinds else entry.extra.get("kind") != "babble")
    ]
    return [_read(entry) for entry in entries[::every]]


def noises() -> list[Trial]:
    return [trial._replace(audio=trial.audio[: 15 * RATE]) for trial in recordings("noise")]


def mixtures(speech: Sequence[Trial], snr: float, *, white: bool = False) -> Iterator[Trial]:
    """Each recording between 0.5 to 1.5 s of silence, in noise, over faint hiss, at any gain."""
    hiss = np.random.default_rng(1).standard_normal(10 * RATE)
    clips = [hiss] if white else [trial.audio for trial in noises()]
    rng = np.random.default_rng(0)
    for trial in speech:
        margins = rng.integers(RATE // 2, RATE * 3 // 2, 2)
        spoken = [trial.audio[round(a * RATE) : round(b * RATE)] for a, b in trial.segments]
        audio = np.pad(trial.audio / np.concatenate(spoken).std(), margins)
        clip = clips[rng.integers(len(clips))]
        noise = _excerpt(rng, clip, len(audio))
        audio = audio + noise * _gain(-snr) / max(noise.std(), clip.std())  # a lull stays one
        audio += _gain(-45) * rng.standard_normal(len(audio))
        audio *= _gain(rng.uniform(-20, -3)) / np.abs(audio).max()
        yield _trial(audio, np.add(trial.segments, margins[0] / RATE))


def voices(name: str, *kinds: str) -> list[Trial]:
    """These have no labels, so their loud frames stand for the speech."""
    return [_trial(t.audio, _loud(t.audio)) for t in recordings(name, kinds)]


def quiet_replies() -> Iterator[Trial]:
    """A turn, a reply 30 dB under it in the telephone band, and a turn; only the reply counts."""
    sentences = [t.audio for t in recordings("speech", every=5) if t.duration > 3][:60]
    turns = [x[slice(*np.round(_loud(x).ravel()[[0, -1]] * RATE).astype(int))] for x in sentences]
    telephone = signal.butter(4, [300, 3400], "band", fs=RATE, output="sos")
    rng, pause = np.random.default_rng(0), (int(0.3 * RATE),) * 2
    for index, turn in enumerate(turns):
        reply = signal.sosfilt(telephone, turns[(index + 7) % len(turns)][: int(1.5 * RATE)])
        first, last = (np.pad(x / turn.std(), pause) for x in (turn[: 3 * RATE], turn[-3 * RATE :]))
        audio = np.concatenate([first, _at(-30, reply), last])
        audio += _at(-55, signal.lfilter([1], [1, -0.9], rng.standard_normal(len(audio))))
        yield _trial(audio / 20, _loud(reply) + len(first) / RATE)


def gated_noise() -> Iterator[Trial]:
    """Steady noise out of digital silence: for 0.4 s, as through a gate, and then left on."""
    clips, rng = recordings("noise", STEADY), np.random.default_rng(0)
    gate = signal.windows.tukey(int(0.4 * RATE), 0.3)
    for index in range(48):
        clip = clips[index % len(clips)].audio
        brief, lasting = (_at(-40, _excerpt(rng, clip, 2 * RATE)) for _ in range(2))
        yield _trial(np.pad(brief[: len(gate)] * gate, RATE), [])
        yield _trial(np.pad(lasting, (RATE, 0)), [])


def hums() -> Iterator[Trial]:
    """Mains hum of three timbres at three levels over faint hiss, on for 2 of 5 s."""
    rng, time = np.random.default_rng(0), np.arange(2 * RATE) / RATE
    fades = signal.windows.tukey(len(time), 0.1)
    timbres = (np.arange(1, 30), 1), (np.arange(1, 30, 2), 1), (np.arange(1, 8), 2)
    for base, (orders, fall), gain in product((50, 60, 100, 120), timbres, (0.003, 0.02, 0.1)):
        hum = 1 / orders**fall @ np.sin(2 * np.pi * base * np.outer(orders, time))
        audio = np.pad(gain * hum * fades, (2 * RATE, RATE))
        yield _trial(audio + 1e-4 * rng.standard_normal(len(audio)), [])


def _read(entry: Entry) -> Trial:
    """By libsndfile, which gives 16 kHz Opus as it is.

    FFmpeg's goes by way of 48 kHz and loses some of the top band, to which several peers react.
    """
    audio, rate = soundfile.read(entry.audio_filepath, dtype="float32")
    return Trial(entry.id, audio, rate, entry.segments or []).at(RATE)


def _loud(audio: np.ndarray) -> np.ndarray:
    """`(n, 2)` seconds within 12 dB of the 97th percentile of the power above 150 Hz."""
    above = signal.sosfilt(signal.butter(2, 150, "high", fs=RATE, output="sos"), audio)
    power = np.add.reduceat(above**2, np.arange(0, len(above), FRAME))[: len(above) // FRAME]
    return runs(16 * power > np.percentile(power, 97)) * FRAME / RATE


def _excerpt(rng: np.random.Generator, clip: np.ndarray, length: int) -> np.ndarray:
    return clip.take(rng.integers(len(clip)) + np.arange(length), mode="wrap")


def _gain(decibels: float) -> float:
    return 10 ** (decibels / 20)


def _at(decibels: float, audio: np.ndarray) -> np.ndarray:
    return audio * (_gain(decibels) / audio.std())


def _trial(audio: np.ndarray, spans: np.ndarray | list[tuple[float, float]]) -> Trial:
    return Trial("", audio.astype(np.float32), RATE, [(start, end) for start, end in spans])


TRIALS: dict[str, Callable[[], Iterator[Trial] | list[Trial]]] = {
    "Words, 40 dB": lambda: mixtures(recordings("eval-words"), 40),
    "Words, 10 dB": lambda: mixtures(recordings("eval-words"), 10),
    "Words, 0 dB": lambda: mixtures(recordings("eval-words"), 0),
    "Words, white 20 dB": lambda: mixtures(recordings("eval-words"), 20, white=True),
    "Words, white 10 dB": lambda: mixtures(recordings("eval-words"), 10, white=True),
    "Sentences, 20 dB": lambda: mixtures(recordings("speech", every=8), 20),
    "Sentences, 0 dB": lambda: mixtures(recordings("speech", every=8), 0),
    "Meetings": lambda: recordings("eval-meetings"),
    "Excited": lambda: voices("eval-voices", "excited"),
    "Shouted": lambda: voices("eval-voices", "shouted"),
    "Conversation": lambda: voices("eval-voices", "talk"),
    "Bad line": lambda: voices("eval-voices", "line"),
    "Quiet reply": quiet_replies,
    "Sung": lambda: voices("sung"),
    "Lone words": lambda: recordings("eval-words"),
    "Noise": noises,
    "Events": lambda: recordings("eval-events"),
    "Coughs": lambda: recordings("coughs"),
    "Gates": gated_noise,
    "Hum": hums,
}
