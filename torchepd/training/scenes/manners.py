"""The same words said in another manner: shouted, sung, whispered, hummed or hesitant."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d

from torchepd.training.scenes import vocoder
from torchepd.training.scenes.sounds import RATE, log_uniform, wander
from torchepd.training.scenes.tracks import HOP, Phrase, looped, rms
from torchepd.training.scenes.vocoder import HERTZ, OCTAVES, Voice


def shouted(
    rng: Generator,
    phrase: Phrase,
    cry: np.ndarray | None = None,
    held: float = 0.0,
    higher: float = 1.0,
) -> Phrase:
    """From a raised voice to a scream: higher, brighter, rougher, and longer in its vowels.

    Args:
        cry: a real cry or call, which then takes the place of the vocal folds.
        held: seconds for which one vowel is held, as in calling to somebody far off.
        higher: a factor on the pitch.
    """
    effort = rng.uniform(0.4 if held else 0.15, 1)
    voice = vocoder.analyse(phrase.audio)
    vowels = gaussian_filter1d(voice.voiced * np.minimum(voice.loudness() * 2, 1), 2)
    dwell = rng.uniform(0.85, 1.1) + vowels * rng.uniform(0, 2 * effort) * (rng.random() < 0.8)
    if held:
        dwell = dwell + _late_vowel(rng, vowels) * held * RATE / HOP
    voice, phrase = _drawn_out(voice, phrase, dwell)

    envelope = vocoder.warped(
        voice.envelope, rng.uniform(0.97, 1.2), 1 + rng.uniform(0, 0.45) * effort
    )
    brighter = np.interp(HERTZ, [200, 1000, 3000, 8000], rng.normal([-12, 3, 7, 0], [5, 3, 5, 6]))
    louder = brighter * effort + rng.uniform(0, 10) * effort
    envelope = envelope * 10 ** (voice.voiced[:, None] * louder.astype(np.float32) / 20)
    loudness = Voice(envelope, voice.voiced).loudness()
    # A shout holds its strength through the whole of a vowel.
    envelope *= np.maximum(loudness, 0.1)[:, None] ** -rng.uniform(0, 0.6)

    frames = len(loudness)
    if cry is not None and len(cry) > RATE // 4:
        source = vocoder.flattened(looped(rng, cry, frames * HOP))
    else:
        stress = gaussian_filter1d(np.sqrt(loudness), rng.uniform(2, 8)) - 0.8
        tune = stress * rng.uniform(0.1, 0.8) + np.linspace(0.5, -0.5, frames) * rng.normal(
            0.1, 0.2
        )
        tune += wander(rng, rng.uniform(2, 7) * HOP, frames) * rng.uniform(0.02, 0.12)
        if held:  # the pitch sinks as the air runs out
            tune -= np.linspace(0, 1, frames) ** rng.uniform(4, 14) * rng.uniform(0, 0.7)
        pitch = higher * log_uniform(rng, 150, 300) * 2 ** (1.35 * effort) * np.exp(tune)
        source = vocoder.glottis(rng, pitch, rng.random() * effort)
    breathiness = log_uniform(rng, 0.001, 0.3)
    return phrase._replace(
        audio=vocoder.synthesise(rng, Voice(envelope, voice.voiced), source, breathiness)
    )


def drawled(rng: Generator, phrase: Phrase) -> Phrase:
    """Called out slowly from first to last, in a clear voice that carries on through consonants."""
    voice = vocoder.analyse(phrase.audio)
    voice, phrase = _drawn_out(voice, phrase, np.full(len(voice.voiced), rng.uniform(1.2, 3.2)))
    x = np.linspace(0, 1, len(voice.voiced))
    tune = np.sin(np.pi * x ** rng.uniform(0.5, 1.5)) * rng.uniform(0, 0.35) + x * rng.normal(
        0, 0.1
    )
    tune += wander(rng, rng.uniform(2, 7) * HOP, len(x)) * rng.uniform(0.01, 0.06)
    source = vocoder.glottis(rng, log_uniform(rng, 190, 520) * np.exp(tune), rng.random() ** 3)
    envelope = voice.envelope * 2 ** (OCTAVES.clip(-2, 2) * rng.uniform(0, 1.1))
    carried = Voice(envelope, np.maximum(voice.voiced, min(rng.uniform(0, 1.6), 1)))
    audio = vocoder.synthesise(rng, carried, source, log_uniform(rng, 0.0001, 0.03))
    return phrase._replace(audio=audio)


def sung(rng: Generator, phrase: Phrase, song: np.ndarray | None = None) -> Phrase:
    """Every vowel held on a note. A real `song` may take the place of the vocal folds."""
    voice = vocoder.analyse(phrase.audio)
    vowels = gaussian_filter1d(voice.voiced * np.minimum(voice.loudness() * 2, 1), 2)
    dwell = 1 + vowels**2 * log_uniform(rng, 0.5, 5)
    dwell += _late_vowel(rng, vowels) * log_uniform(rng, 10, 250)
    voice, phrase = _drawn_out(voice, phrase, dwell)
    level = np.maximum(voice.loudness(), 0.1)[:, None] ** -rng.uniform(0.2, 0.7)
    frames = len(level)
    if song is None:
        changes = rng.random(frames) < 1 / rng.uniform(25, 90)
        semitones = np.cumsum(changes * rng.integers(-4, 5, frames)).clip(-9, 9).astype(float)
        vibrato = np.sin(np.arange(frames) * rng.uniform(0.3, 0.43)) * rng.uniform(0, 0.8)
        tune = gaussian_filter1d(semitones, 3) + vibrato + wander(rng, 4 * HOP, frames) * 0.2
        source = vocoder.glottis(
            rng, log_uniform(rng, 110, 480) * 2 ** (tune / 12), rng.random() / 2
        )
    else:
        source = vocoder.flattened(looped(rng, song, frames * HOP))
    held = Voice(voice.envelope * level, voice.voiced)
    return phrase._replace(
        audio=vocoder.synthesise(rng, held, source, log_uniform(rng, 0.001, 0.1))
    )


def whispered(rng: Generator, phrase: Phrase) -> Phrase:
    """No pitch, little under 500 Hz, higher formants, and vowels no louder than consonants."""
    voice = vocoder.analyse(phrase.audio)
    envelope = vocoder.warped(voice.envelope, rng.uniform(0.98, 1.12), rng.uniform(1, 1.3))
    hollow = 1 / np.sqrt(1 + (rng.uniform(350, 1000) / (HERTZ + 1)) ** rng.uniform(3, 7))
    vowel = hollow * 10 ** ((np.minimum(OCTAVES, 2) * rng.uniform(0, 5) - rng.uniform(2, 14)) / 20)
    weight = gaussian_filter1d(voice.voiced, 1)[:, None]
    envelope = envelope * (vowel**weight * np.sqrt(hollow) ** (1 - weight)).astype(np.float32)
    return phrase._replace(audio=vocoder.synthesise(rng, Voice(envelope, voice.voiced), None))


def hesitation(rng: Generator, phrase: Phrase) -> Phrase:
    """An "uh", an "um" or an "mm" on one of the phrase's vowels: low, level and often creaky."""
    voice = vocoder.analyse(phrase.audio)
    vowel = np.linspace(0, 1, int(log_uniform(rng, 20, 90)))
    envelope = _late_vowel(rng, voice.voiced * voice.loudness()) @ voice.envelope
    closed = np.clip((vowel - rng.uniform(-0.4, 2)) * 10, 0, 1)[:, None]
    nasal = 1 / (1 + (HERTZ / rng.uniform(350, 600)) ** 2) + 0.03
    level = np.minimum(vowel * 15, 1) * np.minimum((1 - vowel) * rng.uniform(2, 10), 1)
    level *= np.exp(wander(rng, 5 * HOP, len(vowel)) * 0.1)
    tune = vowel * rng.normal(-0.08, 0.1) + wander(rng, 4 * HOP, len(vowel)) * 0.015
    source = vocoder.glottis(rng, log_uniform(rng, 80, 250) * np.exp(tune), rng.random())
    held = Voice(envelope * nasal**closed * level[:, None], np.ones(len(vowel)))
    audio = vocoder.synthesise(rng, held, source, log_uniform(rng, 0.003, 0.1))
    return Phrase(audio / np.float32(rms(audio)), np.array([[0, len(audio)]]), np.zeros((0, 2)))


