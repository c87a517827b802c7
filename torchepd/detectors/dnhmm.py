"""DNHMM: wavelet denoising, MFCCs and a 3-state HMM, for noisy audio."""

from torch import Tensor

from torchepd.detectors.word_hmm import WordHMM
from torchepd.dsp.shrink import WaveShrink


class DNHMM(WordHMM):
    """Wave shrink, MFCCs and an HMM whose first and last states are silence. It starts untrained.

    Args:
        sample_rate: in Hz.
        wavelet, level: as for `WaveShrink`.
        shrink: a factor on the universal threshold.
        learnable: let gradient training move that factor.
        learn_wavelet: let it move the wavelet's filters.
        frame_length, frame_step: in seconds.
        states: of the HMM, 3 or more.
        components, covariance: the Gaussians of a state; "full" or "diagonal".
        evidence: the weight of a frame's scores against the transitions.
        hangover: seconds added after each stretch of speech.
        single_word: find exactly one stretch of speech, between two silences.
    """

    def __init__(
        self,
        *,
        sample_rate: int = 16000,
        wavelet: str = "bior2.2",
        level: int = 16,
        shrink: float = 1.0,
        learnable: bool = False,
        learn_wavelet: bool = False,
        frame_length: float = 0.023,
        frame_step: float = 0.009,
        states: int = 3,
        components: int = 3,
        covariance: str = "full",
        evidence: float = 0.3,
        hangover: float = 0.027,
        single_word: bool = False,
    ) -> None:
        super().__init__(
            sample_rate=sample_rate,
            frame_length=frame_length,
            frame_step=frame_step,
            states=states,
            components=components,
            covariance=covariance,
            evidence=evidence,
            hangover=hangover,
            single_word=single_word,
        )
        self.denoiser = WaveShrink(
            wavelet=wavelet,
            level=level,
            scale=shrink,
            learnable=learnable,
            learn_wavelet=learn_wavelet,
        )

    def clean(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        return self.denoiser(waveforms, lengths)
