"""What the quality figures need of a recording, in a small fraction of its samples' size."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchepd.dsp.quality.clipping import Piles, clipped_counts
from torchepd.kernels import offer
from torchepd.kernels.cpu import profile as compiled

FRAME_RATE = 50
BLOCK = 32  # frames that share a spectrum
BAND = 200  # Hz
_SPECTRUM_STEP = 4  # frames from one transform to the next
_PILES = Piles()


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
    """The profile of `(batch, time)` floats or 16-bit PCM, with zeros as padding."""
    by_frame, spectra = _profile(waveforms, _layout(sample_rate), _PILES)
    power, offset, clipped = by_frame.unbind()
    return Profile(power, offset, clipped, spectra)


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
            block = BLOCK * frame_size(self.sample_rate)
            whole, missing = held - held % block, -held % block
            seam = torch.cat([_floats(self._held[:, whole:]), _floats(piece[:, :missing])], 1)
            done = [self._held[:, :whole], seam]
            piece = piece[:, missing:] if piece.shape[1] >= missing else done.pop()
            self._done += [profile(own, self.sample_rate) for own in done]
        self._held = piece

    def finished(self) -> Profile:
        """The profile of all the pieces."""
        last = profile(self._held, self.sample_rate)
        if not self._done:
            return last
        return Profile(*(torch.cat(parts, 1) for parts in zip(*self._done, last, strict=True)))


class _Layout(NamedTuple):
    """`edges` are the first bin of each band, and the one after the last band."""

    size: int
    block: int
    step: int
    window: Tensor
    edges: Tensor


@lru_cache(maxsize=16)
def _layout(rate: int) -> _Layout:
    size = 512
    while size * BAND < 2 * rate:  # two bins a band at least
        size *= 4
    with torch.inference_mode(False):
        window = torch.hann_window(size, dtype=torch.float32, device="cpu")
        window /= (window.square().sum() * (BLOCK // _SPECTRUM_STEP)).sqrt()  # sums become means
        edges = torch.arange(rate // 2 // BAND + 1, device="cpu") * BAND * size // rate + 1
    return _Layout(frame_size(rate), BLOCK, _SPECTRUM_STEP, window, edges)


@offer(compiled.profile)
def _profile(waveforms: Tensor, layout: _Layout, piles: Piles) -> tuple[Tensor, Tensor]:
    """The first three of a `Profile`, stacked, and its spectra."""
    count, size = waveforms.shape[1] // layout.size, layout.size
    whole = _floats(waveforms[:, : count * size])
    frames = whole.unflatten(1, [count, size])
    if count == 0:
        return whole.new_zeros(3, len(whole), 0), _spectra(whole, layout)
    sounding = frames.amax(2) > frames.amin(2)
    sums = [frames.square().sum(2) * sounding, frames.sum(2) * sounding]
    return torch.stack([*sums, clipped_counts(frames, piles)]) / size, _spectra(whole, layout)


def _spectra(waveforms: Tensor, layout: _Layout) -> Tensor:
    size, block, step = layout[:3]
    window, edges = layout.window.to(waveforms), layout.edges.to(waveforms.device)
    blocks, latest = -(-waveforms.shape[1] // (block * size)), waveforms.shape[1] - len(window)
    if latest < 0:
        return waveforms.new_zeros(len(waveforms), blocks, len(edges) - 1)
    # A window that ran past the end would hold a step, which has every frequency.
    starts = torch.arange(0, blocks * block * size, step * size, device=edges.device)
    frames = waveforms.unfold(1, len(window), 1)[:, starts.clamp(max=latest)]
    powers = torch.fft.rfft(frames * window).abs().square().unflatten(1, [blocks, -1]).sum(2)
    bins = torch.arange(powers.shape[2], device=edges.device)[:, None]
    return powers @ (((edges[:-1] <= bins) & (bins < edges[1:])) / edges.diff()).to(powers.dtype)


def _floats(samples: Tensor) -> Tensor:
    return samples / 2**15 if samples.dtype == torch.int16 else samples
