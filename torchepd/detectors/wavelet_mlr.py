"""The wavelet maximum likelihood ratio segmenter."""

import math

import torch
from torch import Tensor

from torchepd.detectors.base import require_finite
from torchepd.detectors.untrained import Untrained, logit, require_positive, require_shares
from torchepd.dsp.background import fill_silence, range_floor, to_decibels
from torchepd.dsp.framing import frame_energy
from torchepd.dsp.padding import inside, repeat_edges
from torchepd.dsp.runs import bridge, hysteresis, next_true, previous_true, run_lengths, run_sums
from torchepd.dsp.smoothing import delay, exponential_average
from torchepd.dsp.statistics import masked_mean, masked_mean_std
from torchepd.dsp.subbands import SubbandVariance, valleys


def running_scores(changes: Tensor, frames: Tensor, memory: float) -> Tensor:
    """`(batch, frames, n)` against a running mean and a running mean absolute deviation."""
    deviations = changes - exponential_average(changes, memory, torch.zeros_like(changes[:, :1]))
    opening = masked_mean(changes.abs(), inside(changes, frames.clamp(max=25)))
    return deviations / exponential_average(deviations.abs(), memory, opening).clamp(min=1e-2)


def strongest(magnitude: Tensor, distance: int) -> Tensor:
    """The peaks of `(batch, frames)` that have no higher frame less than `distance` away."""
    peaks = magnitude > 0
    for lag in range(1, distance):
        peaks = peaks & (magnitude > delay(magnitude, lag)) & (magnitude >= delay(magnitude, -lag))
    return peaks


def piece_means(x: Tensor, cuts: Tensor, live: Tensor) -> Tensor:
    """For each `live` frame, the mean of `x` from the last cut up to the next."""
    piece = cuts.long().cumsum(1)
    zeros = torch.nn.functional.pad(torch.zeros_like(x), [0, 1])
    totals = zeros.scatter_add(1, piece, x * live)
    return (totals / zeros.scatter_add(1, piece, live.to(x.dtype)).clamp(min=1.0)).gather(1, piece)


def correct_starts(speech: Tensor, peaks: Tensor, raised: Tensor, reach: int) -> Tensor:
    """Move each start back over `raised` frames, to the first of `peaks` under `reach` away."""
    start, peak = next_true(speech), previous_true(peaks)
    joined = (start < speech.shape[1]) & (next_true(~(raised | speech)) > start)
    return speech | (joined & (peak > previous_true(~raised)) & (start - peak < reach))


