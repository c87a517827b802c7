"""How a job becomes a hybrid's task and scenes."""

import math
from typing import Any

from torchepd.detectors.hybrid_large import HybridLarge
from torchepd.training.hybrids.fine_tuning import FineTuningData, FineTuningTask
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
    supply: dict[str, Any] = {
        "seed": job.seed,
        "workers": spare_cores(job.devices),
        "whisper": isinstance(detector, HybridLarge),
    }
    if fresh:
        task = HybridTask(detector, rate=job.rate or FROM_SCRATCH_RATE)
        data = SceneData(Composer(speech, noise, rooms), **supply)
    else:
        task = FineTuningTask(detector, rate=job.rate or FINE_TUNING_RATE)
        data = FineTuningData(speech, noise, rooms, **supply)
    steps = job.steps or (10_000 if fresh else 500)
    if job.epochs is not None:
        samples = job.epochs * sum(len(recording.audio) for recording in speech)
        steps = math.ceil(samples / (LENGTH * data.batch_size * job.devices))
    return Plan(detector, task, data, steps=steps, endless=True)
