"""`torchepd detect`."""

import argparse

from torchepd.cli import batch_options
from torchepd.io.labels.writers import FORMATS, format_for


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the output and its format to what all runs take."""
    parser.add_argument(
        "-o",
        "--output",
        type=lambda text: None if text in ("-", "/dev/stdout") else batch_options.local_path(text),
        metavar="OUT",
        help="a file; or a folder, for kaldi and for formats with a file a recording "
        "(default: standard output)",
    )
    parser.add_argument(
        "--format",
        type=str.lower,
        choices=FORMATS,
        help="default: jsonl, unless OUT ends in .csv, .rttm, .TextGrid, .srt or .vtt",
    )
    batch_options.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Write the labels of every input that can be read."""
    name = args.format or format_for(args.output)
    clock = "player" if FORMATS[name].player_clock else "samples"
    command = batch_options.prepare(args, clock=clock)
    command.write_labels(args.inputs, args.output, name)
    return 1 if command.errors else 0
