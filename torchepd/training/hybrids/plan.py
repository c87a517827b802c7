"""How a job becomes a hybrid's task and scenes."""

import math

from torchepd.detectors.hybrid_large import HybridLarge
from torchepd.training.hybrids.task import FINE_TUNING_RATE, FROM_SCRATCH_RATE, HybridTask
from torchepd.training.job import Job, Plan
from torchepd.training.scenes.composer import Composer
from torchepd.training.scenes.supply import SceneData, spare_cores
from torchepd.training.scenes.tracks import LENGTH


def plan(job: Job) -> Plan:
    """Scenes never end, so an epoch is the steps that hold as much audio as the manifest does."""
    job.refuse("snr", "silence")
    detector, fresh = job.model(), job.start is None
    speech = job.speech(detector.sample_rate)
    noise, rooms = (job.sounds(path, detector.sample_rate) for path in (job.noise, job.rooms))
    data = SceneData(
        Composer(speech, noise, rooms),
        seed=job.seed,
        workers=spare_cores(job.devices),
        whisper=isinstance(detector, HybridLarge),
    )
    steps = job.steps or (10_000 if fresh else 500)
    if job.epochs is not None:
        samples = job.epochs * sum(len(recording.audio) for recording in speech)
        steps = math.ceil(samples / (LENGTH * data.batch_size * job.devices))
    rate = job.rate or (FROM_SCRATCH_RATE if fresh else FINE_TUNING_RATE)
    return Plan(detector, HybridTask(detector, rate=rate), data, steps=steps, endless=True)
