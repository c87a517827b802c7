"""Trains a hybrid: a frame loss, and on top of it a CRF loss through the forward algorithm."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import lightning
import torch
from torch import Tensor, nn
from torch.nn.functional import (
    avg_pool1d,
    binary_cross_entropy,
    binary_cross_entropy_with_logits,
    dropout1d,
    max_pool1d,
    pad,
    softplus,
)

from torchepd import hmm
from torchepd.detectors.hybrid import Hybrid
from torchepd.detectors.hybrid_large import HybridLarge
from torchepd.detectors.hybrid_live import HybridLive
from torchepd.detectors.neural.durations import SCORES, Durations
from torchepd.training.data import SILENCE, SPEECH, UNKNOWN
from torchepd.training.hybrids.muon import MuonAndAdam
from torchepd.training.scenes.supply import Scenes

FINE_TUNING_RATE = 5e-4
FROM_SCRATCH_RATE = 5e-3
SLACK = 1  # frames by which a path's boundary may miss a label's
WORD = 52  # frames in which a false segment is counted once
ALONE = 1.0  # the weight of the loss of each of `hybrid-large`'s two networks on its own
DROPOUT = 0.2  # of the encoder's channels
EARLY = 0.6  # the weight of `early_loss`
TAUGHT = 0.5  # a teacher's share of each target


class Costs(NamedTuple):
    """What is added for the errors that users mind most.

    Attributes:
        speech: to the weight of each frame of speech.
        onset: to that of its first 100 ms, without which a word is misheard.
        invented, lost: the weights of `invention_loss` and `omission_loss`.
        tail: to the weight of the 100 ms after speech, so that ends come no later.
        hasty: to the weight of a false onset, in `early_loss`.
    """

    speech: float = 0.0
    onset: float = 0.0
    invented: float = 0.0
    lost: float = 0.0
    tail: float = 0.0
    hasty: float = 0.0


NO_COSTS = Costs()
COSTS = {Hybrid: Costs(0.15, 0.45, 0.1), HybridLive: Costs(0.4, 0.0, 0.08)}


def sequence_loss(durations: Durations, scores: Tensor, labels: Tensor) -> Tensor:
    """Minus the log-probability, per frame, of all state paths that fit the labels.

    Args:
        scores: `(batch, frames, 3)` from the network.
        labels: `(batch, frames)`: `SILENCE`, `SPEECH`, or `UNKNOWN`, which either state fits.
    """
    emissions = durations.log_emissions(scores)
    sides = [_near(labels != other, SLACK, SLACK) for other in (SPEECH, SILENCE)]
    allowed = torch.stack(sides, 2).repeat_interleave(3, 2)
    # A finite penalty, since users' labels may hold runs shorter than any path can be.
    both = torch.cat([emissions, emissions + (allowed - 1) * 8])
    transitions = durations.log_transitions()
    initial = transitions.exp().mean(0).log()
    every, fitting = hmm.forward(both, transitions, initial).chunk(2)
    return (every - fitting).sum() / labels.numel()


def invention_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """The loss of the likeliest frame in each word's length of `(batch, frames)` far from speech.

    A false segment of three frames hardly shows in a mean over frames, but it is a false segment.
    """
    far = logits.masked_fill(_near(labels != SILENCE, 20, 20) > 0, -30)
    return softplus(max_pool1d(far, WORD, ceil_mode=True)).mean()


def omission_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """The loss of the likeliest 70 ms in each stretch of speech in `(batch, frames)`.

    A lost "yes" hardly shows in a mean over frames either. The scale is `invention_loss`'s.
    """
    spoken = labels == SPEECH
    stretches = (spoken & ~pad(spoken, [1, -1])).cumsum(1) * spoken
    smooth = avg_pool1d(logits, 7, 1, 3, count_include_pad=False)
    best = torch.full_like(pad(logits, [0, 1]), 30).scatter_reduce(
        1, stretches, smooth, "amax", include_self=False
    )
    return softplus(-best[:, 1:]).sum() * WORD / labels.numel()


def early_loss(logits: Tensor, labels: Tensor, costs: Costs = NO_COSTS) -> Tensor:
    """Of `hybrid-live`'s early output, `(batch, steps)`, against each step's newest frame.

    Its use is to be quick, so the start of speech after a pause counts most. Far from speech, one
    step too high is a false onset.
    """
    spoken, stride = labels == SPEECH, labels.shape[1] // logits.shape[1]
    opening = spoken * _near(_near(spoken, 15, 0) == 0, 8, 0)
    weights = (1 + 3 * opening) * (labels != UNKNOWN)
    targets, weights = (x[:, stride - 1 :: stride] for x in (spoken.float(), weights))
    by_step = binary_cross_entropy_with_logits(logits, targets, weights)
    invented = invention_loss(logits.repeat_interleave(stride, 1), labels)
    return by_step + (0.1 + costs.hasty) * invented


def frame_weights(labels: Tensor, live: bool, costs: Costs = NO_COSTS) -> Tensor:
    """How much each of `(batch, frames)` counts; nothing where the label is `UNKNOWN`.

    Far from speech a false alarm is a whole false segment, so it counts for more; so do the frames
    around an edge, the outer ones most, as labels err on the wide side in noise. A live model
    cannot tell an end from a stop's closure, and left alone would run past every end; the
    segment rules bridge closures anyway, so it is held to the frames just after an end.
    """
    spoken = labels == SPEECH
    speech = spoken.float()
    at_edge = _near(spoken, 10, 10) * _near(~spoken, 10, 10)
    outer, inner = (1.0, 0.4) if live else (1.5, 0.25)
    weights = 2 - _near(spoken, 30, 30) + at_edge * torch.where(spoken, inner, outer)
    if live:
        weights += 3 * (_near(spoken, 15, 0) - speech) + 2 * _near(~spoken, 10, 0) * speech
    weights += speech * (costs.speech + costs.onset * _near(~spoken, 10, 0))
    weights += costs.tail * (_near(spoken, 10, 0) - speech)
    return weights * (labels != UNKNOWN)


def _near(flags: Tensor, before: int, after: int) -> Tensor:
    """1.0 at each frame that has a flag from `before` frames behind it to `after` ahead."""
    counts = pad(flags.float(), [before + 1, after]).cumsum(1)
    return (counts[:, before + after + 1 :] > counts[:, : flags.shape[1]]).float()


def loss(
    detector: Hybrid | HybridLive,
    batch: Scenes,
    sequences: bool = True,
    bfloat16: bool = False,
    costs: Costs = NO_COSTS,
) -> Tensor:
    """The frame loss and, if `sequences`, the losses that pass through the HMM.

    With `bfloat16` the network, and nothing else, computes in that type.
    """
    (rows, frames), live = batch.labels.shape, isinstance(detector, HybridLive)
    scores, *others = scored(detector, batch, bfloat16)
    targets, weights = (batch.labels == SPEECH).float(), frame_weights(batch.labels, live, costs)
    if batch.taught is not None:
        targets = targets.lerp(batch.taught, TAUGHT)
    by_frame = binary_cross_entropy_with_logits(scores[..., 0], targets, weights)
    total = costs.invented * invention_loss(scores[..., 0], batch.labels)
    if costs.lost:
        total = total + costs.lost * omission_loss(scores[..., 0], batch.labels)
    for own in others if detector.training else ():
        if live:
            total = total + EARLY * early_loss(own[..., 0], batch.labels, costs)
        else:  # or the network that learns faster would leave the other nothing to learn
            total = total + ALONE * binary_cross_entropy_with_logits(own[..., 0], targets, weights)
    if not sequences:
        unused = sum(p.sum() for p in detector.durations.parameters())  # DDP wants them all
        return total + by_frame + 0 * unused
    probs = detector.decide(scores, torch.full((rows,), frames, device=scores.device), 0.5)[0]
    total += by_frame / 2 + binary_cross_entropy(probs * (1 - 2e-6) + 1e-6, targets, weights)
    if live:  # it must decide before the path is complete, so only its posteriors count
        return total
    some = max(rows // 4, 1)  # few weights need it
    return total + sequence_loss(detector.durations, scores[:some], batch.labels[:some])


def scored(detector: Hybrid | HybridLive, batch: Scenes, bfloat16: bool) -> list[Tensor]:
    """The detector's `(batch, frames, 3)`, and then any others that it has.

    Those are the scores of `HybridLarge`'s two networks, or `HybridLive`'s early logits, which are
    `(batch, steps, 1)`.
    """
    rows, frames = batch.labels.shape
    lengths = torch.full((rows,), frames * detector.hop, device=batch.labels.device)
    delay = detector.delay if isinstance(detector, HybridLive) else 0
    beyond = [0, 0, 0, delay * detector.contrast.stride]
    every = detector.log_mel.hop // detector.hop
    features = detector.contrast(*(pad(x[:, ::every], beyond) for x in batch[:2]))
    casting = torch.autocast(features.device.type, torch.bfloat16) if bfloat16 else nullcontext()
    if isinstance(detector, HybridLive):
        with casting:
            outputs = detector.network(detector.with_patterns(features)).to(features.dtype)
        early = outputs[:, : frames // detector.stride, detector.stride * SCORES :]
        return [detector.late_scores(outputs), *([early] if detector.early else [])]
    if not isinstance(detector, HybridLarge):
        with casting:
            return [detector.emit(features, lengths).to(features.dtype)]
    steps, encoded = lengths // (detector.stride * detector.hop), batch.encoded
    if encoded is None:
        assert batch.powers is not None
        encoded = detector.encoded(batch.powers, steps)
    encoded = encoded.to(torch.bfloat16 if bfloat16 else features.dtype)
    if detector.training:
        encoded = dropout1d(encoded.transpose(1, 2), DROPOUT).transpose(1, 2)
    with casting:
        return [x.to(features.dtype) for x in detector.verdicts(features, encoded, steps)]


class HybridTask(lightning.LightningModule):
    """Trains over the trainer's `max_steps`.

    Args:
        rate: Muon's peak learning rate. It warms up, holds, and falls linearly to zero.
        frames_only: the share of the steps that passes before the sequence loss sets in.
        costs: by default, the detector's `COSTS`.
        bfloat16: as for `loss`.
    """

    def __init__(
        self,
        detector: Hybrid | HybridLive,
        *,
        rate: float = FINE_TUNING_RATE,
        frames_only: float = 0.0,
        costs: Costs | None = None,
        bfloat16: bool = False,
    ) -> None:
        super().__init__()
        self.detector, self.rate, self.frames_only = detector, rate, frames_only
        usual = COSTS[HybridLive if isinstance(detector, HybridLive) else Hybrid]
        self.costs, self.in_bfloat16 = usual if costs is None else costs, bfloat16

    def training_step(self, batch: Scenes) -> Tensor:
        sequences = self.global_step >= self.frames_only * self.trainer.max_steps
        total = loss(self.detector, batch, sequences, self.in_bfloat16, self.costs)
        self.log("loss", total, prog_bar=True)
        return total

    def validation_step(self, batch: Scenes) -> None:
        self.log("dev", loss(self.detector, batch, sequences=False), prog_bar=True, batch_size=1)

    def configure_optimizers(self) -> Any:
        optimizer = MuonAndAdam(self, self.rate)
        steps = self.trainer.max_steps
        warm_up = min(200, steps / 10)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / warm_up, 1, (steps - step) / (0.8 * steps))
        )
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        nn.utils.clip_grad_norm_(self.parameters(), 1.0)
