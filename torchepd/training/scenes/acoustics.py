"""What lies between a talker and the file: rooms, microphones and lines."""

from functools import cache

import numpy as np
from numpy.random import Generator
from scipy import signal

from torchepd.training.scenes.sounds import RATE, log_uniform

BLOCK = 32
TAPS = 5


def simulated_tail(rng: Generator) -> np.ndarray:
    """A room's response without its direct sound: reflections, then a decay that dulls."""
    seconds = log_uniform(rng, 0.12, 0.9)
    t = np.arange(int(seconds * RATE)) / RATE
    noise = rng.normal(size=len(t))
    dull = signal.lfilter([0.3], [1, -0.7], noise)
    bright = (noise - dull) * np.exp(-6.9 * t / (seconds * rng.uniform(0.4, 1)))
    density = np.minimum((t / rng.uniform(0.01, 0.06)) ** 2 + 0.01, 1)
    echoes = (rng.random(len(t)) < density) / np.sqrt(density) * (t > rng.uniform(0.002, 0.012))
    return (dull * np.exp(-6.9 * t / seconds) + bright) * echoes


def recorded_tail(rng: Generator, response: np.ndarray) -> np.ndarray:
    """A measured response without its direct sound, damped so that a hall also gives a room."""
    tail = response[int(np.abs(response[:RATE]).argmax()) :][:RATE].astype(np.float64)
    tail[:40] = 0
    return tail * np.exp(-6.9 * np.arange(len(tail)) / RATE / log_uniform(rng, 0.3, 2.5))


def colouring(rng: Generator, hertz: np.ndarray) -> np.ndarray:
    """Gains at `hertz` of a microphone, a distance or a wall: tilt, bumps and roll-offs."""
    octaves = np.log2(np.maximum(hertz, 30) / 1000)
    knots = np.linspace(-5, 3, rng.integers(5, 16))
    decibels = np.interp(octaves, knots, rng.normal(0, rng.uniform(0, 6), len(knots)))
    decibels += octaves * rng.normal(-0.5, 2.0)
    if rng.random() < 0.3:
        decibels -= np.maximum(octaves - rng.uniform(0, 2.5), 0) * rng.uniform(3, 18)
    if rng.random() < 0.3:
        decibels -= np.maximum(rng.uniform(-3.5, -1.3) - octaves, 0) * rng.uniform(6, 18)
    return 10 ** (decibels / 20)


def passband(rng: Generator, hertz: np.ndarray) -> np.ndarray:
    """Gains at `hertz` of a telephone line, or of a recording made at a lower rate."""
    low, high = [(300, 3400), (0, 3800), (0, 3900), (0, rng.uniform(3000, 7500))][rng.integers(4)]
    return _band(rng, hertz, low, high)


def narrow_band(rng: Generator, hertz: np.ndarray) -> np.ndarray:
    """Gains at `hertz` of a radio, an intercom or a poor line."""
    return _band(rng, hertz, rng.uniform(150, 600), rng.uniform(1900, 3700))


def _band(rng: Generator, hertz: np.ndarray, low: float, high: float) -> np.ndarray:
    top = 1 / (1 + np.exp(np.minimum((hertz - high) / log_uniform(rng, 20, 200), 50)))
    bottom = 1 / (1 + (low / np.maximum(hertz, 1)) ** rng.uniform(3, 12))
    return np.maximum(top * bottom, log_uniform(rng, 1e-6, 1e-2))


def speed(rng: Generator, slowest: float, fastest: float) -> float:
    """A factor that `change_speed` takes."""
    return round(log_uniform(rng, slowest, fastest) * BLOCK) / BLOCK


def change_speed(audio: np.ndarray, factor: float) -> np.ndarray:
    """Played `factor` times as fast, a multiple of 1 / `BLOCK`: one matrix product."""
    taken = round(factor * BLOCK)
    padded = np.zeros(len(audio) + taken + 2 * TAPS, np.float32)
    padded[TAPS : TAPS + len(audio)] = audio
    blocks = np.lib.stride_tricks.sliding_window_view(padded, taken + 2 * TAPS)[::taken]
    return (blocks.copy() @ _sinc_matrix(taken)).reshape(-1)[: max(int(len(audio) / factor), 1)]


@cache
def _sinc_matrix(taken: int) -> np.ndarray:
    offsets = np.arange(-TAPS, taken + TAPS)[:, None] - np.arange(BLOCK) * taken / BLOCK
    window = np.cos(np.pi / 2 * np.clip(offsets / TAPS, -1, 1)) ** 2
    matrix = np.sinc(offsets * min(BLOCK / taken, 1)) * window
    return (matrix / matrix.sum(0)).astype(np.float32)
