"""What a user asked to train, and what a method answers with."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import lightning
import numpy as np

from torchepd import checkpoints
from torchepd.detectors.base import Detector
from torchepd.detectors.model import Model
from torchepd.io.labels.manifests import read_manifest
from torchepd.io.labels.tally import SpeechLabel
from torchepd.training.data import RecordingData
from torchepd.training.holding_out import HOLD_OUT, divide
from torchepd.training.recordings import Recording, load_recordings

File = str | os.PathLike[str]
DEFAULT_SNR = (0.0, 30.0)


class Plan(NamedTuple):
    """`task` trains `model` on `data`.

    `epochs` and `steps` apply if the job gives neither, or if the data is `endless`.
    """

    model: Model
    task: lightning.LightningModule
    data: lightning.LightningDataModule
    epochs: int = -1
    steps: int = -1
    endless: bool = False


@dataclass(frozen=True)
class Job:
    """The arguments of `train`, which describes them; `start` is None for training from scratch."""

    method: str
    manifest: File
    start: Model | None = None
    split: str | None = None
    noise: File | None = None
    rooms: File | None = None
    snr: tuple[float, float] | None = None
    silence: float | None = None
    algorithm: str | None = None
    rate: float | None = None
    epochs: int | None = None
    steps: int | None = None
    seed: int = 0
    devices: int = 1
    learn_wavelet: bool = False
    speech_label: SpeechLabel = None
    hold_out: float | None = None

    def model(self, **settings: Any) -> Any:
        """The model to fine-tune, or else a new one with `settings`."""
        return checkpoints.build(self.method, **settings) if self.start is None else self.start

    def refuse(self, *options: str) -> None:
        """Raise if any of `options` was given, rather than ignore it."""
        for option in options:
            if getattr(self, option) is not None:
                raise ValueError(f"the option {option} does not apply to training {self.method}")

    def speech(self, sample_rate: int) -> list[Recording]:
        """The manifest's recordings, less those that are set aside."""
        return self.division[0] if isinstance(self.start, Detector) else self._read(sample_rate)

    @cached_property
    def division(self) -> tuple[list[Recording], list[Recording]]:
        """The recordings that a detector is fine-tuned on, and those set aside to score it."""
        if not isinstance(self.start, Detector):
            return [], []
        # The HMMs count each phone or word, and may have none to spare.
        usual = HOLD_OUT if self.method.startswith("hybrid") else 0.0
        share = usual if self.hold_out is None else self.hold_out
        return divide(self._read(self.start.sample_rate), share)

    def sounds(self, manifest: File | None, sample_rate: int) -> list[np.ndarray]:
        """The audio of a manifest of noise or rooms: that of the job's split, if it has splits."""
        if manifest is None:
            return []
        divided = any("split" in entry.extra for entry in read_manifest(manifest))
        split = self.split if divided else None
        return [r.audio for r in load_recordings(manifest, sample_rate, split=split)]

    def data(self, sample_rate: int, **options: Any) -> RecordingData:
        """The recordings with the noise and silence asked for; `options` go to `RecordingData`."""
        self.refuse("rooms")
        asked: dict[str, Any] = {"noise": self.sounds(self.noise, sample_rate), "seed": self.seed}
        if self.snr is not None or self.noise is not None:
            asked["snr"] = self.snr or DEFAULT_SNR
        if self.silence is not None:
            asked["silence"] = (self.silence / 2, self.silence)
        return RecordingData(self.speech(sample_rate), sample_rate, **options | asked)

    def _read(self, sample_rate: int) -> list[Recording]:
        recordings = load_recordings(
            self.manifest, sample_rate, split=self.split, speech_label=self.speech_label
        )
        if all(r.segments is not None and not r.segments for r in recordings):
            raise ValueError(f"{self.manifest}: its segments hold no speech to learn from")
        return recordings
