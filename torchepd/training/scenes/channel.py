"""What equipment does to a finished mix. Audio is `(LENGTH,)`; labels change only if it is cut."""

import numpy as np
from numpy.random import Generator
from scipy import fft, signal

from torchepd.training.data import SILENCE
from torchepd.training.scenes import codecs
from torchepd.training.scenes.bank import Banks
from torchepd.training.scenes.sounds import RATE, log_uniform
from torchepd.training.scenes.tracks import (
    FFT_SIZE,
    FRAMES,
    HOP,
    LENGTH,
    add,
    gain,
    looped,
    loud_rms,
    peaking_at_one,
    rms,
    runs,
)


def recorded(rng: Generator, audio: np.ndarray, *, overloaded: bool = False) -> np.ndarray:
    """Sometimes levelled, clipped, quantised or encoded; then at a random gain."""
    if rng.random() < (0.25 if overloaded else 0.06):
        audio = levelled(rng, audio)
    audio = peaking_at_one(audio)
    if rng.random() < (0.45 if overloaded else 0.07):
        audio = clipped(rng, audio)
    draw = rng.random()
    if draw < 0.05:
        levels = log_uniform(rng, 100, 3000)
        dither = rng.random(len(audio), np.float32) - 0.5 if rng.random() < 0.3 else 0
        audio = np.round(audio * levels + dither) / levels
    elif draw < 0.11:
        audio = codecs.through_any(rng, audio)
    return audio * np.float32(log_uniform(rng, 0.003, 1))


def transmitted(rng: Generator, audio: np.ndarray, labels: np.ndarray, banks: Banks) -> np.ndarray:
    """Over a radio or a poor line: overdriven, narrow, noisy, and mostly through a codec."""
    if rng.random() < 0.35:
        audio = levelled(rng, audio)
    if rng.random() < 0.35:
        audio = clipped(rng, peaking_at_one(np.diff(audio, prepend=audio[0]) + audio * 0.2))
    static = looped(rng, banks.hiss.draw(rng), LENGTH)
    if rng.random() < 0.3:  # a squelch: the noise comes and goes with the carrier
        static = static * _squelch(rng, labels)
    spectra = fft.rfft(np.stack([audio, static]), FFT_SIZE)
    if rng.random() < 0.08:  # a sideband receiver that is not quite tuned
        spectra[0] = np.roll(spectra[0], int(rng.uniform(-150, 200) * FFT_SIZE / RATE))
    spectra *= banks.narrow_bands.draw(rng)
    spectra[1] *= banks.colourings.draw(rng)
    audio, static = fft.irfft(spectra)[:, :LENGTH]
    audio = peaking_at_one(
        audio / loud_rms(audio) + static * gain(-rng.uniform(5, 32)) / rms(static)
    )
    if rng.random() < 0.15:
        audio = clipped(rng, audio)
    if rng.random() < 0.7:
        audio = codecs.through_any(rng, audio)
    for at in rng.integers(LENGTH, size=rng.integers(15) * (rng.random() < 0.1)):
        audio[at : at + 2 * HOP * rng.integers(1, 4)] = 0  # lost packets
    return audio * np.float32(log_uniform(rng, 0.003, 1))


def clipped(rng: Generator, audio: np.ndarray) -> np.ndarray:
    """Audio that peaks at 1, driven up to 36 dB into a hard or a soft limit."""
    driven = audio * np.float32(log_uniform(rng, 1.5, 12 if rng.random() < 0.6 else 60))
    return np.clip(driven, -1, 1) if rng.random() < 0.6 else np.tanh(driven)


def levelled(rng: Generator, audio: np.ndarray) -> np.ndarray:
    """Through an automatic gain control, which lets the noise swell in every pause."""
    peaks = np.log(np.abs(audio).reshape(-1, HOP).max(1) + 1e-9)
    release = np.arange(FRAMES) * log_uniform(rng, 0.005, 0.15)
    held = np.maximum.accumulate(peaks + release) - release
    turns = np.exp(np.minimum(held.max() - held, rng.uniform(1, 3.5)) * rng.uniform(0.5, 1))
    return audio * np.interp(np.arange(LENGTH) / HOP, np.arange(FRAMES), turns).astype(np.float32)


def interrupt(rng: Generator, audio: np.ndarray, labels: np.ndarray) -> None:
    """Sometimes, digital silence: a muted stretch, or a gate that opens for speech or for noise."""
    draw, frames, spoken = rng.random(), audio.reshape(-1, HOP), labels != SILENCE
    if draw < 0.08:
        first, last = np.sort(rng.integers(-200, FRAMES + 200, 2).clip(0, FRAMES))
        frames[first:last] *= 0 if rng.random() < 0.7 else log_uniform(rng, 1e-6, 1e-2)
        labels[first:last] = SILENCE
    elif draw < 0.12 and spoken.any():
        frames[np.convolve(spoken, np.ones(rng.integers(1, 30)), "same") == 0] = 0
    elif draw < 0.27 and not spoken.any():
        audio *= switching(rng)


def switching(rng: Generator) -> np.ndarray:
    """Gains that turn a sound on and off, as a mute button or a noise gate does."""
    return _openings(rng) + np.float32(log_uniform(rng, 1e-4, 0.05) * (rng.random() < 0.3))


def _openings(rng: Generator) -> np.ndarray:
    gate, at = np.zeros(LENGTH, np.float32), int(rng.uniform(0.1, 1.5) * RATE)
    while at < LENGTH:
        size = int(log_uniform(rng, 0.15, 2.5) * RATE)
        add(gate, signal.windows.tukey(size, rng.uniform(0, 0.5) * (rng.random() < 0.7)), at, 1.0)
        at += size + int(rng.uniform(0.2, 1.6) * RATE)
    return gate


def _squelch(rng: Generator, labels: np.ndarray) -> np.ndarray:
    """Gains for the static: on around each transmission, and a burst as it ends."""
    gate = _openings(rng) if rng.random() < 0.4 or not labels.any() else np.zeros(LENGTH, "f")
    spans = runs(labels != SILENCE) * HOP + rng.uniform([-0.3, 0.05], [0, 0.4]) * RATE
    for first, last in spans.clip(0).astype(int):
        gate[first:last] = 1
        if rng.random() < 0.3:
            gate[last : last + int(rng.uniform(0.03, 0.25) * RATE)] = rng.uniform(1, 5)
    return gate + np.float32(log_uniform(rng, 1e-3, 0.1))
