"""Train `hybrid` and `hybrid-live`. They learn side by side, as scenes are dear to compose."""

import argparse
from pathlib import Path

import lightning
from torch import Tensor

from recipes import corpus
from recipes.relabel import with_fricatives
from torchepd import checkpoints
from torchepd.detectors.hybrid import Hybrid
from torchepd.detectors.hybrid_live import HybridLive
from torchepd.detectors.neural.front_end import SAMPLE_RATE
from torchepd.training.fit import fit
from torchepd.training.hybrid import FROM_SCRATCH_RATE, HybridTask
from torchepd.training.recordings import load_recordings
from torchepd.training.scenes import SceneData, Scenes

STEPS = 18_000
SEED = 0


class SideBySide(HybridTask):
    """Both hybrids on each batch."""

    def __init__(self) -> None:
        super().__init__(Hybrid(), rate=FROM_SCRATCH_RATE, frames_only=0.4, bfloat16=True)
        self.live = HybridTask(HybridLive(), bfloat16=True)

    def loss(self, batch: Scenes, sequences: bool = True) -> Tensor:
        return super().loss(batch, sequences) + self.live.loss(batch, sequences)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--run-dir", type=Path, default=Path("runs/hybrid"), help="to resume from")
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
    task = SideBySide()
    fit(task, data, steps=args.steps, seed=SEED, run_dir=args.run_dir, resume=True)
    for detector in (task.detector, task.live.detector):
        name = checkpoints.method_of(detector)
        checkpoints.save(detector, args.output / f"{name}.safetensors", credits=corpus.CREDITS)


if __name__ == "__main__":
    main()
