"""`hybrid-live` for chunks of any size: the detector's own modules, and what they must remember.

A chunk holds so little work that its cost is the number of operators. From the network on, the
streams are therefore interleaved in matrices, `(time * batch, any)`: a shift in time is one view.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchepd.detectors.hybrid_live import HybridLive
from torchepd.detectors.neural.front_end import framed
from torchepd.detectors.neural.network import Network
from torchepd.dsp.lengths import on_host
from torchepd.hmm.lag import resume
from torchepd.kernels import offer
from torchepd.kernels.cpu import hybrid_core as kernel


class Memory(NamedTuple):
    """What the streams keep between calls.

    Attributes:
        samples: `(batch, any)`, from the start of the next window.
        sums: `(batch, 65)`, behind the bands' running mean.
        belief: `(batch, states)`, the HMM's at the last frame settled.
        waiting: `(frames * batch, 3)`, the scores of the frames after that one.
        pasts: the latest inputs of each of the network's layers, and then those of any patterns.
    """

    samples: Tensor
    sums: Tensor
    belief: Tensor
    waiting: Tensor
    pasts: list[Tensor]


def as_list(memory: Memory) -> list[Tensor]:
    state = [memory.samples, memory.sums, memory.belief, memory.waiting]
    state.extend(memory.pasts)
    return state


def from_list(state: list[Tensor]) -> Memory:
    samples, sums, belief, waiting = state[:4]
    return Memory(samples, sums, belief, waiting, state[4:])


class HybridCore(nn.Module):
    """A core (see `step.py`) whose state is a `Memory`."""

    def __init__(self, detector: HybridLive) -> None:
        super().__init__()
        self.log_mel, self.contrast = detector.log_mel, detector.contrast
        self.network, self.durations = _by_columns(detector.network), detector.durations
        self.patterns = detector.patterns
        self.hop, self.stride = detector.hop, detector.stride
        self.delay, self.lag, self.beyond = detector.delay, detector.lag, self.log_mel.beyond
        self.opening = -(-self.log_mel.overhang // (self.stride * self.hop))  # steps at the edge
        self.tile = 256  # spectra that fit a CPU's cache
        self.most_steps = 64  # at a time, so that a long chunk needs no more memory
        with torch.no_grad():
            self.weights = self.durations.weights()
            self.transitions = self.durations.log_transitions().exp()
        self.frame_scores = self.stride * len(self.weights)  # of a step; the early logit follows
        self.trail = self.delay * self.stride + self.lag  # frames read past the last one settled

    def initial_state(self, batch: int) -> list[Tensor]:
        like, width = self.transitions, self.network.stem.out_features
        pasts: list[Tensor] = []
        for layer in self.network.layers:
            pasts.append(like.new_zeros(layer.reach * batch, width))  # type: ignore
        if self.patterns is not None:
            pasts.append(like.new_zeros(self.patterns.reach * batch, self.patterns.banded))
        memory = Memory(
            like.new_zeros(batch, self.log_mel.overhang),
            like.new_zeros(batch, self.log_mel.whole.shape[1]),
            like.new_ones(batch, like.shape[0]),
            like.new_zeros(0, self.weights.shape[0]),
            pasts,
        )
        return as_list(memory)

    def forward(
        self, samples: Tensor, before: int, last: bool, state: list[Tensor]
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        pending, sums, belief, waiting, pasts = from_list(state)
        size, beyond = self.stride * self.hop, self.beyond
        received = before + samples.shape[1]
        first, stop = max(before - beyond, 0) // size, max(received - beyond, 0) // size
        pending = torch.cat([pending, samples], 1)
        if last:
            stop = (received + size - 1) // size + self.delay
            pending = pad(pending, [0, stop * size + beyond - received])

        memory = Memory(pending, sums, belief, waiting, pasts)
        parts: list[Tensor] = []
        early_parts: list[Tensor] = []
        for at in range(first, stop, self.most_steps):
            probs, early, memory = self.advance(
                memory, at, min(stop - at, self.most_steps), received, last
            )
            parts.append(probs)
            early_parts.append(early)
        return _in_turn(parts, samples), _in_turn(early_parts, samples), as_list(memory)

    @offer(kernel.advance, kernel.can_dispatch_core)
    def advance(
        self, memory: Memory, at: int, steps: int, received: int, last: bool
    ) -> tuple[Tensor, Tensor, Memory]:
        """`probs` and `early` of the frames that `steps` steps settle, from step `at` on."""
        pending, sums, belief, waiting, pasts = memory
        batch, size = pending.shape[0], self.stride * self.hop
        inside = self._inside(pending, at, steps, received) if last or at < self.opening else None
        scores, early, sums = self.scores(pending, steps, inside, sums, pasts)
        frame = (at - self.delay) * self.stride
        if frame < 0 or last:  # some are for frames before the start, or past the end
            frames = (received + self.hop - 1) // self.hop
            scores = scores[max(-frame, 0) * batch : max(frames - frame, 0) * batch]
        if last and (at + steps - self.delay) * size >= received:
            scores = pad(scores, [0, 0, 0, self.lag * batch])
        probs, belief, waiting = self.settle(scores, belief, waiting)
        early = early.repeat_interleave(self.stride, 1)[:, max(self.trail - at * self.stride, 0) :]
        return probs, early, Memory(pending[:, steps * size :], sums, belief, waiting, pasts)

    def scores(
        self, samples: Tensor, steps: int, inside: Tensor | None, sums: Tensor, pasts: list[Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The network's `(steps * stride * batch, 3)`, its last output `(batch, steps)`, and the
        next `sums`. `pasts` is updated.
        """
        batch, spectra = samples.shape[0], steps * self.contrast.stride
        windows = framed(samples, self.log_mel.size, self.log_mel.hop, spectra)
        rows = max(self.tile // spectra, 1)
        if on_host(windows) and batch > rows:
            powers = torch.cat([self.log_mel.powers(tile) for tile in windows.split(rows)])
        else:
            powers = self.log_mel.powers(windows)
        bands, audible = self.log_mel.logs(powers, inside)
        sums = sums + self.log_mel.faint  # digital silence must not decay into slow denormals
        features, sums = self.contrast.resume(bands, audible, sums)
        if self.patterns is not None:
            past = pasts[-1].unflatten(0, [self.patterns.reach, batch]).transpose(0, 1)
            features, past = self.patterns(features, past)
            pasts[-1] = past.transpose(0, 1).flatten(0, 1)
        outputs = self.network(features.transpose(0, 1).flatten(0, 1), None, pasts)
        by_frame = outputs[:, : self.frame_scores].view(steps, batch, self.stride, -1)
        return by_frame.transpose(1, 2).flatten(0, 2), outputs[:, -1].view(steps, batch).t(), sums

    def settle(
        self, scores: Tensor, belief: Tensor, waiting: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`(batch, frames)` probabilities, and the next `belief` and `waiting`."""
        batch, scores = belief.shape[0], torch.cat([waiting, scores])
        frames = scores.shape[0] // batch - self.lag
        if frames <= 0:
            return scores.new_zeros(batch, 0), belief, scores
        emissions = self.durations.log_emissions(scores, self.weights).exp_()
        states, belief = resume(belief, emissions, self.transitions, self.lag, frames)
        probs = self.durations.speech_probability(states).view(frames, batch).t()
        return probs, belief, scores[frames * batch :]

    def _inside(self, like: Tensor, first: int, steps: int, received: int) -> Tensor:
        """`(1, spectra)`: which windows from step `first` on lie within the audio."""
        mel = self.log_mel
        starts = torch.arange(steps * self.contrast.stride, device=like.device) * mel.hop
        starts += first * self.stride * self.hop - mel.overhang
        return ((starts >= 0) & (starts + mel.size <= received)).unsqueeze(0)


def _in_turn(parts: list[Tensor], samples: Tensor) -> Tensor:
    if len(parts) == 0:
        return samples.new_zeros(samples.shape[0], 0)
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def _by_columns(network: Network) -> Network:
    """A copy whose matrices are stored by columns, which makes a product with few rows faster."""
    network = copy.deepcopy(network)
    for weight in network.parameters():
        weight.data = weight.data.t().contiguous().t()
    return network
