"""Train `hybrid` or `hybrid-live` from scratch. Run it again to resume."""

import argparse
from pathlib import Path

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", choices=DETECTORS, default="hybrid")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="keeps the state to resume")
    parser.add_argument("--output", type=Path, default=checkpoints.WEIGHTS)
    args = parser.parse_args()

    speech = load_recordings(corpus.manifest("speech"), SAMPLE_RATE, split="train")
    speech = [with_fricatives(recording) for recording in speech]
    noise = load_recordings(corpus.manifest("noise"), SAMPLE_RATE, split="train")
    rooms = load_recordings(corpus.manifest("rooms"), SAMPLE_RATE)
    data = SceneData(
        speech,
        [r.audio for r in noise],
        [r.audio for r in rooms],
        batch_size=24,
        plain=0.02,
        seed=SEED,
    )
    lightning.seed_everything(SEED)
    detector = DETECTORS[args.name]()
    task = HybridTask(detector, rate=FROM_SCRATCH_RATE, frames_only=0.4, bfloat16=True)
    steps = args.steps or STEPS[args.name]
    fit(task, data, steps=steps, seed=SEED, run_dir=args.runs / args.name, resume=True)
    checkpoints.save(detector, args.output / f"{args.name}.safetensors", credits=corpus.CREDITS)


if __name__ == "__main__":
    main()
