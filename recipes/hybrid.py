"""Train `hybrid` or `hybrid-live` from scratch. Run it again to resume."""

import argparse
from dataclasses import replace
from pathlib import Path

import lightning
from lightning.pytorch.loggers import CSVLogger

from recipes import corpus
from recipes.relabel import with_doubts, with_fricatives
from torchepd import checkpoints
from torchepd.detectors.hybrid import Hybrid
from torchepd.detectors.hybrid_live import HybridLive
from torchepd.detectors.neural.front_end import SAMPLE_RATE
from torchepd.training.augment.composer import Composer
from torchepd.training.fit import fit
from torchepd.training.hybrid import FROM_SCRATCH_RATE, HybridTask
from torchepd.training.recordings import Recording, load_recordings
from torchepd.training.scenes import SceneData

DETECTORS: dict[str, type[Hybrid | HybridLive]] = {"hybrid": Hybrid, "hybrid-live": HybridLive}
STEPS = {"hybrid": 38_000, "hybrid-live": 24_000}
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", choices=DETECTORS, default="hybrid")
    parser.add_argument("--steps", type=int, help="fewer, for a quick trial")
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="keeps the state to resume")
    parser.add_argument("--output", type=Path, default=checkpoints.WEIGHTS)
    args = parser.parse_args()

    lightning.seed_everything(SEED)
    detector = DETECTORS[args.name]()
    data = SceneData(composer("train"), composer("dev"), plain=0.03, reuse=6, seed=SEED, workers=1)
    fit(
        HybridTask(detector, rate=FROM_SCRATCH_RATE, frames_only=0.5),
        data,
        steps=args.steps or STEPS[args.name],
        seed=SEED,
        run_dir=args.runs / args.name,
        resume=True,
        logger=CSVLogger(args.runs, args.name),
        limit_val_batches=1.0,
        val_check_interval=2000,
        check_val_every_n_epoch=None,
    )
    checkpoints.save(
        detector, args.output / f"{args.name}.safetensors", credits=corpus.HYBRID_CREDITS
    )


if __name__ == "__main__":
    main()
