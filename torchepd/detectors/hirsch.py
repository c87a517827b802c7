"""Hirsch's detector: each band's noise level is the peak of a histogram of its quiet frames."""

from typing import Any

import torch
from torch import Tensor

from torchepd.detectors.bands import BandDetector
from torchepd.detectors.untrained import require_positive
from torchepd.dsp.background import to_decibels
from torchepd.dsp.framing import windows
from torchepd.dsp.padding import ceil_div, fill_padding, inside
from torchepd.dsp.smoothing import linear_scan, moving_average, neighbours
from torchepd.dsp.statistics import soft_histogram


def histogram_peak(counts: Tensor) -> Tensor:
    """Where `(..., bins)` peaks, in bins: a mean that only the fullest bins have a say in."""
    weights = (counts / counts.amax(-1, keepdim=True).clamp(min=1e-20) - 0.5).relu()
    centres = torch.arange(counts.shape[-1], device=counts.device)
    return (weights * centres).sum(-1) / weights.sum(-1).clamp(min=0.5)


class Hirsch(BandDetector):
    """Thresholds the bands' mean rise, in dB, over a noise level that follows the recording.

    Args:
        ceiling: only magnitudes under this multiple of the band's local minimum are counted.
        reach: seconds to either side in which that minimum, of 100 ms means, is sought.
        memory: seconds of counted frames over which a histogram fades.

    The other arguments are `BandDetector`'s; `lower` and `upper` are in dB.
    """

    def __init__(
        self,
        *,
        frame_step: float = 0.01,
        lower: float = 1.2,
        upper: float = 4.0,
        ceiling: float = 2.5,
        reach: float = 1.5,
        memory: float = 0.4,
        **others: Any,
    ) -> None:
        super().__init__(frame_step=frame_step, lower=lower, upper=upper, **others)
        require_positive(reach=reach, memory=memory)
        if not ceiling > 1.0:
            raise ValueError(f"ceiling must exceed 1, not {ceiling}")
        self.block = round(0.1 / frame_step)  # frames between two looks at the histograms
        self.ceiling = float(ceiling)
        self.reach = round(reach / 0.1)
        self.memory = memory / frame_step
        self.bins = 40
        self.bin_width = 2.0  # dB

    def criterion(self, power: Tensor, frames: Tensor, background: Tensor) -> Tensor:
        return (to_decibels(power) - self.noise_level(power, frames)).relu().mean(2, keepdim=True)

    def noise_level(self, power: Tensor, frames: Tensor) -> Tensor:
        """`(batch, frames, bands)` in dB."""
        blocks = ceil_div(frames, self.block)
        values = self._in_blocks(fill_padding(power, frames)).clamp(min=1e-20)
        live = self._in_blocks(inside(power, frames).to(power.dtype))
        means = values.sum(3) / live.sum(3).clamp(min=1.0)
        # A last block that is cut short would give a chance minimum.
        whole = torch.div(frames, self.block, rounding_mode="floor").clamp(min=1)
        minimum = neighbours(means, 2 * self.reach + 1, whole).amin(3)
        counted = live * (values < self.ceiling**2 * minimum.unsqueeze(3))

        bottom = to_decibels(fill_padding(minimum, blocks, 1e20).amin(1, keepdim=True)) - 6.0
        positions = (to_decibels(values) - bottom.unsqueeze(3)) / self.bin_width
        fading = (counted.sum(3, keepdim=True) / -self.memory).exp()
        counts = linear_scan(fading, soft_histogram(positions, counted, self.bins))
        peak = bottom + self.bin_width * histogram_peak(counts)
        level = moving_average(torch.maximum(peak, to_decibels(minimum)), 3, blocks)
        steps = torch.arange(power.shape[1], device=power.device)
        return level.index_select(1, torch.div(steps, self.block, rounding_mode="floor"))

    def _in_blocks(self, x: Tensor) -> Tensor:
        """`(batch, frames, bands)` to `(batch, blocks, bands, block)`."""
        count = (x.shape[1] + self.block - 1) // self.block
        return windows(x.transpose(1, 2), self.block, self.block, count).transpose(1, 2)
