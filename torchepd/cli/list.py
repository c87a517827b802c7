"""`torchepd list`."""

import argparse
import sys

from torchepd.detectors import AS_PUBLISHED, DEFAULT, METHODS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """This command has no options."""


def run(args: argparse.Namespace) -> int:
    """Print a line for each detector."""
    width = max(map(len, METHODS))
    for name, method in METHODS.items():
        kind = "trained" if method.trained else "untrained"
        print(f"{name:<{width}}  {kind:<9}  {method.summary}{' (default)' * (name == DEFAULT)}")
    print(f"\nNAME{AS_PUBLISHED} runs any but the hybrids as in its paper.", file=sys.stderr)
    return 0
