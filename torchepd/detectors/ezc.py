"""Energy and zero crossings: weak fricatives next to loud speech cross zero often."""

from typing import Any

import torch
from torch import Tensor

from torchepd.detectors.energy import Energy
from torchepd.detectors.untrained import logit, require_positive
from torchepd.dsp.framing import zero_crossings
from torchepd.dsp.runs import count_near, next_true, previous_true
from torchepd.dsp.statistics import masked_mean_std


def extend_starts(speech: Tensor, busy: Tensor, search: int, needed: int) -> Tensor:
    """Move each start back to the first `busy` of the `search` frames before, if `needed` are."""
    start = next_true(speech)
    busy = busy & ~speech
    counts = count_near(busy, search, 0).gather(1, start.clamp(max=speech.shape[1] - 1))
    reached = previous_true(busy) >= (start - search).clamp(min=0)
    return speech | ((start < speech.shape[1]) & (counts >= needed) & reached)


class EZC(Energy):
    """`Energy`, whose ends move outwards over frames with many zero crossings.

    Args:
        crossings: the zero-crossing threshold, in standard deviations of the background's count
            above its mean. The deviation counts as 300 crossings a second at least.
        search: seconds to search beyond each end.
        needed: frames in there that must pass the threshold.
        frame_step, others: as for `Energy`.
    """

    def __init__(
        self,
        *,
        frame_step: float = 0.01,
        crossings: float = 3.0,
        search: float = 0.25,
        needed: int = 3,
        **others: Any,
    ) -> None:
        super().__init__(frame_step=frame_step, **others)
        require_positive(crossings=crossings, search=search, needed=needed)
        self.crossings = float(crossings)
        self.least_deviation = 300.0 * frame_step
        self.search = round(search / frame_step)
        self.needed = needed

    def measure(
        self, waveforms: Tensor, lengths: Tensor, background: Tensor, silent: Tensor
    ) -> Tensor:
        frames = self.frame_count(lengths)
        reference = self.reference(background, frames)
        energies, signal = self.energies_and_signal(waveforms, lengths)
        margins = self.margins(energies, frames, reference)
        return torch.cat([margins, self.crossing_margin(signal, lengths, reference)], 2)

    def energies_and_signal(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """`(batch, frames, 1)` energies, and the `(batch, time)` whose crossings are counted."""
        return self.energies(waveforms), waveforms

    def crossing_margin(self, waveforms: Tensor, lengths: Tensor, reference: Tensor) -> Tensor:
        """`(batch, frames, 1)` standard deviations over the zero-crossing threshold."""
        # A small bias keeps rounding noise in digital silence from crossing.
        counts = zero_crossings(waveforms + 1e-4, self.hop, self.hop, lengths).unsqueeze(2)
        mean, deviation = masked_mean_std(counts, reference)
        return (counts - mean) / deviation.clamp(min=self.least_deviation) - self.crossings

    def decide(self, scores: Tensor, frames: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
        probs, speech = self.between_thresholds(scores, frames, threshold)
        return probs, self.widened(speech, scores, threshold)

    def widened(self, speech: Tensor, scores: Tensor, threshold: float) -> Tensor:
        """Bool `(batch, frames)` with each end moved out over the many zero crossings near it."""
        busy = scores[:, :, 2] > max(logit(threshold), 0.0)
        earlier = extend_starts(speech, busy, self.search, self.needed)
        later = extend_starts(speech.flip(1), busy.flip(1), self.search, self.needed).flip(1)
        return earlier | later
