"""`torchepd trim`."""

import argparse

from torchepd.cli.batch_options import add_cut_arguments, run_cut


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of a command that writes one file a recording."""
    parser.add_argument(
        "--mute", action="store_true", help="silence the pauses, and keep the recording's length"
    )
    add_cut_arguments(parser, pieces=False)


def run(args: argparse.Namespace) -> int:
    """Copy each recording from its first speech to its last."""
    return run_cut(args, "trim")
