"""What the quality figures need of a recording, in a small fraction of its samples' size."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchepd.dsp.quality.clipping import clipped_shares

FRAME_RATE = 50
BLOCK = 25  # frames that share a spectrum
BAND = 4  # bins, which lie `FRAME_RATE` Hz apart
_SPECTRUM_STEP = 5  # frames from one that is transformed to the next


class Profile(NamedTuple):
    """Rows of audio, frame by frame. A last, partial frame is left out.

    Attributes:
        power, offset: `(batch, frames)` mean squares and means; both 0 for digital silence.
        clipped: `(batch, frames)` shares of the samples.
        spectra: `(batch, ceil(frames / BLOCK), bands)`; white noise has its power in each band.
    """

    power: Tensor
    offset: Tensor
    clipped: Tensor
    spectra: Tensor


def frame_size(sample_rate: int) -> int:
    """The samples in a frame."""
    return round(sample_rate / FRAME_RATE)


def profile(waveforms: Tensor, sample_rate: int) -> Profile:
    """The profile of `(batch, time)` float audio, with 1 as full scale and zeros as padding."""
    size = frame_size(sample_rate)
    batch, count = len(waveforms), waveforms.shape[1] // size
    frames = waveforms[:, : count * size].unflatten(1, [count, size])
    if count == 0:
        nothing = frames.sum(2)
        return Profile(nothing, nothing, nothing, frames.new_zeros(batch, 0, size // 2 // BAND))
    highs, lows = frames.amax(2), frames.amin(2)
    scale = (highs > lows) / size
    power = torch.linalg.vector_norm(frames, dim=2).square_().mul_(scale)
    clipped = clipped_shares(frames, torch.stack([highs, lows.neg_()], 1))
    return Profile(power, frames.sum(2).mul_(scale), clipped, _spectra(frames))


def pooled(channels: Profile) -> Profile:
    """One row for all of a recording's channels. It is clipped wherever one of them is."""
    if len(channels.power) == 1:
        return channels
    own = channels.offset.mean(1, keepdim=True) * (channels.power > 0)  # each has its own offset
    power = channels.power - own * (2 * channels.offset - own)
    power, offset, spectra = (
        x.mean(0, True) for x in (power, channels.offset - own, channels.spectra)
    )
    return Profile(power, offset, channels.clipped.amax(0, True), spectra)


class Profiler:
    """Takes a recording's `(channels, time)` pieces in turn, and holds no more than one.

    Each piece has ceilings of its own, so they should be many seconds long.
    """

    def __init__(self, sample_rate: int, channels: int) -> None:
        self.sample_rate = sample_rate
        self._held = torch.zeros(channels, 0)
        self._done: list[Profile] = []

    def add(self, piece: Tensor) -> None:
        """Take the next piece."""
        if held := self._held.shape[1]:
            whole = held - held % (BLOCK * frame_size(self.sample_rate))
            self._done.append(profile(self._held[:, :whole], self.sample_rate))
            piece = torch.cat([self._held[:, whole:], piece], 1)
        self._held = piece

    def finished(self) -> Profile:
        """The profile of all the pieces."""
        last = profile(self._held, self.sample_rate)
        if not self._done:
            return last
        return Profile(*(torch.cat(parts, 1) for parts in zip(*self._done, last, strict=True)))


def _spectra(frames: Tensor) -> Tensor:
    size = frames.shape[2]
    each, bands = BLOCK // _SPECTRUM_STEP, size // 2 // BAND
    bins = torch.fft.rfft(frames[:, ::_SPECTRUM_STEP] * _window(size, frames.dtype, frames.device))
    squares = torch.view_as_real(bins[:, :, 1 : 1 + BAND * bands]).square().flatten(2)
    blocks = pad(squares, [0, 0, 0, -squares.shape[1] % each]).unflatten(1, [-1, each]).sum(2)
    return blocks.unflatten(2, [bands, -1]).sum(3)


@lru_cache(maxsize=16)
def _window(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Scaled so that the sums of a block and a band are means."""
    window = torch.hann_window(size, dtype=dtype, device=device)
    return window / (window.square().sum() * BAND * (BLOCK // _SPECTRUM_STEP)).sqrt()
