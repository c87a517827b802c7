"""The simple detectors that the papers measure themselves against.

Each takes only `sample_rate`, in Hz.
"""

import torch
from torch import Tensor

from torchepd.detectors.cepstral import Cepstral, cepstral_distance
from torchepd.detectors.energy import Energy
from torchepd.detectors.ezc import EZC
from torchepd.detectors.hirsch import Hirsch
from torchepd.detectors.histogram import Histogram
from torchepd.detectors.mlr import MLR
from torchepd.detectors.published.common import (
    LINE_HISS,
    NO_FLOOR,
    first_to_last,
    keep_raw_decisions,
)
from torchepd.dsp.padding import inside
from torchepd.dsp.shrink import WaveShrink
from torchepd.dsp.smoothing import moving_average
from torchepd.dsp.statistics import masked_mean, percentile_threshold


class PublishedEnergy(Energy):
    """One threshold, set by the first ten frames."""

    def __init__(self, *, sample_rate: int = 16000) -> None:
        super().__init__(
            sample_rate=sample_rate,
            lower=7.0,
            upper=7.0,
            dynamic_range=NO_FLOOR,
            background_frames=10,
        )
        keep_raw_decisions(self)


class PublishedEZC(EZC):
    """Thresholds from the first ten frames, and one stretch between the outermost two ends."""

    def __init__(self, *, sample_rate: int = 16000) -> None:
        super().__init__(sample_rate=sample_rate, dynamic_range=NO_FLOOR, background_frames=10)
        keep_raw_decisions(self)

    def decide(self, scores: Tensor, frames: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
        probs, speech = self.between_thresholds(scores, frames, threshold)
        return probs, self.widened(first_to_last(speech), scores, threshold)


class PublishedDNEZC(PublishedEZC):
    """`PublishedEZC` on whatever wave shrink leaves."""

    def __init__(self, *, sample_rate: int = 16000) -> None:
        super().__init__(sample_rate=sample_rate)
        self.denoiser = WaveShrink()

    def energies_and_signal(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        clean = self.denoiser(waveforms, lengths)
        return self.energies(clean), clean


class PublishedCepstral(Cepstral):
    """The percentile threshold alone decides."""

    def __init__(self, *, sample_rate: int = 8000) -> None:
        super().__init__(sample_rate=sample_rate)
        self.cepstrum.floor = LINE_HISS * sample_rate
        keep_raw_decisions(self)

    def measure(
        self, waveforms: Tensor, lengths: Tensor, background: Tensor, silent: Tensor
    ) -> Tensor:
        cepstra, frames = self.cepstrum(waveforms, lengths)
        cepstra = moving_average(cepstra, self.average, frames)
        distance = cepstral_distance(cepstra - masked_mean(cepstra, background.unsqueeze(2)))
        threshold = percentile_threshold(
            distance, inside(distance, frames), self.lowest, self.highest, self.level
        )
        return ((distance - threshold) / 2.0).expand(-1, -1, 2)


class PublishedMLR(MLR):
    """No floor under the bands, and no median filter."""

    def __init__(self, *, sample_rate: int = 8000) -> None:
        super().__init__(sample_rate=sample_rate, smoothing=1, dynamic_range=NO_FLOOR)
        keep_raw_decisions(self)


class PublishedHirsch(Hirsch):
    """No floor under the bands, and no median filter."""

    def __init__(self, *, sample_rate: int = 8000) -> None:
        super().__init__(sample_rate=sample_rate, smoothing=1, dynamic_range=NO_FLOOR)
        keep_raw_decisions(self)


class PublishedHistogram(Histogram):
    """The crossing of the two Gaussians alone decides."""

    def __init__(self, *, sample_rate: int = 8000) -> None:
        super().__init__(sample_rate=sample_rate, smoothing=1, dynamic_range=NO_FLOOR)
        keep_raw_decisions(self)

    def decide(self, scores: Tensor, frames: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
        return self.between_thresholds(torch.cat([scores[:, :, :1]] * 2, 2), frames, threshold)
