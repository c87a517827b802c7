"""Short-time variance by wavelet level, after noise subtraction and a weighted median."""

import numpy as np
import pywt
import torch
from torch import Tensor, nn

from torchepd.dsp.padding import ceil_div, fill_padding, inside, on_host, repeat_edges
from torchepd.dsp.precision import FullPrecision
from torchepd.dsp.smoothing import delay, exponential_average, weighted_median
from torchepd.dsp.statistics import masked_mean
from torchepd.dsp.wavelets import DWT


def valleys(x: Tensor, lengths: Tensor) -> Tensor:
    """Which steps of `(batch, steps)` lie no higher than both neighbours, a row's ends aside."""
    lowest = (x <= delay(x, 1)) & (x <= delay(x, -1))
    return lowest & inside(x, lengths - 1) & ~inside(x, torch.ones_like(lengths))


def subtract_noise(energy: Tensor, noise: Tensor, oversubtraction: float, floor: float) -> Tensor:
    """Spectral subtraction that leaves at least the share `floor` of `energy`."""
    return torch.maximum(energy - oversubtraction * noise, floor * energy)


def suppress_spikes(energy: Tensor, deviation: Tensor, heaviest: float = 11.0) -> Tensor:
    """The median of `(batch, n)` over steps -2 to 3, with weights 2, 3, w, 3, 2 and 2.

    `w` is the value over `deviation`, rounded and made odd, or 8 where that rounds to zero. It is
    at most `heaviest`: under the others' 12, a lone spike never outvotes its neighbours.
    """
    padded = nn.functional.pad(energy, [2, 3])
    if not on_host(energy):
        return _vote(padded, deviation, heaviest)
    step = max(65536 // energy.shape[0], 1024)  # the many temporaries then stay in the cache
    parts = [
        _vote(padded[:, at : at + step + 5], deviation[:, at : at + step], heaviest)
        for at in range(0, energy.shape[1], step)
    ]
    return torch.cat(parts, 1)


def _vote(padded: Tensor, deviation: Tensor, heaviest: float) -> Tensor:
    values = [padded.narrow(1, at, deviation.shape[1]) for at in range(6)]
    ratio = (values[2].detach() / deviation.detach().clamp(min=1e-20)).round().clamp(max=heaviest)
    own = 2.0 * (ratio / 2.0).floor() + 8.0 - 7.0 * ratio.sign()
    two, three = padded.new_full([1], 2.0), padded.new_full([1], 3.0)
    return weighted_median(values, [two, three, own, three, two, two])


class SubbandVariance(FullPrecision):
    """Steps 1 to 5 of the wavelet likelihood ratio method.

    The recording is transformed once, and each segment takes the coefficients that lie in it.

    Args:
        size, hop: a segment's length and step, in samples.
        levels: of details; the approximation is left out.
        oversubtraction, floor: of `subtract_noise`.
        memory: of the recursion that follows the noise, a segment.
    """

    def __init__(
        self,
        size: int,
        hop: int,
        *,
        wavelet: str,
        levels: int,
        oversubtraction: float,
        floor: float,
        memory: float,
    ) -> None:
        super().__init__()
        if size < max(hop, 2 << levels):
            raise ValueError(f"a segment of {size} samples is too short for its step or levels")
        self.dwt = DWT(wavelet)
        self.size = size
        self.hop = hop
        self.levels = levels
        self.oversubtraction = float(oversubtraction)
        self.floor = float(floor)
        self.memory = float(memory)
        low, high = (_centroid(taps) for taps in pywt.Wavelet(wavelet).filter_bank[:2])
        # Coefficient k of a level describes the audio around sample k * 2 ** level - lag.
        halves = [2**level for level in range(levels)]
        self.lags = [round(low * (half - 1) + high * half) - 2 * half + 1 for half in halves]

    def forward(
        self, waveforms: Tensor, lengths: Tensor, background: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Variances `(batch, frames, levels)`, finest first, and the noise's `(batch, 1, levels)`.

        Args:
            waveforms: `(batch, time)`, finite past `lengths`.
            background: bool `(batch, frames)`, where to look for the valleys of the energy.
        """
        frames = ceil_div(lengths, self.hop)
        sizes = self.dwt.sizes(lengths, self.levels)
        bands = self.dwt.decompose(waveforms, sizes)
        variances: list[Tensor] = []
        noises: list[Tensor] = []
        for level in range(1, self.levels + 1):
            energy = fill_padding(bands[self.levels + 1 - level].square(), sizes[level])
            segments = self.segments(energy, level, background.shape[1])
            valley = self.valley_level(segments.mean(2), frames, background)
            noise = self._by_coefficient(
                self.follow_noise(segments, valley, background), energy, level, frames
            )
            energy = subtract_noise(energy, noise, self.oversubtraction, self.floor)
            segments = self.segments(energy.detach(), level, background.shape[1])
            deviation = (segments - segments.mean(2, keepdim=True)).square().mean(2).sqrt()
            energy = suppress_spikes(energy, self._by_coefficient(deviation, energy, level, frames))
            # The variance of sign * sqrt(energy), about zero, is the mean of the energy.
            energy = fill_padding(energy, sizes[level])
            variances.append(self.segments(energy, level, background.shape[1]).mean(2))
            noises.append(valley)
        return torch.stack(variances, 2), torch.stack(noises, 2)

    def segments(self, band: Tensor, level: int, count: int) -> Tensor:
        """`(batch, count, size / 2 ** level)` of a level's `(batch, n)`, with zeros outside."""
        stride = 1 << level
        width = self.size // stride
        centres = torch.arange(count, device=band.device) * self.hop
        centres = centres + (self.hop // 2 + self.lags[level - 1] + stride // 2)
        starts = torch.div(centres, stride, rounding_mode="floor") + (width - width // 2)
        return nn.functional.pad(band, [width, 2 * width]).unfold(1, width, 1)[:, starts]

    def valley_level(self, energy: Tensor, frames: Tensor, background: Tensor) -> Tensor:
        """`(batch, 1)`: the mean of the background's valleys, or of all of it if it has none."""
        low = valleys(energy, frames) & background
        return masked_mean(energy, low | (background & ~low.any(1, keepdim=True)))

    def follow_noise(self, segments: Tensor, valley: Tensor, background: Tensor) -> Tensor:
        """`(batch, frames)`: a running mean of the segments' energies, capped at `valley`."""
        capped = torch.minimum(segments, valley.unsqueeze(2)).mean(2)
        return exponential_average(capped, self.memory, masked_mean(capped, background))

    def _by_coefficient(self, values: Tensor, band: Tensor, level: int, frames: Tensor) -> Tensor:
        """For each coefficient of `band`, the `(batch, frames)` value of its frame."""
        samples = torch.arange(band.shape[1], device=band.device) * (1 << level)
        owner = torch.div(samples - self.lags[level - 1], self.hop, rounding_mode="floor")
        held = repeat_edges(values, frames, 0, 0)
        return held.index_select(1, owner.clamp(0, values.shape[1] - 1))


def _centroid(taps: list[float]) -> float:
    return float(np.average(np.arange(len(taps)), weights=np.square(taps)))
