"""The hybrids' HMM: a chain of states for a pause, and one for speech."""

import torch
from torch import Tensor, nn

from torchepd.compat import Upgradable
from torchepd.hmm.windowed import smoothed
from torchepd.kernels import offer
from torchepd.kernels.cpu.speech_posterior import speech_posterior

SCORES = 3  # a frame's evidence for speech, for a pause's start, and for the start of speech


class Durations(Upgradable, nn.Module):
    """Six states in a ring: 0-2 are a pause, 3-5 speech.

    Each chain is entered at its first state, which lasts a frame, and left from its last. A skip
    arc passes over the middle one. The weights of the loops and skips are learned, and with them
    how short a pause or a sound can be and how long it tends to last.
    """

    def __init__(self) -> None:
        super().__init__()
        arcs = torch.zeros(6, 6)
        for first in (0, 3):
            arcs[first, first + 1], arcs[first, first + 2] = 0.95, 0.05
            arcs[first + 1, first + 1], arcs[first + 1, first + 2] = 0.85, 0.15
            arcs[first + 2, first + 2], arcs[first + 2, (first + 3) % 6] = 0.98, 0.02
        self.arcs = nn.Parameter(arcs.clamp(min=1e-3).log())
        # Neighbouring frames say much the same, so each counts for a fraction of its logit.
        self.log_weight = nn.Parameter(torch.tensor(-1.8))
        routes = torch.zeros(SCORES, 6)
        routes[0, 3:], routes[1, 0], routes[2, 3] = 1.0, 1.0, 1.0
        self.routes = nn.Buffer(routes, persistent=False)
        self.forbidden = nn.Buffer(arcs == 0, persistent=False)
        self.readout = nn.Buffer(torch.stack([routes[0], torch.ones(6)], 1), persistent=False)
        self.is_weighted = nn.Buffer(torch.tensor([1.0, 0.0, 0.0]), persistent=False)
        self.bound = nn.Buffer(torch.tensor([4.0]), persistent=False)

    def log_transitions(self) -> Tensor:
        """`(6, 6)`, [from, to]."""
        return self.arcs.masked_fill(self.forbidden, float("-inf")).log_softmax(1)

    def log_emissions(self, scores: Tensor, weights: Tensor | None = None) -> Tensor:
        """The network's `(..., 3)` scores as `(..., 6)`; zero scores favour no state.

        Each weighted score stays within ±4, so that no frame can rule a state out. A caller that
        comes often can keep the `weights`.
        """
        bounded = (scores * (self.weights() if weights is None else weights)).tanh() * self.bound
        return bounded @ self.routes

    def weights(self) -> Tensor:
        """`(3,)`, what each score counts for, as a share of the bound."""
        return (self.log_weight * self.is_weighted).exp() / self.bound

    @offer(speech_posterior)
    def speech_posterior(self, scores: Tensor, lengths: Tensor) -> Tensor:
        """`(batch, frames)` given all `(batch, frames, 3)` scores, zero past `lengths`."""
        states = smoothed(self.log_emissions(scores), self.log_transitions(), lengths)
        return (states @ self.routes[0]).clamp(0.0, 1.0)

    def speech_probability(self, states: Tensor) -> Tensor:
        """`(...)` from the states' `(..., 6)` probabilities, at any scale."""
        speech, every = (states @ self.readout).unbind(-1)
        return (speech / every).clamp(0.0, 1.0)
