"""The hybrid for live audio: it looks a fixed, short way ahead."""

from collections.abc import Sequence

from torch import Tensor

from torchepd.detectors.base import Detector
from torchepd.detectors.neural.durations import SCORES, Durations
from torchepd.detectors.neural.front_end import HOP, SAMPLE_RATE, Contrast, LogMel, step_count
from torchepd.detectors.neural.network import Network
from torchepd.detectors.neural.patterns import CausalPatterns
from torchepd.hmm import windowed

LAYERS = ((3, 1), (3, 1), (3, 2), (2, 6), (2, 12), (2, 20), (3, 1))


class HybridLive(Detector):
    """`Hybrid` with a running mean, causal convolutions and fixed-lag smoothing.

    Args:
        stride: 10 ms frames that the network scores at each step.
        spectra: spectra that it takes at each step; a divisor of `stride`.
        patterns: channels of the two layers along frequency; with 0 there are none.
        width: channels of each layer along time.
        layers: taps and dilation of each of those.
        delay: steps that the network has read past the frames that it scores.
        lag: frames of scores that the HMM waits for before it decides.
        early: whether the network has a last output more: the logit that a step's newest audio is
            speech. It has no delay and passes no HMM, so that a stream can tell of an onset.

    Attributes:
        look_ahead: the most samples past a frame's end on which its result depends.
    """

    def __init__(
        self,
        *,
        stride: int = 2,
        spectra: int = 1,
        patterns: int = 0,
        width: int = 48,
        layers: Sequence[Sequence[int]] = LAYERS,
        delay: int = 3,
        lag: int = 1,
        early: bool = False,
    ) -> None:
        contrast = Contrast(spectra, doublings=10, decay=0.984)
        finder = CausalPatterns(spectra, patterns) if patterns else None
        inputs = contrast.width + (finder.width if finder else 0)
        network = Network(inputs, width, layers, stride * SCORES + early, causal=True)
        reach = 2**contrast.doublings + (finder.reach if finder else 0) + network.reach
        frames = (reach + 2) * stride + windowed.MEMORY
        grid = windowed.CHUNK * stride
        super().__init__(
            sample_rate=SAMPLE_RATE,
            hop=HOP,
            context=(frames // grid + 2) * grid * HOP,
            alignment=grid * HOP,
            tile=800_000,
            threshold=0.55,
            min_speech=0.02,
            min_silence=0.15,
        )
        self.stride, self.delay, self.lag, self.early = stride, delay, lag, early
        self.log_mel = LogMel(HOP * stride // spectra)
        self.contrast = contrast
        self.patterns = finder
        self.network = network
        self.durations = Durations()
        self.look_ahead = (stride - 1 + delay * stride + lag) * HOP + self.log_mel.beyond

    def features(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        """The network's input, `(batch, steps + delay, any)`; silence follows a row's end."""
        steps = step_count(waveforms, self.stride * self.hop) + self.delay
        bands, audible = self.log_mel(waveforms, lengths, steps * self.contrast.stride)
        return self.with_patterns(self.contrast(bands, audible))

    def with_patterns(self, features: Tensor) -> Tensor:
        """`Contrast`'s features, and after them any patterns."""
        return features if self.patterns is None else self.patterns(features)[0]

    def emit(self, features: Tensor, lengths: Tensor) -> Tensor:
        """Scores `(batch, steps * stride, 3)`."""
        return self.late_scores(self.network(features))

    def late_scores(self, outputs: Tensor) -> Tensor:
        """`emit`'s scores among the network's `(batch, steps + delay, any)` outputs."""
        late = outputs[:, self.delay :, : outputs.shape[2] - int(self.early)]
        return late.unflatten(2, [self.stride, -1]).flatten(1, 2)

    def score(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        frames = (waveforms.shape[1] + self.hop - 1) // self.hop
        return self.emit(self.features(waveforms, lengths), lengths).narrow(1, 0, frames)

    def decide(self, scores: Tensor, frames: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
        emissions, arcs = self.durations.log_emissions(scores), self.durations.log_transitions()
        probs = self.durations.speech_probability(windowed.fixed_lag(emissions, arcs, self.lag))
        return probs, probs > threshold
