"""The likelihood ratio of two HMMs, one of speech and one of silence."""

import torch
from torch import Tensor

from torchepd.detectors.base import Detector
from torchepd.detectors.untrained import logit, require_positive, require_shares
from torchepd.dsp.background import fill_silence, find_background, range_floor, standardise
from torchepd.dsp.padding import inside, repeat_edges
from torchepd.dsp.runs import bridge, hysteresis
from torchepd.dsp.smoothing import median_filter
from torchepd.dsp.spectra import Cepstrum
from torchepd.dsp.statistics import masked_mean, percentile_threshold
from torchepd.hmm import HMM, GaussianMixture, ergodic
from torchepd.hmm.windowed import sliding_forward


class TwoHMM(Detector):
    """Thresholds the log-likelihood ratio between its own low and high percentiles.

    Args:
        frame_length, frame_step: in seconds.
        coefficients: of the DFT cepstrum, c0 included.
        states: of each model, with one diagonal Gaussian each.
        window: frames (odd) that the forward procedure scores around each frame.
        lowest, highest, level: the threshold lies at `level` of the way from the mean of the
            `lowest` share of the criterion to the mean of the `highest` share.
        guard: speech has a ratio above 0 throughout, and nearby above this many nats a frame;
            else noise alone would be split in two.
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
        states: int = 3,
        window: int = 5,
        lowest: float = 0.15,
        highest: float = 0.15,
        level: float = 0.2,
        guard: float = 2.5,
        smoothing: int = 11,
        dynamic_range: float = 35.0,
    ) -> None:
        require_positive(frame_step=frame_step, guard=guard, dynamic_range=dynamic_range)
        require_shares(lowest=lowest, highest=highest, level=level)
        if any(size < 1 or size % 2 == 0 for size in (window, smoothing)):
            raise ValueError("window and smoothing must be odd numbers of frames")
        super().__init__(sample_rate=sample_rate, hop=round(frame_step * sample_rate))
        size = round(frame_length * sample_rate)
        self.cepstrum = Cepstrum(size, self.hop, coefficients=coefficients)
        self.speech = HMM(GaussianMixture(states, coefficients), ergodic(states))
        self.silence = HMM(GaussianMixture(states, coefficients), ergodic(states))
        self.window = window
        self.lowest = lowest
        self.highest = highest
        self.level = level
        self.guard = float(guard)
        self.smoothing = smoothing
        self.dynamic_range = float(dynamic_range)
        self.span = round(0.1 / frame_step) | 1

    def features(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        """`(batch, frames, coefficients)` cepstra, less those of the row's quietest stretches."""
        waveforms = standardise(waveforms, lengths, self.hop)
        background, silent = find_background(waveforms, lengths, self.hop, self.span)
        power = self.cepstrum.spectrum(waveforms)
        power = power + range_floor(power, self.frame_count(lengths), self.dynamic_range)
        cepstra = fill_silence(power.log() @ self.cepstrum.cosines, background, silent)
        return cepstra - masked_mean(cepstra, background.unsqueeze(2))

    def score(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        return self.features(waveforms, lengths)

    def criterion(self, features: Tensor, frames: Tensor) -> Tensor:
        """`(batch, frames)`: the log-likelihood ratio of speech to silence, in nats a frame."""
        wide = repeat_edges(features, frames, self.window // 2, self.window // 2)
        silence = self.under_silence(self.silence.emissions(wide))[0]
        return self.under_speech(wide) - silence

    def under_speech(self, features: Tensor) -> Tensor:
        """The speech model's `sliding_forward` log-likelihoods."""
        arcs, initial = self.speech.log_transitions().exp(), self.speech.log_initial().exp()
        return sliding_forward(self.speech.emissions(features), arcs, initial, self.window)[0]

    def under_silence(self, log_emissions: Tensor) -> tuple[Tensor, Tensor]:
        """`sliding_forward` along the silence model's arcs."""
        arcs, initial = self.silence.log_transitions().exp(), self.silence.log_initial().exp()
        return sliding_forward(log_emissions, arcs, initial, self.window)

    def decide(self, scores: Tensor, frames: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
        criterion = self.criterion(scores, frames)
        live = inside(criterion, frames)
        least = percentile_threshold(criterion, live, self.lowest, self.highest, self.level)
        # The median of the criterion passes a threshold just where most of the decisions do.
        smooth = median_filter(criterion, self.smoothing, frames)
        margin, shift = smooth - least.clamp(min=0.0), logit(threshold)
        above = live & (margin > shift)
        speech = above & hysteresis(bridge(above, self.span), smooth > self.guard + shift)
        return torch.sigmoid(margin), speech
