"""Histogram clustering: one Gaussian for the log power of noise, one for that of speech."""

import torch
from torch import Tensor

from torchepd.detectors.untrained import Untrained, require_positive
from torchepd.dsp.background import range_floor, to_decibels
from torchepd.dsp.framing import frame_energy
from torchepd.dsp.padding import inside
from torchepd.dsp.statistics import masked_mean, soft_histogram


def fit_two_gaussians(
    counts: Tensor, centres: Tensor, upper: Tensor, rounds: int, least_variance: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Expectation-maximisation on `(batch, 1, bins)` counts at `(bins,)` centres.

    Args:
        upper: `(batch, 1, bins)`, the share of each bin that the second Gaussian starts with.

    Returns:
        The Gaussians' counts, means and variances, each `(batch, 2, 1)`.
    """
    shares = torch.cat([1.0 - upper, upper], 1)
    mass, mean, variance = _moments(shares * counts, centres, least_variance)
    for _ in range(rounds):
        logs = mass.log() - 0.5 * (variance.log() + (centres - mean).square() / variance)
        mass, mean, variance = _moments(logs.softmax(1) * counts, centres, least_variance)
    return mass, mean, variance


def intersection(mass: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """`(batch, 1, 1)`: how far above the first mean the second Gaussian overtakes the first."""
    narrow, wide = variance[:, :1], variance[:, 1:]
    gap = (mean[:, 1:] - mean[:, :1]).clamp(min=1e-3)
    # The log ratio of the two is a x^2 + b x + c; this form of its root also holds for a = 0.
    a, b = 0.5 / narrow - 0.5 / wide, gap / wide
    c = (mass[:, 1:] / mass[:, :1]).log() + 0.5 * ((narrow / wide).log() - gap.square() / wide)
    return -2.0 * c / (b + (b.square() - 4.0 * a * c).clamp(min=1e-12).sqrt())


def _moments(counts: Tensor, centres: Tensor, least: float) -> tuple[Tensor, Tensor, Tensor]:
    mass = counts.sum(2, keepdim=True) + 1e-3
    mean = (counts * centres).sum(2, keepdim=True) / mass
    variance = (counts * (centres - mean).square()).sum(2, keepdim=True) / mass
    return mass, mean, variance.clamp(min=least)


class Histogram(Untrained):
    """Speech lies above the point where the two Gaussians cross.

    Args:
        frame_length, frame_step: in seconds.
        rounds: of expectation-maximisation.
        separation: dB above the noise's mean that speech must somewhere reach; else noise alone
            would be split in two.
        smoothing: frames (odd) of the median filter.
        dynamic_range: dB below the loudest frame at which the power is floored.
    """

    def __init__(
        self,
        *,
        sample_rate: int = 16000,
        frame_length: float = 0.032,
        frame_step: float = 0.01,
        rounds: int = 10,
        separation: float = 4.0,
        smoothing: int = 3,
        dynamic_range: float = 35.0,
    ) -> None:
        super().__init__(sample_rate=sample_rate, frame_step=frame_step, smoothing=smoothing)
        require_positive(rounds=rounds, separation=separation, dynamic_range=dynamic_range)
        if not frame_length >= frame_step:
            raise ValueError("frame_length must not be shorter than frame_step")
        self.size = round(frame_length * sample_rate)
        self.rounds = rounds
        self.separation = float(separation)
        self.dynamic_range = float(dynamic_range)
        self.bin_width = 0.25  # dB
        self.bins = round((dynamic_range + 4.0) / self.bin_width)

    def measure(
        self, waveforms: Tensor, lengths: Tensor, background: Tensor, silent: Tensor
    ) -> Tensor:
        frames = self.frame_count(lengths)
        power = frame_energy(waveforms, self.size, self.hop).unsqueeze(2)
        level = to_decibels(1.0 + power / range_floor(power, frames, self.dynamic_range))
        quiet = masked_mean(level, background.unsqueeze(2))
        # Frames cut short by an end or by digital silence would widen the noise's Gaussian.
        counted = (inside(level, frames) & (level > quiet - 3.0)).to(level.dtype)
        counts = soft_histogram(level.mT / self.bin_width, counted.mT, self.bins)
        centres = torch.arange(self.bins, device=level.device).to(level.dtype) * self.bin_width
        upper = torch.sigmoid(2.0 * (centres - quiet - self.separation))
        mass, mean, variance = fit_two_gaussians(counts, centres, upper, self.rounds, 0.09)
        rise = intersection(mass, mean, variance).clamp(min=0.5)
        thresholds = mean[:, :1] + torch.cat([rise, rise.clamp(min=self.separation)], 2)
        return (level - thresholds) / (rise / 2.0).clamp(max=3.0)
