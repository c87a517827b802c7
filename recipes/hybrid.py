"""Train `hybrid` or `hybrid-live` from scratch, for `recipes.taught`. Run it again to resume.

A small network first learns from the plainer kinds of scene. It is then grown, and learns from all.
A short third stage dwells on shouts, and on the sounds that are like them.
"""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import lightning
from lightning.pytorch.loggers import CSVLogger

from recipes import corpus, sources
from recipes.growth import grown
from recipes.stock import Stocked
from torchepd import checkpoints
from torchepd.training.fit import fit
from torchepd.training.hybrids.task import FROM_SCRATCH_RATE, NO_COSTS, HybridTask
from torchepd.training.scenes.supply import SceneData


class Plan(NamedTuple):
    """A detector's second stage; `size` holds its constructor's keywords."""

    size: Mapping[str, Any]
    steps: int
    frames_only: float
    kinds: Mapping[str, float]
    threshold: float


SEED = 0
BATCH = 32
FIRST_STEPS = 26_000
FIRST_KINDS = {
    "phrases": 0.34,
    "meeting": 0.12,
    "call": 0.09,
    "shouting": 0.10,
    "whispering": 0.03,
    "edited": 0.06,
    "foreground": 0.19,
    "ambience": 0.07,
}
SECOND_KINDS = {
    "phrases": 0.26,
    "rivalry": 0.11,
    "meeting": 0.05,
    "conversation": 0.11,
    "call": 0.085,
    "radio": 0.035,
    "shouting": 0.04,
    "calling": 0.025,
    "whispering": 0.02,
    "edited": 0.035,
    "foreground": 0.165,
    "ambience": 0.05,
    "switched": 0.015,
}
SECOND_RATE = 3e-3
LAST_STEPS = 1400
LAST_RATE = 5e-4
LAST_KINDS = {"shouting": 0.11, "foreground": 0.2, "radio": 0.05, "ambience": 0.08}
PLANS = {
    "hybrid": Plan(
        {"layers": [(3, dilation) for dilation in (1, 1, 2, 4, 8, 16, 32, 6, 2, 1)]},
        steps=30_000,
        frames_only=0.0,
        kinds=SECOND_KINDS,
        threshold=0.55,
    ),
    # A held call is like a cry until it ends, and a live model cannot wait for that.
    "hybrid-live": Plan(
        {
            "width": 64,
            "layers": [(3, 1), (3, 1), (3, 2), (2, 6), (2, 12), (2, 20), (3, 44), (3, 1)],
        },
        steps=30_000,
        frames_only=0.7,
        kinds=SECOND_KINDS | {"calling": 0.005, "radio": 0.015, "call": 0.06, "conversation": 0.14},
        threshold=0.67,
    ),
}


def train(task: HybridTask, data: SceneData | Stocked, steps: int, run_dir: Path) -> None:
    """Run one stage to its end, from where it was left."""
    fit(
        task,
        data,
        steps=steps,
        seed=data.seed,
        run_dir=run_dir,
        resume=True,
        logger=CSVLogger(run_dir, "losses"),
        limit_val_batches=1.0,
        val_check_interval=min(steps, 1000),
        check_val_every_n_epoch=None,
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("name", choices=PLANS)
    add("--steps", type=int, help="of each stage, for a quick trial")
    add("--small", type=Path, help="a checkpoint of the first stage, which is then skipped")
    add("--float32", action="store_true", help="for processors without bfloat16")
    add("--runs", type=Path, default=Path("runs"), help="keeps the result, and the state")
    args = parser.parse_args(argv)
    plan, runs, bfloat16 = PLANS[args.name], args.runs / args.name, not args.float32
    composers = [sources.composer(split, plain=True) for split in ("train", "dev")]

    def scenes(kinds: Mapping[str, float], reuse: int, seed: int) -> SceneData:
        for one in composers:
            one.kinds = kinds
        return SceneData(*composers, batch_size=BATCH, plain=0.03, reuse=reuse, seed=seed)

    lightning.seed_everything(SEED)
    small: Any = checkpoints.load(args.small) if args.small else checkpoints.build(args.name)
    if not args.small:
        task = HybridTask(
            small, rate=FROM_SCRATCH_RATE, frames_only=0.6, costs=NO_COSTS, bfloat16=bfloat16
        )
        train(task, scenes(FIRST_KINDS, 8, SEED), args.steps or FIRST_STEPS, runs / "small")
        checkpoints.save(small, runs / "small.safetensors", credits=corpus.HYBRID_CREDITS)

    lightning.seed_everything(SEED + 1)
    large = grown(small, **plan.size)
    task = HybridTask(large, rate=SECOND_RATE, frames_only=plan.frames_only, bfloat16=bfloat16)
    train(task, scenes(plan.kinds, 11, SEED + 1), args.steps or plan.steps, runs / "large")
    task = HybridTask(large, rate=LAST_RATE, bfloat16=bfloat16)
    data = scenes({**plan.kinds, **LAST_KINDS}, 8, SEED + 2)
    train(task, data, args.steps or LAST_STEPS, runs / "last")
    large.threshold = plan.threshold
    checkpoints.save(large, runs / "untaught.safetensors", credits=corpus.HYBRID_CREDITS)


if __name__ == "__main__":
    main()
