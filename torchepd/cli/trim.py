"""`torchepd trim`."""

import argparse

from torchepd.cli.batch_options import add_cut_arguments as add_arguments
from torchepd.cli.batch_options import run_cut

__all__ = ["add_arguments", "run"]


def run(args: argparse.Namespace) -> int:
    """Copy each recording from its first speech to its last."""
    return run_cut(args, "trim")
