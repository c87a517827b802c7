"""`torchepd tune`."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from torchepd.cli import evaluate, options
from torchepd.segments.options import Range

if TYPE_CHECKING:
    from torchepd.detectors.base import Detector
    from torchepd.evaluation import Tuning


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the labels, the detector, and what counts as an error."""
    parser.epilog = "A segment option that you give is kept as it is, and the others are searched."
    add = parser.add_argument
    add("labels", type=Path, metavar="LABELS", help="a manifest, a label file or a folder of them")
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="the checkpoint to write")
    add(
        "--miss-cost",
        type=options.number_in(Range(1e-6, 1e6, "a number above 0, such as 3")),
        default=1.0,
        metavar="TIMES",
        help="how many times worse lost speech is than kept noise (default: 1)",
    )
    evaluate.add_collar(parser)
    options.add_speech_label(parser)
    add("--split", metavar="NAME", help="only the rows with this split")
    add("--audio-dir", type=Path, metavar="DIR", help="where the audio is, if not by the labels")
    options.add_detection_options(parser, [*options.SEGMENT_OPTIONS, "min_level"])


def run(args: argparse.Namespace) -> int:
    """Tune on every recording that can be read, and write the checkpoint."""
    from tqdm import tqdm

    from torchepd import checkpoints
    from torchepd.evaluation import tune
    from torchepd.evaluation.search import GRID
    from torchepd.evaluation.trials import labelled_entries
    from torchepd.io.atomic import refuse_input

    problems = evaluate.Problems("tune")
    reading = {"speech_label": args.speech_label, "on_warning": problems.warn}
    entries = labelled_entries(args.labels, split=args.split, audio_dir=args.audio_dir, **reading)
    if not any(entry.segments for entry in entries):
        raise ValueError(f"{args.labels}: its segments hold no speech to tune on")
    shipped = checkpoints.WEIGHTS / f"{args.detector}.safetensors"
    audio = [entry.audio_filepath for entry in entries]
    refuse_input(args.output, [args.labels, args.detector, shipped, *audio])
    detector = options.load_detector(args)
    tuning = tune(
        tqdm(entries, unit="file", leave=False, disable=None),
        detector=detector,
        miss_cost=args.miss_cost,
        collar=args.collar,
        on_error=problems.fail,
        **{name: getattr(args, name) for name in GRID},
    )
    checkpoints.save(tuning.detector, args.output)
    print(_report(tuning, detector))
    print(f"wrote {args.output}; use it with --detector {args.output}", file=sys.stderr)
    return 1 if problems.failures else 0


def _report(tuning: "Tuning", detector: "Detector") -> str:
    from torchepd.evaluation.comparison import describe
    from torchepd.evaluation.report import markdown
    from torchepd.evaluation.tuning import searched_options

    own, count = searched_options(detector), tuning.comparison.before.recordings
    rows = [[name, f"{own[name]:g}", f"{value:g}"] for name, value in tuning.best.items()]
    if tuning.adopted:
        verdict = "The checkpoint has the best options."
    elif count == 1:
        verdict = (
            "The checkpoint keeps the old options: it takes several recordings to show a gain."
        )
    else:
        verdict = "The checkpoint keeps the old options, since no gain is certain."
    return (
        f"{markdown(['Option', 'Old', 'Best'], rows)}\n\n"
        f"On {count} recording{'s' * (count != 1)}, each with the options that were best on others:"
        f"\n\n{describe(tuning.comparison)}\n{verdict}"
    )
