"""Train `hybrid` and `hybrid-live` from scratch. Run it again to resume."""

import argparse
from dataclasses import replace
from pathlib import Path

import lightning
import torch
from lightning.pytorch.loggers import CSVLogger

from recipes import corpus
from recipes.relabel import with_doubts, with_fricatives
from torchepd import checkpoints
from torchepd.detectors.hybrid import Hybrid
from torchepd.detectors.hybrid_live import HybridLive
from torchepd.detectors.neural.front_end import SAMPLE_RATE
from torchepd.training.augment.composer import Composer
from torchepd.training.fit import fit
from torchepd.training.hybrid import FROM_SCRATCH_RATE, HybridTask, loss
from torchepd.training.recordings import Recording, load_recordings
from torchepd.training.scenes import SceneData, Scenes

STEPS = 26_000
SEED = 0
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


class BothHybrids(HybridTask):
    """The two learn apart, but from the same scenes, which cost as much as either network."""

    def __init__(self, bfloat16: bool) -> None:
        super().__init__(Hybrid(), rate=FROM_SCRATCH_RATE, frames_only=0.6)
        self.live, self.bfloat16 = HybridLive(), bfloat16
        self.by_name = {"hybrid": self.detector, "hybrid-live": self.live}

    def training_step(self, batch: Scenes) -> torch.Tensor:
        sequences = self.global_step >= self.frames_only * self.trainer.max_steps
        return sum(loss(one, batch, sequences, self.bfloat16) for one in self.by_name.values())

    def validation_step(self, batch: Scenes) -> None:
        for name, one in self.by_name.items():
            self.log(name, loss(one, batch, sequences=False), prog_bar=True, batch_size=1)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for one in self.by_name.values():
            torch.nn.utils.clip_grad_norm_(one.parameters(), 1.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=STEPS, help="fewer, for a quick trial")
    parser.add_argument("--float32", action="store_true", help="for processors without bfloat16")
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="keeps the state to resume")
    parser.add_argument("--output", type=Path, default=checkpoints.WEIGHTS)
    args = parser.parse_args()

    lightning.seed_everything(SEED)
    task = BothHybrids(bfloat16=not args.float32)
    data = SceneData(
        composer("train"), composer("dev"), batch_size=32, plain=0.03, reuse=8, seed=SEED, workers=1
    )
    fit(
        task,
        data,
        steps=args.steps,
        seed=SEED,
        run_dir=args.runs / "hybrids",
        resume=True,
        logger=CSVLogger(args.runs, "hybrids"),
        limit_val_batches=1.0,
        val_check_interval=1000,
        check_val_every_n_epoch=None,
    )
    for name, detector in task.by_name.items():
        path = args.output / f"{name}.safetensors"
        checkpoints.save(detector, path, credits=corpus.HYBRID_CREDITS)


if __name__ == "__main__":
    main()
