"""What `detect`, `trim` and `split` share."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from torchepd.cli import options

if TYPE_CHECKING:
    from torchepd.batch.run import Run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the inputs, the detection options, and those that say how a run goes."""
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="an audio or video file, a folder, a quoted glob, a manifest, or - for standard input",
    )
    parser.add_argument(
        "--channel",
        type=_channel,
        metavar="mix|each|N",
        help="mix the channels (default), take each on its own, or pick one, counting from 0",
    )
    options.add_detection_options(parser)
    group = parser.add_argument_group("large runs")
    group.add_argument("--resume", action="store_true", help="continue an interrupted run")
    group.add_argument(
        "--workers", type=options.whole_number(0), metavar="N", help="default: one a core"
    )
    group.add_argument("--ray", metavar="ADDRESS", help="run on this Ray cluster; local starts one")
    group.add_argument("-q", "--quiet", action="store_true", help="no progress bar and no summary")


def add_cut_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of a command that writes audio."""
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help="a folder, which gets the inputs' tree; for one recording, also a file's name",
    )
    add_arguments(parser)


def prepare(args: argparse.Namespace, cut: str = "") -> "Run":
    """The run that the options describe."""
    from torchepd.batch.run import Run

    # The run moves the detector itself: under Ray, the GPUs are on other machines.
    detector = options.load_detector(argparse.Namespace(**vars(args) | {"device": "cpu"}))
    chosen = ("channel", "device", "workers", "ray", "resume", "quiet")
    return Run(detector, cut, **{name: getattr(args, name) for name in chosen})


def run_cut(args: argparse.Namespace, cut: str) -> int:
    """Trim or split; the exit status."""
    from torchepd.batch.outputs import write_audio

    write_audio(run := prepare(args, cut), args.inputs, args.output)
    return 1 if run.failed else 0


def _channel(text: str) -> int | str:
    if text.isdecimal():
        return int(text)
    if text not in ("mix", "each"):
        raise argparse.ArgumentTypeError(f"expected mix, each or a number from 0, not {text!r}")
    return text
