"""Made-up sounds of throats that say nothing: laughs, coughs, sighs, snores and animals' calls.

They come from the same vocoder as shouts and whispers, and from real vowels, so that only the lack
of words tells them apart. Each takes a vowel's `(bins,)` envelope and gives `(time,)` at 16 kHz.
"""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d

from torchepd.training.scenes import vocoder
from torchepd.training.scenes.acoustics import BLOCK, change_speed
from torchepd.training.scenes.sounds import log_uniform, wander
from torchepd.training.scenes.tracks import HOP, rms
from torchepd.training.scenes.vocoder import HERTZ, OCTAVES, Voice


def laugh(rng: Generator, vowel: np.ndarray) -> np.ndarray:
    """Bouts of one breathy syllable, four to seven times a second, that sink as the air goes."""
    strength, voiced, tune = [], [], []
    period, duty, air = rng.uniform(13, 27), rng.uniform(0.3, 0.7), log_uniform(rng, 0.03, 0.6)
    voicing, arch = min(rng.uniform(0, 4), 1), rng.uniform(0, 0.4)
    for _ in range(rng.integers(1, 3)):
        fade, sink = rng.uniform(0, 0.2), rng.normal(0.03, 0.035)
        for index in range(rng.integers(3, 11)):
            x = np.linspace(0, 1, int(period * (1 + 0.02 * index) * rng.uniform(0.85, 1.15)))
            puff = np.sin(np.pi * np.clip((x - 1 + duty) / duty, 0, 1) ** 0.65) ** 2
            strength.append((puff + air * x * (1 - x) * 2) * np.exp(rng.normal(-fade * index, 0.3)))
            voiced.append(np.minimum(puff * 5, 1) * voicing)
            tune.append(puff * arch - x * 0.15 + rng.normal(-sink * index, 0.07))
        gasp = np.sin(np.linspace(0, np.pi, rng.integers(20, 50))) ** 2
        strength.append(gasp * log_uniform(rng, 0.01, 0.5))
        voiced.append(gasp * (rng.random() < 0.35))
        tune.append(gasp * 0.3 + rng.uniform(0, 0.5))
    pitch = log_uniform(rng, 130, 560) * np.exp(np.concatenate(tune))
    level = np.concatenate(strength)
    envelope = _mouth(rng, vowel, rng.uniform(0.95, 1.25), np.sqrt(level), rng.uniform(0, 0.2))
    source = vocoder.glottis(rng, pitch, rng.random())
    voice = Voice(envelope * level[:, None], np.concatenate(voiced))
    return vocoder.synthesise(rng, voice, source, log_uniform(rng, 0.01, 1))


def clear_laugh(rng: Generator, syllable: np.ndarray) -> np.ndarray:
    """ "Ha ha ha": the `(time,)` samples of one vowel again and again, each after a loud /h/."""
    shape = vocoder.analyse(syllable).envelope.mean(0)
    breath, air = rng.uniform(5, 13), log_uniform(rng, 0.04, 0.6)
    speed, sink, fade = log_uniform(rng, 0.9, 1.6), rng.uniform(0, 0.05), rng.uniform(0, 0.3)
    parts, edge = [], rng.uniform(0.6, 2)
    for index in range(rng.integers(4, 11)):
        frames = int(breath * rng.uniform(0.85, 1.15))
        hiss = vocoder.synthesise(rng, Voice(np.tile(shape, (frames, 1)), np.zeros(frames)), None)
        factor = round(speed * np.exp(rng.normal(-sink * index, 0.02)) * BLOCK) / BLOCK
        for part, level in ((hiss, air), (change_speed(syllable, factor), 1.0)):
            puff = np.sin(np.linspace(0, np.pi, len(part))).clip(0) ** edge
            parts.append(part / rms(part) * puff * level * np.exp(rng.normal(-fade * index, 0.1)))
    return np.concatenate(parts).astype(np.float32)


def cough(rng: Generator, vowel: np.ndarray) -> np.ndarray:
    """One to five blasts of air that start at once and die away, some ending in a little voice."""
    strength, voiced, tune = [], [], []
    tail = log_uniform(rng, 0.15, 1.2) * (rng.random() < 0.7)
    for _ in range(rng.integers(1, 6)):
        t = np.arange(rng.integers(20, 48))
        grunt = np.exp(-(((t - rng.uniform(0.4, 0.75) * len(t)) / rng.uniform(2, 5)) ** 2))
        blast = np.exp(-t / rng.uniform(2, 9)) + rng.uniform(0, 0.3) * (1 - t / len(t)) ** 2
        strength.append((blast + grunt * tail) * (t > 0) * log_uniform(rng, 0.4, 1))
        voiced.append(np.minimum(grunt * tail * 4 + (t < 6) * rng.uniform(0, 0.8), 1))
        tune.append(rng.normal(0, 0.1) - t * rng.uniform(0, 0.02))
    level = np.concatenate(strength)
    blurred = gaussian_filter1d(vowel, rng.uniform(1, 8)) * 2 ** (OCTAVES * rng.uniform(0, 0.8))
    envelope = _mouth(rng, blurred, rng.uniform(0.85, 1.2), level, rng.uniform(0, 0.4))
    source = vocoder.glottis(rng, log_uniform(rng, 150, 450) * np.exp(np.concatenate(tune)), 1.0)
    voice = Voice(envelope * level[:, None], np.concatenate(voiced))
    return vocoder.synthesise(rng, voice, source, log_uniform(rng, 0.05, 1))


