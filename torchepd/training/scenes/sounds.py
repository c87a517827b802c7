"""Made-up sounds that hold no speech. Each function returns float `(LENGTH,)` at 16 kHz."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import signal

RATE = 16000
LENGTH = 4 * RATE
TIME = np.arange(LENGTH) / RATE


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """A draw whose logarithm is uniform."""
    return float(low * (high / low) ** rng.random())


def wander(rng: Generator, per_second: float, length: int = LENGTH) -> np.ndarray:
    """A slow random curve of about unit spread."""
    knots = rng.normal(size=int(length / RATE * per_second) + 2)
    return np.interp(np.linspace(0, len(knots) - 1, length), np.arange(len(knots)), knots)


def rhythm(rng: Generator) -> np.ndarray:
    """An envelope that comes and goes as syllables do."""
    return np.clip(wander(rng, log_uniform(rng, 3, 14)) + rng.uniform(-0.3, 1), 0.02, 2)


def motor(rng: Generator) -> np.ndarray:
    """A saw, a moped or an insect: a voice's pitch, but resonances that never move."""
    glide = wander(rng, log_uniform(rng, 0.4, 4)) * rng.uniform(0.02, 0.35)
    jitter = wander(rng, 200) * log_uniform(rng, 0.001, 0.03)
    buzz = _harmonics(rng, log_uniform(rng, 60, 450) * np.exp(glide + jitter), 50)
    buzz += rng.normal(size=LENGTH) * log_uniform(rng, 0.01, 0.7)
    return _body(rng, buzz) * np.exp(glide * rng.uniform(0, 4))


def coloured(rng: Generator) -> np.ndarray:
    """Steady or swelling noise, from white to a car's rumble."""
    noise = rng.normal(size=LENGTH)
    if rng.random() < 0.75:
        noise = signal.lfilter(
            [1, -rng.uniform(0, 0.7)], [1, -1 + log_uniform(rng, 0.005, 1)], noise
        )
    if rng.random() < 0.3:
        noise *= np.exp(wander(rng, log_uniform(rng, 0.5, 12)) * rng.uniform(0.1, 0.8))
    return noise


def hum(rng: Generator) -> np.ndarray:
    """Mains hum and buzz, or an engine whose speed drifts."""
    mains = rng.random() < 0.6
    base = rng.choice([50, 60, 100, 120]) if mains else log_uniform(rng, 15, 400)
    drift = 0.0 if mains else log_uniform(rng, 0.002, 0.15)
    tone = _harmonics(rng, base * np.exp(drift * wander(rng, 0.7)), int(log_uniform(rng, 1, 80)))
    return tone + _unit(coloured(rng)) * log_uniform(rng, 0.001, 0.5) * (rng.random() < 0.6)


def buzz(rng: Generator) -> np.ndarray:
    """A transformer, a lamp or a ground loop: the pitch of a low voice, but it never moves."""
    base = rng.choice([50, 60, 100, 120]) if rng.random() < 0.8 else log_uniform(rng, 40, 300)
    order = np.arange(1, int(min(log_uniform(rng, 3, 90), 7900 / base)) + 1, rng.choice([1, 1, 2]))
    strengths = order ** -rng.uniform(0.3, 2.3) * np.exp(rng.normal(0, rng.random(), len(order)))
    phases = rng.random(len(order)) * (rng.random() < 0.5) + rng.random()
    turns = np.outer(order * base * rng.normal(1, 0.002), TIME) + phases[:, None]
    sound = strengths @ np.sin(2 * np.pi * (turns % 1).astype(np.float32))
    return _body(rng, sound) if rng.random() < 0.25 else sound


