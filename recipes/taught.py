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
from recipes.hybrid import BATCH, train
from recipes.stock import Shard
from torchepd import checkpoints
from torchepd.training.hybrids.task import HybridTask
from torchepd.training.scenes.supply import Scenes, varied


class Plan(NamedTuple):
    """`emphasis` holds a factor on how often a kind of scene comes."""

    steps: int
    frames_only: float
    emphasis: Mapping[str, float]
    threshold: float


SEED = 5
RATE = 2e-3
LAST_STEPS, LAST_RATE = 1500, 5e-4
# As in `recipes.hybrid`, the end dwells on shouts and on the radio: further factors on `emphasis`.
LAST_EMPHASIS = {"shouting": 3.5, "screaming": 2.5, "radio": 3.0, "singing": 0.3, "clips": 0.4}
PLANS = {
    "hybrid": Plan(
        12_000, 0.5, {"singing": 0.5, "clips": 1.4, "rivalry": 1.3, "conversation": 1.3}, 0.47
    ),
    # A held note is like a cry until it ends, and a live model cannot wait for that.
    "hybrid-live": Plan(
        12_000,
        0.6,
        {"calling": 0.2, "drawling": 0.2, "screaming": 0.2, "singing": 0.15}
        | {"syllables": 2.0, "conversation": 2.0, "meeting": 1.5, "plain": 1.5, "switched": 1.5},
        0.65,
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
    shards = [
        stock.read(args.runs, "scenes", number) | stock.read(args.runs, "taught", number)
        for number in range(hybrid_large.FIRST_SHARDS, hybrid_large.SHARDS)
    ]
    held_out = stock.read(args.runs, "scenes", stock.DEV)
    dev = [stock.taken(held_out, slice(row, row + 16)) for row in range(0, stock.SHARD, 16)]

    lightning.seed_everything(SEED)
    small = checkpoints.load(folder / "untaught.safetensors")
    shares, bfloat16 = stock.shares(shards, plan.emphasis), not args.float32
    task = HybridTask(small, rate=RATE, frames_only=plan.frames_only, bfloat16=bfloat16)
    data = stock.Stocked(partial(drawn, shards, shares), dev, SEED)
    train(task, data, args.steps or plan.steps, folder / "taught")
    shares = shares * stock.shares(shards, LAST_EMPHASIS)
    task = HybridTask(small, rate=LAST_RATE, bfloat16=bfloat16)
    data = stock.Stocked(partial(drawn, shards, shares), dev, SEED + 1)
    train(task, data, args.steps or LAST_STEPS, folder / "taught-last")
    small.threshold = plan.threshold
    checkpoints.save(small, args.output / f"{args.name}.safetensors", credits=corpus.TAUGHT_CREDITS)


if __name__ == "__main__":
    main()
