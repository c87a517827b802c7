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

    def __init__(
        self,
        *,
        sample_rate: int = 16000,
        frame_length: float = 0.032,
        frame_step: float = 0.01,
        bands: int = 16,
        lower: float = 0.08,
        upper: float = 1.5,
        smoothing: int = 3,
        dynamic_range: float = 35.0,
    ) -> None:
        super().__init__(
            sample_rate=sample_rate,
            frame_length=frame_length,
            frame_step=frame_step,
            bands=bands,
            lower=lower,
            upper=upper,
            smoothing=smoothing,
            dynamic_range=dynamic_range,
        )

    def criterion(self, power: Tensor, frames: Tensor, background: Tensor) -> Tensor:
        noise = masked_mean(power, background.unsqueeze(2))
        return log_likelihood_ratio(power, noise).mean(2, keepdim=True)
