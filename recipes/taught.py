"""The last stages of `hybrid` or `hybrid-live`, after `recipes.hybrid_xl`. It resumes too.

The detector learns from that recipe's stock of scenes, which holds real talk, coughs and singing.
Where `hybrid-xl` has scored a scene, the targets are half the labels and half its probabilities.
"""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import lightning
import numpy as np
from numpy.random import Generator

from recipes import corpus, hybrid_xl, stock
from recipes.growth import blend, grown
from recipes.hybrid import BATCH, train
from recipes.short_files import closely_cut
from recipes.stock import Shard
from torchepd import checkpoints
from torchepd.training.data import SPEECH
from torchepd.training.hybrids.task import Costs, HybridTask
from torchepd.training.scenes.supply import Scenes, varied


class Stage(NamedTuple):
    """Without `is_taught`, the targets are the labels alone.

    `short_files` is the share of the batches that are `closely_cut`. `emphasis` is as the plan's,
    and overrides it.
    """

    steps: int
    rate: float
    is_taught: bool
    frames_only: float = 0.4
    short_files: float = 0.08
    emphasis: Mapping[str, float] = MappingProxyType({})


class Plan(NamedTuple):
    """How a detector is taught.

    Attributes:
        size: as for `grown`.
        emphasis: a factor on how often a kind of scene comes.
        share: as for `blend`.
        caution: is taken off the early logit: as much as keeps onsets within 10 ms of Silero's.
    """

    size: Mapping[str, Any]
    stages: Sequence[Stage]
    emphasis: Mapping[str, float]
    costs: Costs
    share: float
    threshold: float
    caution: float = 0.0


SEED = 5
# A live model takes these for speech only for a moment, which costs it too little at first.
SWITCHED_ON = {"buzzing": 8.0, "typing": 7.0, "switched": 5.0, "syllables": 3.5}
# A small model that keeps every held note takes animals for singers.
FEWER_NOTES = {"singing": 0.12, "foreground": 1.7, "clips": 1.7, "rivalry": 1.6, "poor_line": 1.3}
PLANS = {
    "hybrid": Plan(
        {},
        [Stage(7000, 1.5e-3, True), Stage(3000, 6e-4, True, 0.0, 0.25, FEWER_NOTES)],
        {"shouting": 1.8, "screaming": 1.3, "rivalry": 1.3, "banter": 1.3, "foreground": 1.2},
        Costs(0.15, 0.45, 0.1, 0.1),
        share=0.8,
        threshold=0.5,
    ),
    # A held note is like a cry until it ends, and a live model cannot wait for that.
    "hybrid-live": Plan(
        {"width": 80, "early": True},
        [
            Stage(20_000, 2.5e-3, False, 0.85, 0.0),
            Stage(7000, 1e-3, True),
            Stage(3000, 7e-4, True, 0.3, 0.04, SWITCHED_ON),
        ],
        {"calling": 0.2, "drawling": 0.2, "screaming": 0.4, "singing": 0.2, "poor_line": 0.8}
        | {"syllables": 2.5, "conversation": 2.0, "banter": 2.0, "plain": 1.5, "switched": 1.5}
        | {"buzzing": 1.3, "typing": 1.5},
        Costs(0.4, 0.0, 0.08, 0.08),
        share=1.0,
        threshold=0.64,
        caution=0.6,
    ),
}


def drawn(
    shards: Sequence[Shard], shares: np.ndarray, short_files: float, rng: Generator
) -> Scenes:
    """A batch; `shares` are `stock.shares`."""
    rows = [stock.taken(shards[shard], row) for shard, row in stock.places(rng, shares, BATCH)]
    return closely_cut(rng, rows) if rng.random() < short_files else varied(rng, rows)


def with_teacher(runs: Path, number: int, shard: Shard) -> Shard:
    """The labels stand in for the teacher in the shards that it has not scored."""
    if number < hybrid_xl.ENCODED_SHARDS:
        return shard | stock.read(runs, "taught", number)
    return shard | {"taught": shard["labels"] == SPEECH}


def main(argv: Sequence[str] | None = None) -> None:
    parser = stock.parser(__doc__)
    parser.add_argument("name", choices=PLANS)
    args = parser.parse_args(argv)
    plan, folder = PLANS[args.name], args.runs / args.name
    held_out = stock.read(args.runs, "scenes", stock.DEV)
    dev = [stock.taken(held_out, slice(row, row + 16)) for row in range(0, stock.SHARD, 16)]

    lightning.seed_everything(SEED)
    small = grown(checkpoints.load(folder / "untaught.safetensors"), **plan.size)
    untaught = deepcopy(small)
    for index, stage in enumerate(plan.stages):
        done = folder / f"stage-{index}.safetensors"
        if not done.exists():
            shards = [stock.read(args.runs, "scenes", n) for n in range(hybrid_xl.SHARDS)]
            if stage.is_taught:
                shards = [with_teacher(args.runs, *numbered) for numbered in enumerate(shards)]
            task = HybridTask(
                small,
                rate=stage.rate,
                frames_only=stage.frames_only,
                costs=plan.costs,
                bfloat16=not args.float32,
            )
            shares = stock.shares(shards, {**plan.emphasis, **stage.emphasis})
            draw = partial(drawn, shards, shares, stage.short_files)
            data = stock.Stocked(draw, dev, SEED + index)
            train(task, data, args.steps or stage.steps, folder / f"stage-{index}")
            checkpoints.save(small, done)
        small = checkpoints.load(done)
    blend(small, untaught, plan.share)
    small.threshold = plan.threshold
    small.network.head.bias[-1] -= plan.caution
    checkpoints.save(small, args.output / f"{args.name}.safetensors", credits=corpus.TAUGHT_CREDITS)


if __name__ == "__main__":
    main()
