"""What the detectors without weights share: they measure each recording against its background."""

import math

import torch
from torch import Tensor

from torchepd.detectors.base import Detector
from torchepd.dsp.background import find_background, standardise
from torchepd.dsp.padding import inside
from torchepd.dsp.runs import hysteresis
from torchepd.dsp.smoothing import median_filter


def logit(probability: float) -> float:
    """The inverse of the sigmoid."""
    return math.log(probability / (1.0 - probability))


def require_positive(**settings: float) -> None:
    """Raise `ValueError` for the first setting that is not a finite number above zero."""
    for name, value in settings.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive, not {value}")


def require_shares(**settings: float) -> None:
    """Raise `ValueError` for the first setting that is not strictly between 0 and 1."""
    for name, value in settings.items():
        if not 0 < value < 1:
            raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}")


class Untrained(Detector):
    """A method supplies `measure`; the default `decide` turns its margins into speech.

    Args:
        frame_step: in seconds.
        smoothing: frames (odd) of the median filter on the margins.
    """

    def __init__(self, *, sample_rate: int, frame_step: float, smoothing: int = 1) -> None:
        if sample_rate < 4000:
            raise ValueError(f"sample_rate must be 4000 Hz or more, not {sample_rate}")
        if not 0.001 <= frame_step <= 0.05:
            raise ValueError(f"frame_step must lie between 0.001 and 0.05 s, not {frame_step}")
        if smoothing < 1 or smoothing % 2 == 0:
            raise ValueError(f"smoothing must be an odd number of frames, not {smoothing}")
        super().__init__(sample_rate=sample_rate, hop=round(frame_step * sample_rate))
        self.smoothing = smoothing
        self.span = round(0.1 / frame_step) | 1  # a background lasts 100 ms or more

    def measure(
        self, waveforms: Tensor, lengths: Tensor, background: Tensor, silent: Tensor
    ) -> Tensor:
        """`score`, given standardised waveforms and the two masks of `find_background`.

        The default `decide` takes `(batch, frames, 2)`: margins, on the scale of logits, over the
        threshold that all speech exceeds and over one that each stretch of it must reach.
        """
        raise NotImplementedError

    def score(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        waveforms = standardise(waveforms, lengths, self.hop)
        background, silent = find_background(waveforms, lengths, self.hop, self.span)
        return self.measure(waveforms, lengths, background, silent)

    def decide(self, scores: Tensor, frames: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
        return self.between_thresholds(scores, frames, threshold)

    def between_thresholds(
        self, scores: Tensor, frames: Tensor, threshold: float
    ) -> tuple[Tensor, Tensor]:
        """The default `decide`, under a name by which scripted subclasses can call it."""
        margins = scores[:, :, :2]
        if self.smoothing > 1:
            margins = median_filter(margins, self.smoothing, frames)
        above = (margins > logit(threshold)) & inside(margins, frames)
        return torch.sigmoid(margins[:, :, 0]), hysteresis(above[:, :, 0], above[:, :, 1])
