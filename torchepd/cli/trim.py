"""`torchepd trim`."""

import argparse

from torchepd.cli.batch_options import add_cut_arguments, run_cut

add_arguments = add_cut_arguments


def run(args: argparse.Namespace) -> int:
    """Copy each recording from its first speech to its last."""
    return run_cut(args, "trim")
