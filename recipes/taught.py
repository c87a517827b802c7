"""The last stages of `hybrid` or `hybrid-live`, after `recipes.hybrid_xl`. It resumes too.

The detector learns from that recipe's stock of scenes, which holds real talk, coughs and singing.
In a taught stage, the targets are half the labels and half `hybrid-xl`'s probabilities, where it
has scored the scene.
"""

from collections.abc import Callable, Sequence
from pathlib import Path

import lightning
from numpy.random import Generator

from recipes import corpus, hybrid_xl, stock
from recipes.growth import blend, grown
from recipes.hybrid import BATCH, train
from recipes.lessons import PLANS, Stage
from recipes.overlays import overlay
from recipes.short_files import closely_cut
from recipes.stock import Shard
from torchepd import checkpoints
from torchepd.training.data import SPEECH
from torchepd.training.hybrids.task import HybridTask
from torchepd.training.scenes.supply import Scenes, varied

SEED = 5


def batches(shards: Sequence[Shard], stage: Stage) -> Callable[[Generator], Scenes]:
    """What draws each of the stage's batches."""
    usual = stock.shares(shards, stage.emphasis)
    short = stock.shares(shards, stage.in_short_files or stage.emphasis)

    def draw(rng: Generator) -> Scenes:
        is_short = rng.random() < stage.short_files
        places = stock.places(rng, short if is_short else usual, BATCH)
        rows = [stock.taken(shards[shard], row) for shard, row in places]
        if is_short:
            return closely_cut(rng, rows, stage.margin)
        batch = varied(rng, rows)
        if stage.is_overlaid:
            overlay(rng, batch)
        return batch

    return draw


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

    small, untaught = (checkpoints.load(folder / "untaught.safetensors") for _ in range(2))
    for index, stage in enumerate(plan.stages):
        done = folder / f"stage-{index}.safetensors"
        if not done.exists():
            lightning.seed_everything(SEED)
            small = grown(small, **stage.size)
            shards = [stock.read(args.runs, "scenes", n) for n in range(hybrid_xl.SHARDS)]
            if stage.is_taught:
                shards = [with_teacher(args.runs, *numbered) for numbered in enumerate(shards)]
            task = HybridTask(
                small,
                rate=stage.rate,
                frames_only=stage.frames_only,
                costs=stage.costs,
                bfloat16=not args.float32,
            )
            data = stock.Stocked(batches(shards, stage), dev, SEED + index)
            train(task, data, args.steps or stage.steps, folder / f"stage-{index}")
            checkpoints.save(small, done)
        small = checkpoints.load(done)
    blend(small, grown(untaught, **small.settings), plan.share)
    small.threshold = plan.threshold
    small.network.head.bias[-1] -= plan.caution
    checkpoints.save(small, args.output / f"{args.name}.safetensors", credits=corpus.TAUGHT_CREDITS)


if __name__ == "__main__":
    main()
