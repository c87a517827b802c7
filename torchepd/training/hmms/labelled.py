"""Trains the two-HMM detectors and the discrete HMM, all of which need labels."""

import torch
from torch import Tensor

from torchepd.detectors.discrete_hmm import SymbolHMM
from torchepd.detectors.published.two_hmm import PublishedTwoHMM
from torchepd.detectors.two_hmm import TwoHMM
from torchepd.dsp.padding import inside, take_steps
from torchepd.dsp.runs import next_true
from torchepd.training.data import SILENCE, SPEECH, Batch, RecordingData
from torchepd.training.hmms.baum_welch import BaumWelchTask, Observation
from torchepd.training.job import Job, Plan


class TwoHMMTask(BaumWelchTask):
    """Baum-Welch for each model on its own frames, which start out divided by loudness.

    The published forms start at random instead: each recording goes to one state, by lot.
    """

    def __init__(self, detector: TwoHMM, *, fresh: bool) -> None:
        super().__init__(detector, [detector.speech, detector.silence], fresh=fresh)
        self.detector = detector

    def observe(self, batch: Batch) -> list[Observation]:
        features = self.detector.features(batch.waveforms, batch.lengths)
        labels = batch.frame_labels(self.detector.hop)
        return [self._gathered(features, labels == label) for label in (SPEECH, SILENCE)]

    def _gathered(self, features: Tensor, wanted: Tensor) -> Observation:
        counts = wanted.sum(1)
        order = (~wanted).argsort(dim=1, stable=True)[:, : max(int(counts.max()), 1)]
        own = take_steps(features, order)
        states = self.detector.speech.outputs
        if isinstance(self.detector, PublishedTwoHMM):
            return Observation(
                own, counts, torch.randint_like(order[:, :1], states).expand_as(order)
            )
        ranks = own[:, :, 0].masked_fill(~inside(order, counts), torch.inf).argsort(1).argsort(1)
        return Observation(own, counts, ranks * states // counts.clamp(min=1).unsqueeze(1))


def labelled_states(speech: Tensor, ending: int) -> Tensor:
    """`(batch, frames)`: 0 in noise, 1 in speech, and 2 in the last `ending` frames of each run."""
    left = next_true(~speech) - torch.arange(speech.shape[1], device=speech.device)
    return speech * (1 + (left <= ending))


class CountingTask(BaumWelchTask):
    """The labels fix every frame's state, so one round yields the counted frequencies."""

    def __init__(self, detector: SymbolHMM) -> None:
        super().__init__(detector, [detector.hmm], fresh=False)
        self.detector = detector

    def observe(self, batch: Batch) -> list[Observation]:
        detector = self.detector
        symbols, frames = detector.features(batch.waveforms, batch.lengths)
        paths = labelled_states(batch.frame_labels(detector.hop) == SPEECH, detector.ending)
        return [Observation(symbols, frames, paths, torch.nn.functional.one_hot(paths, 3).bool())]


def plan_two_hmm(job: Job) -> Plan:
    """Five rounds of Baum-Welch."""
    detector = job.model()
    task = TwoHMMTask(detector, fresh=job.start is None)
    return Plan(detector, task, _labelled(job, detector.sample_rate), epochs=5)


def plan_discrete_hmm(job: Job) -> Plan:
    """One round of counting; earlier weights leave no trace."""
    detector = job.model()
    return Plan(detector, CountingTask(detector), _labelled(job, detector.sample_rate), epochs=1)


def _labelled(job: Job, sample_rate: int) -> RecordingData:
    data = job.data(sample_rate)
    speech = 0.0
    for recording in data.recordings:
        if recording.segments is None:
            raise ValueError(
                f"{job.manifest}: {recording.id} has no segments, which {job.method} needs"
            )
        speech += sum(end - start for start, end in recording.segments)
    whole = sum(len(r.audio) / sample_rate + 2 * data.silence[0] for r in data.recordings)
    if speech < 0.1:
        raise ValueError(f"{job.manifest}: its segments hold no speech to learn from")
    if whole - speech < 0.1:
        raise ValueError(f"{job.manifest}: all is labelled speech; add silence around it")
    return data
