"""Scenes of sounds that must not pass for speech."""

import numpy as np
from numpy.random import Generator
from scipy import fft, signal

from torchepd.training.scenes import channel
from torchepd.training.scenes.sounds import RATE, log_uniform
from torchepd.training.scenes.stage import Stage
from torchepd.training.scenes.tracks import (
    FFT_SIZE,
    LENGTH,
    add,
    empty_track,
    gain,
    looped,
    loud_rms,
)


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


def buzzing(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """No speech: mains hum that switches on and off in a quiet room."""
    hum, at = empty_track(), int(rng.uniform(-0.5, 2) * RATE)
    while at < LENGTH:
        size = int(rng.uniform(0.3, 3.5) * RATE)
        fades = signal.windows.tukey(size, min(log_uniform(rng, 0.005, 0.8) * RATE / size, 1))
        sound = stage.banks.buzzes.draw(rng)[:size] * fades.astype(np.float32)
        add(hum, sound, at, gain(rng.uniform(-6, 6)) / loud_rms(sound))
        at += size + int(rng.uniform(0.3, 3) * RATE)
    if rng.random() < stage.chances.bare_hum:
        stage.mixer.add_floor(rng, hum, -rng.uniform(10, 70))
        return hum[:LENGTH]
    return stage.mixer.mixed(rng, stage.mixer.heard(rng, hum, 0.2), labels, -rng.uniform(8, 60))


def typing(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """No speech: keys and clicks, as near as a talker."""
    clicks = empty_track()
    stage.backdrop.add_foreground(rng, clicks, labels, stage.banks.keys.draw)
    return stage.mixer.mixed(rng, stage.mixer.heard(rng, clicks, 0.5), labels, -rng.uniform(12, 60))


def murmur(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """No speech: a hall full of people, in which a voice rises here and there but no word does."""
    crowd = empty_track()
    for _ in range(rng.integers(10, 24)):
        talker = looped(rng, stage.talkers.turn(rng, 5.0, stage.talkers.long).audio, LENGTH)
        add(crowd, talker, 0, gain(rng.uniform(-18, -8)))
    echoes = stage.mixer.heard(rng, crowd, 1.0, stage.banks.rooms.draw(rng))
    return stage.mixer.mixed(rng, echoes, labels, -rng.uniform(0, 30))


def laughing(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """No speech: laughs whose syllables are as clear as a word's."""
    sounds = empty_track()
    stage.backdrop.add_foreground(rng, sounds, labels, stage.backdrop.clear_laugh)
    return stage.mixer.mixed(rng, stage.mixer.heard(rng, sounds, 0.3), labels, -rng.uniform(12, 55))


def clips(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """No speech: real coughs, cries and other sounds just as they were recorded."""
    audio, at = np.zeros(LENGTH, np.float32), int(rng.uniform(-1, 0.5) * RATE)
    while at < LENGTH:
        sound = stage.backdrop.as_recorded(rng)
        add(audio, sound, at, gain(rng.uniform(-5, 5)) / loud_rms(sound))
        at += len(sound) + int(max(rng.uniform(-1, 1), 0) * RATE)
    return audio
