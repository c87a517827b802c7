"""`hybrid-live`'s streaming step as one graph, for ONNX.

A graph can neither branch nor count, so it takes chunks of one size, and each stream's age is part
of its state. That state is one row of numbers, all zero for a stream that has had no samples.
"""

import math
from collections.abc import Mapping
from itertools import groupby
from pathlib import Path

import torch
from torch import Tensor, nn

from torchepd.dsp.level import near_level
from torchepd.export.graphs import Axes, capture, refusing_nan, save_onnx
from torchepd.kernels.torch_private import assume
from torchepd.streaming.floor import margin_of
from torchepd.streaming.hybrid_core import HybridCore, from_list
from torchepd.streaming.step import Step

MOST_STEPS = 4  # in a chunk; each adds a copy of the network to the graph


class StepGraph(nn.Module):
    """`forward(chunk, state)` gives `probs`, `speech` and the next state.

    Args:
        level: the detector's `min_level`.

    Attributes:
        chunk_size: samples a call: the fewest that make whole steps of the network.
        frames: those that a call gives.
        state_size: numbers in a stream's state.
        delay_frames: by so many frames the output trails; a stream's first are zero.
    """

    def __init__(self, step: Step, level: float = -math.inf) -> None:
        super().__init__()
        assert isinstance(step.core, HybridCore)
        self.core, self.resample = core, resample = step.core, step.resample
        self.threshold = step.threshold
        mel, self.size = core.log_mel, core.stride * core.hop
        self.steps = resample.new_rate // math.gcd(resample.new_rate, self.size * step.sample_rate)
        if self.steps > MOST_STEPS:
            seconds = self.size / resample.new_rate
            raise ValueError(
                f"the ONNX step needs a sample rate at which {seconds * 1000:g} ms, or up to "
                f"{MOST_STEPS} times that, is a whole number of samples, not {step.sample_rate} Hz"
            )
        self.chunk_size = self.steps * self.size * step.sample_rate // resample.new_rate

        self.frames = self.steps * core.stride

        # Every call is alike, so positions are those of one that is far from the start.
        calls = 1000
        unsettled = calls * self.steps * self.size - resample.ready(calls * self.chunk_size)
        beyond = max(mel.beyond, 0)  # the floor reads all of a step, though its window may not
        self.behind = math.ceil((unsettled + beyond) / self.size)  # in steps
        self.count = mel.overhang + self.steps * self.size + beyond  # samples that a call reads
        self.first = (calls * self.steps - self.behind) * self.size - mel.overhang
        self.span = mel.overhang + self.size + mel.beyond  # samples that one step takes
        self.offset = resample.span(self.first, 1)[0]
        self.delay_frames = self.behind * core.stride + core.trail

        blank = from_list(core.initial_state(1))
        # Pasts of one width are turned in one piece, which takes fewer operators.
        self.reaches = [
            (width, [len(past) for past in pasts])
            for width, pasts in groupby(blank.pasts, lambda past: past.shape[1])
        ]
        self.layout = {
            "age": 1,
            "recent": calls * self.chunk_size - self.offset,
            "sums": blank.sums.numel(),
            "belief": blank.belief.numel(),
            "waiting": core.lag * blank.waiting.shape[1],
            "pasts": sum(past.numel() for past in blank.pasts),
        }
        self.level, self.margin = level, margin_of(core.hop, resample.new_rate)
        if level > -math.inf:  # a frame waits for the audio that may vouch for it
            held = max(self.margin - core.trail, 0)
            self.layout |= {"floor": (self.margin + held + core.trail) * core.hop, "held": held}
            self.delay_frames += held
        self.state_size = sum(self.layout.values())

    def forward(
        self, chunk: Tensor, state: Tensor, left: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Take a chunk of each stream.

        Args:
            left: `(batch, 1)` float: each stream's samples from this chunk's start on, at the
                detector's rate. The chunk must be zero past them. By default there is no end.
        """
        core, batch = self.core, chunk.shape[0]
        assume(batch > 0)
        parts = state.split(list(self.layout.values()), 1)
        age, recent, sums, belief, waiting, pasts = parts[:6]
        recent = torch.cat([recent, chunk], 1)
        samples = self.resample.block(recent, self.offset, self.first, self.count)
        # From here on, positions count from the start of this call's first step.
        begin = (self.behind - age) * self.size
        end = torch.full_like(age, math.inf) if left is None else left + self.behind * self.size
        waiting = _interleaved(waiting, len(core.weights))
        probs = []
        for at in range(0, self.steps * self.size, self.size):
            own = samples.narrow(1, at, self.span)
            scores, sums, pasts = self._scores(own, begin - at, end - at, sums, pasts)
            for phase in range(core.stride):
                scored = at - core.delay * self.size + phase * core.hop
                settled = scored - core.lag * core.hop
                belief = torch.where(begin < settled, belief, 1.0)
                newest = scores.narrow(0, phase * batch, batch) * (end > scored)
                prob, belief, waiting = core.settle(newest, belief, waiting)
                probs.append(torch.where((begin <= settled) & (end > settled), prob, 0.0))

        # An age stops where it no longer matters, so that float32 can count it.
        age = (age + self.steps).clamp(max=self.delay_frames + core.opening + 1)
        kept = [age, recent[:, self.chunk_size :], sums, belief, _by_row(waiting, batch), pasts]
        found = torch.cat(probs, 1)
        if self.level > -math.inf:
            found, *more = self._above_floor(samples, found, begin, end, *parts[6:])
            kept += more
        found = found + refusing_nan(chunk * 0.0, onnx=True)
        return found, found > self.threshold, torch.cat(kept, 1)

    def _scores(
        self, samples: Tensor, begin: Tensor, end: Tensor, sums: Tensor, pasts: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """One step of the network. Steps before a stream's first leave no trace in its state."""
        mel, batch = self.core.log_mel, samples.shape[0]
        starts = torch.arange(0, self.size, mel.hop) - mel.overhang
        inside = (starts >= begin) & (starts + mel.size <= end)
        pieces = pasts.split([width * sum(reaches) for width, reaches in self.reaches], 1)
        layers: list[Tensor] = []
        for piece, (width, reaches) in zip(pieces, self.reaches, strict=True):
            layers += _interleaved(piece, width).split([n * batch for n in reaches])
        scores, _, sums = self.core.scores(samples, 1, inside, sums, layers)
        coming = iter(layers)
        kept = [_by_row(torch.cat([next(coming) for _ in own]), batch) for _, own in self.reaches]
        return scores, sums, torch.cat(kept, 1) * (begin <= 0)

    def _above_floor(
        self, samples: Tensor, probs: Tensor, begin: Tensor, end: Tensor, past: Tensor, held: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The oldest of the `held` and the new `probs`, and the next `past` samples and `held`."""
        size, hop = self.steps * self.size, self.core.hop
        new = samples.narrow(1, self.core.log_mel.overhang, size) * (torch.arange(size) >= begin)
        samples, held = torch.cat([past, new], 1), torch.cat([held, probs], 1)
        lengths = (end[:, 0] + past.shape[1]).clamp(0, samples.shape[1]).long()
        near = near_level(samples, lengths, hop, self.resample.new_rate, self.level)
        probs = held[:, : self.frames] * near.narrow(1, self.margin, self.frames)
        return probs, samples[:, size:], held[:, self.frames :]


def write_onnx_step(graph: StepGraph, path: Path, notes: Mapping[str, str]) -> None:
    """Write `graph` for any number of streams."""
    frames: list[str | int] = ["batch", graph.frames]
    inputs: Axes = {"chunk": ["batch", graph.chunk_size], "state": ["batch", graph.state_size]}
    outputs: Axes = {"probs": frames, "speech": frames, "next_state": inputs["state"]}
    example = torch.zeros(3, graph.chunk_size), torch.zeros(3, graph.state_size)
    save_onnx(capture(graph, example, [1, 1]), inputs, outputs, path, notes)


def _interleaved(rows: Tensor, width: int) -> Tensor:
    """`(batch, n * width)` to `(n * batch, width)`."""
    return rows.unflatten(1, [rows.shape[1] // width, width]).transpose(0, 1).flatten(0, 1)


def _by_row(interleaved: Tensor, batch: int) -> Tensor:
    return (
        interleaved.unflatten(0, [interleaved.shape[0] // batch, batch]).transpose(0, 1).flatten(1)
    )
