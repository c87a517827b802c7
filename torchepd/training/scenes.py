"""The hybrids' data module: an endless, seeded supply of augmented scenes."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from torchepd.detectors.neural.front_end import BANDS, LogMel
from torchepd.training.augment.composer import EDITED, HOP, LENGTH, Composer
from torchepd.training.recordings import Recording

FRAMES = LENGTH // HOP
SHIFT = 16  # frames cropped from each scene, so that a reused one meets another alignment


class Scenes(NamedTuple):
    """`LogMel`'s `bands` and `heard`, and `labels` `(batch, frames)` bool."""

    bands: Tensor
    heard: Tensor
    labels: Tensor


class SceneData(lightning.LightningDataModule):
    """Batches of scenes composed from labelled 16 kHz recordings.

    Composing a scene costs more than learning from it, so scenes enter a pool, and each serves
    about `reuse` times, cropped and coloured anew.

    Args:
        speech, noise, rooms, edited: as for `Composer`.
        batch_size: 6.4 s scenes in a batch, on each device.
        plain: the share of scenes that are recordings as they are, with no augmentation.
        workers: processes that compose; 0 composes in the training process.
    """

    def __init__(
        self,
        speech: Sequence[Recording],
        noise: Sequence[np.ndarray] = (),
        rooms: Sequence[np.ndarray] = (),
        *,
        batch_size: int = 16,
        plain: float = 0.5,
        edited: float = EDITED,
        reuse: int = 4,
        seed: int = 0,
        workers: int = 0,
    ) -> None:
        super().__init__()
        for recording in speech:
            if recording.segments is None:
                raise ValueError(f"{recording.id}: has no segments; a hybrid needs labels")
        self.composer = Composer(speech, noise, rooms, edited)
        self.batch_size, self.plain, self.reuse = batch_size, plain, reuse
        self.seed, self.workers = seed, workers

    def train_dataloader(self) -> DataLoader[Any]:
        # A resumed run, and each device, must meet scenes of its own.
        place = (self.trainer.global_step, self.trainer.global_rank) if self.trainer else (0, 0)
        supply = _Supply(
            self.composer, self.batch_size, self.plain, self.reuse, (self.seed, *place)
        )
        return DataLoader(supply, batch_size=None, num_workers=self.workers)


class _Supply(IterableDataset[Scenes]):
    POOL = 4096

    def __init__(
        self, composer: Composer, batch_size: int, plain: float, reuse: int, seed: tuple[int, ...]
    ) -> None:
        self.composer, self.batch_size, self.plain = composer, batch_size, plain
        self.reuse, self.seed = reuse, seed
        self.log_mel = LogMel()

    def __iter__(self) -> Iterator[Scenes]:
        worker = get_worker_info()
        rng = np.random.default_rng([*self.seed, worker.id if worker else 0])
        pool: list[Scenes] = []
        while True:
            fresh = (
                self.batch_size
                if len(pool) < 16 * self.batch_size
                else -(-self.batch_size // self.reuse)
            )
            pool = [*pool[-self.POOL :], *self._compose(rng, fresh)]
            older = [pool[i] for i in rng.integers(len(pool), size=self.batch_size - fresh)]
            yield self._vary(rng, pool[-fresh:] + older)

    def _compose(self, rng: Generator, count: int) -> list[Scenes]:
        made = [
            (self.composer.excerpt if rng.random() < self.plain else self.composer.scene)(rng)
            for _ in range(count)
        ]
        audio, labels = (torch.from_numpy(np.stack(part)) for part in zip(*made, strict=True))
        bands, heard = self.log_mel(audio, torch.full((count,), LENGTH), FRAMES)
        return [Scenes(*row) for row in zip(bands, heard, labels, strict=True)]

    def _vary(self, rng: Generator, rows: list[Scenes]) -> Scenes:
        picks = [_timing(rng, row) for row in rows]
        cropped = [[part[pick] for part in row] for row, pick in zip(rows, picks, strict=True)]
        bands, heard, labels = (torch.stack(part) for part in zip(*cropped, strict=True))
        for row, spoken in zip(bands, labels.any(1), strict=True):
            # Speech stays speech only nearby; any other sound may move far along frequency.
            reach = 2 if spoken else 12
            if rng.random() < 0.6:
                lowest, highest = rng.integers(-reach, reach + 1, 2)
                moved = np.arange(BANDS) + np.linspace(lowest, highest, BANDS)
                row.copy_(row @ _interpolation(moved))
        knots = torch.from_numpy(rng.normal(0, 0.5, (len(rows), 1, 8))).float()
        colour = torch.nn.functional.interpolate(knots, BANDS, mode="linear")
        bands = bands.addcmul_(colour, heard)
        # Some batches become more, shorter rows: files that start or end in mid-speech.
        pieces = int(rng.choice([1, 2, 3, 6], p=[0.75, 0.1, 0.1, 0.05]))
        return Scenes(*(x.unflatten(1, (pieces, -1)).flatten(0, 1) for x in (bands, heard, labels)))


def _interpolation(places: np.ndarray) -> Tensor:
    """The `(bands, bands)` matrix that reads a spectrum at these fractional bands."""
    distances = np.abs(np.arange(BANDS)[:, None] - places.clip(0, BANDS - 1))
    return torch.from_numpy(np.maximum(1 - distances, 0)).float()


def _timing(rng: Generator, scene: Scenes) -> slice | Tensor:
    """Which frames to take: a crop, or a slower tempo in which a few loud sounds are drawn out."""
    first, count = int(rng.integers(SHIFT + 1)), FRAMES - SHIFT
    if rng.random() < 0.7:
        return slice(first, first + count)
    dwell = np.full(FRAMES, rng.uniform(1.03, 1.35))
    loudness = scene.bands[:, :32].mean(1).numpy()
    for at in rng.integers(FRAMES - 40, size=rng.integers(6)):
        peak = at + int(loudness[at : at + 40].argmax())
        dwell[max(peak - 3, 0) : peak + 5] *= rng.uniform(2, 6)
    return torch.from_numpy(np.searchsorted(dwell.cumsum(), np.arange(count) + first))
