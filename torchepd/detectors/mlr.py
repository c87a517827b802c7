"""The maximum likelihood ratio detector."""

from torch import Tensor

from torchepd.detectors.bands import BandDetector
from torchepd.dsp.statistics import masked_mean


def log_likelihood_ratio(variance: Tensor, noise: Tensor) -> Tensor:
    """Per sample of a zero-mean Gaussian: its own `variance`, if the greater, against `noise`."""
    ratio = (variance / noise).clamp(min=1.0)
    return 0.5 * (ratio - 1.0 - ratio.log())


class MLR(BandDetector):
    """Thresholds the bands' mean log likelihood ratio of a frame against the background.

    The arguments are `BandDetector`'s; `lower` and `upper` are in nats a sample.
    """

    def criterion(self, power: Tensor, frames: Tensor, background: Tensor) -> Tensor:
        noise = masked_mean(power, background.unsqueeze(2))
        return log_likelihood_ratio(power, noise).mean(2, keepdim=True)
