"""Synthetic speech (espeak-ng) whose boundaries are known."""

from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import resample_poly

NAMES = ("sentence", "question", "six", "stop", "hello", "seven")


def utterance(name="sentence", rate=16000):
    """Float32 speech with nothing around it."""
    audio, own_rate = soundfile.read(Path(__file__).parent / "data" / f"{name}.flac")
    return resample_poly(audio, rate, own_rate).astype(np.float32)


def scene(seed=0, rate=16000, snr=30, names=("sentence", "hello", "question")):
    """Utterances between pauses of 0.7 to 1.1 s, in white noise, and their spans in seconds."""
    rng = np.random.default_rng(seed)
    pieces, spans, at = [], [], 0
    for name in names:
        pause, speech = int(rng.uniform(0.7, 1.1) * rate), utterance(name, rate)
        pieces += [np.zeros(pause), speech * 0.05 / speech.std()]
        spans.append(((at + pause) / rate, (at + pause + len(speech)) / rate))
        at += pause + len(speech)
    clean = np.concatenate([*pieces, np.zeros(int(rng.uniform(0.7, 1.1) * rate))])
    return (clean + rng.normal(0, 0.05 * 10 ** (-snr / 20), len(clean))).astype(np.float32), spans
