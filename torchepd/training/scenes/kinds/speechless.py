"""Scenes of sounds that must not pass for speech."""

import numpy as np
from numpy.random import Generator
from scipy import fft

from torchepd.training.scenes import channel
from torchepd.training.scenes.stage import Stage
from torchepd.training.scenes.tracks import FFT_SIZE, LENGTH, empty_track


def foreground(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """No speech, but sounds that come and go as speech does, and from where it would."""
    sounds = empty_track()
    stage.backdrop.add_foreground(rng, sounds, labels)
    return stage.mixer.mixed(rng, stage.mixer.heard(rng, sounds, 0.35), labels, -rng.uniform(6, 55))


def ambience(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """No speech: music, weather or machines."""
    silence = np.zeros(FFT_SIZE // 2 + 1, np.complex64)
    return stage.mixer.mixed(rng, silence, labels, -rng.uniform(5, 22))


def switched(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """No speech: a room's noise behind a mute button or a noise gate."""
    noise = empty_track()
    stage.backdrop.add_beds(rng, noise, 0.0)
    return fft.irfft(stage.mixer.heard(rng, noise, 0.25))[:LENGTH] * channel.switching(rng)
