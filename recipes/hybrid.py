"""Train `hybrid` or `hybrid-live` from scratch. Run it again to resume.

A small network first learns from the plainer kinds of scene. It is then grown, and learns from all.
A short last stage dwells on shouts, and on the sounds that are like them.
"""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import lightning
from lightning.pytorch.loggers import CSVLogger

from recipes import corpus
from recipes.growth import grown
from recipes.relabel import with_doubts, with_fricatives
from torchepd import checkpoints
from torchepd.detectors.neural.front_end import SAMPLE_RATE
from torchepd.training.fit import fit
from torchepd.training.hybrids.task import FROM_SCRATCH_RATE, NO_COSTS, HybridTask
from torchepd.training.recordings import Recording, load_recordings
from torchepd.training.scenes.chances import KINDS
from torchepd.training.scenes.composer import Composer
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
SECOND_RATE = 3e-3
LAST_STEPS = 1400
LAST_RATE = 5e-4
LAST_KINDS = {"shouting": 0.11, "foreground": 0.2, "radio": 0.05, "ambience": 0.08}
PLANS = {
    "hybrid": Plan(
        {"layers": [(3, dilation) for dilation in (1, 1, 2, 4, 8, 16, 32, 6, 2, 1)]},
        steps=30_000,
        frames_only=0.0,
        kinds=KINDS,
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
        kinds=KINDS | {"calling": 0.005, "radio": 0.015, "call": 0.06, "conversation": 0.14},
        threshold=0.67,
    ),
}
# Acted lines are the only excited speech, and these the rarest sounds; there are too many babies.
WEIGHTS = {
    **dict.fromkeys(["banglaser", "emodb", "games"], 1.6),
    **dict.fromkeys(["esc10", "musan", "mssnsd", "blanket", "ambient", "game-sounds"], 2.0),
    "donateacry": 0.55,
}


def recordings(*manifests: str, split: str | None = None) -> list[Recording]:
    """The rows of the corpus's `manifests`."""
    paths = [corpus.manifest(name) for name in manifests]
    return [row for path in paths for row in load_recordings(path, SAMPLE_RATE, split=split)]


def composer(split: str) -> Composer:
    """Scenes of the speakers and the sounds of `split`."""
    rows = [with_doubts(with_fricatives(r)) for r in recordings("speech", "voices", split=split)]
    # Words can be made out in the babble, and a distant talker is speech.
    noise = [r for r in recordings("noise", "sounds", split=split) if r.extra["kind"] != "babble"]
    rows += [replace(row, segments=[]) for row in noise]
    rows = [replace(row, weight=WEIGHTS.get(row.extra["source"], 1.0)) for row in rows]
    return Composer(rows, rooms=[row.audio for row in recordings("rooms", "small-rooms")])


def train(task: HybridTask, data: SceneData, steps: int, run_dir: Path) -> None:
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
    add("--runs", type=Path, default=Path("runs"), help="keeps the state to resume")
    add("--output", type=Path, default=checkpoints.WEIGHTS, help="a folder")
    args = parser.parse_args(argv)
    plan, runs, bfloat16 = PLANS[args.name], args.runs / args.name, not args.float32
    composers = composer("train"), composer("dev")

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
    checkpoints.save(large, args.output / f"{args.name}.safetensors", credits=corpus.HYBRID_CREDITS)


if __name__ == "__main__":
    main()
