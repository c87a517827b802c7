"""`TwoHMM` whose silence model is re-estimated as the recording goes on."""

import math
from typing import Any

import torch
from torch import Tensor

from torchepd.detectors.two_hmm import TwoHMM
from torchepd.detectors.untrained import require_positive
from torchepd.dsp.padding import inside, repeat_edges
from torchepd.dsp.runs import count_near
from torchepd.dsp.smoothing import moving_average
from torchepd.dsp.statistics import percentile_threshold


def moments(features: Tensor) -> Tensor:
    """`(..., n)` to `(..., 1 + 2 n)`: 1, the features and their squares."""
    return torch.cat([torch.ones_like(features[..., :1]), features, features.square()], -1)


def estimate(sums: Tensor) -> tuple[Tensor, Tensor]:
    """Baum-Welch's means and variances from `(batch, states, 1 + 2 n)` weighted `moments`.

    Every state also counts one average frame, so one that gets no frames follows the others.
    """
    pooled = sums.sum(1, keepdim=True)
    sums = sums + pooled / pooled[:, :, :1]
    means, squares = (sums[:, :, 1:] / sums[:, :, :1]).chunk(2, 2)
    return means, squares - means.square()


def gaussian_scores(features: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """`(batch, frames, states)` log-densities under each row's own `(batch, states, n)`."""
    distances = (features.unsqueeze(2) - means.unsqueeze(1)).square() / variances.unsqueeze(1)
    return -0.5 * (distances + (2.0 * math.pi * variances).log().unsqueeze(1)).sum(3)


class AdaptiveTwoHMM(TwoHMM):
    """Block by block: updates the silence model on the frames below a running threshold.

    Every call starts from the trained model. The other arguments are `TwoHMM`'s.

    Args:
        adapt_level: `level` for the running threshold.
        block: seconds between updates.
        recent: seconds of the criterion from which the running threshold comes.
        steadiness: a sound whose cepstrum deviates by less is silence, whatever its criterion.
        memory: seconds of silence after which older statistics weigh 1/e.
    """

    def __init__(
        self,
        *,
        frame_step: float = 0.004,
        level: float = 0.05,
        guard: float = 6.0,
        dynamic_range: float = 45.0,
        adapt_level: float = 0.15,
        block: float = 0.256,
        recent: float = 4.0,
        steadiness: float = 0.06,
        memory: float = 0.5,
        **others: Any,
    ) -> None:
        super().__init__(
            frame_step=frame_step, level=level, guard=guard, dynamic_range=dynamic_range, **others
        )
        require_positive(adapt_level=adapt_level, block=block, recent=recent, memory=memory)
        self.steadiness = float(steadiness)
        self.adapt_level = float(adapt_level)
        self.block = max(round(block / frame_step), 1)
        self.blocks = max(round(recent / block), 1)
        self.memory = memory / frame_step

    def steady(self, features: Tensor, frames: Tensor) -> Tensor:
        """`(batch, frames)`: amid half a second in which the smoothed cepstrum hardly moves."""
        smooth = moving_average(features, self.span // 2 | 1, frames)
        reach = 5 * self.span // 2
        mean = moving_average(smooth, 2 * reach + 1, frames)
        spread = (moving_average(smooth.square(), 2 * reach + 1, frames) - mean.square()).sum(2)
        steps = torch.arange(features.shape[1], device=features.device)
        whole = (steps >= reach) & (steps + reach < frames.unsqueeze(1))
        return count_near(whole & (spread < self.steadiness**2), reach // 2, reach // 2) > 0

    def criterion(self, features: Tensor, frames: Tensor) -> Tensor:
        wide = repeat_edges(features, frames, self.window // 2, self.window // 2)
        speech, counted = self.under_speech(wide), moments(features)
        live, steady = inside(speech, frames), self.steady(features, frames)
        means = self.silence.emissions.means[:, 0]  # type: ignore[index]
        trained = (-2.0 * self.silence.emissions.log_scales[:, 0]).exp()  # type: ignore[index]
        prior = torch.cat([torch.ones_like(means[:, :1]), means, means.square() + trained], 1)
        sums = (prior * (0.2 * self.memory / means.shape[0])).expand(features.shape[0], -1, -1)

        # The opening frames may hold speech, so only those least like it are taken for silence.
        opening = live[:, : 10 * self.span]
        ratio, states = self._classify(sums, trained, wide, speech, 0, opening.shape[1])
        chosen = opening & (ratio < self._least(ratio, opening))
        sums = self._update(sums, states, counted[:, : opening.shape[1]], chosen)
        parts: list[Tensor] = []
        for first in range(0, features.shape[1], self.block):
            last = first + self.block
            ratio, states = self._classify(sums, trained, wide, speech, first, last)
            earlier = parts[-self.blocks :]
            recent = torch.cat(earlier + [ratio], 1)  # noqa: RUF005 (TorchScript)
            least = self._least(recent, live[:, first - len(earlier) * self.block : last])
            level = sums[:, :, 1].sum(1, keepdim=True) / sums[:, :, 0].sum(1, keepdim=True)
            quieter = features[:, first:last, 0] < level
            # A high threshold would teach the model speech; a low one never meets a new noise.
            chosen = (ratio < least.clamp(max=1.0)) | steady[:, first:last] | quieter
            sums = self._update(sums, states, counted[:, first:last], chosen & live[:, first:last])
            parts.append(self._classify(sums, trained, wide, speech, first, last)[0])
        return torch.cat(parts, 1)

    def _classify(
        self, sums: Tensor, trained: Tensor, wide: Tensor, speech: Tensor, first: int, last: int
    ) -> tuple[Tensor, Tensor]:
        """The criterion and the silence model's posteriors for some frames."""
        means, variances = estimate(sums)
        # Left free, a variance would collapse on a steady hum, or widen to take in speech.
        variances = torch.clamp(variances, trained.amin(0), trained.median(0)[0])
        scores = gaussian_scores(wide[:, first : last + self.window - 1], means, variances)
        silence, states = self.under_silence(scores)
        return speech[:, first:last] - silence, states

    def _least(self, ratio: Tensor, live: Tensor) -> Tensor:
        least = percentile_threshold(ratio, live, self.lowest, self.highest, self.adapt_level)
        return least.clamp(min=0.0)

    def _update(self, sums: Tensor, states: Tensor, counted: Tensor, chosen: Tensor) -> Tensor:
        weights = chosen.to(sums.dtype).unsqueeze(1)
        kept = (weights.sum(2, keepdim=True) / -self.memory).exp()
        return torch.baddbmm(sums * kept, states * weights, counted)
