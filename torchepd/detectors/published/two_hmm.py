"""The two-HMM detectors: plain cepstra, and nothing but the percentile thresholds."""

import math

import torch
from torch import Tensor

from torchepd.detectors.published.common import LINE_HISS, keep_raw_decisions
from torchepd.detectors.two_hmm import TwoHMM
from torchepd.detectors.two_hmm_adaptive import estimate, gaussian_scores, moments
from torchepd.detectors.untrained import logit
from torchepd.dsp.background import standardise
from torchepd.dsp.padding import inside, repeat_edges
from torchepd.dsp.smoothing import median_filter
from torchepd.dsp.statistics import percentile_threshold
from torchepd.hmm.windowed import meet


def windowed_expectations(scores: Tensor, counts: Tensor, window: int) -> tuple[Tensor, Tensor]:
    """Forward-backward on every `window` (odd, 3 or more) frames, with each row's own arcs.

    Args:
        scores: `(batch, frames + window - 1, states)` log-densities.
        counts: `(batch, states, states)`, how often each arc was taken. A window starts in a
            state as often as that state was left.

    Returns:
        Each window's log-likelihood a frame, `(batch, frames)`, and the probability of each arc
        out of its middle frame, `(batch, frames, states, states)`.
    """
    left = counts.sum(2, keepdim=True)
    arcs, initial = (counts / left).log(), (left / left.sum(1, keepdim=True)).log()
    past, later, _ = meet(scores.mT.contiguous(), arcs, initial, window, "log")
    joint = past.unsqueeze(2) + arcs.unsqueeze(3) + later.unsqueeze(1)
    total = joint.logsumexp([1, 2], keepdim=True)
    return total[:, 0, 0] / window, (joint - total).exp().permute(0, 3, 1, 2)


class PublishedTwoHMM(TwoHMM):
    """Without adaptation. `sample_rate` is in Hz."""

    def __init__(self, *, sample_rate: int = 8000) -> None:
        super().__init__(sample_rate=sample_rate)
        self.cepstrum.floor = LINE_HISS * sample_rate
        keep_raw_decisions(self)

    def features(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        return self.cepstrum(standardise(waveforms, lengths, self.hop), lengths)[0]

    def decide(self, scores: Tensor, frames: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
        criterion = self.criterion(scores, frames)
        live = inside(criterion, frames)
        least = percentile_threshold(criterion, live, self.lowest, self.highest, self.level)
        margin = median_filter(criterion, self.smoothing, frames) - least
        return torch.sigmoid(margin), live & (margin > logit(threshold))


class PublishedAdaptiveTwoHMM(PublishedTwoHMM):
    """The silence model is re-estimated on the opening, then under the running threshold.

    Args:
        sample_rate: in Hz.
        memory: seconds of silence after which older statistics weigh 1/e.
    """

    def __init__(self, *, sample_rate: int = 8000, memory: float = 2.0) -> None:
        super().__init__(sample_rate=sample_rate)
        if not 0 < memory < math.inf:
            raise ValueError(f"memory must be positive, not {memory}")
        self.level = 0.05
        self.adapt_level = 0.15
        self.memory = memory * sample_rate / self.hop
        self.block = 64  # frames in the opening, and between updates
        self.blocks = 120  # 30 s, longer than the paper's recordings, set the running threshold

    def criterion(self, features: Tensor, frames: Tensor) -> Tensor:
        wide = repeat_edges(features, frames, self.window // 2, self.window // 2)
        speech, counted = self.under_speech(wide), moments(features)
        live, batch = inside(speech, frames), features.shape[0]
        means = self.silence.emissions.means[:, 0].expand(batch, -1, -1)  # type: ignore[index]
        trained = (-2.0 * self.silence.emissions.log_scales[:, 0]).exp()  # type: ignore[index]
        variances, floor = trained.expand(batch, -1, -1), trained.amin(0)
        prior = self.silence.log_transitions().exp().expand(batch, -1, -1) + 1e-6
        arcs = torch.zeros_like(prior)
        sums = features.new_zeros(batch, prior.shape[1], counted.shape[2])

        parts: list[Tensor] = []
        for turn in range(-1, (features.shape[1] + self.block - 1) // self.block):
            first = max(turn, 0) * self.block  # the opening is scored twice: first only to learn
            last = first + self.block
            scores = gaussian_scores(wide[:, first : last + self.window - 1], means, variances)
            silence, taken = windowed_expectations(scores, arcs + prior, self.window)
            chosen = live[:, first:last]
            if turn >= 0:
                parts.append(speech[:, first:last] - silence)
                recent = torch.cat(parts[-self.blocks :], 1)
                audible = live[:, max(turn + 1 - self.blocks, 0) * self.block : last]
                least = percentile_threshold(
                    recent, audible, self.lowest, self.highest, self.adapt_level
                )
                chosen = chosen & (parts[-1] < least)
            taken = taken * chosen[:, :, None, None]
            kept = (chosen.sum(1).view(-1, 1, 1).to(sums.dtype) / -self.memory).exp()
            arcs = arcs * kept + taken.sum(1)
            sums = torch.baddbmm(sums * kept, taken.sum(3).mT, counted[:, first:last])
            means, variances = estimate(sums)
            variances = torch.maximum(variances, floor)
        return torch.cat(parts, 1)
