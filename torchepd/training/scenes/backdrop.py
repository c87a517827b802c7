"""All that is heard in a scene but its speech. Levels are dB over speech of unit power."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from torchepd.training.data import SILENCE
from torchepd.training.recordings import Recording
from torchepd.training.scenes import acoustics, vocoder, wordless
from torchepd.training.scenes.bank import Bank, Banks
from torchepd.training.scenes.sounds import RATE, log_uniform, wander
from torchepd.training.scenes.talkers import Talkers
from torchepd.training.scenes.tracks import (
    HOP,
    LENGTH,
    add,
    gain,
    looped,
    loud_rms,
    pick,
    rms,
    runs,
)

SHORT = 10 * RATE  # a longer recording is taken for an ambience, not for one thing's sound


class Backdrop:
    """Draws on `noise`, recordings without speech, and on made-up sounds."""

    def __init__(self, noise: Sequence[Recording], talkers: Talkers, banks: Banks) -> None:
        noise = [r for r in noise if len(r.audio) >= HOP]
        self.talkers, self.banks = talkers, banks
        self.noise = [r.audio for r in noise]
        self.levels = [rms(n) for n in self.noise]
        self.shares = np.cumsum([r.weight * len(r.audio) ** 0.55 for r in noise])
        short = [r for r in noise if len(r.audio) <= SHORT]
        self.clips = [r.audio for r in short]
        self.short = [_trimmed(r.audio) for r in short]
        likeness = np.array([_voice_likeness(n) for n in self.short])
        self.short_shares = np.cumsum((0.3 + likeness) * [r.weight for r in short])
        self.cries = [n for n, like in zip(self.short, likeness, strict=True) if like > 0.6]
        self.throats = Bank(self._throat, 6000, 9)
        self.laughs = Bank(self._laugh, 600, 11)
        self.crowds = Bank(self._crowd, 60, 10)

    def bed(self, rng: Generator, length: int) -> np.ndarray:
        """`length` samples of real or made-up noise of at most unit power."""
        if self.noise and rng.random() < 0.66:
            index = pick(rng, self.shares)
            source, level = self.noise[index], self.levels[index]
        else:
            source = (self.crowds if rng.random() < 0.07 else self.banks.beds).draw(rng)
            level = rms(source)
        if rng.random() < 0.6:
            factor = acoustics.speed(rng, 0.5, 1.7)
            sound = acoustics.change_speed(looped(rng, source, int(length * factor) + 2), factor)
        else:
            sound = looped(rng, source, length)
        sound = sound[:length]
        if rng.random() < 0.06:  # a syllable's rhythm alone must not pass for speech
            sound = sound * looped(rng, self.banks.rhythms.draw(rng), len(sound))
        sound = sound * np.float32(1 / max(level, rms(sound)))
        return sound[::-1] if rng.random() < 0.1 else sound

    def lively_bed(self, rng: Generator) -> np.ndarray:
        """A scene's length of one real noise, much as it was recorded, and often with a voice."""
        if not self.short or rng.random() < 0.4:
            if not self.noise:
                return self.bed(rng, LENGTH)
            source = self.noise[pick(rng, self.shares)]
        else:
            source = self.short[pick(rng, self.short_shares)]
            source = np.pad(source, (0, int(rng.uniform(0, 1) * RATE)))
        factor = acoustics.speed(rng, 0.75, 1.25)
        sound = acoustics.change_speed(looped(rng, source, int(LENGTH * factor) + 2), factor)
        return sound[:LENGTH] / np.float32(max(rms(source), rms(sound)))

    def add_beds(self, rng: Generator, track: np.ndarray, level: float) -> None:
        """One to three layers of noise, the loudest at `level`."""
        for layer in range(rng.choice([1, 2, 3], p=[0.6, 0.32, 0.08])):
            at = int(rng.integers(-LENGTH, LENGTH)) if rng.random() < 0.12 else 0
            quieter = rng.uniform(0, 20) if layer else 0
            add(track, self.bed(rng, LENGTH), at, gain(level - quieter))

    def add_bustle(self, rng: Generator, track: np.ndarray, level: float) -> None:
        """The noises of people near a microphone."""
        bustle = looped(rng, self.banks.bustle.draw(rng), LENGTH)
        add(track, bustle, 0, gain(level) / rms(bustle))

    def add_events(self, rng: Generator, track: np.ndarray, labels: np.ndarray, top: float) -> None:
        """Sudden sounds no louder than `top`, half of them next to where speech starts or ends."""
        edges = np.flatnonzero(np.diff(labels))
        for _ in range(rng.integers(1, 5)):
            if rng.random() < 0.6:
                sound = self.banks.events.draw(rng)
            else:
                sound = self.bed(rng, int(log_uniform(rng, 0.05, 1.2) * RATE))
                sound = sound * np.linspace(1, 0, len(sound), dtype=np.float32)
            at = int(rng.integers(LENGTH))
            if len(edges) and rng.random() < 0.5:
                edge, gap = rng.choice(edges), int(rng.uniform(0.05, 0.35) * RATE)
                at = edge * HOP + (gap if labels[edge] else -gap - len(sound))
            add(track, sound, at, gain(top - rng.uniform(0, 33)) / rms(sound))

    def add_foreground(
        self,
        rng: Generator,
        track: np.ndarray,
        labels: np.ndarray,
        draw: Callable[[Generator], np.ndarray] | None = None,
    ) -> None:
        """Cries, coughs or whatever `draw` gives, as near as a talker, wherever nobody talks."""
        draw = draw or self._foreground
        for first, last in runs(labels == SILENCE) * HOP:
            at, last = (
                first + int(rng.uniform(0.2 if first else -0.3, 1.2) * RATE),
                last - RATE // 5,
            )
            sound = draw(rng) if at < last else track[:0]
            while at < last:
                part = sound[: last + RATE // 5 * (last > LENGTH - RATE // 4) - at]
                add(track, part, at, gain(rng.uniform(-5, 5)) / loud_rms(sound))
                if len(sound) < RATE and rng.random() < 0.35:  # again, as dogs and coughs go
                    at += len(sound) + int(log_uniform(rng, 0.02, 0.5) * RATE)
                    sound = acoustics.change_speed(sound, acoustics.speed(rng, 0.92, 1.08))
                else:
                    at += len(sound) + int(log_uniform(rng, 0.1, 1.8) * RATE)
                    sound = draw(rng)

    def laugh(self, rng: Generator) -> np.ndarray:
        """A short laugh, whose loud frames have unit power."""
        sound = self.laughs.draw(rng)[: int(rng.uniform(0.4, 1.5) * RATE)]
        return sound * np.linspace(1, 0, len(sound), dtype=np.float32) ** 0.3 / loud_rms(sound)

    def clear_laugh(self, rng: Generator) -> np.ndarray:
        """A laugh on a talker's real vowel, or on a made-up one."""
        size = int(rng.uniform(0.08, 0.17) * RATE)
        if rng.random() < 0.4:
            x = np.linspace(0, 1, size // HOP)
            pitch = log_uniform(rng, 150, 330) * np.exp(np.sin(np.pi * x) * rng.uniform(0, 0.2))
            voice = vocoder.Voice(np.tile(self._vowel(rng), (len(x), 1)), np.ones(len(x)))
            source = vocoder.glottis(rng, pitch, rng.random() ** 2)
            return wordless.clear_laugh(rng, vocoder.synthesise(rng, voice, source, 0.01))
        said = self.talkers.turn(rng, 0.8).audio
        middle = _most_open(vocoder.analyse(said)) * HOP
        return wordless.clear_laugh(rng, said[max(middle - size // 2, 0) :][:size])

    def as_recorded(self, rng: Generator) -> np.ndarray:
        """A real sound, with whatever background it was recorded in."""
        if not self.clips:
            return self.throats.draw(rng)
        sound = self.clips[pick(rng, self.short_shares)]
        return acoustics.change_speed(sound, acoustics.speed(rng, 0.85, 1.15))

    def cry(self, rng: Generator) -> np.ndarray | None:
        """The loud part of a real sound with a voice's pitch, if there is any."""
        if not self.cries:
            return None
        sound = self.cries[rng.integers(len(self.cries))]
        frames = sound[: len(sound) // HOP * HOP].reshape(-1, HOP)
        peaks = np.abs(frames).max(1)
        loud = frames[peaks > peaks.max() / 5].ravel()
        return acoustics.change_speed(loud, acoustics.speed(rng, 0.6, 1.2))

    def _foreground(self, rng: Generator) -> np.ndarray:
        if not self.short or rng.random() < 0.42:
            sound = self.throats.draw(rng)
            return acoustics.change_speed(sound, acoustics.speed(rng, 0.85, 1.2))
        sound = self.short[pick(rng, self.short_shares)]
        size = int(rng.uniform(1.5, 4) * RATE)
        sound = sound[rng.integers(max(len(sound) - size, 0) + 1) :][:size]
        if rng.random() < 0.15:  # else the vocoder's own sound would be a sign of speech
            voice = vocoder.analyse(sound)
            tune = wander(rng, rng.uniform(1, 5) * HOP, len(voice.voiced)) * 0.1
            pitch = log_uniform(rng, 150, 650) * np.exp(tune + voice.loudness() * 0.3)
            source = vocoder.glottis(rng, pitch, rng.random()) if rng.random() < 0.7 else None
            sound = vocoder.synthesise(rng, voice, source, log_uniform(rng, 0.001, 0.3))
        slowest = 0.45 if rng.random() < 0.4 else 0.8  # slowed, a baby is an adult or a cow
        return acoustics.change_speed(sound, acoustics.speed(rng, slowest, 1.35))

    def _vowel(self, rng: Generator) -> np.ndarray:
        voice = vocoder.analyse(self.talkers.turn(rng, 0.6).audio)
        return voice.envelope[_most_open(voice)] + 1e-9

    def _laugh(self, rng: Generator) -> np.ndarray:
        return wordless.laugh(rng, self._vowel(rng))

    def _throat(self, rng: Generator) -> np.ndarray:
        vowel = self._vowel(rng)
        make = wordless.MAKERS[rng.integers(len(wordless.MAKERS))]
        return make(rng, vowel)[: 3 * RATE]

    def _crowd(self, rng: Generator) -> np.ndarray:
        """So many talkers that no word stands out."""
        turns = [self.talkers.turn(rng, 4.0).audio for _ in range(rng.integers(20, 50))]
        return np.sum([looped(rng, turn, LENGTH) for turn in turns], 0)


def _most_open(voice: vocoder.Voice) -> int:
    """The frame that is most like an /a/."""
    openness = voice.envelope[:, (vocoder.HERTZ > 500) & (vocoder.HERTZ < 2000)].sum(1)
    return int((openness * (voice.voiced + 0.1)).argmax())


def _trimmed(sound: np.ndarray) -> np.ndarray:
    loud = np.flatnonzero(np.abs(sound) >= np.abs(sound).max() / 200)
    return sound[max(loud[0] - HOP, 0) : loud[-1] + 2 * HOP]


def _voice_likeness(sound: np.ndarray) -> float:
    """How much of its loudest second has a voice's pitch, from 0 to 1."""
    middle = int(np.abs(sound).argmax())
    voice = vocoder.analyse(sound[max(middle - RATE // 2, 0) :][:RATE])
    return float(np.average(voice.voiced, weights=voice.loudness() + 1e-9))
