"""`torchepd evaluate`."""

import argparse
import sys
from pathlib import Path
from typing import Any

from torchepd.cli import options
from torchepd.detectors import DEFAULT
from torchepd.segments.options import SECONDS


class Problems:
    """Prints a command's warnings, and keeps the `failures`: why a recording was left out."""

    def __init__(self, command: str) -> None:
        self.command = command
        self.failures: dict[str, None] = {}  # in order, and once each

    def warn(self, message: str) -> None:
        from tqdm import tqdm

        tqdm.write(f"torchepd {self.command}: {message}", file=sys.stderr)

    def fail(self, message: str) -> None:
        if message not in self.failures:
            self.warn(message)
        self.failures[message] = None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the reference, the systems, the conditions and the report."""
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add = parser.add_argument
    add("manifest", type=Path, help="the true speech: a manifest, a label file or a folder of them")
    add("--detector", metavar="NAME", help=f"names or checkpoints (default: {DEFAULT})", **several)
    add("--labels", metavar="FILE", help="score labels already written, in any format", **several)
    options.add_speech_label(parser)
    add("--tolerance", type=float, metavar="SECONDS", help="default: 0.025 0.05 0.1", **several)
    add_collar(parser)
    add("--per-recording", action="store_true", help="also give each recording's scores")
    add("--json", action="store_true", help="print JSON rather than tables")
    add("-o", "--output", type=Path, metavar="FILE", help="also write the JSON to this file")
    options.add_device(parser)
    add_conditions(parser)
    options.add_segment_options(parser, [*options.SEGMENT_OPTIONS, "min_level"])


def add_collar(parser: argparse.ArgumentParser) -> None:
    """Add `--collar`."""
    parser.add_argument(
        "--collar",
        type=options.number_in(SECONDS._replace(highest=sys.float_info.max)),
        default=0.0,
        metavar="SECONDS",
        help="do not score this much around each true edge, half on either side",
    )


def add_conditions(parser: argparse.ArgumentParser) -> None:
    """Add the options that choose the recordings and the noise."""
    add = parser.add_argument_group("recordings and noise").add_argument
    add("--split", metavar="NAME", help="only the rows with this split, of the noise too")
    add("--audio-dir", type=Path, metavar="DIR", help="where the audio is, if not by the labels")
    add(
        "--snr",
        type=_snr,
        nargs="+",
        action="extend",
        metavar="DB",
        help="add noise at each of these SNRs; `clean` adds none",
    )
    add("--noise", type=Path, metavar="MANIFEST", help="audio without speech (default: white)")
    add(
        "--silence",
        type=float,
        default=0.0,
        metavar="SECONDS",
        help="add half to all of this at each end of a recording, before the noise",
    )
    add("--seed", type=options.whole_number(0), default=0, help="of the silence and the noise")


def run(args: argparse.Namespace) -> int:
    """Score every system on every recording that can be read."""
    _check(args)
    from tqdm import tqdm

    from torchepd.evaluation import Result, evaluate, report
    from torchepd.evaluation.labels import score_labels
    from torchepd.evaluation.trials import Noise, labelled_entries
    from torchepd.io.atomic import refuse_input, replacing
    from torchepd.io.labels.manifests import Entry
    from torchepd.metrics import TOLERANCES

    problems = Problems("evaluate")
    reading = {"speech_label": args.speech_label, "on_warning": problems.warn}
    entries = labelled_entries(args.manifest, split=args.split, audio_dir=args.audio_dir, **reading)
    noise = args.noise and Noise.read(args.noise, args.split)
    clips = noise.clips if noise else []
    audio = [row.audio_filepath for row in (*entries, *clips) if isinstance(row, Entry)]
    refuse_input(args.output, [args.manifest, args.noise, *args.labels, *args.detector, *audio])
    scoring = {"collar": args.collar, "on_error": problems.fail}
    results = [
        Result(path, None, score_labels(path, entries, **scoring, **reading))
        for path in args.labels
    ]
    if names := args.detector or [DEFAULT] * (not args.labels):
        systems = {name: options.load_detector(with_detector(args, name)) for name in names}
        rows = tqdm(entries, unit="file", leave=False, disable=None)
        conditions = {"snrs": args.snr or [None], "silence": args.silence, "seed": args.seed}
        results += evaluate(systems, rows, noise=noise, **scoring, **conditions)
    if not any(result.scores.recordings for result in results):
        raise OSError(f"{args.manifest}: none of its recordings could be read")

    tolerances = args.tolerance or TOLERANCES
    settings = {"manifest": str(args.manifest), "noise": args.noise and str(args.noise)}
    settings |= {name: getattr(args, name) for name in ("split", "silence", "seed", "collar")}
    settings |= {"options": options.segment_options(args), "failed": list(problems.failures)}
    text = report.to_json(
        results, tolerances=tolerances, per_recording=args.per_recording, **settings
    )
    each = [report.recording_table(result) for result in results if args.per_recording]
    print(
        text if args.json else "\n\n".join([report.tables(results, tolerances=tolerances), *each])
    )
    if args.output:
        with replacing(args.output) as scratch:
            scratch.write_text(f"{text}\n")
    return 1 if problems.failures else 0


def with_detector(args: argparse.Namespace, name: str) -> argparse.Namespace:
    """`args` as if `--detector` had named only this one."""
    return argparse.Namespace(**vars(args) | {"detector": name})


def _check(args: argparse.Namespace) -> None:
    if args.labels and (args.snr or args.noise or args.silence):
        raise ValueError("--labels are of the audio as it is: leave out --snr, --noise, --silence")
    if args.labels and not args.detector and options.segment_options(args):
        raise ValueError("the segment options apply to detectors, not to --labels")
    if not all(0 <= tolerance < float("inf") for tolerance in args.tolerance):
        raise ValueError("--tolerance must be 0 seconds or more")


def _snr(text: str) -> float | None:
    try:
        return None if text == "clean" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected dB or `clean`, not {text!r}") from None
