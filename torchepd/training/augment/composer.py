"""Scenes: labelled speech laid out in time, put in a room, among other sounds."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy import fft

from torchepd.training.augment import acoustics
from torchepd.training.augment.bank import Banks
from torchepd.training.augment.sounds import RATE, log_uniform
from torchepd.training.recordings import Recording

HOP = 160
LENGTH = 640 * HOP
FFT_SIZE = 768 * HOP  # leaves room for a second of reverberation
EDITED = 0.12


def _gain(decibels: float) -> float:
    return float(10 ** (decibels / 20))


def _rms(audio: np.ndarray) -> float:
    return float(np.sqrt(np.dot(audio, audio) / max(len(audio), 1))) + 1e-9


def _add(track: np.ndarray, sound: np.ndarray, at: int, gain: float) -> None:
    first, last = max(at, 0), min(at + len(sound), LENGTH)
    if first < last:
        track[first:last] += sound[first - at : last - at] * np.float32(gain)


def _looped(rng: Generator, sound: np.ndarray, length: int) -> np.ndarray:
    at = int(rng.integers(len(sound)))
    if at + length <= len(sound):
        return sound[at : at + length]
    return np.concatenate([sound[at:], np.resize(sound, length - len(sound) + at)])


class Composer:
    """Makes 6.4 s scenes at 16 kHz. All levels are relative to speech of unit power.

    Args:
        speech: labelled recordings; those without any speech serve as noise.
        noise: audio with no foreground speech. Made-up sounds are used as well.
        rooms: impulse responses. Simulated rooms are used as well.
        edited: the share of scenes whose phrases are cut to the sample and set in near silence.
    """

    def __init__(
        self,
        speech: Sequence[Recording],
        noise: Sequence[np.ndarray] = (),
        rooms: Sequence[np.ndarray] = (),
        edited: float = EDITED,
    ) -> None:
        self.edited = edited
        self.speech = [r for r in speech if r.segments]
        self.noise = [*noise, *(r.audio for r in speech if not r.segments)]
        self.spans = [np.array(r.segments) * RATE for r in self.speech]
        self.levels = [
            _rms(np.concatenate([r.audio[int(a) : int(b)] for a, b in spans]))
            for r, spans in zip(self.speech, self.spans, strict=True)
        ]
        self.by_duration = np.cumsum([len(r.audio) for r in self.speech])
        self.noise_shares = np.cumsum([len(n) ** 0.55 for n in self.noise])
        self.noise_levels = [_rms(n) for n in self.noise]
        self.banks = Banks(FFT_SIZE, rooms)

    def scene(self, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """Float32 audio `(LENGTH,)` and whether each 10 ms frame is speech."""
        if self.speech and rng.random() < self.edited:
            return self._edited_scene(rng)
        voice, others = np.zeros((2, FFT_SIZE), np.float32)
        labels = np.zeros(LENGTH // HOP, bool)
        kind = rng.choice(["none", "phrases", "talk"], p=[0.24, 0.48, 0.28])
        softest = 0.0 if kind == "none" else self._lay_out(rng, voice, labels, kind == "talk")
        self._add_beds(rng, others, kind != "none", softest)
        self._add_events(rng, others, labels)
        if rng.random() < (0.35 if kind == "talk" else 0.05):
            bustle = _looped(rng, self.banks.bustle.draw(rng), LENGTH)
            _add(others, bustle, 0, _gain(rng.uniform(-22, 3)) / _rms(bustle))

        distant = rng.random() < (0.6 if kind == "talk" else 0.22)
        spectrum = self._filtered(rng, others, rng.uniform(-8, 8) if rng.random() < 0.25 else None)
        if kind != "none":
            spectrum += self._filtered(rng, voice, rng.uniform(-8, 15) if distant else None)
        if kind != "phrases" and self.speech and rng.random() < 0.18:
            spectrum += self._next_door(rng) * (_rms(others) * _gain(rng.uniform(-12, 3)))
        if rng.random() < 0.18:
            spectrum *= self.banks.passbands.draw(rng)
        audio = fft.irfft(spectrum)[:LENGTH]
        if rng.random() < (0.75 if labels.any() else 0.5):
            floor = _looped(rng, self.banks.hiss.draw(rng), LENGTH)
            _add(audio, floor, 0, _rms(audio) * _gain(rng.uniform(-65, -28)) / _rms(floor))
        self._silence(rng, audio, labels)
        return acoustics.degrade(rng, audio / (max(audio.max(), -audio.min()) + 1e-9)), labels

    def excerpt(self, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """Like `scene`, but recordings just as they are, one after another."""
        audio, labels = np.zeros(LENGTH, np.float32), np.zeros(LENGTH // HOP, bool)
        at = 0
        while at < LENGTH:
            index = _pick(rng, self.by_duration)
            clip, spans = self._window(rng, index)
            _add(audio, clip, at, 1 / self.levels[index])
            _mark(labels, spans + at)
            at += len(clip)
        return audio, labels

    def _edited_scene(self, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """Trimmed or synthesised words: a sudden /s/ out of silence is no spliced background."""
        audio, labels = np.zeros(LENGTH, np.float32), np.zeros(LENGTH // HOP, bool)
        at = int(rng.uniform(0, 1.2) * RATE)
        while at < LENGTH:
            index = min(rng.integers(len(self.speech), size=2).tolist(), key=self._duration)
            clip, spans = self._window(rng, index)
            if len(spans):
                first = int(spans[0, 0] + rng.uniform(0, min(0.05 * RATE, np.ptp(spans[0]) / 4)))
                clip, spans = clip[first : int(spans[-1, 1]) + 1], np.maximum(spans - first, 0)
                if rng.random() < 0.6:
                    clip = clip + np.diff(clip, prepend=0) * rng.uniform(0, 6)
                _add(audio, clip, at, _gain(rng.uniform(-3, 3)) / _rms(clip))
                _mark(labels, spans + at)
            at += len(clip) + int(rng.uniform(0.3, 1.6) * RATE)
        if rng.random() < 0.7:
            floor = _looped(rng, self.banks.hiss.draw(rng), LENGTH)
            _add(audio, floor, 0, _gain(rng.uniform(-75, -30)) / _rms(floor))
        return audio / (np.abs(audio).max() + 1e-9), labels

    def _window(self, rng: Generator, index: int) -> tuple[np.ndarray, np.ndarray]:
        """A recording, or a scene's length of it, and its speech as `(n, 2)` samples."""
        audio = self.speech[index].audio
        first = int(rng.integers(max(len(audio) - LENGTH, 0) + 1))
        clip = audio[first : first + LENGTH]
        spans = np.clip(self.spans[index] - first, 0, len(clip))
        return clip, spans[spans[:, 1] > spans[:, 0]]

    def _lay_out(self, rng: Generator, voice: np.ndarray, labels: np.ndarray, talk: bool) -> float:
        """Phrases with long pauses, or turns that overlap; returns the softest one's dB."""
        at = int(rng.uniform(-1.5 if talk else -0.4, 1.8) * RATE)
        spread = rng.uniform(0, 20 if talk else 4)
        crowded = talk and rng.random() < 0.3
        spliced = rng.random() < (0.1 if talk else 0.45)
        while at < LENGTH:
            long = talk and rng.random() < 0.7
            index = _pick(rng, self.by_duration) if long else int(rng.integers(len(self.speech)))
            if not talk and rng.random() < 0.5:  # more words, and so more edges
                index = min(index, int(rng.integers(len(self.speech))), key=self._duration)
            clip, spans = self._window(rng, index)
            if rng.random() < 0.7:
                factor = acoustics.speed(rng, 0.75, 1.25)
                clip, spans = acoustics.change_speed(clip, factor), spans / factor
            gain = _gain(rng.uniform(-0.5, 0.5) * spread)
            if len(spans) and rng.random() < 0.5:
                first = max(int(spans[0, 0] - rng.uniform(0.03, 0.4) * RATE), 0)
                last = int(spans[-1, 1] + rng.uniform(0.05, 0.4) * RATE)
                clip, spans = clip[first:last], spans - first
            _add(voice, clip, at, gain / self.levels[index])
            if spliced:  # the clip brings its own background, which starts and stops with it
                real = rng.random() < 0.3
                own = self._bed(rng, len(clip)) if real else self.banks.hiss.draw(rng)
                own = _looped(rng, own, len(clip))
                _add(voice, own, at, gain * _gain(rng.uniform(-42, -14)) / _rms(own))
            _mark(labels, spans + at)
            pause = rng.uniform(-4.0 if crowded else -1.0, 1.0) if talk else rng.uniform(0, 2.2)
            at += max(len(clip) + int(pause * RATE), RATE // 2)
        # Turns that nearly touch are one stretch of speech, as they are within a recording.
        _bridge(labels, 15)
        return -spread / 2

    def _next_door(self, rng: Generator) -> np.ndarray:
        """The spectrum, at unit power, of voices behind a wall: background, not speech."""
        voices = np.zeros(FFT_SIZE, np.float32)
        self._lay_out(rng, voices, np.zeros(LENGTH // HOP, bool), True)
        wall = (1 + self.banks.hertz / rng.uniform(400, 2000)).astype(np.float32) ** -2
        spectrum = fft.rfft(voices) * self.banks.rooms.draw(rng) * wall
        return spectrum * np.float32((FFT_SIZE / 2) ** 0.5 / _rms(spectrum.view(np.float32)))

    def _duration(self, index: int) -> int:
        return len(self.speech[index].audio)

    def _bed(self, rng: Generator, length: int) -> np.ndarray:
        """`length` samples of real or made-up noise of at most unit power."""
        if self.noise and rng.random() < 0.6:
            index = _pick(rng, self.noise_shares)
            source, level = self.noise[index], self.noise_levels[index]
        else:
            source = self.banks.beds.draw(rng)
            level = _rms(source)
        if rng.random() < 0.6:
            factor = acoustics.speed(rng, 0.5, 1.7)
            sound = acoustics.change_speed(_looped(rng, source, int(length * factor) + 2), factor)
        else:
            sound = _looped(rng, source, length)
        sound = sound[:length]
        if rng.random() < 0.1:  # a syllable's rhythm alone must not pass for speech
            sound = sound * _looped(rng, self.banks.rhythms.draw(rng), len(sound))
        sound = sound * np.float32(1 / max(level, _rms(sound)))
        return sound[::-1] if rng.random() < 0.1 else sound

    def _add_beds(
        self, rng: Generator, track: np.ndarray, under_speech: bool, softest: float
    ) -> None:
        if under_speech and rng.random() < 0.06:
            return
        level = softest - (rng.uniform(-4, 14) if rng.random() < 0.6 else rng.uniform(14, 46))
        for layer in range(rng.choice([1, 2, 3], p=[0.6, 0.32, 0.08])):
            at = int(rng.integers(-LENGTH, LENGTH)) if rng.random() < 0.12 else 0
            quieter = rng.uniform(0, 20) if layer else 0
            _add(track, self._bed(rng, LENGTH), at, _gain(level - quieter))

    def _add_events(self, rng: Generator, track: np.ndarray, labels: np.ndarray) -> None:
        """Sudden sounds, half of them next to where speech starts or ends."""
        edges = np.flatnonzero(np.diff(labels))
        ceiling = 3.0 if len(edges) else 20 * np.log10(_rms(track)) + 25
        for _ in range(rng.integers(1, 5) if rng.random() < 0.45 else 0):
            if rng.random() < 0.6:
                sound = self.banks.events.draw(rng)
            else:
                sound = self._bed(rng, int(log_uniform(rng, 0.05, 1.2) * RATE))
                sound = sound * np.linspace(1, 0, len(sound), dtype=np.float32)
            at = int(rng.integers(LENGTH))
            if len(edges) and rng.random() < 0.5:
                edge, gap = rng.choice(edges), int(rng.uniform(0.05, 0.35) * RATE)
                at = edge * HOP + (gap if labels[edge] else -gap - len(sound))
            _add(track, sound, at, _gain(ceiling - rng.uniform(0, 33)) / _rms(sound))

    def _filtered(self, rng: Generator, track: np.ndarray, direct_db: float | None) -> np.ndarray:
        """The spectrum, coloured and in a room with that much direct sound, at unchanged power."""
        spectrum = fft.rfft(track)
        parts = spectrum.view(np.float32)
        before = _rms(parts)
        if rng.random() < 0.75:
            spectrum *= self.banks.colourings.draw(rng)
        if direct_db is not None:
            spectrum *= self.banks.rooms.draw(rng) + np.float32(_gain(direct_db))
        parts *= before / _rms(parts)
        return spectrum

    def _silence(self, rng: Generator, audio: np.ndarray, labels: np.ndarray) -> None:
        """Digital silence: a muted stretch, or a gate that opens only for speech."""
        draw, frames = rng.random(), audio.reshape(-1, HOP)
        if draw < 0.08:
            first, last = np.sort(rng.integers(-200, len(labels) + 200, 2).clip(0, len(labels)))
            frames[first:last] *= 0 if rng.random() < 0.7 else log_uniform(rng, 1e-6, 1e-2)
            labels[first:last] = False
        elif draw < 0.12 and labels.any():
            frames[np.convolve(labels, np.ones(rng.integers(1, 30)), "same") == 0] = 0


def _pick(rng: Generator, cumulative_shares: np.ndarray) -> int:
    return int(np.searchsorted(cumulative_shares, rng.random() * cumulative_shares[-1]))


def _bridge(labels: np.ndarray, frames: int) -> None:
    edges = np.flatnonzero(np.diff(labels, prepend=False, append=False))
    for end, start in edges[1:-1].reshape(-1, 2):
        labels[end:start] |= start - end < frames


def _mark(labels: np.ndarray, spans: np.ndarray) -> None:
    for first, last in np.maximum(np.round(spans / HOP), 0).astype(int):
        labels[first:last] = True
