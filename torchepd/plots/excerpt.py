"""The recording that a plot is about."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchepd.api import checked_channels, checked_rate
from torchepd.checkpoints import load
from torchepd.detectors.base import Detector, to_float
from torchepd.detectors.model import uncompiled
from torchepd.dsp.resample import resample
from torchepd.inference import blocks
from torchepd.io.audio.file import read_audio

Audio = str | os.PathLike[str] | Tensor | np.ndarray
DetectorLike = str | os.PathLike[str] | Detector


class Excerpt(NamedTuple):
    """Mono float32 `(1, time)` samples; `name` is empty unless they come from a file."""

    samples: Tensor
    rate: int
    name: str

    @property
    def duration(self) -> float:
        """In seconds."""
        return self.samples.shape[1] / self.rate

    def heard_by(self, detector: Detector) -> tuple[Tensor, Tensor]:
        """The waveforms and lengths to give `detector`."""
        samples = resample(self.samples, self.rate, detector.sample_rate).to(detector.anchor)
        return samples, detector.checked_lengths(samples, None)


def read(audio: Audio, sample_rate: int | None) -> Excerpt:
    """A file or samples, as `torchepd.detect` takes them."""
    name, place = "", "audio"
    if isinstance(audio, str | os.PathLike):
        name, place = Path(audio).name, os.fspath(audio)
        audio, sample_rate = read_audio(audio)
    channels, rate = checked_channels(audio), checked_rate(sample_rate)
    if isinstance(channels, np.ndarray):
        channels = torch.from_numpy(np.array(channels, channels.dtype.newbyteorder("="), order="C"))
    channels = to_float(channels.detach().cpu(), torch.float32)
    if channels.shape[1] < rate / 20:
        raise ValueError(f"{place}: under 50 ms, too short to draw")
    if not channels.isfinite().all():
        raise ValueError(f"{place}: holds NaN or infinity")
    return Excerpt(blocks.mixed(channels), rate, name)


def loaded(detector: DetectorLike) -> Detector:
    """`detector` itself, or the one that it names."""
    detector = uncompiled(detector)
    return detector if isinstance(detector, Detector) else load(detector)
