"""`torchepd trim`."""

import argparse
from functools import partial

from torchepd.cli.batch_options import add_cut_arguments, run_cut

add_arguments = partial(add_cut_arguments, chunks=False)


def run(args: argparse.Namespace) -> int:
    """Copy each recording from its first speech to its last."""
    return run_cut(args, "trim")
