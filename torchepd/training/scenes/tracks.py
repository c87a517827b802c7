"""A scene's clock, and the few moves by which sounds and labels get onto it."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from torchepd.training.data import SPEECH, UNKNOWN

HOP = 160
FRAMES = 640
LENGTH = FRAMES * HOP
FFT_SIZE = 768 * HOP  # leaves room for a second of reverberation


class Phrase(NamedTuple):
    """Float32 `(time,)` audio; where it is speech, and where nobody knows, as `(n, 2)` samples."""

    audio: np.ndarray
    spans: np.ndarray
    doubts: np.ndarray

    def cut(self, first: float, last: float) -> "Phrase":
        """The part between two samples, either of which may lie outside it."""
        first = max(int(first), 0)
        audio = self.audio[first : max(int(last), first + 1)]
        spans, doubts = (np.clip(s - first, 0, len(audio)) for s in (self.spans, self.doubts))
        return Phrase(audio, *(s[s[:, 1] > s[:, 0]] for s in (spans, doubts)))

    def level(self) -> float:
        """The RMS of its speech, or of all of it if it has none."""
        parts = [self.audio[int(a) : int(b) + 1] for a, b in self.spans]
        return rms(np.concatenate(parts) if parts else self.audio)

    def mark(self, labels: np.ndarray, at: int) -> None:
        """Write its labels into a scene's frames, for a start at sample `at`."""
        for spans, label in ((self.doubts, UNKNOWN), (self.spans, SPEECH)):
            for first, last in np.maximum(np.round((spans + at) / HOP), 0).astype(int):
                frames = labels[first:last]
                frames[frames != SPEECH] = label


def empty_track() -> np.ndarray:
    """Silence to `add` sounds to."""
    return np.zeros(FFT_SIZE, np.float32)


def gain(decibels: float) -> np.float32:
    """The factor on amplitudes."""
    return np.float32(10 ** (decibels / 20))


def rms(audio: np.ndarray) -> float:
    """Never quite zero, so that it can divide."""
    return float(np.sqrt(np.dot(audio, audio) / max(len(audio), 1))) + 1e-9


def loud_rms(audio: np.ndarray) -> float:
    """The RMS of the louder frames, which the silence around a sound does not lower."""
    frames = audio[: len(audio) // HOP * HOP].reshape(-1, HOP)
    power = np.einsum("ij,ij->i", frames, frames) / HOP
    return float(np.sqrt(power[power >= power.mean()].mean())) + 1e-9 if power.any() else rms(audio)


def peaking_at_one(audio: np.ndarray) -> np.ndarray:
    """Scaled so."""
    return audio / np.float32(max(audio.max(), -audio.min()) + 1e-9)


def add(track: np.ndarray, sound: np.ndarray, at: int, factor: float | np.floating) -> None:
    """Mix `sound` in from sample `at`; what falls outside the scene is lost."""
    first, last = max(at, 0), min(at + len(sound), LENGTH)
    if first < last:
        track[first:last] += sound[first - at : last - at] * np.float32(factor)


def looped(rng: Generator, sound: np.ndarray, length: int) -> np.ndarray:
    """`length` samples from a random place on, starting over at the end."""
    at = int(rng.integers(len(sound)))
    if at + length <= len(sound):
        return sound[at : at + length]
    return np.concatenate([sound[at:], np.resize(sound, length - len(sound) + at)])


def pick(rng: Generator, cumulative_shares: np.ndarray) -> int:
    """An index, each as likely as its share."""
    return int(np.searchsorted(cumulative_shares, rng.random() * cumulative_shares[-1]))


def runs(flags: np.ndarray) -> np.ndarray:
    """`(n, 2)` half-open stretches where `flags` is true."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def gaps(flags: np.ndarray) -> np.ndarray:
    """`(n, 2)` frames that lie between two runs of `flags`."""
    return runs(flags).ravel()[1:-1].reshape(-1, 2)


def say(track: np.ndarray, labels: np.ndarray, phrase: Phrase, at: int, level: float = 0.0) -> int:
    """Put a phrase and its labels in at sample `at`; returns where it ends."""
    add(track, phrase.audio, at, gain(level))
    phrase.mark(labels, at)
    return at + len(phrase.audio)
