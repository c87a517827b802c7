"""Puts a scene's tracks in a room, among noises. Levels are dB over speech of unit power."""

import numpy as np
from numpy.random import Generator
from scipy import fft

from torchepd.training.scenes.backdrop import Backdrop
from torchepd.training.scenes.tracks import LENGTH, add, empty_track, gain, looped, rms


class Mixer:
    """Takes `(FFT_SIZE,)` tracks to spectra, and those to `(LENGTH,)` audio."""

    def __init__(self, backdrop: Backdrop) -> None:
        self.backdrop, self.banks = backdrop, backdrop.banks

    def heard(
        self, rng: Generator, track: np.ndarray, distant: float, band: np.ndarray | None = None
    ) -> np.ndarray:
        """The spectrum, coloured and with the chance `distant` in a room, at unchanged power."""
        spectrum = fft.rfft(track)
        parts = spectrum.view(np.float32)
        before = rms(parts)
        if rng.random() < 0.75:
            spectrum *= self.banks.colourings.draw(rng)
        if rng.random() < distant:
            spectrum *= self.banks.rooms.draw(rng) + gain(rng.uniform(-8, 15))
        if band is not None:
            spectrum *= band
        parts *= before / rms(parts)
        return spectrum

    def mixed(
        self,
        rng: Generator,
        foreground: np.ndarray,
        labels: np.ndarray,
        noise_level: float,
        *,
        softest: float = 0.0,
        bustle: float = 0.05,
    ) -> np.ndarray:
        """The spectrum `foreground` as audio, among noises that spare speech at `softest`."""
        others = empty_track()
        if rng.random() < 0.94 or not foreground.any():
            self.backdrop.add_beds(rng, others, noise_level)
        if rng.random() < 0.45:
            self.backdrop.add_events(rng, others, labels, softest + 3)
        if rng.random() < bustle:
            self.backdrop.add_bustle(rng, others, softest + rng.uniform(-25, 0))
        spectrum = foreground + self.heard(rng, others, 0.25)
        if rng.random() < 0.15:
            spectrum *= self.banks.passbands.draw(rng)
        audio = fft.irfft(spectrum)[:LENGTH]
        if rng.random() < 0.7:
            self.add_floor(rng, audio, 20 * np.log10(rms(audio)) + softest + rng.uniform(-65, -25))
        return audio

    def add_floor(self, rng: Generator, audio: np.ndarray, level: float) -> None:
        """The steady hiss of the equipment."""
        floor = looped(rng, self.banks.hiss.draw(rng), LENGTH)
        add(audio, floor, 0, gain(level) / rms(floor))
