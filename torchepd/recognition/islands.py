"""Recognition that starts at a vowel, works outwards, and stops where the noise takes over."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchepd.detectors.published.voiced import PublishedVoiced
from torchepd.detectors.voiced import Voiced
from torchepd.dsp.runs import bridge, next_true, previous_true
from torchepd.recognition.bank import ModelBank, best_scores, walk
from torchepd.recognition.base import Recogniser


class Island(NamedTuple):
    """The reliable part of each row.

    Attributes:
        features: `(batch, frames, 39)`, of the whole row.
        centres: `(batch, 2)` frames: the strongest centre, and the next or else the same again.
        spans: `(batch, 2)` frames, half-open.
    """

    features: Tensor
    centres: Tensor
    spans: Tensor


def island_around(reliable: Tensor, centre: Tensor, gap: int) -> Tensor:
    """`(batch, 2)`: from `(batch, 1)` outwards, until over `gap` frames are not `reliable`."""
    steps = torch.arange(reliable.shape[1], device=reliable.device)
    sea = ~bridge(reliable | (steps == centre), gap)
    return torch.cat(
        [previous_true(sea).gather(1, centre) + 1, next_true(sea).gather(1, centre)], 1
    )


def possible_ends(durations: Tensor, last: Tensor, counts: Tensor, tolerance: float) -> Tensor:
    """`(batch, models, states)` bool: where a path of `(batch,)` frames may end.

    Those are the states which training sequences reached after about as long, give or take the
    factor `tolerance`. `durations` and `last` are a `ModelBank`'s; a last state has no limit.
    """
    left = durations.cumsum(1)
    frames = counts.to(durations.dtype).view(-1, 1, 1)
    return (left - durations <= frames * tolerance) & ((left >= frames / tolerance) | last)


class IslandFinder(nn.Module):
    """The centres of each row's word, and the stretch around them that stands out of the noise."""

    def __init__(self, voiced: Voiced, snr_range: float, snr_share: float, gap: float) -> None:
        super().__init__()
        if not (snr_range > 0 and 0 <= snr_share < 1 and gap >= 0):
            raise ValueError("snr_range must be positive, snr_share in [0, 1), and gap 0 or more")
        self.voiced = voiced
        self.snr_range = float(snr_range)
        self.snr_share = float(snr_share)
        self.gap = round(gap * voiced.sample_rate / voiced.hop)

    def forward(self, waveforms: Tensor, lengths: Tensor, spans: Tensor) -> Island:
        """Look within `(batch, 2)` spans of frames. Failing a vowel, the strongest frame serves."""
        analysis = self.voiced.features(waveforms, lengths)
        contours = self.voiced.contours(analysis)
        steps = torch.arange(contours.shape[1], device=contours.device)
        searched = (steps >= spans[:, :1]) & (steps < spans[:, 1:])
        found = self.voiced.centre_frames(contours, analysis.lengths)
        strength = self.voiced.strength(contours, analysis.lengths)
        rank = torch.where(searched, strength + 1e3 * found, -1e6)
        first = rank.argmax(1, keepdim=True)

        snr = contours[:, :, 1]
        peak = snr.gather(1, first)
        threshold = torch.maximum(peak - self.snr_range, peak * self.snr_share)
        island = island_around((snr > threshold) & searched, first, self.gap)
        others = found & (steps != first) & (steps >= island[:, :1]) & (steps < island[:, 1:])
        second = torch.where(others, rank, -1e6).argmax(1, keepdim=True)
        second = torch.where(others.any(1, keepdim=True), second, first)
        return Island(analysis.features, torch.cat([first, second], 1), island)


class Islands(Recogniser):
    """Pairs of subword HMMs, one running backward from a voiced centre and one forward.

    Each pair models a whole word. A word has a pair for each of its centres and speaker groups.

    Args:
        labels: the word of each pair.
        backward_states, forward_states: the sizes of each pair's models.
        voiced: the settings of the `voiced` detector inside.
        snr_range, snr_share: frames count whose SNR lies within `snr_range` dB of the centre's,
            and above `snr_share` of it, which keeps out the swells of an unsteady noise.
        gap: seconds; a longer stretch below that threshold ends the island.
        tolerance: the factor by which an island may be longer or shorter than the states it passes.
    """

    def __init__(
        self,
        *,
        labels: list[str],
        backward_states: list[int],
        forward_states: list[int],
        voiced: dict[str, Any] | None = None,
        skip: int = 1,
        components: int = 2,
        snr_range: float = 25.0,
        snr_share: float = 0.45,
        gap: float = 0.05,
        tolerance: float = 1.5,
    ) -> None:
        detector = self._detector(voiced or {})
        super().__init__(labels, detector.sample_rate, detector.hop)
        if not len(labels) == len(backward_states) == len(forward_states):
            raise ValueError("labels, backward_states and forward_states must be equally long")
        if not tolerance >= 1:
            raise ValueError(f"tolerance must be 1 or more, not {tolerance}")
        self.skip = skip
        self.tolerance = float(tolerance)
        self.finder = IslandFinder(detector, snr_range, snr_share, gap)
        self.before, self.after = (
            ModelBank(sizes, detector.features.width, components=components, covariance="diagonal")
            for sizes in (backward_states, forward_states)
        )

    def _detector(self, settings: dict[str, Any]) -> Voiced:
        return Voiced(**settings)

    def score(self, waveforms: Tensor, lengths: Tensor, spans: Tensor) -> Tensor:
        features, centres, island = self.finder(waveforms, lengths, spans)
        before, after = self.before(features), self.after(features)
        totals: list[Tensor] = []
        for centre in centres.unbind(1):  # either way the same frames are scored, once each
            left, right = centre - island[:, 0], island[:, 1] - centre
            backward = best_scores(
                walk(before, centre - 1, left, -1),
                left,
                self.before.log_transitions,
                possible_ends(self.before.durations, self.before.last, left, self.tolerance),
            )
            forward = best_scores(
                walk(after, centre, right),
                right,
                self.after.log_transitions,
                possible_ends(self.after.durations, self.after.last, right, self.tolerance),
            )
            totals.append(backward + forward)
        return torch.maximum(totals[0], totals[1])


class PublishedIslands(Islands):
    """`Islands` behind `voiced-as-published`. It is trained on whole words, not their islands."""

    def _detector(self, settings: dict[str, Any]) -> Voiced:
        return PublishedVoiced(**settings)
