"""The differential cepstral detector."""

import torch
from torch import Tensor

from torchepd.detectors.untrained import Untrained, require_positive, require_shares
from torchepd.dsp.background import fill_silence, range_floor
from torchepd.dsp.padding import inside
from torchepd.dsp.smoothing import moving_average
from torchepd.dsp.spectra import Cepstrum
from torchepd.dsp.statistics import masked_mean, masked_mean_std, percentile_threshold


def cepstral_distance(difference: Tensor) -> Tensor:
    """`(..., 1)` RMS distance in dB between two spectra, from the difference of their cepstra."""
    squares = difference.square()
    return 8.685889638 * (2.0 * squares.sum(-1, keepdim=True) - squares[..., :1] + 1e-12).sqrt()


class Cepstral(Untrained):
    """Thresholds how far the smoothed cepstrum has moved from the background's.

    That is the running sum of the differential cepstrum, anchored at the background.

    Args:
        frame_length, frame_step: in seconds.
        coefficients: of the DFT cepstrum, c0 included.
        average: frames (odd) over which the cepstrum is smoothed.
        lowest, highest, level: the threshold lies at `level` of the way from the mean of the
            `lowest` share of the distances to the mean of the `highest` share.
        guard: speech must somewhere lie this many of the background's standard deviations above
            its mean distance, and half as many throughout; else noise alone would be split in two.
        smoothing: frames (odd) of the median filter.
        dynamic_range: dB below the loudest frame at which the spectrum is floored.
    """

    def __init__(
        self,
        *,
        sample_rate: int = 16000,
        frame_length: float = 0.008,
        frame_step: float = 0.004,
        coefficients: int = 5,
        average: int = 5,
        lowest: float = 0.15,
        highest: float = 0.05,
        level: float = 0.25,
        guard: float = 5.0,
        smoothing: int = 11,
        dynamic_range: float = 45.0,
    ) -> None:
        super().__init__(sample_rate=sample_rate, frame_step=frame_step, smoothing=smoothing)
        require_positive(guard=guard, dynamic_range=dynamic_range)
        require_shares(lowest=lowest, highest=highest, level=level)
        if average < 1 or average % 2 == 0:
            raise ValueError(f"average must be an odd number of frames, not {average}")
        size = round(frame_length * sample_rate)
        self.cepstrum = Cepstrum(size, self.hop, coefficients=coefficients)
        self.average = average
        self.lowest = lowest
        self.highest = highest
        self.level = level
        self.guard = float(guard)
        self.dynamic_range = float(dynamic_range)

    def measure(
        self, waveforms: Tensor, lengths: Tensor, background: Tensor, silent: Tensor
    ) -> Tensor:
        frames = self.frame_count(lengths)
        power = self.cepstrum.spectrum(waveforms)
        power = power + range_floor(power, frames, self.dynamic_range)
        cepstra = fill_silence(power.log() @ self.cepstrum.cosines, background, silent)
        cepstra = moving_average(cepstra, self.average, frames)
        reference = background.unsqueeze(2)
        moved = cepstra - masked_mean(cepstra, reference)
        # A drop in level is no speech, however far it goes.
        distance = cepstral_distance(torch.cat([moved[:, :, :1].relu(), moved[:, :, 1:]], 2))
        threshold = percentile_threshold(
            distance, inside(distance, frames), self.lowest, self.highest, self.level
        )
        mean, deviation = masked_mean_std(distance, reference)
        guard = self.guard * deviation.clamp(0.1, 1.0)
        thresholds = torch.maximum(threshold, mean + torch.cat([guard / 2.0, guard], 2))
        return (distance - thresholds) / 2.0
