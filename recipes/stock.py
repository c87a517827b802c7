"""A stock of scenes on disk, in seeded shards, which is composed once and serves many steps."""

import argparse
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import lightning
import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import DataLoader

from torchepd import checkpoints
from torchepd.detectors.neural.whisper import Spectrum
from torchepd.io.atomic import replacing
from torchepd.training.scenes.composer import Composer
from torchepd.training.scenes.kinds import MAKERS
from torchepd.training.scenes.supply import Scenes, spectra

SEED = 18
SHARD = 1024  # scenes
DEV = 999  # the number of the shard of `dev` speakers and sounds
PLAIN = 0.05  # the share that are recordings as they are
KINDS = ("plain", *MAKERS)
Shard = dict[str, Tensor]


def parser(description: str | None) -> argparse.ArgumentParser:
    """With the options of every recipe that learns from a stock."""
    options = argparse.ArgumentParser(description=description)
    add = options.add_argument
    add("--steps", type=int, help="of each stage, for a quick trial")
    add("--float32", action="store_true", help="for processors without bfloat16")
    add("--runs", type=Path, default=Path("runs"), help="keeps the stock and the state to resume")
    add("--output", type=Path, default=checkpoints.WEIGHTS, help="a folder")
    return options


def read(runs: Path, part: str, number: int) -> Shard:
    """A part of a shard, mapped from its file."""
    return torch.load(_path(runs, part, number), mmap=True)


def _path(runs: Path, part: str, number: int) -> Path:
    return runs / "stock" / f"{part}-{number}.pt"


def kept(runs: Path, part: str, number: int, make: Callable[[], Shard]) -> Shard:
    """`read`, after the part is made, unless an earlier run left it."""
    path = _path(runs, part, number)
    if not path.exists():
        made = make()
        with replacing(path) as scratch:
            torch.save(made, scratch)
    return read(runs, part, number)


def composed(composer: Composer, number: int) -> Shard:
    """`SHARD` scenes, as fields of `Scenes` in 16 bits or fewer, and their indices in `KINDS`."""
    rng, spectrum, parts = np.random.default_rng([SEED, number]), Spectrum(), []
    for _ in range(SHARD):
        kind = "plain" if rng.random() < PLAIN else composer.kind(rng)
        scene = composer.excerpt(rng) if kind == "plain" else composer.scene(rng, kind)
        bands, heard, labels, powers = spectra([scene], spectrum)[:4]
        index = torch.tensor([KINDS.index(kind)])
        parts.append((bands.half(), heard.bool(), labels, powers.bfloat16(), index))
    names = "bands", "heard", "labels", "powers", "kinds"
    return dict(zip(names, map(torch.cat, zip(*parts, strict=True)), strict=True))


class Stocked(lightning.LightningDataModule):
    """Endless batches that `draw` makes from a stock, and fixed `dev` batches."""

    def __init__(
        self, draw: Callable[[Generator], Scenes], dev: Sequence[Scenes], seed: int
    ) -> None:
        super().__init__()
        self.draw, self.dev, self.seed = draw, dev, seed

    def train_dataloader(self) -> Iterator[Scenes]:
        rng = np.random.default_rng([self.seed, self.trainer.global_step])
        while True:
            yield self.draw(rng)

    def val_dataloader(self) -> DataLoader[Scenes]:
        return DataLoader(self.dev, batch_size=None)


def taken(shard: Shard, rows: int | slice) -> Scenes:
    """Some of a shard's scenes, in the types that training takes; `encoded` stays as it is."""
    taught = shard["taught"][rows].float() if "taught" in shard else None
    encoded = shard["encoded"][rows] if "encoded" in shard else None
    bands, heard = shard["bands"][rows].float(), shard["heard"][rows].float()
    return Scenes(bands, heard, shard["labels"][rows], None, encoded, taught)


def shares(shards: Sequence[Shard], emphasis: Mapping[str, float]) -> np.ndarray:
    """`(shards, SHARD)`: 1 for each scene, or the factor that `emphasis` has for its kind."""
    found = np.ones((len(shards), SHARD))
    for kind, factor in emphasis.items():
        found[np.stack([shard["kinds"] for shard in shards]) == KINDS.index(kind)] = factor
    return found


def places(rng: Generator, shares: np.ndarray, count: int) -> list[tuple[int, int]]:
    """The shard and the row of `count` scenes, each as likely as its share."""
    drawn = rng.choice(shares.size, count, p=shares.ravel() / shares.sum())
    return [divmod(int(index), shares.shape[1]) for index in drawn]
