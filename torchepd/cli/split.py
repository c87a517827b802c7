"""`torchepd split`."""

import argparse

from torchepd.cli.batch_options import add_cut_arguments, run_cut

add_arguments = add_cut_arguments


def run(args: argparse.Namespace) -> int:
    """Write a file for each segment."""
    return run_cut(args, "split")
