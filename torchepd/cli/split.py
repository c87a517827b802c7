"""`torchepd split`."""

import argparse

from torchepd.cli.batch_options import add_cut_arguments as add_arguments
from torchepd.cli.batch_options import run_cut

__all__ = ["add_arguments", "run"]


def run(args: argparse.Namespace) -> int:
    """Write a file for each segment."""
    return run_cut(args, "split")
