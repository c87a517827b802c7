"""What `tune` and `train` gain on a user's recordings, and what they cost on other sounds.

It needs the corpus that TORCHEPD_CORPUS names. `benchmarks.home` makes the user's recordings.
"""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path

import torchepd
from benchmarks import home, trials
from torchepd.detectors import DEFAULT
from torchepd.detectors.base import Detector
from torchepd.detectors.hybrid_large import HybridLarge
from torchepd.evaluation import evaluate, report, tune
from torchepd.training.fit import fit
from torchepd.training.hybrids.task import HybridTask
from torchepd.training.recordings import load_recordings
from torchepd.training.scenes.composer import Composer
from torchepd.training.scenes.supply import SceneData
from torchepd.training.train import train

CRIES = ("baby-cry", "chainsaw", "dog-bark", "person-sneeze", "rooster")  # the home has none


def unrehearsed(manifest: Path, name: str, steps: int, seed: int) -> Detector:
    """Fine-tuned on labelled scenes alone, as a new model is trained."""
    detector = torchepd.load(name)
    composer = Composer(load_recordings(manifest, detector.sample_rate))
    data = SceneData(composer, seed=seed, whisper=isinstance(detector, HybridLarge))
    fit(HybridTask(detector), data, steps=steps, seed=seed, enable_progress_bar=False)
    return detector.eval().requires_grad_(False)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--detector", default=DEFAULT, metavar="NAME", help="a hybrid")
    add("--steps", type=int, default=500)
    add("--seed", type=int, default=0)
    add(
        "--unrehearsed", action="store_true", help="also train without the guard against forgetting"
    )
    args = parser.parse_args(argv)
    own, other = home.halves()
    systems = {args.detector: args.detector, "`tune`": tune(own, detector=args.detector).detector}
    with tempfile.TemporaryDirectory() as folder:
        manifest = home.write(own, Path(folder, "home.jsonl"))
        output, run = Path(folder, "mine.safetensors"), {"steps": args.steps, "seed": args.seed}
        systems["`train`"] = train(manifest, output, detector=args.detector, **run)
        if args.unrehearsed:
            systems["`train`, with no rehearsal"] = unrehearsed(manifest, args.detector, **run)
    columns = {
        "Home, right": (other, "p_a"),
        "Coughs": (trials.recordings("coughs"), "false_alarm_rate"),
        "Sounds": (trials.recordings("sounds"), "false_alarm_rate"),
        "Cries": (trials.recordings("noise", CRIES), "false_alarm_rate"),
        "Sung, missed": (trials.voices("sung"), "miss_rate"),
    }
    rows = [[name] for name in systems]
    for recordings, score in columns.values():
        for row, result in zip(rows, evaluate(systems, recordings), strict=True):
            row.append(report.percent(result.scores.summary()[score]))
    print(report.markdown(["", *columns], rows))


if __name__ == "__main__":
    main()