class Segmenter(Untrained):
    """What follows from a record's log variances. A method supplies `measure` and `peaks`."""

    def __init__(
        self, sample_rate: int, frame_step: float, combine: str, statistics: str, memory: float
    ) -> None:
        super().__init__(sample_rate=sample_rate, frame_step=frame_step)
        if combine not in ("sum", "max"):
            raise ValueError(f'combine must be "sum" or "max", not {combine!r}')
        if statistics not in ("record", "running"):
            raise ValueError(f'statistics must be "record" or "running", not {statistics!r}')
        self.greatest = combine == "max"
        self.running = statistics == "running"
        self.memory = float(memory)
        self.min_piece = 3

    def changes(self, level: Tensor, frames: Tensor) -> Tensor:
        """Steps 6 and 7: `(batch, frames, 2)` normalised rises and falls of log variances."""
        steps = level - repeat_edges(level, frames, 1, 0)[:, :-1]
        if not self.greatest:
            steps = steps.sum(2, keepdim=True)
        if self.running:
            scores = running_scores(steps, frames, self.memory)
        else:
            mean, deviation = masked_mean_std(steps, inside(steps, frames))
            scores = (steps - mean) / deviation.clamp(min=1e-2)
        return torch.stack([scores.amax(2), -scores.amin(2)], 2).relu()

    def peaks(self, scores: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Step 8: each frame's change, `(batch, frames)`, and the mean of its valleys."""
        raise NotImplementedError

    @torch.jit.export
    def boundaries(
        self, waveforms: Tensor, lengths: Tensor | None = None, strength: float = 1.0
    ) -> Tensor:
        """Acoustic changes inside speech, roughly between phones: `(n, 2)` int64 row and sample.

        Args:
            waveforms: `(batch, time)` at `sample_rate`, float or integer PCM.
            lengths: `(batch,)` samples of each row.
            strength: standard deviations; pieces are merged across weaker changes.
        """
        samples = self.checked_lengths(waveforms, lengths)
        if waveforms.numel() == 0:
            return samples.new_zeros(0, 2)
        rows, spans = self._cleared(waveforms.detach(), samples)
        require_finite(spans * 0.0)
        scores = self._score_rows(rows, samples)
        frames = self.frame_count(samples)
        speech = self.decide(scores, frames, self.threshold)[1]
        magnitude, least = self.peaks(scores, frames)
        cuts = strongest(magnitude, self.min_piece) & (magnitude > least.clamp(min=strength))
        for lag in range(1 - self.min_piece, self.min_piece + 1):
            cuts = cuts & delay(speech, lag)
        found = cuts.nonzero()
        return torch.stack([found[:, 0], found[:, 1] * self.hop], 1)

    @torch.jit.export
    def usable(self, waveforms: Tensor, lengths: Tensor | None = None) -> Tensor:
        """`(batch,)` bool: false for a record that is too short, empty, or only transients.

        The arguments are those of `boundaries`.
        """
        rows = self.segments(waveforms, lengths, None, None, None, None, None, None)[:, 0]
        return torch.bincount(rows, minlength=waveforms.shape[0]) > 0


class WaveletMLR(Segmenter):
    """Cuts a recording where its wavelet variances change, and keeps the pieces above the noise.

    `boundaries` gives the cuts inside speech, and `usable` says which records to train on.

    Args:
        frame_length, frame_step: in seconds.
        wavelet: one of PyWavelets' names. The levels reach down to 125 Hz: five at 8 kHz.
        oversubtraction, floor, noise_memory: of the noise subtraction at each level.
        combine: "sum" adds the levels' changes; "max" takes the greatest, once each is normalised.
        statistics: normalise by those of the "record", or by "running" ones with `memory`.
        lower, upper: dB over the background, averaged over levels, that a piece of speech exceeds
            and that some piece of each stretch exceeds.
        correction: seconds within which an endpoint may move to a weaker peak.
        min_piece: seconds; a shorter piece is merged with its neighbour.
        min_record: seconds; a shorter recording holds no speech.
        transient: seconds; a lone sound whose energy is packed into less is no speech. 0 keeps it.
        dynamic_range: dB below the loudest frame at which the variances are floored.
    """

    def __init__(
        self,
        *,
        sample_rate: int = 16000,
        frame_length: float = 0.032,
        frame_step: float = 0.01,
        wavelet: str = "db8",
        oversubtraction: float = 1.2,
        floor: float = 0.01,
        noise_memory: float = 0.986,
        combine: str = "sum",
        statistics: str = "record",
        memory: float = 0.996,
        lower: float = 1.5,
        upper: float = 5.0,
        correction: float = 0.08,
        min_piece: float = 0.03,
        min_record: float = 0.25,
        transient: float = 0.04,
        dynamic_range: float = 35.0,
    ) -> None:
        super().__init__(sample_rate, frame_step, combine, statistics, memory)
        require_positive(lower=lower, upper=upper, min_piece=min_piece, dynamic_range=dynamic_range)
        require_shares(floor=floor, noise_memory=noise_memory, memory=memory)
        if not all(value >= 0.0 for value in (oversubtraction, correction, min_record, transient)):
            raise ValueError("oversubtraction, correction, min_record and transient must be >= 0")
        self.subbands = SubbandVariance(
            round(frame_length * sample_rate),
            self.hop,
            wavelet=wavelet,
            levels=round(math.log2(sample_rate / 250)),
            oversubtraction=oversubtraction,
            floor=floor,
            memory=noise_memory,
        )
        self.lower = float(lower)
        self.upper = float(upper)
        self.correction = round(correction / frame_step)
        self.min_piece = max(round(min_piece / frame_step), 2)
        self.min_record = round(min_record / frame_step)
        self.transient = transient / frame_step
        self.dynamic_range = float(dynamic_range)

    def measure(
        self, waveforms: Tensor, lengths: Tensor, background: Tensor, silent: Tensor
    ) -> Tensor:
        """`(batch, frames, 4)`: dB over the background, rises, falls, and the frame's energy."""
        frames = self.frame_count(lengths)
        variance, noise = self.subbands(waveforms, lengths, background)
        # Subtraction leaves so little of the noise that its logarithm would swing wildly.
        variance = variance + noise + range_floor(variance, frames, self.dynamic_range)
        level = to_decibels(fill_silence(variance, background, silent))
        height = (level - masked_mean(level, background.unsqueeze(2))).mean(2, keepdim=True)
        energy = frame_energy(waveforms, self.hop, self.hop).unsqueeze(2)
        return torch.cat([height, self.changes(level, frames), energy], 2)

    def peaks(self, scores: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        magnitude = scores[:, :, 1:3].amax(2)
        return magnitude, masked_mean(magnitude, valleys(magnitude, frames))

    def decide(self, scores: Tensor, frames: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
        height, rises, falls, energy = scores.unbind(2)
        live = inside(height, frames)
        magnitude, least = self.peaks(scores, frames)
        cuts = strongest(magnitude, self.min_piece) & (magnitude > least)
        pieces = piece_means(height, cuts, live)
        factor = math.exp(logit(threshold) / 2.0)
        lower = self.lower * factor
        speech = hysteresis(live & (pieces > lower), pieces > self.upper * factor)

        raised = live & (height > lower / 2.0)
        onsets = strongest(rises, 2) & (rises >= least / 2.0)
        offsets = delay(strongest(falls, 2) & (falls >= least / 2.0), -1)  # the last frame before
        earlier = correct_starts(speech, onsets, raised, self.correction)
        later = correct_starts(speech.flip(1), offsets.flip(1), raised.flip(1), self.correction)
        speech = self.drop_transients(earlier | later.flip(1), energy)
        ratio = (pieces.relu() / self.lower).square()
        return ratio / (1.0 + ratio), speech & (frames >= self.min_record).unsqueeze(1)

    def drop_transients(self, speech: Tensor, energy: Tensor) -> Tensor:
        """`speech` without the bursts that lie further than 300 ms from any sustained sound."""
        duration = run_sums(energy, speech).square() / (run_sums(energy.square(), speech) + 1e-20)
        sustained = (duration >= self.transient) | (run_lengths(speech) > 4 * self.span)
        return speech & hysteresis(bridge(speech, 3 * self.span), speech & sustained)
