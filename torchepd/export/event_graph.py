"""The ONNX step that gives events. It is told where a stream ends, and ends it as `Stream` does."""

from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor, nn

from torchepd.detectors.base import Detector
from torchepd.dsp.padding import ceil_div, fill_padding
from torchepd.export import events
from torchepd.export.graphs import BROKEN, Axes, Translated, capture, refusing, save_onnx
from torchepd.export.step_graph import StepGraph
from torchepd.segments.options import NEVER
from torchepd.streaming.tracker import rules_of

DIGITS, BASE = 3, 2**21  # float32 holds a count as so many digits
ENDED = "a short chunk ends a stream; its lengths must then be 0 until its state is zeros"


class EventGraph(nn.Module):
    """`forward(chunk, lengths, state)` gives `probs`, `speech`, `events` and the next state.

    The state holds the step's, the latest probabilities, and some counts: the calls and the samples
    so far, and the stream's track. Once a stream's last event is given, it is zeros again.
    """

    def __init__(self, step: StepGraph, detector: Detector) -> None:
        super().__init__()
        self.step, self.rules = step, rules_of(detector)
        self.fresh = torch.tensor(events.fresh(self.rules))
        rates = detector.sample_rate, step.resample.orig_rate
        self.events_at_rate = Translated(events.events_at_rate, self.rules, rates)
        counts = (2 + len(self.fresh)) * DIGITS
        self.layout = [step.state_size, events.remembered(self.rules), counts]
        self.state_size = sum(self.layout)

    def forward(
        self, chunk: Tensor, lengths: Tensor, state: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        step, hop, places = self.step, self.rules.hop, BASE ** torch.arange(DIGITS)
        own, recent, digits = state.split(self.layout, 1)
        counts = (digits.long().unflatten(1, [-1, DIGITS]) * places).unbind(2)
        calls, received, saved = sum(counts[1:], counts[0]).split([1, 1, len(self.fresh)], 1)
        new = lengths.clamp(0, step.chunk_size).unsqueeze(1)
        received = received + refusing(new, (received < calls * step.chunk_size) & (new > 0))
        length = ceil_div(received * step.resample.up, step.resample.down)
        is_over, position = new < step.chunk_size, calls * (step.steps * step.size)

        left = torch.where(is_over, length - position, BASE).float()
        probs, speech, own = step(fill_padding(chunk, new[:, 0]), own, left)
        recent, first = torch.cat([recent, probs], 1), position // hop - step.delay_frames
        saved = torch.where(calls == 0, self.fresh, saved)
        each = [x[:, 0] for x in (first, torch.where(is_over, length, NEVER), received)]
        found, saved = self.events_at_rate([saved, speech, recent, *each], [1, 2 * saved.shape[0]])

        counts = torch.cat([calls + 1, received, saved.reshape(-1, len(self.fresh))], 1)
        digits = (counts.unsqueeze(2) // places % BASE).flatten(1).float()
        is_done = is_over & (((first + probs.shape[1]) * hop >= length) | (received == 0))
        state = torch.cat([own, recent[:, probs.shape[1] :], digits], 1) * ~is_done
        return probs, speech, found, state


def write_onnx_events(graph: EventGraph, path: Path, notes: Mapping[str, str]) -> None:
    """Write `graph` for any number of streams."""
    size, frames = graph.step.chunk_size, graph.step.frames
    inputs: Axes = {
        "chunk": ["batch", size],
        "lengths": ["batch"],
        "state": ["batch", graph.state_size],
    }
    outputs: Axes = {
        "probs": ["batch", frames],
        "speech": ["batch", frames],
        "events": ["event", 3],
        "next_state": inputs["state"],
    }
    example = torch.zeros(3, size), torch.full([3], size), torch.zeros(3, graph.state_size)
    program = capture(graph, example, [1, 1, 1])
    save_onnx(program, inputs, outputs, path, notes, (ENDED, BROKEN), graph.events_at_rate)
