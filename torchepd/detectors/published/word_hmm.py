"""HMMseg and DNHMM: one pass through a chain of states, one Gaussian each."""

from torch import Tensor

from torchepd import hmm
from torchepd.detectors.published.common import keep_raw_decisions
from torchepd.detectors.word_hmm import WordHMM
from torchepd.dsp.padding import ceil_div
from torchepd.dsp.shrink import WaveShrink


class Chain(WordHMM):
    """A path starts in the first state, ends in the last, and never turns back."""

    def __init__(
        self, sample_rate: int, frame_length: float, frame_step: float, states: int
    ) -> None:
        super().__init__(
            sample_rate=sample_rate,
            frame_length=frame_length,
            frame_step=frame_step,
            states=states,
            components=1,
            covariance="full",
            evidence=1.0,
            hangover=0.0,
            single_word=False,
        )
        densities = hmm.GaussianMixture(states, self.mfcc.width, covariance="full")
        self.hmm = hmm.HMM(densities, hmm.left_to_right(states, skip=1, stay=0.97))
        self.settings.pop("single_word")
        keep_raw_decisions(self)

    def speech_states(self) -> Tensor:
        return (self.hmm.ties > 0) & (self.hmm.ties < self.hmm.outputs - 1)

    def score(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        scores = self.hmm.log_emissions(self.features(waveforms, lengths))
        return scores - scores.amax(2, keepdim=True)

    def _cepstra(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        energies = self.mfcc.energies(self.clean(waveforms, lengths), lengths)
        return self.mfcc.from_energies(energies + self.floor, ceil_div(lengths, self.hop))


class PublishedHMMseg(Chain):
    """Seven states, on 11.6 ms frames every 3 ms. `sample_rate` is in Hz."""

    def __init__(self, *, sample_rate: int = 16000) -> None:
        super().__init__(sample_rate, 0.0116, 0.003, 7)


class PublishedDNHMM(Chain):
    """Three states, on 23 ms frames every 9 ms, after wave shrink.

    Args:
        sample_rate: in Hz.
        wavelet: one of PyWavelets' names.
    """

    def __init__(self, *, sample_rate: int = 16000, wavelet: str = "bior2.2") -> None:
        super().__init__(sample_rate, 0.023, 0.009, 3)
        self.denoiser = WaveShrink(wavelet=wavelet)

    def clean(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        return self.denoiser(waveforms, lengths)
