"""`discrete-hmm`'s stepwise Viterbi, for chunks of any size."""

import torch
from torch import Tensor, nn

from torchepd.detectors.discrete_hmm import DiscreteHMM, StepState


class DiscreteCore(nn.Module):
    """A core (see `step.py`). Its state: the samples short of a frame, then a `StepState`."""

    def __init__(self, detector: DiscreteHMM) -> None:
        super().__init__()
        self.detector, self.trail = detector, detector.delay

    def initial_state(self, batch: int) -> list[Tensor]:
        energies, waiting, scores = self.detector.start(batch)
        return [energies.new_zeros(batch, 0), energies, waiting, scores.clone()]

    def forward(
        self, samples: Tensor, before: int, last: bool, state: list[Tensor]
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        pending, energies, waiting, scores = state
        hop, memory = self.detector.hop, StepState(energies, waiting, scores)
        pending = torch.cat([pending, samples], 1)
        whole = pending.shape[1] // hop * hop
        probs = samples.new_zeros(samples.shape[0], 0)
        if whole > 0:
            probs, _, memory = self.detector.step(pending[:, :whole], memory)
        if last:
            owed = self.detector.delay + int(whole < pending.shape[1])
            probs = torch.cat([probs, self.detector.finish(memory)[0][:, :owed]], 1)
        before_start = max(self.detector.delay - before // hop, 0)
        state = [pending[:, whole:], memory.energies, memory.waiting, memory.scores]
        return probs[:, before_start:], probs[:, :0], state
