"""Gives the corpus's model-made labels back the weak /s/ and /f/ that they cut off words."""

from dataclasses import replace

import numpy as np
from scipy import fft, signal

from torchepd.training.recordings import Recording

HOP = 160  # at 16 kHz
CLOSURE = 13  # frames that a stop may put between a fricative and the rest of its word
SHORTEST, LONGEST = 5, 30  # frames of a fricative; a click is shorter, steady hiss longer


def fricatives(audio: np.ndarray) -> np.ndarray:
    """`(n, 2)` frames of hiss above 3 kHz that outweighs the low band, as a breath does not."""
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(audio, (48, 256)), 256)[::HOP]
    power = np.abs(fft.rfft(frames * signal.windows.hann(256).astype(np.float32))) ** 2 + 1e-12
    low, high = (10 * np.log10(power[:, a:b].sum(1)) for a, b in ((8, 40), (48, 120)))
    low_rise, high_rise = (band - np.percentile(band, 10) for band in (low, high))
    hiss = (high_rise > 8) & (high_rise > low_rise + 3) & (high > low - 2) & (high > low.max() - 48)
    edges = np.diff(signal.medfilt(hiss.astype(np.uint8), 3), prepend=0, append=0)
    runs = np.flatnonzero(edges).reshape(-1, 2)
    sizes = runs[:, 1] - runs[:, 0]
    return runs[(sizes >= SHORTEST) & (sizes <= LONGEST)]


def with_fricatives(recording: Recording) -> Recording:
    """The recording with each segment widened over the fricatives that adjoin it."""
    runs = (fricatives(recording.audio) / 100).tolist()
    widened = []
    for start, end in recording.segments or []:
        near = [(a, b) for a, b in runs if b > start - CLOSURE / 100 and a < end + CLOSURE / 100]
        widened.append((min([start, *(a for a, _ in near)]), max([end, *(b for _, b in near)])))
    return replace(recording, segments=widened)
