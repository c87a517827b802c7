"""What a TorchScript step can do besides finding frames: apply a floor, and give events.

Each wraps a step, and keeps its own part of the state at the end of the step's.
"""

import torch
from torch import Tensor, nn

from torchepd.detectors.base import Detector
from torchepd.dsp.level import near_level
from torchepd.export.events import events_at_rate, fresh, remembered
from torchepd.segments import options as table
from torchepd.segments.track import Rules
from torchepd.streaming.floor import margin_of
from torchepd.streaming.step import Step
from torchepd.streaming.tracker import rules_of


class FloorStep(nn.Module):
    """`step` with the detector's `min_level`. A frame waits for the audio that may vouch for it."""

    def __init__(self, step: Step, detector: Detector) -> None:
        super().__init__()
        self.step, self.sample_rate, self.frame_rate = step, step.sample_rate, step.frame_rate
        self.hop, self.rate, self.level = detector.hop, detector.sample_rate, detector.min_level
        self.margin = margin_of(self.hop, self.rate)

    @torch.jit.export
    def initial_state(self, batch: int = 1) -> list[Tensor]:
        """The step's, the samples from a margin before the frames that wait, and those frames."""
        state = self.step.initial_state(batch)
        state.append(self.step.anchor.new_zeros(batch, self.margin * self.hop))
        state.append(self.step.anchor.new_zeros(batch, 0))
        return state

    def forward(self, chunks: Tensor, state: list[Tensor]) -> tuple[Tensor, Tensor, list[Tensor]]:
        own = state[:-2]
        probs, _, samples = self.step.advance(chunks, own)
        samples, held = torch.cat([state[-2], samples], 1), torch.cat([state[-1], probs], 1)
        count = max(min(samples.shape[1] // self.hop - 2 * self.margin, held.shape[1]), 0)
        probs = self._above(samples, held[:, :count])
        own.extend([samples[:, count * self.hop :], held[:, count:]])
        return probs, probs > self.step.threshold, own

    @torch.jit.export
    def finish(self, state: list[Tensor]) -> tuple[Tensor, Tensor]:
        probs, samples = self.step.advance_to_end(state[:-2])
        probs = self._above(torch.cat([state[-2], samples], 1), torch.cat([state[-1], probs], 1))
        return probs, probs > self.step.threshold

    def _above(self, samples: Tensor, probs: Tensor) -> Tensor:
        lengths = torch.full([samples.shape[0]], samples.shape[1], device=samples.device)
        near = near_level(samples, lengths, self.hop, self.rate, self.level)
        return probs * near.narrow(1, self.margin, probs.shape[1])


class EventStep(nn.Module):
    """`step`, whose calls also give `(n, 3)` events: row, 1 for a start or 0 for an end, sample."""

    def __init__(self, step: Step | FloorStep, detector: Detector) -> None:
        super().__init__()
        self.step, self.sample_rate, self.frame_rate = step, step.sample_rate, step.frame_rate
        self.rules, self.rate = rules_of(detector), detector.sample_rate
        self.fresh, self.remembered = fresh(self.rules), remembered(self.rules)

    @torch.jit.export
    def initial_state(self, batch: int = 1) -> list[Tensor]:
        """The step's, the latest probabilities, the tracks, and the frames and samples so far."""
        state = self.step.initial_state(batch)
        state.append(state[0].new_zeros(batch, self.remembered))
        state.append(torch.tensor(self.fresh, device="cpu").repeat(batch, 1))
        state.append(torch.tensor([0, 0], device="cpu"))
        return state

    def forward(
        self, chunks: Tensor, state: list[Tensor]
    ) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
        probs, speech, own = self.step.forward(chunks, state[:-3])
        counts = state[-1] + torch.tensor([probs.shape[1], chunks.shape[1]], device="cpu")
        recent = torch.cat([state[-3], probs], 1)
        events, saved = self._events(speech, recent, state[-2], counts, table.NEVER)
        own.extend([recent[:, probs.shape[1] :], saved, counts])
        return probs, speech, events, own

    @torch.jit.export
    def finish(self, state: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        probs, speech = self.step.finish(state[:-3])
        counts = state[-1] + torch.tensor([probs.shape[1], 0], device="cpu")
        length = (int(counts[1]) * self.rate + self.sample_rate - 1) // self.sample_rate
        recent = torch.cat([state[-3], probs], 1)
        return probs, speech, self._events(speech, recent, state[-2], counts, length)[0]

    def _events(
        self, speech: Tensor, recent: Tensor, saved: Tensor, counts: Tensor, length: int
    ) -> tuple[Tensor, Tensor]:
        batch, first = speech.shape[0], int(counts[0]) - speech.shape[1]
        edges, kept = events_at_rate(
            torch.jit.annotate(list[list[int]], saved.tolist()),
            torch.jit.annotate(list[list[bool]], speech.tolist()),
            recent,
            [first] * batch,
            [length] * batch,
            [int(counts[1])] * batch,
            Rules(*self.rules),  # a script keeps an attribute as a plain tuple
            (self.rate, self.sample_rate),
        )
        events = torch.tensor(edges, dtype=torch.int64, device="cpu").view(-1, 3)
        return events, torch.tensor(kept, dtype=torch.int64, device="cpu").view(batch, -1)
