"""Train `hybrid` or `hybrid-live` from scratch. Run it again to resume."""

import argparse
from pathlib import Path
from typing import NamedTuple

import lightning

from recipes import corpus
from recipes.relabel import with_fricatives
from torchepd import checkpoints
from torchepd.detectors.hybrid import Hybrid
from torchepd.detectors.hybrid_live import HybridLive
from torchepd.detectors.neural.front_end import SAMPLE_RATE
from torchepd.training.fit import fit
from torchepd.training.hybrid import FROM_SCRATCH_RATE, HybridTask
from torchepd.training.recordings import load_recordings
from torchepd.training.scenes import SceneData

DETECTORS: dict[str, type[Hybrid | HybridLive]] = {"hybrid": Hybrid, "hybrid-live": HybridLive}
STEPS = {"hybrid": 18_000, "hybrid-live": 14_000}
SEED = 0


class Stage(NamedTuple):
    """One run of the learning-rate schedule; the fields are `HybridTask`'s and `SceneData`'s."""

    name: str
    steps: int
    rate: float
    frames_only: float
    edited: float


FINISH = Stage("finish", 2500, 1e-3, 0.0, 0.12)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", choices=DETECTORS, default="hybrid")
    parser.add_argument("--steps", type=int, help="of each stage, for a quick trial")
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="keeps the state to resume")
    parser.add_argument("--output", type=Path, default=checkpoints.WEIGHTS)
    args = parser.parse_args()

    speech = load_recordings(corpus.manifest("speech"), SAMPLE_RATE, split="train")
    speech = [with_fricatives(recording) for recording in speech]
    noise = load_recordings(corpus.manifest("noise"), SAMPLE_RATE, split="train")
    rooms = load_recordings(corpus.manifest("rooms"), SAMPLE_RATE)
    sounds = [r.audio for r in noise], [r.audio for r in rooms]
    lightning.seed_everything(SEED)
    detector = DETECTORS[args.name]()
    for seed, stage in enumerate(
        [Stage("main", STEPS[args.name], FROM_SCRATCH_RATE, 0.4, 0.0), FINISH], SEED
    ):
        data = SceneData(speech, *sounds, batch_size=24, plain=0.02, edited=stage.edited, seed=seed)
        task = HybridTask(detector, rate=stage.rate, frames_only=stage.frames_only, bfloat16=True)
        run_dir = args.runs / args.name / stage.name
        fit(task, data, steps=args.steps or stage.steps, seed=seed, run_dir=run_dir, resume=True)
    checkpoints.save(detector, args.output / f"{args.name}.safetensors", credits=corpus.CREDITS)


if __name__ == "__main__":
    main()
