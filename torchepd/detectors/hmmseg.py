"""HMMseg: short MFCC frames and a 7-state left-to-right HMM, for clean audio."""

from torchepd.detectors.word_hmm import WordHMM


class HMMseg(WordHMM):
    """`WordHMM` as it is, whose default frames and states are this paper's."""
