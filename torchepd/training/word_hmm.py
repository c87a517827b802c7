"""Trains HMMseg and DNHMM, by Baum-Welch or by gradient, with labels or without."""

import lightning
import torch
from torch import Tensor

from torchepd import hmm
from torchepd.detectors.word_hmm import WordHMM
from torchepd.dsp.padding import inside
from torchepd.dsp.statistics import percentile_threshold
from torchepd.training.baum_welch import BaumWelchTask, Observation
from torchepd.training.data import SILENCE, SPEECH, UNKNOWN, Batch
from torchepd.training.job import Job, Plan

GRADIENT_RATE = 0.01
VARIANCE_FLOOR = 0.01


def allowed_states(detector: WordHMM, labels: Tensor) -> Tensor:
    """`(batch, frames, states)` bool: the states that agree with `(batch, frames)` labels."""
    labels = labels.unsqueeze(2)
    return torch.where(detector.speech_states(), labels != SILENCE, labels != SPEECH)


def spread_over_states(speech: Tensor, states: int) -> Tensor:
    """`(batch, frames)` paths: 0 in silence, and 1 to `states` in turn over each run of speech."""

    def into_run(flags: Tensor) -> Tensor:
        total = flags.cumsum(1)
        return total - (total * ~flags).cummax(1)[0]

    past, future = into_run(speech), into_run(speech.flip(1)).flip(1)
    return speech * (1 + (past - 1) * states // (past + future - 1).clamp(min=1))


class WordBaumWelch(BaumWelchTask):
    """Maximum likelihood over the paths that the labels allow.

    Without labels, the louder frames of a recording are the first guess at its speech.
    """

    def __init__(self, detector: WordHMM, *, fresh: bool) -> None:
        super().__init__(detector, [detector.hmm], fresh=fresh, variance_floor=VARIANCE_FLOOR)
        self.detector = detector

    def observe(self, batch: Batch) -> list[Observation]:
        detector = self.detector
        features = detector.features(batch.waveforms, batch.lengths)
        frames, labels = detector.frame_count(batch.lengths), batch.frame_labels(detector.hop)
        energy = features[:, :, 0]
        loud = energy > percentile_threshold(energy, inside(energy, frames), 0.1, 0.1, 0.3)
        speech = torch.where(labels == UNKNOWN, loud, labels == SPEECH) & inside(energy, frames)
        paths = spread_over_states(speech, detector.hmm.outputs - 1)
        return [Observation(features, frames, paths, allowed_states(detector, labels))]


class WordGradient(lightning.LightningModule):
    """Adam on a detector that already has some training, at a rate that falls to zero.

    A row with labelled speech raises the probability of its labels given its audio; any other
    raises the likelihood of its features.
    """

    def __init__(self, detector: WordHMM, *, rate: float = GRADIENT_RATE) -> None:
        super().__init__()
        self.detector, self.rate = detector, rate

    def loss(self, batch: Batch) -> Tensor:
        """Minus the log-probability, for each second of audio."""
        detector, model = self.detector, self.detector.hmm
        frames, labels = detector.frame_count(batch.lengths), batch.frame_labels(detector.hop)
        labelled = ((labels != UNKNOWN).sum(1) == frames).view(-1, 1, 1)
        features = detector.features(batch.waveforms, batch.lengths)
        # Likelihood alone would teach a learnable denoiser to erase everything.
        features = torch.where(labelled, features, features.detach())
        scores = detector.evidence * model.log_emissions(features, frames)
        # A finite penalty, since labels may hold runs that are shorter than any path.
        fitting = scores - 20.0 * ~allowed_states(detector, labels)
        both = torch.cat([scores * labelled, fitting])
        totals = hmm.forward(both, model.log_transitions(), model.log_initial(), frames.repeat(2))
        every, right = totals.chunk(2)
        return (every - right).sum() * detector.sample_rate / batch.lengths.sum()

    def training_step(self, batch: Batch) -> Tensor:
        loss = self.loss(batch)
        self.log("loss", loss, prog_bar=True, batch_size=len(batch.lengths))
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.rate)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0)
        left = 1.0 - self.global_step / self.trainer.estimated_stepping_batches
        optimizer.param_groups[0]["lr"] = self.rate * max(left, 0.0)


def plan(job: Job) -> Plan:
    """Baum-Welch, unless the job asks for "gradient"."""
    detector = job.model()
    counting = WordBaumWelch(detector, fresh=job.start is None)
    if job.algorithm != "gradient":
        return Plan(detector, counting, job.data(detector.sample_rate), epochs=5)
    data = job.data(detector.sample_rate, batch_seconds=30.0, vary=True)
    if counting.fresh:
        counting.start(data)
    return Plan(detector, WordGradient(detector, rate=job.rate or GRADIENT_RATE), data, steps=300)
