"""The wavelet MLR segmenter's eight steps: the peaks of its statistic decide everything."""

import math

import numpy as np
import pywt
import torch
from torch import Tensor, nn

from torchepd.detectors.published.common import keep_raw_decisions
from torchepd.detectors.untrained import logit
from torchepd.detectors.wavelet_mlr import Segmenter, strongest
from torchepd.dsp.framing import frame
from torchepd.dsp.padding import fill_padding, take_steps
from torchepd.dsp.runs import next_true
from torchepd.dsp.smoothing import delay, exponential_average
from torchepd.dsp.statistics import masked_mean
from torchepd.dsp.subbands import subtract_noise, suppress_spikes, valleys


def denoised_variance(coefficients: Tensor) -> Tensor:
    """Steps 3 to 5 for one level: `(batch, segments, n)` to variances `(batch, segments)`."""
    energy = coefficients.square()
    inner = energy[:, :, 1:-1]
    low = ((inner <= energy[:, :, :-2]) & (inner <= energy[:, :, 2:])).to(energy.dtype)
    valley = (inner * low).sum(2, keepdim=True) / low.sum(2, keepdim=True).clamp(min=1.0)
    noise = exponential_average(torch.minimum(energy, valley).mean(2, keepdim=True), 0.986)
    energy = subtract_noise(energy, noise, 1.2, 0.01).flatten(0, 1)
    deviation = energy.detach().std(1, False, True).expand_as(energy)
    filtered = suppress_spikes(energy, deviation, 1e3)
    return filtered.mean(1).view(coefficients.shape[0], -1)


def earliest_within(start: Tensor, peaks: Tensor, reach: int) -> Tensor:
    """`(batch, 1)`: the first of `peaks` under `reach` frames before `start`, or else `start`."""
    earliest = next_true(peaks).gather(1, (start - reach + 1).clamp(0, peaks.shape[1] - 1))
    return torch.minimum(earliest, start)


class PublishedWaveletMLR(Segmenter):
    """A word lasts from the first peak that survives merging to the last.

    Args:
        sample_rate: in Hz.
        combine, statistics: as for `WaveletMLR`.
        strength: standard deviations; pieces are merged across a lower peak. The paper merges by
            magnitude and gives no value. With 0, its own threshold alone decides.
        falls: count falls of the variances too, and end the word on one. The paper's step 7
            discards them.
        correct: move each end to a weaker peak within 80 ms, as step 8 does.
    """

    def __init__(
        self,
        *,
        sample_rate: int = 8000,
        combine: str = "sum",
        statistics: str = "record",
        strength: float = 2.5,
        falls: bool = False,
        correct: bool = True,
    ) -> None:
        super().__init__(sample_rate, 0.01, combine, statistics, 0.996)
        if not 0 <= strength < math.inf:
            raise ValueError(f"strength must be 0 or more, not {strength}")
        self.size = round(0.032 * sample_rate)
        self.strength = float(strength)
        self.falls = falls
        self.reach = 8 if correct else 1
        self.tile = 50_000
        signal, details = np.eye(self.size), []
        for _ in range(round(math.log2(sample_rate / 250))):
            signal, detail = pywt.dwt(signal, "db8")
            details.append(torch.from_numpy(detail).float())
        self.widths = [detail.shape[1] for detail in details]
        # A segment's DWT is linear, so one product gives all its levels.
        self.transform = nn.Buffer(torch.cat(details, 1), persistent=False)
        keep_raw_decisions(self)

    def log_variances(self, waveforms: Tensor, frames: Tensor) -> Tensor:
        """Steps 1 to 5: `(batch, frames, levels)`."""
        segments = frame(waveforms, self.size, self.hop)
        # A segment that overhangs the recording would look like a change, so it is left out.
        steps = torch.arange(segments.shape[1], device=frames.device).clamp(min=2)
        segments = take_steps(segments, torch.minimum(steps, (frames - 4).clamp(min=0)[:, None]))
        levels = (segments @ self.transform).split(self.widths, 2)
        variance = torch.stack([denoised_variance(level) for level in levels], 2)
        return (variance + 1e-12).log()

    def measure(
        self, waveforms: Tensor, lengths: Tensor, background: Tensor, silent: Tensor
    ) -> Tensor:
        """`(batch, frames, 2)`: the normalised rises and falls."""
        frames = self.frame_count(lengths)
        changes = fill_padding(self.changes(self.log_variances(waveforms, frames), frames), frames)
        # A sound enters a segment a frame before it reaches the middle, and leaves a frame after.
        return torch.stack([delay(changes[:, :, 0], 1), delay(changes[:, :, 1], -1)], 2)

    def peaks(self, scores: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        magnitude = fill_padding(scores.amax(2) if self.falls else scores[:, :, 0], frames)
        return magnitude, masked_mean(magnitude, valleys(magnitude, frames) & (magnitude > 0))

    def decide(self, scores: Tensor, frames: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
        least, count = self.peaks(scores, frames)[1], scores.shape[1]
        needed = (least.clamp(min=self.strength) + logit(threshold)).clamp(min=0.0)
        rises = scores[:, :, 0]
        ends = delay(scores[:, :, 1] if self.falls else rises, -1).flip(1)  # the last frame before
        start, end = self._outermost(rises, needed, least), self._outermost(ends, needed, least)
        steps = torch.arange(count, device=scores.device)
        found = (rises > needed).any(1, keepdim=True) & (ends > needed).any(1, keepdim=True)
        speech = found & (steps >= start) & (steps < count - end) & (frames >= 25).unsqueeze(1)
        enclosed = torch.minimum(rises.cummax(1)[0], ends.cummax(1)[0].flip(1))
        return torch.sigmoid(enclosed - least.clamp(min=self.strength)), speech

    def _outermost(self, changes: Tensor, needed: Tensor, least: Tensor) -> Tensor:
        """`(batch, 1)`: the first peak over `needed`, moved to a weaker one shortly before it."""
        peaks = strongest(changes, 2)
        first = next_true(peaks & (changes > needed))[:, :1]
        return earliest_within(first, peaks & (changes >= least / 2.0), self.reach)
