"""`hybrid-live`'s streaming step as one graph, for ONNX.

A graph can neither branch nor count, so it takes chunks of one size, and each stream's age is part
of its state. That state is one row of numbers, all zero for a stream that has had no samples.
"""

import math
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor, nn

from torchepd.export.graphs import Axes, capture, refusing_nan, save_onnx
from torchepd.kernels.torch_private import assume
from torchepd.streaming.hybrid_core import HybridCore, from_list
from torchepd.streaming.step import Step

MOST_STEPS = 4  # in a chunk; each adds a copy of the network to the graph


class StepGraph(nn.Module):
    """`forward(chunk, state)` gives `probs`, `speech` and the next state.

    Attributes:
        chunk_size: samples a call: the fewest that make whole steps of the network.
        state_size: numbers in a stream's state.
        delay_frames: by so many frames the output trails; a stream's first are zero.
    """

    def __init__(self, step: Step) -> None:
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

        # Every call is alike, so positions are those of one that is far from the start.
        calls = 1000
        unsettled = calls * self.steps * self.size - resample.ready(calls * self.chunk_size)
        self.behind = max(math.ceil((unsettled + mel.beyond) / self.size), 0)  # in steps
        self.first = (calls * self.steps - self.behind) * self.size - mel.overhang
        self.span = mel.overhang + self.size + mel.beyond  # samples that one step reads
        self.offset = resample.span(self.first, 1)[0]
        self.delay_frames = (self.behind + core.delay) * core.stride + core.lag

        blank = from_list(core.initial_state(1))
        self.width, self.reaches = blank.pasts[0].shape[1], [len(past) for past in blank.pasts]
        self.layout = {
            "age": 1,
            "recent": calls * self.chunk_size - self.offset,
            "sums": blank.sums.numel(),
            "belief": blank.belief.numel(),
            "waiting": core.lag * blank.waiting.shape[1],
            "pasts": sum(self.reaches) * self.width,
        }
        self.state_size = sum(self.layout.values())

    def forward(self, chunk: Tensor, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        core, batch = self.core, chunk.shape[0]
        assume(batch > 0)
        age, recent, sums, belief, waiting, pasts = state.split(list(self.layout.values()), 1)
        recent = torch.cat([recent, chunk], 1)
        count = (self.steps - 1) * self.size + self.span
        samples = self.resample.block(recent, self.offset, self.first, count)
        waiting = _interleaved(waiting, len(core.weights))
        probs = []
        for step in range(self.steps):
            index = age + (step - self.behind)  # of this step in its stream
            own = samples.narrow(1, step * self.size, self.span)
            scores, sums, pasts = self._scores(own, index, sums, pasts)
            for phase in range(core.stride):
                frame = (index - core.delay) * core.stride + (phase - core.lag)
                belief = torch.where(frame > 0, belief, 1.0)
                newest = scores.narrow(0, phase * batch, batch)
                prob, belief, waiting = core.settle(newest, belief, waiting)
                probs.append(torch.where(frame >= 0, prob, 0.0))

        # An age stops where it no longer matters, so that float32 can count it.
        age = (age + self.steps).clamp(max=self.delay_frames + core.opening + 1)
        kept = [age, recent[:, self.chunk_size :], sums, belief, _by_row(waiting, batch), pasts]
        found = torch.cat(probs, 1) + refusing_nan(chunk * 0.0, onnx=True)
        return found, found > self.threshold, torch.cat(kept, 1)

    def _scores(
        self, samples: Tensor, index: Tensor, sums: Tensor, pasts: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """One step of the network. Steps before a stream's first leave no trace in its state."""
        mel, batch = self.core.log_mel, samples.shape[0]
        starts = index * self.size + torch.arange(0, self.size, mel.hop) - mel.overhang
        layers = list(_interleaved(pasts, self.width).split([n * batch for n in self.reaches]))
        scores, _, sums = self.core.scores(samples, 1, starts >= 0, sums, layers)
        return scores, sums, _by_row(torch.cat(layers), batch) * (index >= 0)


def write_onnx_step(graph: StepGraph, path: Path, notes: Mapping[str, str]) -> None:
    """Write `graph` for any number of streams."""
    frames: list[str | int] = ["batch", graph.steps * graph.core.stride]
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
