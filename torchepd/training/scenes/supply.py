"""The hybrids' data module: an endless, seeded supply of augmented scenes."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from torchepd.detectors.neural.front_end import BANDS, LogMel
from torchepd.detectors.neural.whisper import Spectrum
from torchepd.inference.devices import usable_cores
from torchepd.training.data import SILENCE
from torchepd.training.scenes.composer import Composer
from torchepd.training.scenes.tracks import FRAMES, LENGTH

DEV_SCENES = 960
MAX_WORKERS = 4  # each keeps up to 2 GB of made-up sounds
SHIFT = 16  # frames cropped from each scene, so that a reused one meets another alignment


class Scenes(NamedTuple):
    """Each is `(batch, frames, ...)`.

    Attributes:
        bands, heard: from `LogMel`.
        labels: as `Composer` gives them.
        powers: from Whisper's `Spectrum`, for `hybrid-large`.
        encoded: what its encoder makes of them, in steps of 4 frames, where that was kept.
        taught: a teacher's probability of speech.
    """

    bands: Tensor
    heard: Tensor
    labels: Tensor
    powers: Tensor | None = None
    encoded: Tensor | None = None
    taught: Tensor | None = None

    def each(self, change: Callable[[Tensor], Tensor]) -> "Scenes":
        """With `change` applied to every tensor."""
        return Scenes(*(x if x is None else change(x) for x in self))  # type: ignore[arg-type]

    def in_pieces(self, count: int) -> "Scenes":
        """As more, shorter rows: files that start or end in mid-speech."""
        return self.each(lambda x: x.unflatten(1, (count, -1)).flatten(0, 1))


class SceneData(lightning.LightningDataModule):
    """Batches of scenes composed from labelled 16 kHz recordings.

    Composing a scene costs more than learning from it, so scenes enter a pool, and each serves
    about `reuse` times, cropped and coloured anew.

    Args:
        composer: makes the scenes to learn from.
        dev: makes `DEV_SCENES` others, the same in every run, on which the loss is watched.
        batch_size: 6.4 s scenes in a batch, on each device.
        plain: the share of scenes that are recordings as they are, with no augmentation.
        workers: processes that compose, for each device; 0 composes in the training process.
        whisper: whether the scenes need `powers`.
    """

    def __init__(
        self,
        composer: Composer,
        dev: Composer | None = None,
        *,
        batch_size: int = 16,
        plain: float = 0.5,
        reuse: int = 4,
        seed: int = 0,
        workers: int = 0,
        whisper: bool = False,
    ) -> None:
        super().__init__()
        self.composer, self.dev = composer, dev
        self.batch_size, self.plain, self.reuse = batch_size, plain, reuse
        self.seed, self.workers = seed, workers
        self.spectrum = Spectrum() if whisper else None

    def train_dataloader(self) -> DataLoader[Any]:
        # A resumed run, and each device, must meet scenes of its own.
        place = (self.trainer.global_step, self.trainer.global_rank) if self.trainer else (0, 0)
        supply = _Supply(
            self.composer,
            self.batch_size,
            self.plain,
            self.reuse,
            (self.seed, *place),
            self.spectrum,
        )
        ahead = 8 if self.workers else None
        return DataLoader(supply, batch_size=None, num_workers=self.workers, prefetch_factor=ahead)

    def val_dataloader(self) -> DataLoader[Any]:
        rng = np.random.default_rng(0)
        batches: Any = []
        while self.dev is not None and len(batches) * 16 < DEV_SCENES:
            batches.append(spectra([self.dev.scene(rng) for _ in range(16)], self.spectrum))
        return DataLoader(batches, batch_size=None)


def spare_cores(devices: int) -> int:
    """Workers for each device: the cores that the training processes leave, up to `MAX_WORKERS`."""
    return min(max(usable_cores() // devices - 1, 0), MAX_WORKERS)


def spectra(
    made: Sequence[tuple[np.ndarray, np.ndarray]], spectrum: Spectrum | None = None
) -> Scenes:
    """What `Composer` made, as a batch; it has `powers` if there is a `spectrum`."""
    audio, labels = (torch.from_numpy(np.stack(part)) for part in zip(*made, strict=True))
    whole = audio, torch.full((len(made),), LENGTH), FRAMES
    bands, heard = _log_mel()(*whole)
    return Scenes(bands, heard, labels, None if spectrum is None else spectrum(*whole))


@cache
def _log_mel() -> LogMel:
    return LogMel()


class _Supply(IterableDataset[Scenes]):
    POOL = 6144  # scenes, over all of a device's workers

    def __init__(
        self,
        composer: Composer,
        batch_size: int,
        plain: float,
        reuse: int,
        seed: tuple[int, ...],
        spectrum: Spectrum | None,
    ) -> None:
        self.composer, self.batch_size, self.plain = composer, batch_size, plain
        self.reuse, self.seed, self.spectrum = reuse, seed, spectrum

    def __iter__(self) -> Iterator[Scenes]:
        worker = get_worker_info()
        rng = np.random.default_rng([*self.seed, worker.id if worker else 0])
        room = self.POOL // (worker.num_workers if worker else 1)
        pool: list[Scenes] = []
        while True:
            fresh = (
                self.batch_size
                if len(pool) < 16 * self.batch_size
                else -(-self.batch_size // self.reuse)
            )
            pool = [*pool[-room:], *self._compose(rng, fresh)]
            older = [pool[i] for i in rng.integers(len(pool), size=self.batch_size - fresh)]
            yield varied(rng, pool[-fresh:] + older)

    def _compose(self, rng: Generator, count: int) -> list[Scenes]:
        made = [
            (self.composer.excerpt if rng.random() < self.plain else self.composer.scene)(rng)
            for _ in range(count)
        ]
        batch = spectra(made, self.spectrum)
        return [batch.each(itemgetter(row)) for row in range(count)]


def stacked(rows: Sequence[Scenes]) -> Scenes:
    """Single scenes as a batch."""
    parts: Any = (x[0] if x[0] is None else torch.stack(x) for x in zip(*rows, strict=True))
    return Scenes(*parts)


def varied(rng: Generator, rows: Sequence[Scenes]) -> Scenes:
    """A batch of single scenes, each at another tempo and in another colour."""
    batch = stacked([row.each(itemgetter(_timing(rng, row))) for row in rows])
    recolour(rng, batch)
    return batch.in_pieces(int(rng.choice([1, 2, 3, 6], p=[0.75, 0.1, 0.1, 0.05])))


def recolour(rng: Generator, batch: Scenes) -> None:
    """Move each row's `bands` along frequency, and filter them."""
    for row, spoken in zip(batch.bands, (batch.labels != SILENCE).any(1), strict=True):
        # Speech stays speech only nearby; any other sound may move far along frequency.
        reach = 2 if spoken else 12
        if rng.random() < 0.6:
            lowest, highest = rng.integers(-reach, reach + 1, 2)
            moved = np.arange(BANDS) + np.linspace(lowest, highest, BANDS)
            row.copy_(row @ _interpolation(moved))
    knots = torch.from_numpy(rng.normal(0, 0.5, (len(batch.bands), 1, 8))).float()
    colour = torch.nn.functional.interpolate(knots, BANDS, mode="linear")
    batch.bands.addcmul_(colour, batch.heard)


