"""The detector of voiced islands, with a centre for each region that has two votes."""

import torch
from torch import Tensor

from torchepd.detectors.published.common import NO_FLOOR, keep_raw_decisions
from torchepd.detectors.voiced import Voiced
from torchepd.dsp.robust import Analysis, RobustMFCC
from torchepd.dsp.runs import run_maxima
from torchepd.dsp.smoothing import moving_average
from torchepd.dsp.voicing import Voicing


class PublishedVoiced(Voiced):
    """No floor under the features, one window throughout, and probabilities averaged as such.

    `sample_rate` is in Hz.
    """

    def __init__(self, *, sample_rate: int = 8000) -> None:
        super().__init__(sample_rate=sample_rate)
        self.features = RobustMFCC(sample_rate, dynamic_range=NO_FLOOR)
        self.voicing = Voicing(sample_rate, self.hop, window=0.025)
        keep_raw_decisions(self)

    def contours(self, analysis: Analysis) -> Tensor:
        scores = self.phones(analysis.features)
        vowels = scores[:, :, : self.vowels].topk(5, 2)[0].logsumexp(2)
        others = scores[:, :, self.vowels :].topk(5, 2)[0].logsumexp(2)
        energy = moving_average(torch.stack([analysis.level, analysis.snr], 2), 3, analysis.lengths)
        return torch.cat([energy, torch.stack([self.voicing(analysis)[0], vowels - others], 2)], 2)

    def centre_frames(self, contours: Tensor, frames: Tensor) -> Tensor:
        voiced = self.decide(contours, frames, self.threshold)[1]
        strength = self.strength(contours, frames)
        return voiced & (strength == run_maxima(strength, voiced))
