"""Trains a hybrid: a frame loss, and on top of it a CRF loss through the forward algorithm."""

from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.nn.functional import (
    binary_cross_entropy,
    binary_cross_entropy_with_logits,
    max_pool1d,
    pad,
)

from torchepd import hmm
from torchepd.detectors.hybrid import Hybrid
from torchepd.detectors.hybrid_live import HybridLive
from torchepd.detectors.neural.durations import Durations
from torchepd.training.scenes import Scenes

FINE_TUNING_RATE = 5e-4
FROM_SCRATCH_RATE = 6e-3
SLACK = 1  # frames by which a path's boundary may miss a label's


def sequence_loss(durations: Durations, scores: Tensor, labels: Tensor) -> Tensor:
    """Minus the log-probability, per frame, of all state paths that fit the labels.

    Args:
        scores: `(batch, frames, 3)` from the network.
        labels: `(batch, frames)` bool.
    """
    emissions = durations.log_emissions(scores)
    sides = torch.stack([~labels, labels], 1).float()
    allowed = max_pool1d(sides, 2 * SLACK + 1, 1, SLACK).mT.repeat_interleave(3, 2)
    # A finite penalty, since users' labels may hold runs shorter than any path can be.
    both = torch.cat([emissions, emissions + (allowed - 1) * 8])
    transitions = durations.log_transitions()
    initial = transitions.exp().mean(0).log()
    every, fitting = hmm.forward(both, transitions, initial).chunk(2)
    return (every - fitting).sum() / labels.numel()


def frame_weights(labels: Tensor, live: bool) -> Tensor:
    """How much each of `(batch, frames)` counts.

    Far from speech a false alarm is a whole false segment, so it counts for more; so do the frames
    around an edge, the outer ones most, as labels err on the wide side in noise. A live model
    cannot tell an end from a stop's closure, and left alone would run past every end; the
    segment rules bridge closures anyway, so it is held to the frames just after an end.
    """
    speech = labels.float().unsqueeze(1)
    weights = 2 - max_pool1d(speech, 61, 1, 30)
    weights = weights + max_pool1d(speech, 21, 1, 10) * max_pool1d(1 - speech, 21, 1, 10) * (
        1 - 0.6 * speech
    )
    if live:
        just_ended = max_pool1d(pad(speech, [15, 0]), 16, 1) - speech
        just_begun = max_pool1d(pad(1 - speech, [10, 0]), 11, 1) * speech
        weights = weights + 3 * just_ended + 2 * just_begun
    return weights.squeeze(1)


class HybridTask(lightning.LightningModule):
    """Muon for the network's matrices and Adam for the rest, over the trainer's `max_steps`.

    Args:
        rate: Muon's peak learning rate. It warms up, holds, and falls linearly to zero.
        frames_only: the share of the steps that passes before the sequence loss sets in.
        bfloat16: run the network's products in bfloat16; fast only where hardware supports it.
    """

    def __init__(
        self,
        detector: Hybrid | HybridLive,
        *,
        rate: float = FINE_TUNING_RATE,
        frames_only: float = 0.0,
        bfloat16: bool = False,
    ) -> None:
        super().__init__()
        self.detector, self.rate, self.in_bfloat16 = detector, rate, bfloat16
        self.frames_only = frames_only

    def loss(self, batch: Scenes, sequences: bool = True) -> Tensor:
        """The frame loss and, if `sequences`, the losses that pass through the HMM."""
        detector, (rows, frames) = self.detector, batch.labels.shape
        delay = detector.delay if isinstance(detector, HybridLive) else 0
        live, beyond = isinstance(detector, HybridLive), [0, 0, 0, delay * detector.contrast.stride]
        every = detector.log_mel.hop // detector.hop
        features = detector.contrast(*(pad(x[:, ::every], beyond) for x in batch[:2]))
        lengths = torch.full((rows,), frames * detector.hop, device=features.device)
        with torch.autocast(features.device.type, torch.bfloat16, enabled=self.in_bfloat16):
            scores = detector.emit(features, lengths).float()
        targets, weights = batch.labels.float(), frame_weights(batch.labels, live)
        by_frame = binary_cross_entropy_with_logits(scores[..., 0], targets, weights)
        if not sequences:
            return by_frame + 0 * sum(p.sum() for p in detector.durations.parameters())  # for DDP
        probs = detector.decide(scores, detector.frame_count(lengths), 0.5)[0]
        total = by_frame / 2 + binary_cross_entropy(probs * (1 - 2e-6) + 1e-6, targets, weights)
        if live:  # it must decide before the path is complete, so only its posteriors count
            return total
        some = max(rows // 4, 1)  # it costs as much as the network, and few weights need it
        return total + sequence_loss(detector.durations, scores[:some], batch.labels[:some])

    def training_step(self, batch: Scenes) -> Tensor:
        loss = self.loss(batch, self.global_step >= self.frames_only * self.trainer.max_steps)
        self.log("loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> Any:
        optimizer = _MuonAndAdam(self, self.rate)
        steps = self.trainer.max_steps
        warm_up = min(200, steps / 10)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / warm_up, 1, (steps - step) / (0.8 * steps))
        )
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        nn.utils.clip_grad_norm_(self.parameters(), 1.0)


class _MuonAndAdam(torch.optim.Optimizer):
    """Two optimisers as one, so that Lightning counts, schedules and saves them as one."""

    def __init__(self, model: nn.Module, rate: float) -> None:
        matrices = [p for p in model.parameters() if p.dim() == 2 and min(p.shape) > 16]
        others = [p for p in model.parameters() if all(p is not m for m in matrices)]
        self.parts = [
            torch.optim.Muon(matrices, lr=rate, weight_decay=0.02),
            torch.optim.Adam(others, lr=rate / 3),
        ]
        super().__init__([part.param_groups[0] for part in self.parts], {})

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        for part, group in zip(self.parts, self.param_groups, strict=True):
            part.param_groups, part.state = [group], self.state  # loading a run replaces both
            part.step()
        return loss