def _interpolation(places: np.ndarray) -> Tensor:
    """The `(bands, bands)` matrix that reads a spectrum at these fractional bands."""
    distances = np.abs(np.arange(BANDS)[:, None] - places.clip(0, BANDS - 1))
    return torch.from_numpy(np.maximum(1 - distances, 0)).float()


def _timing(rng: Generator, scene: Scenes) -> slice | Tensor:
    """Which frames to take: a crop, a quicker tempo, or a slower one with sounds drawn out."""
    first, count = int(rng.integers(SHIFT + 1)), FRAMES - SHIFT
    draw = rng.random()
    if draw < 0.65:
        return slice(first, first + count)
    if draw < 0.77:
        return torch.from_numpy((np.arange(count) * rng.uniform(1.05, 1.4)).astype(int) % FRAMES)
    dwell = np.full(FRAMES, rng.uniform(1.03, 1.35))
    loudness = scene.bands[:, :32].mean(1).numpy()
    for at in rng.integers(FRAMES - 40, size=rng.integers(6)):
        peak = at + int(loudness[at : at + 40].argmax())
        dwell[max(peak - 3, 0) : peak + 5] *= rng.uniform(2, 6)
    return torch.from_numpy(np.searchsorted(dwell.cumsum(), np.arange(count) + first))
