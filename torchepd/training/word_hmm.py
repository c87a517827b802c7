"""Trains HMMseg and DNHMM, by Baum-Welch or by gradient, with labels or without."""

from typing import Any

import lightning
import torch
from torch import Tensor

from torchepd import hmm
from torchepd.detectors.dnhmm import DNHMM
from torchepd.detectors.published.common import first_to_last
from torchepd.detectors.published.word_hmm import Chain
from torchepd.detectors.word_hmm import WordHMM
from torchepd.dsp.padding import inside
from torchepd.dsp.statistics import percentile_threshold
from torchepd.dsp.wavelets import DWT
from torchepd.segments.options import options_of
from torchepd.training.data import SILENCE, SPEECH, UNKNOWN, Batch
from torchepd.training.hmms.baum_welch import BaumWelchTask, Observation
from torchepd.training.job import Job, Plan

GRADIENT_RATE = 0.01
FILTER_RATE = 0.3  # of the other weights' rate: every tap shapes every level
WAVELET_PENALTY = 100.0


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


def spread_over_chain(speech: Tensor, states: int) -> Tensor:
    """`(batch, frames)` paths that pass all `states` once, the inner ones over all the speech."""
    word = first_to_last(speech)
    after = ~word & (word.cumsum(1) > 0)
    return spread_over_states(word, states - 2) + after * (states - 1)


class WordBaumWelch(BaumWelchTask):
    """Maximum likelihood over the paths that the labels allow.

    Without labels, the louder frames of a recording are the first guess at its speech.

    Args:
        detector: `dnhmm` or `hmmseg`.
        fresh: its weights are untrained, so start from the first guesses.
    """

    def __init__(self, detector: WordHMM, *, fresh: bool) -> None:
        super().__init__(detector, [detector.hmm], fresh=fresh)
        self.detector = detector

    def observe(self, batch: Batch) -> list[Observation]:
        detector = self.detector
        features = detector.features(batch.waveforms, batch.lengths)
        frames, labels = detector.frame_count(batch.lengths), batch.frame_labels(detector.hop)
        energy = features[:, :, 0]
        loud = energy > percentile_threshold(energy, inside(energy, frames), 0.1, 0.1, 0.3)
        speech = torch.where(labels == UNKNOWN, loud, labels == SPEECH) & inside(energy, frames)
        if isinstance(detector, Chain):
            paths = spread_over_chain(speech, detector.hmm.outputs)
        else:
            paths = spread_over_states(speech, detector.hmm.outputs - 1)
        return [Observation(features, frames, paths, allowed_states(detector, labels))]


class WordGradient(lightning.LightningModule):
    """Adam on a detector that already has some training, at a rate that falls to zero.

    A row with labelled speech raises the probability of its labels given its audio; any other
    raises the likelihood of its features. Filters that learn are held near a wavelet by a penalty,
    and made exactly one at the end.

    Args:
        detector: `dnhmm` or `hmmseg`.
        rate: the first step's learning rate.
    """

    def __init__(self, detector: WordHMM, *, rate: float = GRADIENT_RATE) -> None:
        super().__init__()
        self.detector, self.rate = detector, rate
        self.transforms = [m for m in detector.modules() if isinstance(m, DWT) and m.learnable]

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
        for transform in self.transforms:
            from torchepd.training.hmms.wavelet import wavelet_loss

            loss = loss + WAVELET_PENALTY * wavelet_loss(transform.filters)
        return loss

    def on_train_end(self) -> None:
        for transform in self.transforms:
            from torchepd.training.hmms.wavelet import nearest_wavelet

            transform.filters.data = nearest_wavelet(transform.filters)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        filters = [transform.filters for transform in self.transforms]
        others = [p for p in self.parameters() if not any(p is f for f in filters)]
        groups = [{"params": group} for group in (others, filters) if group]
        return torch.optim.Adam(groups, lr=self.rate)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        left = 1.0 - self.global_step / self.trainer.estimated_stepping_batches
        for group, share in zip(optimizer.param_groups, (1.0, FILTER_RATE), strict=False):
            torch.nn.utils.clip_grad_norm_(group["params"], 1.0)
            group["lr"] = share * self.rate * max(left, 0.0)


def with_learnable_wavelet(detector: WordHMM) -> DNHMM:
    """A copy of a `dnhmm` whose filters are weights."""
    settings: dict[str, Any] = detector.settings | {"learn_wavelet": True}
    twin = DNHMM(**settings)
    twin.load_state_dict(twin.state_dict() | detector.state_dict())
    vars(twin).update(options_of(detector), credits=detector.credits)
    return twin


def plan(job: Job) -> Plan:
    """Baum-Welch, unless the job asks for "gradient" or for a learned wavelet."""
    detector = with_learnable_wavelet(job.model()) if job.learn_wavelet else job.model()
    if job.learn_wavelet and job.algorithm == "baum-welch":
        raise ValueError("a wavelet is learned by gradient, not by baum-welch")
    counting = WordBaumWelch(detector, fresh=job.start is None)
    if job.algorithm != "gradient" and not job.learn_wavelet:
        return Plan(detector, counting, job.data(detector.sample_rate), epochs=5)
    if isinstance(detector, Chain):
        raise ValueError(f"{job.method} cannot be trained by gradient")
    data = job.data(detector.sample_rate, batch_seconds=30.0, vary=True)
    if job.learn_wavelet and all(recording.segments is None for recording in data.recordings):
        raise ValueError(f"{job.manifest}: learning a wavelet needs rows with `segments`")
    if counting.fresh:
        counting.start(data)
    return Plan(detector, WordGradient(detector, rate=job.rate or GRADIENT_RATE), data, steps=300)