def hummed(rng: Generator, phrase: Phrase) -> Phrase:
    """An "mm", "mm-hm", "uh-huh" or "uh-uh" in the phrase's voice: one or two beats of a tune."""
    beats = 1 + (rng.random() < 0.65)
    strength, voiced = [], []
    tune: list[np.ndarray] = []
    for beat in range(beats):
        if beat:  # an /h/, a glottal stop, or a mere dip
            gap, depth = rng.integers(3, 13), log_uniform(rng, 0.005, 0.3)
            strength.append(np.full(gap, depth))
            voiced.append(np.full(gap, float(rng.random() < 0.35)))
            tune.append(np.full(gap, tune[-1][-1]))
        x = np.linspace(0, 1, int(log_uniform(rng, 10, 34 if beats == 2 else 75)))
        swell = np.sin(np.pi * (0.03 + 0.94 * x ** rng.uniform(0.6, 1.2))) ** rng.uniform(0.15, 0.9)
        strength.append(swell * log_uniform(rng, 0.5, 1))
        voiced.append(np.ones(len(x)))
        tune.append(
            beat * rng.normal(0.1, 0.17) + x * rng.normal(0, 0.14) + swell * rng.normal(0, 0.06)
        )
    level = gaussian_filter1d(np.concatenate(strength), 0.7)
    pitch = log_uniform(rng, 85, 260) * np.exp(gaussian_filter1d(np.concatenate(tune), 1.5))
    envelope = _nasal(rng, vocoder.analyse(phrase.audio)) * level[:, None]
    source = vocoder.glottis(rng, pitch, rng.random() ** 2)
    reply = Voice(envelope, np.concatenate(voiced))
    audio = vocoder.synthesise(rng, reply, source, log_uniform(rng, 0.0003, 0.1))
    return Phrase(audio / np.float32(rms(audio)), np.array([[0, len(audio)]]), np.zeros((0, 2)))