def tones(rng: Generator) -> np.ndarray:
    """Ring-back and busy signals, dial-pad digits and beeps."""
    kind = rng.integers(3)
    pair = [(440, 480), (400, 450), (425,), (480, 620), (350, 440)][rng.integers(5)]
    beep = [log_uniform(rng, 100, 5000) for _ in range(rng.integers(1, 4))]
    on = log_uniform(rng, 0.25, 2.5) if kind == 0 else log_uniform(rng, 0.04, 0.8)
    track, at = np.zeros(LENGTH), int(rng.integers(RATE // 2))
    while at < LENGTH:
        key = rng.choice([697, 770, 852, 941]), rng.choice([1209, 1336, 1477, 1633])
        span = TIME[: min(int(on * rng.uniform(0.8, 1.2) * RATE), LENGTH - at)]
        track[at : at + len(span)] = sum(
            np.sin(2 * np.pi * f * span) for f in (pair, key, beep)[kind]
        )
        at += len(span) + int(log_uniform(rng, 0.04, 1.0) * RATE)
    return track


def calls(rng: Generator) -> np.ndarray:
    """Sirens, whistles, squeaks and chirps: glides above a voice's pitch."""
    pace = log_uniform(rng, 0.5, 15)
    pitch = log_uniform(rng, 550, 4000) * np.exp(wander(rng, pace) * rng.uniform(0.02, 0.25))
    envelope = np.maximum(wander(rng, log_uniform(rng, 2, 12)) + rng.uniform(-0.3, 1.5), 0)
    return _harmonics(rng, pitch, int(rng.integers(1, 7))) * envelope


def music(rng: Generator) -> np.ndarray:
    """One to three instruments, plucked or held, sometimes over drums."""
    track, beat = np.zeros(LENGTH), log_uniform(rng, 0.12, 0.7)
    for _ in range(rng.integers(1, 4)):
        timbre, partials = rng.integers(2**32), int(log_uniform(rng, 2, 30))
        root, decay = log_uniform(rng, 50, 700), log_uniform(rng, 0.08, 6)
        attack, level = log_uniform(rng, 0.002, 0.12), log_uniform(rng, 0.3, 1)
        vibrato, ring = rng.uniform(0, 0.015) * (rng.random() < 0.4), rng.choice([0.8, 1, 1, 2])
        part, at, rests = np.zeros(LENGTH), 0, rng.uniform(-0.3, 0.5)
        while at < LENGTH:
            held = int(beat * rng.choice([1, 1, 2, 4]) * RATE)
            t = TIME[: min(int(held * ring), LENGTH - at)]
            note = root * 2 ** (rng.choice([0, 2, 4, 5, 7, 9, 11, 12, 14, 16]) / 12)
            pitch = note * (1 + vibrato * np.sin(2 * np.pi * 5.5 * t))
            envelope = np.minimum(np.minimum(t / attack, (t[-1] - t) / 0.03), 1) * np.exp(
                -t / decay
            )
            tone = _harmonics(np.random.default_rng(timbre), pitch, partials)
            part[at : at + len(t)] += level * envelope * tone
            at += held * (3 if rng.random() < rests else 1)
        track += _body(rng, part) if rng.random() < 0.4 else part
    return _unit(track) + _unit(clicks(rng)) * rng.uniform(0, 0.6) * (rng.random() < 0.3)


def click(rng: Generator) -> np.ndarray:
    """One key click, lip smack, knock or thump; as long as it rings."""
    decay = log_uniform(rng, 0.0005, 0.06)
    t = TIME[: int(decay * 7 * RATE) + 200]
    burst = rng.normal(size=len(t)) * np.exp(-t / decay)
    return _resonate(rng, burst, log_uniform(rng, 70, 6000), log_uniform(rng, 0.5, 15))


def breath(rng: Generator) -> np.ndarray:
    """One breath, rustle or cough-like rush of air, 0.15 to 0.9 s long."""
    x = np.linspace(0, 1, int(rng.uniform(0.15, 0.9) * RATE))
    air = rng.normal(size=len(x))
    centres = (rng.uniform(300, 1000), rng.uniform(1100, 2200), rng.uniform(2300, 5000))
    sound = sum(_resonate(rng, air, f, rng.uniform(1, 6)) * rng.random() for f in centres)
    roughness = np.exp(wander(rng, 60, len(x)) * rng.uniform(0, 0.8) * (rng.random() < 0.4))
    return sound * np.sin(np.pi * x ** rng.uniform(0.25, 1.3)) ** 2 * roughness


def clicks(rng: Generator) -> np.ndarray:
    """Typing, steps or clatter."""
    return _scatter(rng, click, int(log_uniform(rng, 2, 40)))


def keys(rng: Generator) -> np.ndarray:
    """A keyboard, a mouse or a switch: each press and its release ring in the same housing."""
    track, pace, decay = (
        np.zeros(LENGTH),
        log_uniform(rng, 0.07, 0.9),
        log_uniform(rng, 0.002, 0.03),
    )
    t = TIME[: int(decay * 7 * RATE)]
    modes = [log_uniform(rng, 150, 6000) for _ in range(rng.integers(2, 7))]
    at, ringing = rng.uniform(0, 0.5), log_uniform(rng, 2, 30)
    while at < LENGTH / RATE - 0.4:
        level, size = log_uniform(rng, 0.3, 1), rng.uniform(0.85, 1.15)
        for delay, share in ((0, 1), (rng.uniform(0.04, 0.15), rng.random())):
            burst = rng.normal(size=len(t)) * np.exp(-t / (decay * rng.uniform(0.1, 1)))
            rung = sum(_resonate(rng, burst, hertz * size, ringing) for hertz in modes)
            first = int((at + delay) * RATE)
            track[first : first + len(t)] += rung * level * share
        at += pace * np.exp(rng.normal(0, 0.45))
    return track


def breaths(rng: Generator) -> np.ndarray:
    """Breathing or rustling."""
    return _scatter(rng, breath, int(rng.integers(1, 5)))


def bustle(rng: Generator) -> np.ndarray:
    """People near a microphone: gusts of breath and handling noise, rustles and knocks."""
    gusts = signal.lfilter(
        *signal.butter(2, log_uniform(rng, 60, 400), fs=RATE), rng.normal(size=LENGTH)
    )
    gusts *= np.maximum(wander(rng, log_uniform(rng, 1, 6)) + rng.uniform(-0.5, 0.5), 0.01) ** 2
    rustles = _unit(breaths(rng)) + _unit(clicks(rng)) * rng.random()
    return _unit(gusts) + rustles * log_uniform(rng, 0.03, 1)


BEDS = (
    (coloured,) * 4 + (music,) * 5 + (hum, hum, motor, motor, tones, calls, clicks, clicks, breaths)
)
EVENTS = (click, breath)


def _unit(sound: np.ndarray) -> np.ndarray:
    return sound / (sound.std() + 1e-9)


def _scatter(rng: Generator, make: Callable[[Generator], np.ndarray], count: int) -> np.ndarray:
    track = np.zeros(LENGTH)
    for _ in range(count):
        sound = _unit(make(rng)) * log_uniform(rng, 0.2, 1)
        at = rng.integers(LENGTH - len(sound))
        track[at : at + len(sound)] += sound
    return track


def _resonate(rng: Generator, sound: np.ndarray, centre: float, quality: float) -> np.ndarray:
    filtered = signal.lfilter(*signal.iirpeak(centre, max(quality, centre / 3000), RATE), sound)
    return filtered + sound * rng.uniform(0, 0.05)


def _body(rng: Generator, sound: np.ndarray) -> np.ndarray:
    """Through the fixed resonances of an instrument or a housing, at the same power."""
    rung = sum(
        _resonate(rng, sound, log_uniform(rng, 200, 4000), rng.uniform(2, 8)) for _ in range(3)
    )
    return _unit(np.asarray(rung)) * sound.std()


def _harmonics(rng: Generator, pitch: np.ndarray, count: int) -> np.ndarray:
    """A random periodic wave of unit power that follows `pitch` (Hz a sample)."""
    size = 8192
    order = np.arange(1, count + 1)
    strengths = order ** -rng.uniform(0.2, 2.2) * np.exp(rng.normal(0, 0.7, count))
    spectrum = strengths * np.exp(2j * np.pi * rng.random(count))
    spectrum[1:] *= order[1:] * pitch.max() < RATE / 2
    table = _unit(np.fft.irfft(np.append(0, spectrum), size))
    return table[(np.cumsum(pitch) * (size / RATE)).astype(np.int64) % size]
