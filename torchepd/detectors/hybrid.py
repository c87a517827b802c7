"""The default detector: a small network supplies the emissions of an HMM."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchepd.detectors.base import Detector
from torchepd.detectors.neural.durations import SCORES, Durations
from torchepd.detectors.neural.front_end import HOP, SAMPLE_RATE, Contrast, LogMel, step_count
from torchepd.detectors.neural.network import Network
from torchepd.detectors.neural.patterns import Patterns
from torchepd.hmm import windowed
from torchepd.kernels import can_dispatch, offer
from torchepd.kernels.cpu.hybrid import hybrid

PATTERNS = ((32, 3, 1), (32, 3, 2))
LAYERS = ((3, 1), (3, 2), (3, 4), (3, 8), (3, 16), (3, 2), (3, 1))


class Hybrid(Detector):
    """Log-mel contrast, convolutions along frequency and time, and a six-state HMM.

    Args:
        stride: 10 ms frames that the network scores at each step.
        spectra: spectra that it takes at each step; a divisor of `stride`.
        patterns: channels, taps in time and stride of each layer along frequency.
        width: channels of each layer along time.
        layers: taps and dilation of each of those.
    """

    def __init__(
        self,
        *,
        stride: int = 4,
        spectra: int = 2,
        patterns: Sequence[Sequence[int]] = PATTERNS,
        width: int = 64,
        layers: Sequence[Sequence[int]] = LAYERS,
    ) -> None:
        contrast = Contrast(spectra, doublings=6)
        finder = Patterns(spectra, contrast.width, patterns)
        network = Network(finder.width, width, layers, stride * SCORES, causal=False)
        frames = (
            contrast.ahead + (finder.reach + network.reach) // 2 + 2
        ) * stride + windowed.MEMORY
        grid = windowed.CHUNK * stride
        super().__init__(
            sample_rate=SAMPLE_RATE,
            hop=HOP,
            context=(frames // grid + 2) * grid * HOP,
            alignment=grid * HOP,
            tile=1_200_000,
            min_silence=0.25,
        )
        self.stride = stride
        self.log_mel = LogMel(HOP * stride // spectra)
        self.contrast = contrast
        self.patterns = finder
        self.network = network
        self.durations = Durations()

    _frames = offer(hybrid, lambda _, *others: can_dispatch(*others))(Detector._frames)

    def features(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        """The network's input, `(batch, steps, any)`."""
        steps = step_count(waveforms, self.stride * self.hop)
        bands, audible = self.log_mel(waveforms, lengths, steps * self.contrast.stride)
        return self.contrast(bands, audible)

    def emit(self, features: Tensor, lengths: Tensor) -> Tensor:
        """Scores `(batch, steps * stride, 3)` for rows of `lengths` samples."""
        starts = torch.arange(features.shape[1], device=lengths.device) * (self.stride * self.hop)
        inside = (starts < lengths.unsqueeze(1)).unsqueeze(2).to(features.dtype)
        scores = self.network(self.patterns(features, inside), inside)
        return scores.unflatten(2, [self.stride, -1]).flatten(1, 2)

    def score(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        frames = (waveforms.shape[1] + self.hop - 1) // self.hop
        return self.emit(self.features(waveforms, lengths), lengths).narrow(1, 0, frames)

    def decide(self, scores: Tensor, frames: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
        probs = self.durations.speech_posterior(scores, frames)
        return probs, probs > threshold
