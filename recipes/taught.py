"""The last stage of `hybrid` or `hybrid-live`, after `recipes.hybrid_large`. It resumes too.

The detector learns from that recipe's stock of scenes, which holds real talk, coughs and singing.
Its targets are half the labels and half `hybrid-large`'s verdicts.
"""

import argparse
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import lightning
import numpy as np
from numpy.random import Generator

from recipes import corpus, hybrid_large, stock
from recipes.growth import blend
from recipes.hybrid import BATCH, train
from recipes.stock import Shard
from torchepd import checkpoints
from torchepd.training.hybrids.task import HybridTask
from torchepd.training.scenes.supply import Scenes, varied


class Stage(NamedTuple):
    """Without `is_taught`, the targets are the labels alone."""

    steps: int
    rate: float
    is_taught: bool


class Plan(NamedTuple):
    """`emphasis` holds a factor on how often a kind of scene comes; `share` is as for `blend`."""

    stages: Sequence[Stage]
    emphasis: Mapping[str, float]
    share: float
    threshold: float


SEED = 5
PLANS = {
    "hybrid": Plan(
        [Stage(7000, 1.5e-3, True)],
        {"shouting": 1.8, "screaming": 1.3, "rivalry": 1.3, "banter": 1.3, "foreground": 1.2},
        share=0.5,
        threshold=0.5,
    ),
    # A held note is like a cry until it ends, and a live model cannot wait for that.
    "hybrid-live": Plan(
        [Stage(10_000, 2e-3, False), Stage(7000, 1e-3, True)],
        {"calling": 0.2, "drawling": 0.2, "screaming": 0.2, "singing": 0.15, "poor_line": 0.6}
        | {"syllables": 2.0, "conversation": 2.0, "banter": 2.0, "plain": 1.5, "switched": 1.5},
        share=0.35,
        threshold=0.65,
    ),
}


def drawn(shards: Sequence[Shard], shares: np.ndarray, rng: Generator) -> Scenes:
    """A batch; `shares` are `stock.shares`."""
    places = stock.places(rng, shares, BATCH)
    return varied(rng, [stock.taken(shards[shard], row) for shard, row in places])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("name", choices=PLANS)
    add("--steps", type=int, help="for a quick trial")
    add("--float32", action="store_true", help="for processors without bfloat16")
    add("--runs", type=Path, default=Path("runs"), help="as for the earlier recipes")
    add("--output", type=Path, default=checkpoints.WEIGHTS, help="a folder")
    args = parser.parse_args(argv)
    plan, folder = PLANS[args.name], args.runs / args.name
    held_out = stock.read(args.runs, "scenes", stock.DEV)
    dev = [stock.taken(held_out, slice(row, row + 16)) for row in range(0, stock.SHARD, 16)]

    lightning.seed_everything(SEED)
    small, untaught = (checkpoints.load(folder / "untaught.safetensors") for _ in range(2))
    for index, (steps, rate, is_taught) in enumerate(plan.stages):
        shards = [stock.read(args.runs, "scenes", n) for n in range(hybrid_large.SHARDS)]
        for number, shard in enumerate(shards if is_taught else []):
            shard |= stock.read(args.runs, "taught", number)
        task = HybridTask(small, rate=rate, frames_only=0.4, bfloat16=not args.float32)
        draw = partial(drawn, shards, stock.shares(shards, plan.emphasis))
        data = stock.Stocked(draw, dev, SEED + index)
        train(task, data, args.steps or steps, folder / f"stage-{index}")
    blend(small, untaught, plan.share)
    small.threshold = plan.threshold
    checkpoints.save(small, args.output / f"{args.name}.safetensors", credits=corpus.TAUGHT_CREDITS)


if __name__ == "__main__":
    main()
