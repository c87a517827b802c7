"""Train `hybrid-xl`, starting from `hybrid` before it is taught. Run it again to resume.

`hybrid-large` labels the corpus's real talk, and a stock of scenes is composed with it. The model
learns from the part of it that is encoded. The stock and its probabilities serve `recipes.taught`.
"""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import lightning
import numpy as np
import torch
from numpy.random import Generator

from recipes import corpus, encoding, sources, stock
from torchepd import checkpoints
from torchepd.detectors import METHODS
from torchepd.training.hybrids.task import Costs, HybridTask
from torchepd.training.scenes.composer import Composer
from torchepd.training.scenes.supply import Scenes


class Stage(NamedTuple):
    """`emphasis` is a factor on how often a kind of scene comes.

    `crosstalk` is the spread of the gain at which another scene is added to each, backwards.
    """

    steps: int
    rate: float
    frames_only: float
    costs: Costs
    emphasis: Mapping[str, float]
    crosstalk: float


SEED = 7
ENCODED_SHARDS, SHARDS = 20, 32
# Without dropout and crosstalk, the listener learns its few hours by heart.
DROPOUT = 0.4  # on top of the task's
LEARNING = Stage(5000, 2.5e-3, 0.6, Costs(0.15, 0.45, 0.15, 0.2), {}, crosstalk=0.4)
# Crosstalk may teach it to ignore faint speech, so the last stage has none, and more of these.
FAINT_OR_LOUD = dict.fromkeys(
    ["call", "poor_line", "conversation", "banter", "shouting", "screaming", "calling", "edited"],
    2.0,
)
KEEPING = Stage(1200, 8e-4, 0.0, Costs(0.3, 0.45, 0.1, 0.3, 0.3), FAINT_OR_LOUD, crosstalk=0.0)
LEANING = 0.55  # as for `lean_on_listener`
THRESHOLD = 0.45
CUTS = {1: (0, 9), 2: (9, 12), 4: (12, 14), 8: (14, 15), 16: (15, 16)}


def compose(runs: Path) -> None:
    """Whatever the stock of scenes lacks."""

    @cache
    def composer() -> Composer:
        return sources.composer("train", encoding.labelled_talk(checkpoints.load("hybrid-large")))

    dev = stock.DEV
    stock.kept(runs, "scenes", dev, lambda: stock.composed(sources.composer("dev"), dev))
    for number in range(SHARDS):
        stock.kept(runs, "scenes", number, lambda n=number: stock.composed(composer(), n))


def drawn(
    shards: Sequence[stock.Shard], shares: np.ndarray, crosstalk: float, rng: Generator
) -> Scenes:
    """A batch, with `crosstalk` in what was encoded, and without some of its channels."""
    batch = encoding.drawn(shards, shares, CUTS, rng)
    gains = torch.from_numpy(rng.normal(0, crosstalk, (len(batch.encoded), 1, 1))).bfloat16()
    batch.encoded.addcmul_(batch.encoded.roll(1, 0).flip(1), gains)
    kept = rng.random((len(batch.encoded), 1, batch.encoded.shape[2])) >= DROPOUT
    batch.encoded.mul_(torch.from_numpy(kept / (1 - DROPOUT)).bfloat16())
    return batch


def main(argv: Sequence[str] | None = None) -> None:
    args = stock.parser(__doc__).parse_args(argv)
    folder, bfloat16 = args.runs / "hybrid-xl", not args.float32
    compose(args.runs)
    lightning.seed_everything(SEED)
    small = checkpoints.load(args.runs / "hybrid" / "untaught.safetensors")
    large = encoding.started_from(small, **METHODS["hybrid-xl"].settings).eval()
    large.half_encoder = bfloat16
    encoding.standardise(large, stock.read(args.runs, "scenes", 0))

    def stocked(number: int) -> stock.Shard:
        scenes = stock.read(args.runs, "scenes", number)
        encode = partial(encoding.encoded, large, scenes, CUTS)
        return scenes | stock.kept(args.runs, "encoded", number, encode)

    held_out, *shards = map(stocked, [stock.DEV, *range(ENCODED_SHARDS)])
    dev = encoding.held_out(held_out, CUTS)

    def learn(name: str, stage: Stage, seed: int) -> None:
        draw = partial(drawn, shards, stock.shares(shards, stage.emphasis), stage.crosstalk)
        task = HybridTask(
            large,
            rate=stage.rate,
            frames_only=stage.frames_only,
            costs=stage.costs,
            bfloat16=bfloat16,
        )
        data = stock.Stocked(draw, dev, seed)
        encoding.learn(task, data, args.steps or stage.steps, folder / name)

    learn("learned", LEARNING, SEED)
    for number, shard in enumerate(shards):
        stock.kept(
            args.runs, "taught", number, partial(encoding.verdicts, large, shard, CUTS, bfloat16)
        )
    learn("kept", KEEPING, SEED + 1)
    encoding.lean_on_listener(large, LEANING)
    large.threshold = THRESHOLD
    checkpoints.save(large, args.output / "hybrid-xl.safetensors", credits=corpus.TAUGHT_CREDITS)


if __name__ == "__main__":
    main()
