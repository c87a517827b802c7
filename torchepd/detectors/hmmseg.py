"""HMMseg: short MFCC frames and a 7-state left-to-right HMM, for clean audio."""

from torchepd.detectors.word_hmm import WordHMM


class HMMseg(WordHMM):
    """`WordHMM` with the paper's frames and states."""

    def __init__(
        self,
        *,
        sample_rate: int = 16000,
        frame_length: float = 0.0116,
        frame_step: float = 0.003,
        states: int = 7,
        components: int = 3,
        covariance: str = "full",
        evidence: float = 0.2,
        hangover: float = 0.024,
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
