"""What the published forms share."""

from torch import Tensor

from torchepd.detectors.base import Detector
from torchepd.dsp.runs import next_true, previous_true

NO_FLOOR = 100.0  # dB under the loudest frame; it only keeps the logarithm of silence finite
LINE_HISS = 1.25e-8  # times the rate: a bin's power in 8 ms of white noise 54 dB under the peak


def keep_raw_decisions(detector: Detector) -> None:
    """By default, neither bridge, drop nor pad segments: the papers do not."""
    detector.min_speech = 0.0
    detector.min_silence = 0.0
    detector.pad = 0.0


def first_to_last(flags: Tensor) -> Tensor:
    """Bool `(batch, frames)`: everything from each row's first true frame to its last."""
    return (previous_true(flags) >= 0) & (next_true(flags) < flags.shape[1])