def _nasal(rng: Generator, voice: Voice) -> np.ndarray:
    """`(bins,)`: the voice's own most nasal frame, one of its vowels, or a made-up closed mouth."""
    draw, clear = rng.random(), voice.voiced * np.minimum(voice.loudness() * 5, 1)
    if draw < 0.35:
        low = voice.envelope[:, HERTZ < 450].sum(1) / (voice.envelope.sum(1) + 1e-12)
        return voice.envelope[(low * clear).argmax()]
    if draw < 0.6:
        return _late_vowel(rng, clear * voice.loudness()) @ voice.envelope
    closed = 1 / (1 + (HERTZ / rng.uniform(220, 550)) ** rng.uniform(1.3, 4))
    for hertz in np.array([270, 1050, 2300]) * rng.uniform(0.8, 1.2, 3):
        closed = closed * (1 + rng.uniform(0, 4) / (1 + ((HERTZ - hertz) / (60 + hertz / 20)) ** 2))
    return closed


def _late_vowel(rng: Generator, vowels: np.ndarray) -> np.ndarray:
    """`(frames,)` weights that sum to 1, around a strong vowel towards the end."""
    frames = np.arange(len(vowels))
    middle = (
        gaussian_filter1d(vowels, 3) * (1 + frames / len(frames) * rng.uniform(0, 3))
    ).argmax()
    weights = np.exp(-(((frames - middle) / rng.uniform(1.5, 6)) ** 2)) * (vowels + 1e-3)
    return weights / weights.sum()


def _drawn_out(voice: Voice, phrase: Phrase, dwell: np.ndarray) -> tuple[Voice, Phrase]:
    """Each frame lasting `dwell` frames; the phrase gets the new times, and keeps its audio."""
    ends = np.append(0, np.cumsum(dwell))
    frames = np.arange(len(ends))
    places = np.interp(np.arange(max(int(ends[-1]), 1)) + 0.5, ends, frames) - 0.5
    before = np.clip(places, 0, len(dwell) - 1).astype(int)
    after, onward = np.minimum(before + 1, len(dwell) - 1), np.maximum(places - before, 0)
    weight = onward.astype(np.float32)[:, None]
    envelope = voice.envelope[before] * (1 - weight) + voice.envelope[after] * weight
    spans, doubts = (np.interp(s / HOP, frames, ends) * HOP for s in phrase[1:])
    return Voice(envelope, voice.voiced[before]), Phrase(phrase.audio, spans, doubts)
