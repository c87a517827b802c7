"""New mixtures from stocked scenes, made by adding the powers of their bands.

Without them, hum and keys come only where nobody talks, and a word of which hiss leaves only the
low bands is taken for hum.
"""

from functools import cache

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchepd.detectors.neural.front_end import BANDS, HOP, LogMel
from torchepd.training.data import SILENCE, SPEECH
from torchepd.training.scenes.supply import Scenes

HISS, SOUNDS = 0.14, 0.2  # the shares of the scenes that get each
DECIBEL = np.log(10) / 10  # in the bands' unit
HISS_FRAMES = 8000


def overlay(rng: Generator, batch: Scenes) -> None:
    """Lay hiss over some rows, and over others one of the rows that hold no speech."""
    spoken = (batch.labels != SILENCE).any(1)
    bands = batch.bands.masked_fill(batch.heard == 0, -100.0)
    speechless, frames = bands[~spoken & (batch.heard.mean((1, 2)) > 0.3)], bands.shape[1]
    for row, draw in enumerate(rng.random(len(bands))):
        if draw < HISS:
            tilt = torch.linspace(0, rng.normal(-1, 2) * rng.integers(2), BANDS)
            other = _white()[rng.integers(HISS_FRAMES - frames) :][:frames] + tilt
        elif draw < HISS + SOUNDS and len(speechless):
            other = speechless[rng.integers(len(speechless))].roll(int(rng.integers(frames)), 0)
        else:
            continue
        level = _level(bands[row], batch.labels[row] == SPEECH) - rng.uniform(1, 22) * DECIBEL
        heard = torch.maximum(batch.heard[row], other[:, :1] > -100)
        other = other + level - other.logsumexp(1).quantile(0.9)
        batch.bands[row], batch.heard[row] = bands[row].logaddexp(other) * heard, heard


def _level(bands: Tensor, speech: Tensor) -> Tensor:
    """The log power of a scene's speech, so low that a quiet talker stays audible under it."""
    totals = bands.logsumexp(1)
    if not speech.any():
        return totals.quantile(0.9).clamp(min=-20)
    soft, usual = totals[speech].quantile(torch.tensor([0.25, 0.5]))
    return torch.minimum(usual, soft + 8 * DECIBEL).clamp(min=-20)


@cache
def _white() -> Tensor:
    """`(HISS_FRAMES, BANDS)` of white noise."""
    noise = torch.randn(1, (HISS_FRAMES + 4) * HOP, generator=torch.Generator().manual_seed(0))
    return LogMel()(noise, torch.tensor([noise.shape[1]]), HISS_FRAMES + 2)[0][0, 2:]
