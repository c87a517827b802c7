"""What is kept of the samples: a sixth of their size, and enough to compare the channels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

FRAME_RATE = 50
STEP = FRAME_RATE // 2  # frames
TONES = slice(100, 3500)  # Hz, which are the bins of one second
_BANDS = 20
_LOWEST, _HIGHEST = 100.0, 6000.0  # Hz


class Sketch(NamedTuple):
    """Some steps of half a second.

    Attributes:
        powers: `(channels, frames, bands)`.
        phases: `(channels, steps, tones)` uint8, in 256ths of a turn, for the second around a step.
    """

    powers: np.ndarray
    phases: np.ndarray


def joined(sketches: Sequence[Sketch]) -> Sketch:
    """One after another."""
    return Sketch(*(np.concatenate(parts, 1) for parts in zip(*sketches, strict=True)))


def sketched(samples: Tensor, hop: int) -> Sketch:
    """Of float32 `(channels, time)`: whole steps, with half a step more at either end."""
    step = STEP * hop
    inner = samples[:, step // 2 - hop // 2 :]
    frames = inner.unfold(1, 2 * hop, hop)[:, : (samples.shape[1] // step - 1) * STEP]
    spectra = torch.fft.rfft(frames * torch.hann_window(2 * hop, dtype=torch.float32, device="cpu"))
    sums = np.add.reduceat(np.abs(spectra.numpy()) ** 2, _band_edges(hop), 2)[:, :, :-1]
    window = torch.hann_window(2 * step, dtype=torch.float32, device="cpu")
    tones = torch.fft.rfft(samples.unfold(1, 2 * step, step) * window)[:, :, TONES]
    turns = np.rint(np.angle(tones.numpy()) * (128 / np.pi))
    return Sketch(sums, turns.astype(np.int16).astype(np.uint8))


def _band_edges(hop: int) -> np.ndarray:
    """Bins, evenly spaced in mels."""
    bin_hz = FRAME_RATE / 2
    highest = min(_HIGHEST, 0.95 * hop * bin_hz)
    edges = np.geomspace(700 + _LOWEST, 700 + highest, _BANDS + 1) - 700
    return np.unique(np.rint(edges / bin_hz).astype(int))
