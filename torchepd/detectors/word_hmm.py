"""What HMMseg and DNHMM share: MFCCs, and a chain of states that begins and ends in silence."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchepd import hmm
from torchepd.detectors.base import Detector
from torchepd.dsp.background import fill_silence, find_background, standardise
from torchepd.dsp.framing import frame_energy
from torchepd.dsp.mfcc import MFCC
from torchepd.dsp.padding import ceil_div
from torchepd.dsp.runs import count_near


class WordHMM(Detector):
    """The first and last states are silence and share a density; the states between are speech.

    The defaults are `hmmseg`'s.

    Args:
        frame_length, frame_step: in seconds.
        states, components, covariance: of the HMM and its Gaussian mixtures.
        evidence: the weight of a frame's scores. Overlapping frames repeat one another, and
            would else overrule the transitions.
        hangover: seconds added after each stretch of speech, where a word fades under the noise.
        single_word: find exactly one stretch of speech between two silences, as in the paper.
            It may be changed on a trained detector.
    """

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
        if states < 3:
            raise ValueError(f"states must be 3 or more (silence, speech, silence), not {states}")
        if not (evidence > 0 and hangover >= 0):
            raise ValueError("evidence must be above 0, and hangover 0 seconds or more")
        mfcc = MFCC(sample_rate, frame_length=frame_length, frame_step=frame_step, normalise=True)
        super().__init__(sample_rate=sample_rate, hop=mfcc.hop)
        self.mfcc = mfcc
        self.evidence = float(evidence)
        self.hangover = round(hangover / frame_step)
        self.single_word = single_word
        self.span = int(0.05 / frame_step) * 2 + 1
        densities = hmm.GaussianMixture(
            states - 1, mfcc.width, components=components, covariance=covariance
        )
        self.hmm = hmm.HMM(densities, _topology(states), ties=[*range(states - 1), 0])
        impulse = torch.zeros(1, sample_rate // 2)
        impulse[0, sample_rate // 4] = 1.0
        # Against exact zeros, frames get the energies of white noise 60 dB under the peak.
        self.faintest = 1e-6 * self.hop
        floor = self.faintest * mfcc.energies(impulse).sum(1)
        self.floor = nn.Buffer(floor, persistent=False)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "single_word":  # so that a checkpoint keeps a change
            vars(self)["settings"] = vars(self)["settings"] | {name: value}
        super().__setattr__(name, value)

    def clean(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        """What to take the MFCCs of."""
        return waveforms

    def features(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        """`(batch, frames, 13)` of rows that are zero past `lengths`, whatever their gain."""
        return self._cepstra(standardise(waveforms, lengths, self.hop), lengths)

    def speech_states(self) -> Tensor:
        """`(states,)` bool."""
        return self.hmm.ties > 0

    def score(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        waveforms = standardise(waveforms, lengths, self.hop)
        scores = self.hmm.log_emissions(self._cepstra(waveforms, lengths))
        scores = self.evidence * (scores - scores[:, :, :1])
        # Under the floor there is nothing to hear, and nothing like what the model was trained on.
        hushed = frame_energy(waveforms.detach(), self.hop, self.hop) < self.faintest
        return torch.where(
            hushed.unsqueeze(2), -2.0 * self.speech_states().to(scores.dtype), scores
        )

    def _cepstra(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        background, silent = find_background(waveforms, lengths, self.hop, self.span)
        energies = self.mfcc.energies(self.clean(waveforms, lengths), lengths)
        energies = fill_silence(energies, background, silent) + self.floor
        frames = ceil_div(lengths, self.hop)
        return self.mfcc.from_energies(energies, frames)

    def decide(self, scores: Tensor, frames: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
        arcs, initial = self.hmm.log_transitions(), self.hmm.log_initial()
        final = self.hmm.log_final()
        if self.single_word:
            ends = torch.eye(arcs.shape[0], dtype=arcs.dtype, device=arcs.device).log()
            closing = ends[-1:] + arcs[0, 0]  # no way out, and as costly as the opening silence
            arcs, initial, final = torch.cat([arcs[:-1], closing]), ends[0], ends[-1]
        spoken = self.speech_states().to(scores.dtype)
        probs = (hmm.posteriors(scores, arcs, initial, frames, final) * spoken).sum(2)
        # The threshold is the prior odds against speech, for every 100 ms of it.
        toll = math.log(threshold / (1.0 - threshold)) * self.hop / (0.1 * self.sample_rate)
        paths, best = hmm.viterbi(scores.detach() - toll * spoken, arcs, initial, frames, final)
        speech = (paths > 0) & (paths < arcs.shape[0] - 1) & best.isfinite().unsqueeze(1)
        return probs.clamp(0.0, 1.0), count_near(speech, self.hangover, 0) > 0


def _topology(states: int) -> hmm.Topology:
    """Left to right with one skip, and from the closing silence back to another word.

    A recording may begin in either silence or speech, and end anywhere.
    """
    transitions = hmm.left_to_right(states, skip=1, stay=0.97).transitions
    transitions[0, -1] = 0.0
    transitions[-1, 1:-1] = transitions[0, 1:-1]
    initial = torch.ones(states)
    initial[-1] = 0.0
    return hmm.Topology(transitions, initial, torch.ones(states))
