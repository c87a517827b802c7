"""Takes a voice apart into resonances and a source, and builds one from those, in 10 ms frames."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import fft, signal

from torchepd.training.scenes.sounds import RATE, log_uniform, wander
from torchepd.training.scenes.tracks import HOP

SIZE = 3 * HOP
HERTZ = np.fft.rfftfreq(SIZE, 1 / RATE).astype(np.float32)
OCTAVES = np.log2(np.maximum(HERTZ, 60) / 1000)  # from 1 kHz
_WINDOW = signal.windows.hann(SIZE, sym=False).astype(np.float32)
_LAGS = slice(RATE // 700, RATE // 65)
_WINDOW_OVERLAP = np.correlate(_WINDOW, _WINDOW, "full")[SIZE - 1 :][_LAGS] / (_WINDOW @ _WINDOW)


class Voice(NamedTuple):
    """What the vocoder needs of each frame.

    Attributes:
        envelope: `(frames, bins)` amplitudes at `HERTZ`, without the harmonics.
        voiced: `(frames,)`, from 0 for a hiss to 1 for a vowel.
    """

    envelope: np.ndarray
    voiced: np.ndarray

    def loudness(self) -> np.ndarray:
        """`(frames,)` amplitudes, the loudest being 1."""
        size = np.linalg.norm(self.envelope, axis=1)
        return size / (size.max() + 1e-12)


def spectra(audio: np.ndarray, size: int = SIZE) -> np.ndarray:
    """`(ceil(time / HOP), size / 2 + 1)`, each centred on its frame."""
    padded = np.pad(audio.astype(np.float32, copy=False), (HOP, HOP + -len(audio) % HOP))
    return fft.rfft(np.lib.stride_tricks.sliding_window_view(padded, SIZE)[::HOP] * _WINDOW, size)


def analyse(audio: np.ndarray) -> Voice:
    """The voice in `(time,)` audio."""
    power = np.abs(spectra(audio, 2 * SIZE)) ** 2
    power[:, :4] = 0  # rumble would pass for a pitch
    lagged = fft.irfft(power)
    likeness = lagged[:, _LAGS] / (lagged[:, :1] + 1e-20) / np.maximum(_WINDOW_OVERLAP, 0.4)
    low_share = power[:, : SIZE * 3 // 8].sum(1) / (power.sum(1) + 1e-20)
    voiced = np.clip(likeness.max(1) * 5 - 1.7, 0, 1) * np.clip(low_share * 4 - 1, 0, 1)
    lags = _LAGS.start + (likeness > 0.9 * likeness.max(1, keepdims=True)).argmax(1)
    pitch = RATE / np.median(lags[voiced > 0.5]) if (voiced > 0.5).any() else 150.0
    # Tapering the lags blurs the spectrum, by just enough to join the harmonics.
    offsets = np.fft.fftfreq(SIZE, 1 / SIZE).astype(int)
    taper = np.exp(-2 * (np.pi * 0.42 * np.clip(pitch, 120, 450) * offsets / RATE) ** 2)
    smooth = fft.rfft(lagged[:, offsets] * taper.astype(np.float32)).real
    envelope = np.sqrt(np.maximum(smooth, smooth.max(1, keepdims=True) * 1e-6))
    return Voice(envelope, voiced.astype(np.float32))


def warped(envelope: np.ndarray, factor: float, first_formant: float = 1.0) -> np.ndarray:
    """Every resonance `factor` times as high, and the lowest `first_formant` times that again."""
    places = HERTZ / factor / np.interp(HERTZ, [700, 1700], [first_formant, 1]) / HERTZ[1]
    below = np.minimum(places.astype(int), len(HERTZ) - 2)
    onward = np.minimum(places - below, 1).astype(np.float32)
    return envelope[..., below] * (1 - onward) + envelope[..., below + 1] * onward


def glottis(rng: Generator, pitch: np.ndarray, roughness: float) -> np.ndarray:
    """Pulses of unit power and a flat spectrum, at `(frames,)` Hz; `roughness` runs from 0 to 1."""
    length = len(pitch) * HOP
    hertz = np.interp(np.arange(length) / HOP - 0.5, np.arange(len(pitch)), pitch)
    jitter = wander(rng, log_uniform(rng, 40, 400), length) * (0.003 + 0.04 * roughness**2)
    hertz = np.clip(hertz * np.exp(jitter), 15, 2500)
    turns = np.cumsum(hertz) / RATE
    half = (np.pi * (turns - np.round(turns)) + 1e-6).astype(np.float32)
    count = np.floor(0.49 * RATE / hertz).astype(np.float32)
    pulses = (np.sin((2 * count + 1) * half) / np.sin(half) - 1) / np.sqrt(2 * count)
    # A strained voice breaks: every other pulse weakens, or the whole of it rattles.
    beat = turns / 2 if rng.random() < 0.5 else np.arange(length) * rng.uniform(30, 150) / RATE
    depth = np.clip(wander(rng, 5, length), 0, 1) * roughness
    return (pulses * (1 + depth * np.cos(2 * np.pi * (beat % 1).astype(np.float32)))).astype("f")


def flattened(audio: np.ndarray) -> np.ndarray:
    """A real sound as a source: its harmonics and its roughness, but not its resonances."""
    return _overlap_add(spectra(audio) / (analyse(audio).envelope + 1e-9) * np.float32(13.4))


def synthesise(
    rng: Generator, voice: Voice, source: np.ndarray | None, breathiness: float = 0.0
) -> np.ndarray:
    """`(frames * HOP,)` audio. `source` is as long and sounds in the voiced frames; None whispers.

    `breathiness` is the share of noise in a vowel's power at 1 kHz, and it grows with frequency.
    """
    mixed = spectra(rng.standard_normal(len(voice.voiced) * HOP, np.float32))
    if source is not None:
        periodic = voice.voiced[:, None] / (1 + np.float32(breathiness) * 2 ** (1.5 * OCTAVES))
        smear = np.exp(-1j * rng.uniform(2, 12) * np.sqrt(HERTZ / 500)).astype(np.complex64)
        mixed = mixed * np.sqrt(1 - periodic) + spectra(source) * np.sqrt(periodic) * smear
    return _overlap_add(mixed * voice.envelope.astype(np.float32, copy=False))


def _overlap_add(frames: np.ndarray) -> np.ndarray:
    thirds = (fft.irfft(frames) * _WINDOW).reshape(-1, 3, HOP)
    audio = thirds[:, 1].copy()
    audio[:-1] += thirds[1:, 0]
    audio[1:] += thirds[:-1, 2]
    return audio.ravel()
