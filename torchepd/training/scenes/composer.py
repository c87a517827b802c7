"""Scenes: labelled speech laid out in time, put in a room, among other sounds."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import fft

from torchepd.training.data import SILENCE, SPEECH, UNKNOWN
from torchepd.training.recordings import Recording
from torchepd.training.scenes import channel, codecs, manners
from torchepd.training.scenes.backdrop import Backdrop
from torchepd.training.scenes.bank import Banks
from torchepd.training.scenes.mixer import Mixer
from torchepd.training.scenes.sounds import RATE, log_uniform, wander
from torchepd.training.scenes.talkers import Talkers
from torchepd.training.scenes.tracks import (
    FFT_SIZE,
    FRAMES,
    LENGTH,
    Phrase,
    add,
    empty_track,
    gain,
    looped,
    peaking_at_one,
    pick,
    rms,
    runs,
)

# How often each kind of scene comes; each is the method of that name.
KINDS = {
    "phrases": 0.26,
    "rivalry": 0.11,
    "meeting": 0.05,
    "conversation": 0.11,
    "call": 0.085,
    "radio": 0.035,
    "shouting": 0.04,
    "calling": 0.025,
    "whispering": 0.02,
    "edited": 0.035,
    "foreground": 0.165,
    "ambience": 0.05,
    "switched": 0.015,
}
ON_AIR = 0.13  # the share of scenes, of any kind, that come over a radio or a poor line
BRIDGED_FRAMES = 15
BREATH_FRAMES = 35  # a shorter pause in a conversation may be kept or not


class Composer:
    """Makes 6.4 s scenes at 16 kHz. All levels are dB over speech of unit power.

    A scene is float32 audio `(LENGTH,)`, and for each 10 ms frame `SILENCE`, `SPEECH` or `UNKNOWN`.

    Args:
        speech: labelled recordings; those without any speech serve as noise.
        noise: audio with no foreground speech. Made-up sounds are used as well.
        rooms: impulse responses. Simulated rooms are used as well.
        kinds: the share of each kind of scene.
    """

    def __init__(
        self,
        speech: Sequence[Recording],
        noise: Sequence[np.ndarray] = (),
        rooms: Sequence[np.ndarray] = (),
        kinds: Mapping[str, float] = KINDS,
    ) -> None:
        for recording in speech:
            if recording.segments is None:
                raise ValueError(f"{recording.id}: has no segments; a hybrid needs labels")
        self.kinds = kinds
        self.banks = Banks(FFT_SIZE, rooms)
        self.talkers = Talkers([r for r in speech if r.segments])
        speechless = [*(Recording("", n) for n in noise), *(r for r in speech if not r.segments)]
        self.backdrop = Backdrop(speechless, self.talkers, self.banks)
        self.mixer = Mixer(self.backdrop)

    def scene(self, rng: Generator, kind: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """A scene of one of `KINDS`, by default drawn by its share."""
        kind = kind or list(self.kinds)[pick(rng, np.cumsum(list(self.kinds.values())))]
        labels = np.zeros(FRAMES, np.int8)
        audio = getattr(self, f"_{kind}")(rng, labels)
        # Turns that nearly touch are one stretch of speech, as they are within a recording.
        for end, start in _gaps(labels == SPEECH):
            if start - end < BRIDGED_FRAMES:
                labels[end:start] = SPEECH
        if kind == "edited":
            return peaking_at_one(audio), labels
        channel.interrupt(rng, audio, labels)
        if kind == "radio" or (kind not in ("call", "whispering") and rng.random() < ON_AIR):
            return channel.transmitted(rng, audio, labels, self.banks), labels
        loud = kind in ("shouting", "calling") or (kind == "foreground" and rng.random() < 0.5)
        return channel.recorded(rng, audio, overloaded=loud), labels

    def excerpt(self, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """Like `scene`, but recordings just as they are, one after another."""
        audio, labels = np.zeros(LENGTH, np.float32), np.zeros(FRAMES, np.int8)
        at = 0
        while at < LENGTH:
            at = _say(audio, labels, self.talkers.as_recorded(rng, self.talkers.long), at)
        return audio, labels

    def _phrases(self, rng: Generator, labels: np.ndarray) -> np.ndarray:
        """Words and sentences with long pauses, and so with many edges."""
        voice, at = empty_track(), int(rng.uniform(-0.4, 1.8) * RATE)
        spliced, spread = rng.random() < 0.4, rng.uniform(0, 4)
        while at < LENGTH:
            shares = self.talkers.short if rng.random() < 0.5 else self.talkers.any
            phrase, level = (
                _closer(rng, self.talkers.phrase(rng, shares)),
                rng.normal(0, spread / 3),
            )
            if spliced:  # the clip brings its own background, which starts and stops with it
                real = rng.random() < 0.3
                own = self.backdrop.bed(rng, LENGTH) if real else self.banks.hiss.draw(rng)
                own = looped(rng, own, len(phrase.audio))
                add(voice, own, at, gain(level + rng.uniform(-42, -14)) / rms(own))
            at = _say(voice, labels, phrase, at, level) + int(rng.uniform(0, 2.2) * RATE)
        if rng.random() < 0.1:
            self.backdrop.add_foreground(rng, voice, labels)
        return self.mixer.mixed(rng, self.mixer.heard(rng, voice, 0.22), labels, -_any_snr(rng))

    def _rivalry(self, rng: Generator, labels: np.ndarray) -> np.ndarray:
        """A few words, or none, against a dog, a baby, music or other real noise."""
        voice, noise = empty_track(), empty_track()
        at = int(rng.uniform(0.2, 2) * RATE) if rng.random() < 0.75 else LENGTH
        while at < LENGTH:
            shares = self.talkers.short if rng.random() < 0.6 else self.talkers.any
            at = _say(voice, labels, self.talkers.phrase(rng, shares), at)
            at += int(rng.uniform(0.8, 2.5) * RATE)
        snr = rng.uniform(-3, 8) if rng.random() < 0.55 else rng.uniform(8, 28)
        add(noise, self.backdrop.lively_bed(rng), 0, gain(-snr))
        spectrum = self.mixer.heard(rng, voice, 0.1) + self.mixer.heard(rng, noise, 0.15)
        audio = fft.irfft(spectrum)[:LENGTH]
        self.mixer.add_floor(rng, audio, -snr - rng.uniform(15, 55))
        return audio

    def _meeting(self, rng: Generator, labels: np.ndarray) -> np.ndarray:
        """Turns that overlap, from near and far, among the noises of people."""
        voices, at = (empty_track(), empty_track()), int(rng.uniform(-1.5, 1.8) * RATE)
        spread, crowded = rng.uniform(0, 22), rng.random() < 0.3
        while at < LENGTH:
            shares = self.talkers.long if rng.random() < 0.6 else self.talkers.any
            phrase = _closer(rng, self.talkers.phrase(rng, shares))
            end = _say(voices[rng.integers(2)], labels, phrase, at, -rng.uniform(0, spread))
            at = max(end + int(rng.uniform(-4 if crowded else -1, 1) * RATE), at + RATE // 2)
        if rng.random() < 0.15:  # a talker who turns away, or moves about
            voices[0][:] *= np.exp(wander(rng, 1.5, FFT_SIZE) * 0.6).clip(0.4, 3).astype(np.float32)
        spectrum = self.mixer.heard(rng, voices[0], 0.5) + self.mixer.heard(rng, voices[1], 0.7)
        return self.mixer.mixed(rng, spectrum, labels, -spread * 0.8 - _any_snr(rng), bustle=0.35)

    def _conversation(self, rng: Generator, labels: np.ndarray) -> np.ndarray:
        """Unbroken talk with hesitations and laughs, as a recorder on a table hears it.

        A laugh amid talk, and a pause for breath, may be kept or not: they teach nothing.
        """
        voice, at = empty_track(), int(rng.uniform(-1.5, 1) * RATE)
        spread = rng.uniform(0, 14)
        while at < LENGTH:
            turn = self.talkers.turn(rng, rng.uniform(0.4, 3), self.talkers.long)
            draw, level = rng.random(), -rng.uniform(0, spread)
            if draw < 0.25:
                turn = manners.hesitation(rng, turn)
            elif draw < 0.35:
                laugh = self.backdrop.laugh(rng)
                turn = Phrase(laugh, np.zeros((0, 2)), np.array([[0, len(laugh)]]))
            at = _say(voice, labels, turn, at, level) + int(log_uniform(rng, 0.05, 0.9) * RATE)
            at -= RATE // 8
        for end, start in _gaps(labels != SILENCE):
            labels[end:start] = UNKNOWN if start - end < BREATH_FRAMES else SILENCE
        snr = spread / 2 + rng.uniform(0, 22)
        audio = self.mixer.mixed(rng, self.mixer.heard(rng, voice, 0.6), labels, -snr, bustle=0.3)
        return codecs.through_any(rng, peaking_at_one(audio)) if rng.random() < 0.15 else audio

    def _radio(self, rng: Generator, labels: np.ndarray) -> np.ndarray:
        """Sentences close to a microphone; `scene` puts them on the air."""
        voice, at = empty_track(), int(rng.uniform(-0.5, 1.2) * RATE)
        while at < LENGTH:
            at = _say(voice, labels, self.talkers.phrase(rng, self.talkers.any), at)
            at += int(rng.uniform(0, 1.2) * RATE)
        return self.mixer.mixed(
            rng, self.mixer.heard(rng, voice, 0.1), labels, -rng.uniform(10, 45)
        )

    def _call(self, rng: Generator, labels: np.ndarray) -> np.ndarray:
        """Two people in turn, one much quieter: down a line, or across the room."""
        near, far, at = empty_track(), empty_track(), int(rng.uniform(-0.8, 0.8) * RATE)
        drop, replying = rng.uniform(10, 42), rng.random() < 0.3
        while at < LENGTH:
            shares = self.talkers.long if rng.random() < 0.7 else self.talkers.any
            turn = self.talkers.turn(rng, rng.uniform(0.6, 3.2), shares)
            at = _say(far if replying else near, labels, turn, at, -drop * replying)
            at += int(log_uniform(rng, 0.05, 1.2) * RATE)
            replying ^= rng.random() < 0.85
        line = rng.random() < 0.55
        band = self.banks.narrow_bands if rng.random() < 0.5 else self.banks.passbands
        spectrum = self.mixer.heard(
            rng, far, 0.1 if line else 0.5, band.draw(rng) if line else None
        )
        spectrum += self.mixer.heard(rng, near, 0.3 * (drop < 22))
        return self.mixer.mixed(rng, spectrum, labels, -drop - rng.uniform(5, 35), softest=-drop)

    def _shouting(self, rng: Generator, labels: np.ndarray) -> np.ndarray:
        """Raised voices and screams: single words, the same word again, and short sentences."""
        voice = self._in_a_manner(rng, labels, partial(self._shout, rng), 0.6)
        return self.mixer.mixed(rng, self.mixer.heard(rng, voice, 0.5), labels, -rng.uniform(5, 50))

    def _calling(self, rng: Generator, labels: np.ndarray) -> np.ndarray:
        """A word or two called to somebody far off, with one vowel held."""
        call = partial(self._shout, rng, hold=True)
        voice = self._in_a_manner(rng, labels, call, 0.7, longest=1.1)
        return self.mixer.mixed(
            rng, self.mixer.heard(rng, voice, 0.5), labels, -rng.uniform(10, 50)
        )

    def _whispering(self, rng: Generator, labels: np.ndarray) -> np.ndarray:
        """Whispers, close to the microphone."""
        voice = self._in_a_manner(rng, labels, lambda phrase: manners.whispered(rng, phrase), 0.2)
        return self.mixer.mixed(rng, self.mixer.heard(rng, voice, 0.2), labels, -rng.uniform(6, 40))

    def _edited(self, rng: Generator, labels: np.ndarray) -> np.ndarray:
        """Trimmed or synthesised words: a sudden /s/ out of silence is no spliced background."""
        audio, at = np.zeros(LENGTH, np.float32), int(rng.uniform(0, 1.2) * RATE)
        while at < LENGTH:
            phrase = self.talkers.as_recorded(rng, self.talkers.short)
            if len(spans := phrase.spans):
                late = rng.uniform(0, min(0.05 * RATE, np.ptp(spans[0]) / 4))
                phrase = phrase.cut(spans[0, 0] + late, spans[-1, 1] + 1)
                if rng.random() < 0.6:
                    bright = phrase.audio + np.diff(phrase.audio, prepend=0) * rng.uniform(0, 6)
                    phrase = phrase._replace(audio=bright / rms(bright))
            at = _say(audio, labels, phrase, at, rng.uniform(-3, 3))
            at += int(rng.uniform(0.25, 1.6) * RATE)
        if rng.random() < 0.7:
            self.mixer.add_floor(rng, audio, rng.uniform(-75, -30))
        return audio

    def _foreground(self, rng: Generator, labels: np.ndarray) -> np.ndarray:
        """No speech, but sounds that come and go as speech does, and from where it would."""
        sounds = empty_track()
        self.backdrop.add_foreground(rng, sounds, labels)
        return self.mixer.mixed(
            rng, self.mixer.heard(rng, sounds, 0.35), labels, -rng.uniform(6, 55)
        )

    def _ambience(self, rng: Generator, labels: np.ndarray) -> np.ndarray:
        """No speech: music, weather or machines."""
        silence = np.zeros(FFT_SIZE // 2 + 1, np.complex64)
        return self.mixer.mixed(rng, silence, labels, -rng.uniform(5, 22))

    def _switched(self, rng: Generator, labels: np.ndarray) -> np.ndarray:
        """No speech: a room's noise behind a mute button or a noise gate."""
        noise = empty_track()
        self.backdrop.add_beds(rng, noise, 0.0)
        return fft.irfft(self.mixer.heard(rng, noise, 0.25))[:LENGTH] * channel.switching(rng)

    def _shout(self, rng: Generator, phrase: Phrase, hold: bool = False) -> Phrase:
        cry = self.backdrop.cry(rng) if rng.random() < 0.2 else None
        return manners.shouted(rng, phrase, cry, log_uniform(rng, 0.25, 1.7) if hold else 0.0)

    def _in_a_manner(
        self,
        rng: Generator,
        labels: np.ndarray,
        manner: Callable[[Phrase], Phrase],
        words: float,
        longest: float = 3.0,
    ) -> np.ndarray:
        """A track of phrases said in `manner`, each first cut to `longest` seconds or less.

        `words` is the share drawn from the short recordings.
        """
        voice, at = empty_track(), int(rng.uniform(-0.2, 1.5) * RATE)
        while at < LENGTH:
            shares = self.talkers.short if rng.random() < words else self.talkers.any
            turn = self.talkers.turn(rng, rng.uniform(0.7, longest), shares)
            for _ in range(
                rng.integers(2, 4) if len(turn.audio) < RATE and rng.random() < 0.2 else 1
            ):
                said = manner(turn) if rng.random() < 0.92 else turn
                at = _say(voice, labels, said, at, rng.uniform(-3, 3) - 20 * np.log10(said.level()))
                at += int(rng.uniform(0, 0.4) * RATE)
            at += int(rng.uniform(0.1, 1.5) * RATE)
        return voice


def _say(track: np.ndarray, labels: np.ndarray, phrase: Phrase, at: int, level: float = 0.0) -> int:
    """Put a phrase and its labels in at sample `at`; returns where it ends."""
    add(track, phrase.audio, at, gain(level))
    phrase.mark(labels, at)
    return at + len(phrase.audio)


def _gaps(flags: np.ndarray) -> np.ndarray:
    """`(n, 2)` frames that lie between two runs of `flags`."""
    return runs(flags).ravel()[1:-1].reshape(-1, 2)


def _closer(rng: Generator, phrase: Phrase) -> Phrase:
    """Half of the time, with less of the recording's own background at its ends."""
    if not phrase.spans.size or rng.random() < 0.5:
        return phrase
    before, after = rng.uniform([0.03, 0.05], 0.4) * RATE
    return phrase.cut(phrase.spans[0, 0] - before, phrase.spans[-1, 1] + after)


def _any_snr(rng: Generator) -> float:
    return rng.uniform(-4, 14) if rng.random() < 0.58 else rng.uniform(14, 46)
