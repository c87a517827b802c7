"""An HMM as a module: emissions, arcs and tied states."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchepd.dsp.lengths import checked_lengths, inside
from torchepd.hmm import inference
from torchepd.hmm.topologies import Topology


class HMM(nn.Module):
    """A topology whose states emit through any module.

    Args:
        emissions: maps `(batch, frames, ...)` features to `(batch, frames, outputs)` log-scores.
        topology: the arcs. Those of probability zero stay forbidden.
        ties: the output that each state uses, such as `[0, 1, 0]`; by default each has its own.
    """

    def __init__(
        self, emissions: nn.Module, topology: Topology, *, ties: Sequence[int] | None = None
    ) -> None:
        super().__init__()
        transitions, initial, final = (torch.as_tensor(part).float() for part in topology)
        states = initial.numel()
        if (transitions.shape, initial.shape, final.shape) != ((states,) * 2, (states,), (states,)):
            raise ValueError("a topology's shapes must be (states, states), (states,), (states,)")
        for part in (transitions, initial, final):
            if not ((part >= 0).all() and (part.sum(-1) > 0).all()):
                raise ValueError("a topology holds probabilities, and some in each row above zero")
        outputs = list(range(states) if ties is None else ties)
        if len(outputs) != states or min(outputs) < 0:
            raise ValueError(f"ties must name an output for each of {states} states, not {outputs}")
        self.emissions = emissions
        self.outputs = max(outputs) + 1
        # Finite logits under a mask: weight decay would turn -inf into NaN.
        self.transition_logits = nn.Parameter(transitions.where(transitions > 0, 1.0).log())
        self.initial_logits = nn.Parameter(initial.where(initial > 0, 1.0).log())
        self.arcs = nn.Buffer(transitions > 0)
        self.starts = nn.Buffer(initial > 0)
        self.final = nn.Buffer(final.clone())
        self.ties = nn.Buffer(torch.tensor(outputs))

    @torch.jit.export
    def log_transitions(self) -> Tensor:
        """`(states, states)`, [from, to], normalised."""
        return self.transition_logits.masked_fill(~self.arcs, float("-inf")).log_softmax(1)

    @torch.jit.export
    def log_initial(self) -> Tensor:
        """`(states,)`, normalised."""
        return self.initial_logits.masked_fill(~self.starts, float("-inf")).log_softmax(0)

    @torch.jit.export
    def log_final(self) -> Tensor:
        """`(states,)`: -inf where a row may not end."""
        return self.final.log()

    @torch.jit.export
    def log_emissions(
        self, features: Tensor, lengths: Tensor | None = None, allowed: Tensor | None = None
    ) -> Tensor:
        """`(batch, frames, states)`; -inf where `allowed`, bool of that shape, is false."""
        if features.dim() < 2:
            raise ValueError(f"features must be (batch, frames, ...), not {list(features.shape)}")
        if lengths is not None:  # NaN in the padding would else reach the emissions' gradient
            live = inside(features, checked_lengths(lengths, features, "frames"))
            features = features.masked_fill(~live, 0)
        scores = self.emissions(features)
        if scores.dim() != 3 or scores.shape[2] != self.outputs:
            raise ValueError(
                f"the emissions must give (batch, frames, {self.outputs}), not {list(scores.shape)}"
            )
        scores = scores.gather(2, self.ties.expand(scores.shape[0], scores.shape[1], -1))
        if allowed is None:
            return scores
        if allowed.dtype != torch.bool or allowed.shape != scores.shape:
            raise ValueError(f"allowed must be bool, of shape {list(scores.shape)}")
        return scores.masked_fill(~allowed, float("-inf"))

    def forward(
        self, features: Tensor, lengths: Tensor | None = None, allowed: Tensor | None = None
    ) -> Tensor:
        """`(batch,)` log-likelihoods, over the paths that keep to the `allowed` states.

        Args:
            features: `(batch, frames, ...)`, as the emissions take them.
            lengths: `(batch,)` frames of each row; all of them by default.
            allowed: `(batch, frames, states)` bool; all states by default.
        """
        scores = self.log_emissions(features, lengths, allowed)
        return inference.forward(
            scores, self.log_transitions(), self.log_initial(), lengths, self.log_final()
        )

    @torch.jit.export
    def viterbi(
        self, features: Tensor, lengths: Tensor | None = None, allowed: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The best paths, `(batch, frames)`, and their scores, `(batch,)`.

        Args:
            features, lengths, allowed: as for `forward`.
        """
        scores = self.log_emissions(features, lengths, allowed)
        return inference.viterbi(
            scores, self.log_transitions(), self.log_initial(), lengths, self.log_final()
        )

    @torch.jit.export
    def posteriors(
        self, features: Tensor, lengths: Tensor | None = None, allowed: Tensor | None = None
    ) -> Tensor:
        """`(batch, frames, states)` probabilities.

        Args:
            features, lengths, allowed: as for `forward`.
        """
        scores = self.log_emissions(features, lengths, allowed)
        return inference.posteriors(
            scores, self.log_transitions(), self.log_initial(), lengths, self.log_final()
        )
