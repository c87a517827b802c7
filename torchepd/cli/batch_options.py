"""What `detect`, `trim` and `split` share."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

from torchepd.cli import options
from torchepd.io.audio.clock import CLOCKS

if TYPE_CHECKING:
    from torchepd.batch.commands import Command


def add_arguments(parser: argparse.ArgumentParser, *, chunks: bool = True) -> None:
    """Add the inputs, the detection options, and those that say how a run goes."""
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="an audio or video file, a folder, a quoted glob, a manifest, a tar, zip or Parquet "
        "file, or - for standard input",
    )
    parser.add_argument(
        "--channel",
        type=_channel,
        metavar="mix|each|N",
        help="mix the channels (default), take each on its own, or pick one, counting from 0",
    )
    parser.add_argument(
        "--track",
        type=options.whole_number(0),
        metavar="N",
        help="which of a file's audio tracks, counting from 0 (default: the one that is played)",
    )
    parser.add_argument(
        "--clock",
        choices=CLOCKS,
        help="count decoded samples, or follow the file's timestamps as a player does "
        "(default: samples, but player for subtitles)",
    )
    parser.add_argument(
        "--column",
        default="audio",
        metavar="NAME",
        help="where a Parquet file has its audio (default: %(default)s)",
    )
    options.add_detection_options(parser)
    _add_floor_and_chunks(parser, chunks)
    group = parser.add_argument_group("large runs")
    group.add_argument("--resume", action="store_true", help="continue an interrupted run")
    group.add_argument(
        "--workers", type=options.whole_number(0), metavar="N", help="default: one a core"
    )
    group.add_argument("--ray", metavar="ADDRESS", help="run on this Ray cluster; local starts one")
    group.add_argument(
        "--gpus",
        type=options.whole_number(1),
        metavar="N",
        help="how many of Ray's GPUs to take (default: those that are free)",
    )
    group.add_argument("-q", "--quiet", action="store_true", help="no progress bar and no summary")


def add_cut_arguments(parser: argparse.ArgumentParser, *, chunks: bool = True) -> None:
    """Add the options of a command that writes audio."""
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help="a folder, which gets the inputs' tree; for one recording, also a file's name",
    )
    add_arguments(parser, chunks=chunks)


def prepare(args: argparse.Namespace, cut: str = "", clock: str = "samples") -> "Command":
    """The command that the options describe; `clock` holds unless they name one."""
    from torchepd.batch.commands import Command
    from torchepd.batch.plan.options import Options
    from torchepd.internal.configure import with_floor_and_chunks

    # The command moves the detector itself: under Ray, the GPUs are on other machines.
    detector = options.load_detector(argparse.Namespace(**vars(args) | {"device": "cpu"}))
    detector = with_floor_and_chunks(detector, args.min_level, args.max_chunk, args.min_chunk)
    given = {f.name: getattr(args, f.name) for f in fields(Options) if f.name in args}
    return Command(detector, Options(**given | {"cut": cut, "clock": args.clock or clock}))


def run_cut(args: argparse.Namespace, cut: str) -> int:
    """Trim or split; the exit status."""
    (command := prepare(args, cut)).write_audio(args.inputs, args.output)
    return 1 if command.failed else 0


def _add_floor_and_chunks(parser: argparse.ArgumentParser, chunks: bool) -> None:
    group = parser.add_argument_group("level and chunks" if chunks else "level")
    flags = [
        ("--min-level", "DBFS", "leave out speech quieter than this, such as -40"),
        ("--max-chunk", "SECONDS", "group segments into chunks up to this long, cut at pauses"),
        ("--min-chunk", "SECONDS", "and at least this long, where the recording allows"),
    ]
    for flag, metavar, text in flags if chunks else flags[:1]:
        group.add_argument(flag, type=float, metavar=metavar, help=text)
    parser.set_defaults(max_chunk=None, min_chunk=None)


def _channel(text: str) -> int | str:
    if text.isdecimal():
        return int(text)
    if text not in ("mix", "each"):
        raise argparse.ArgumentTypeError(f"expected mix, each or a number from 0, not {text!r}")
    return text
