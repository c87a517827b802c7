"""Fine-tuning that does not forget: each step has a lesson and a rehearsal.

The lesson is the user's recordings, with their labels. The rehearsal is sounds that those lack, on
which the model must keep the scores that it began with. Labels would not do there: made-up coughs
are so easy that the model can get them all right and still drift on real ones, and made-up screams
that count as speech, with no real cries beside them, teach it that a cry is speech.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchepd.detectors.hybrid import Hybrid
from torchepd.detectors.hybrid_large import HybridLarge
from torchepd.detectors.hybrid_live import HybridLive
from torchepd.training.hybrids.task import HybridTask, scored
from torchepd.training.recordings import Recording
from torchepd.training.scenes import acoustics
from torchepd.training.scenes.chances import KINDS
from torchepd.training.scenes.composer import Composer
from torchepd.training.scenes.supply import SceneData, Scenes
from torchepd.training.scenes.talkers import Talkers
from torchepd.training.scenes.tracks import FRAMES, LENGTH

BATCH = 8  # scenes of the lesson, and as many of the rehearsal
# The weights of a score's fall and rise in `drift`; more forgets less, and learns less. A live
# model learns to bridge pauses by holding on after any voice, so it drifts upwards the most.
FALL, RISE, LIVE_RISE = 0.3, 0.6, 0.9
# The kinds of scene that put the user's speech among the user's noises.
LESSONS = {"phrases": 0.4, "rivalry": 0.2, "meeting": 0.1, "ambience": 0.15, "clips": 0.15}
# Ordinary talk is not rehearsed, since the lesson may change where it starts and ends.
TALK = ("phrases", "rivalry", "meeting", "conversation", "banter", "call", "radio", "edited")


class Lessons(Composer):
    """Its excerpts are of the recordings without speech too."""

    def __init__(
        self, speech: Sequence[Recording], noise: Sequence[np.ndarray], rooms: Sequence[np.ndarray]
    ) -> None:
        super().__init__(speech, noise, rooms, LESSONS)
        self.recorded = Talkers(speech)


class Rehearsals(Composer):
    """Made-up sounds and odd voices. The user's noises are left out: they are to be learnt."""

    def __init__(self, speech: Sequence[Recording]) -> None:
        kinds = {kind: share for kind, share in KINDS.items() if kind not in TALK}
        super().__init__([recording for recording in speech if recording.segments], kinds=kinds)

    def excerpt(self, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """Recordings at a wrong speed, often backwards: as rich as real sounds, and as doubtful."""
        audio = super().excerpt(rng)[0]
        speed = acoustics.speed(rng, *((0.4, 0.75) if rng.random() < 0.5 else (1.4, 2.6)))
        audio = np.resize(acoustics.change_speed(audio, speed), LENGTH)
        return audio[::-1] if rng.random() < 0.5 else audio, np.zeros(FRAMES, np.int8)


class FineTuningData(SceneData):
    """Pairs of a lesson and a rehearsal. The arguments are those of `Composer` and `SceneData`."""

    def __init__(
        self,
        speech: Sequence[Recording],
        noise: Sequence[np.ndarray] = (),
        rooms: Sequence[np.ndarray] = (),
        *,
        seed: int = 0,
        workers: int = 0,
        whisper: bool = False,
    ) -> None:
        shared: dict[str, Any] = {"batch_size": BATCH, "seed": seed, "whisper": whisper}
        plain = 0.5 if len(noise) or len(rooms) else 0.75
        super().__init__(Lessons(speech, noise, rooms), plain=plain, workers=workers // 2, **shared)
        self.rehearsals = SceneData(
            Rehearsals(speech), plain=0.35, workers=workers - workers // 2, **shared
        )

    def train_dataloader(self) -> Any:
        self.rehearsals.trainer = self.trainer
        return [super().train_dataloader(), self.rehearsals.train_dataloader()]


class FineTuningTask(HybridTask):
    """`HybridTask` on the lessons, and `drift` from the detector as it is now on the rehearsals."""

    def __init__(self, detector: Hybrid | HybridLive, *, rate: float) -> None:
        super().__init__(detector, rate=rate)
        frozen = (
            {id(detector.encoder): detector.encoder} if isinstance(detector, HybridLarge) else {}
        )
        # No submodule, so that it is neither trained, nor saved, nor replaced when a run resumes.
        self.original: Hybrid | HybridLive
        vars(self)["original"] = copy.deepcopy(detector, frozen).eval().requires_grad_(False)

    def on_fit_start(self) -> None:
        self.original.to(self.device)

    def training_step(self, batch: Sequence[Scenes]) -> Tensor:  # type: ignore[override]
        lesson, rehearsal = batch
        return super().training_step(lesson) + drift(self.detector, self.original, rehearsal)


def drift(detector: Hybrid | HybridLive, original: Hybrid | HybridLive, batch: Scenes) -> Tensor:
    """The weighted mean square of the scores' change since `original`, summed over the outputs."""
    with torch.no_grad():
        if isinstance(original, HybridLarge) and batch.powers is not None:  # encode once for both
            rows, frames = batch.labels.shape
            steps = torch.full((rows,), frames // original.stride, device=batch.labels.device)
            batch = batch._replace(encoded=original.encoded(batch.powers, steps))
        before = scored(original, batch, bfloat16=False)
    was_training = detector.training
    now = scored(detector.eval(), batch, bfloat16=False)  # dropout is no drift
    detector.train(was_training)
    rise = LIVE_RISE if isinstance(detector, HybridLive) else RISE
    changes = [new - old for new, old in zip(now, before, strict=True)]
    return torch.stack(
        [(x.square() * torch.where(x > 0, rise, FALL)).mean() for x in changes]
    ).sum()
