"""The recording that a plot is about."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchepd.detectors.base import Detector
from torchepd.inference.blocks import joined
from torchepd.inference.layout import checked_channels, checked_rate
from torchepd.inference.pieces import mixed_pieces, resampled
from torchepd.io.audio.file import read_audio

Audio = str | os.PathLike[str] | Tensor | np.ndarray


class Excerpt(NamedTuple):
    """Mono float32 `(1, time)` samples; `name` is empty unless they come from a file."""

    samples: Tensor
    rate: int
    name: str

    @property
    def duration(self) -> float:
        """In seconds."""
        return self.samples.shape[1] / self.rate

    def input_of(self, detector: Detector) -> tuple[Tensor, Tensor]:
        """The waveforms and lengths to give `detector`."""
        samples = joined(list(resampled([self.samples], self.rate, detector.sample_rate)))
        samples = samples.to(detector.anchor)
        return samples, detector.checked_lengths(samples, None)


def read(audio: Audio, sample_rate: int | None) -> Excerpt:
    """A file or samples, as `torchepd.detect` takes them."""
    name, place = "", "audio"
    if isinstance(audio, str | os.PathLike):
        name, place = Path(audio).name, os.fspath(audio)
        audio, sample_rate = read_audio(audio)
    channels, rate = checked_channels(audio), checked_rate(sample_rate)
    if channels.shape[1] < rate / 20:
        raise ValueError(f"{place}: under 50 ms, too short to draw")
    samples = joined(list(mixed_pieces(channels))).cpu()
    if not samples.isfinite().all():
        raise ValueError(f"{place}: holds NaN or infinity")
    return Excerpt(samples, rate, name)
