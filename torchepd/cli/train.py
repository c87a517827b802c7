"""`torchepd train`."""

import argparse
import contextlib
import logging
import sys
import warnings
from importlib.util import find_spec
from typing import Any

from torchepd.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    count, add = options.whole_number(1), parser.add_argument
    add("manifest", metavar="MANIFEST", help="a manifest, a label file or a folder of them")
    add("-o", "--output", required=True, metavar="OUT", help="the checkpoint to write")
    options.add_speech_label(parser)
    options.add_detector(parser)
    add("--from-scratch", action="store_true", help="start from new weights, not the detector's")
    add("--resume", action="store_true", help="carry on from the state kept in OUT.run")

    add = parser.add_argument_group("data").add_argument
    add("--split", metavar="NAME", help="use only the rows whose `split` is this")
    add(
        "--hold-out",
        type=float,
        metavar="SHARE",
        help="of the recordings, to score before and after on (a hybrid's default: 0.15)",
    )
    add("--noise", metavar="MANIFEST", help="audio without speech, to mix in")
    add("--rooms", metavar="MANIFEST", help="impulse responses (hybrids only)")
    add(
        "--snr",
        type=float,
        nargs="+",
        metavar="DB",
        help="a level or a range at which to add --noise, or else white noise (not for hybrids)",
    )
    add(
        "--silence",
        type=float,
        metavar="SECONDS",
        help="add up to this much at each end of closely cut recordings (not for hybrids)",
    )

    group = parser.add_argument_group("training (defaults depend on the detector)")
    length, add = group.add_mutually_exclusive_group(), group.add_argument
    length.add_argument("--epochs", type=count, metavar="N", help="passes over the manifest")
    length.add_argument("--steps", type=count, metavar="N", help="updates of the weights")
    add("--algorithm", choices=["baum-welch", "gradient"], help="for dnhmm and hmmseg")
    add("--learn-wavelet", action="store_true", help="train dnhmm's denoising filters too")
    add("--learning-rate", dest="rate", type=float, metavar="RATE", help="for gradient training")
    add("--seed", type=options.whole_number(0), default=0, metavar="N", help="(default: 0)")
    options.add_device(parser)
    add("--devices", type=count, default=1, metavar="N", help="GPUs, or CPU processes, to use")


def _warn(message: object, *where: object, **more: object) -> None:
    print(f"torchepd train: warning: {message}", file=sys.stderr)


def run(args: argparse.Namespace) -> int:
    if args.snr and len(args.snr) > 2:
        raise ValueError("--snr takes one level, or the two ends of a range")
    if find_spec("lightning") is None:
        raise ImportError("training needs Lightning: pip install 'torchepd[train]'")
    from lightning.pytorch.utilities import rank_zero_only

    from torchepd.training.train import train

    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    snr = (min(args.snr), max(args.snr)) if args.snr else None
    options: dict[str, Any] = vars(args) | {"snr": snr}
    # Lightning prints its progress to standard output, and advice meant for programmers.
    with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        warnings.showwarning = _warn
        try:
            train(**options)
        except SystemExit as stop:  # how Lightning answers Ctrl-C and SIGTERM
            raise KeyboardInterrupt from stop
    if getattr(rank_zero_only, "rank", 0) == 0:
        print(f"wrote {args.output}; use it with --detector {args.output}", file=sys.stderr)
    return 0