def call(rng: Generator, vowel: np.ndarray) -> np.ndarray:
    """A mew, a moo, a bleat or a wail: one long opening of a mouth, of any size."""
    size = rng.uniform(-1, 1)
    x = np.linspace(0, 1, int(log_uniform(rng, 55, 230)))
    opening = np.sin(np.pi * x ** log_uniform(rng, 0.4, 1.6)).clip(0)
    tune = opening ** rng.uniform(0.3, 1) * rng.uniform(0, 0.5) + x * rng.normal(-0.05, 0.15)
    tune += wander(rng, 6 * HOP, len(x)) * rng.uniform(0, 0.04)
    level = opening ** rng.uniform(0.2, 1.2) * np.exp(wander(rng, 8 * HOP, len(x)) * 0.15)
    if rng.random() < 0.35:
        bleat = np.sin(np.cumsum(rng.normal(1, 0.15, len(x))) * rng.uniform(0.45, 1.3))
        level *= 1 + bleat * rng.uniform(0.3, 0.9)
        tune += bleat * rng.uniform(0.01, 0.09)
    pitch = 230 * 2 ** (rng.normal(0, 0.35) - 1.3 * size) * np.exp(tune)
    envelope = _mouth(rng, vowel, 1.1 * 1.6**-size, opening, rng.uniform(0, 0.7))
    source = vocoder.glottis(rng, pitch, rng.random())
    voice = Voice(envelope * level[:, None], np.ones(len(x)))
    return vocoder.synthesise(rng, voice, source, log_uniform(rng, 0.001, 0.5))


def chatter(rng: Generator, vowel: np.ndarray) -> np.ndarray:
    """Clucks, caws, quacks, barks or grunts: one short cry again and again."""
    strength, tune = [], []
    usual, pause = log_uniform(rng, 5, 36), log_uniform(rng, 5, 35)
    arch, slide, skew = rng.uniform(0, 0.5), rng.normal(-0.1, 0.2), rng.uniform(0.3, 1)
    for _ in range(rng.integers(3, 5 + int(150 // (usual + pause)))):
        x = np.linspace(0, 1, int(usual * rng.uniform(0.75, 1.3) * (1 + 2 * (rng.random() < 0.08))))
        rest = (0, int(pause * rng.uniform(0.5, 1.6)))
        opening = np.sin(np.pi * x**skew).clip(0)
        strength.append(np.pad(opening * log_uniform(rng, 0.4, 1), rest))
        tune.append(np.pad(opening * arch + x * slide + rng.normal(0, 0.08), rest, "edge"))
    level, low = np.concatenate(strength), rng.random() < 0.25
    pitch = log_uniform(rng, *((30, 100) if low else (220, 800))) * np.exp(np.concatenate(tune))
    scale = rng.uniform(0.55, 1) if low else rng.uniform(0.9, 1.8)
    envelope = _mouth(rng, vowel, scale, level, rng.uniform(0, 0.3)) * level[:, None]
    source = vocoder.glottis(rng, pitch, np.sqrt(rng.random()))
    voice = Voice(envelope, np.ones(len(level)))
    return vocoder.synthesise(rng, voice, source, log_uniform(rng, 0.005, 2))


def breathing(rng: Generator, vowel: np.ndarray) -> np.ndarray:
    """Air in and out through an open mouth, from panting to snoring."""
    pace, envelopes, voiced = log_uniform(rng, 14, 130), [], []
    snoring = pace > 50 and rng.random() < 0.6
    ways = [vowel * 2 ** (OCTAVES * rng.uniform(-0.3, 1)) for _ in range(2)]
    scales = rng.uniform(0.8, 1.3, 2)
    for index in range(2 * int(1 + 100 / pace)):
        x = np.linspace(0, 1, int(pace * rng.uniform(0.7, 1.3)))
        level = np.sin(np.pi * x ** rng.uniform(0.5, 1.5)).clip(0) ** 2 * log_uniform(rng, 0.3, 1)
        envelopes.append(_mouth(rng, ways[index % 2], scales[index % 2], x, 0.08) * level[:, None])
        voiced.append(np.full(len(x), float(snoring and index % 2 == 0)))
    voice = Voice(np.concatenate(envelopes), np.concatenate(voiced))
    tune = wander(rng, 4 * HOP, len(voice.voiced)) * 0.15
    source = vocoder.glottis(rng, log_uniform(rng, 20, 110) * np.exp(tune), 1.0)
    return vocoder.synthesise(rng, voice, source, log_uniform(rng, 0.02, 1))


MAKERS = (laugh,) * 4 + (cough, cough, call, call, call, chatter, chatter, breathing, breathing)


def _mouth(
    rng: Generator, vowel: np.ndarray, scale: float, opening: np.ndarray, travel: float
) -> np.ndarray:
    """`(frames, bins)` of unit size: the vowel's formants rise by `travel` as the mouth opens."""
    steps = np.linspace(-1, 0, 24) * travel
    bright = np.interp(HERTZ, [200, 1000, 3000, 8000], 10 ** rng.normal([-0.3, 0, 0.1, 0], 0.3))
    dull = (1 + HERTZ / 700) ** (steps[:, None] * rng.uniform(0, 3))
    shapes = np.stack([vocoder.warped(vowel, scale * np.exp(s / 2), np.exp(s / 2)) for s in steps])
    shapes = shapes * bright * dull
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-12
    return shapes[np.round(opening / (opening.max() + 1e-9) * 23).astype(int)]
