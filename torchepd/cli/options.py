"""Options that several commands share."""

import argparse
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

from torchepd.detectors import DEFAULT
from torchepd.segments.options import CHUNK_OPTIONS, OPTIONS, Range, given_options

if TYPE_CHECKING:
    from torchepd.detectors.base import Detector

# Every command that runs a detector takes these. Each of the others is for some commands only.
SEGMENT_OPTIONS = [name for name in OPTIONS if name not in ("min_level", *CHUNK_OPTIONS)]


def add_detector(parser: argparse.ArgumentParser, default: str = DEFAULT) -> None:
    """Add `--detector`."""
    parser.add_argument(
        "--detector",
        default=default,
        metavar="NAME",
        help="a name from `torchepd list`, or a checkpoint's path (default: %(default)s)",
    )


def add_speech_label(parser: argparse.ArgumentParser) -> None:
    """Add `--speech-label`, for a command that reads labels."""
    parser.add_argument(
        "--speech-label",
        action="append",
        metavar="TEXT",
        help="only labels with this text are speech; may be repeated",
    )


def add_device(parser: argparse.ArgumentParser) -> None:
    """Add `--device`; `torchepd.inference.devices.choose_device` resolves it."""
    parser.add_argument(
        "--device", default="auto", help="cpu, cuda, cuda:1...; auto takes CUDA where there is one"
    )


def add_segment_options(
    parser: argparse.ArgumentParser, names: Iterable[str] = SEGMENT_OPTIONS
) -> None:
    """Add a flag for each of these options of the table."""
    group = parser.add_argument_group("segments (each defaults to the detector's own)")
    for name in names:
        _, limits, text = OPTIONS[name]
        flag = f"--{name.replace('_', '-')}"
        group.add_argument(flag, type=number_in(limits), metavar=limits.unit, help=text)


def add_detection_options(
    parser: argparse.ArgumentParser, names: Iterable[str] = SEGMENT_OPTIONS
) -> None:
    """Add `--detector`, `--device` and the segment options."""
    add_detector(parser)
    add_device(parser)
    parser.add_argument(
        "--half-encoder",
        action="store_true",
        help="run the encoder of hybrid-large or hybrid-xl in half precision",
    )
    add_segment_options(parser, names)


def segment_options(args: argparse.Namespace) -> dict[str, float]:
    """The segment options that were given, as keywords for `torchepd.detect`."""
    return given_options(vars(args))


def load_detector(args: argparse.Namespace) -> "Detector":
    """`--detector` on `--device`, with the segment options as its defaults."""
    from torchepd.inference.configure import configured
    from torchepd.inference.devices import choose_device

    detector = configured(args.detector, **segment_options(args))
    if getattr(args, "half_encoder", False):
        if not hasattr(detector, "half_encoder"):
            raise ValueError(
                f"--half-encoder is for hybrid-large and hybrid-xl, not {args.detector}"
            )
        vars(detector)["half_encoder"] = True
    return detector.to(choose_device(getattr(args, "device", "cpu")))


def whole_number(least: int) -> Callable[[str], float]:
    """An argument type for integers from `least` up."""
    return number_in(Range(least, math.inf, f"a whole number, {least} or more"), int)


def number_in(limits: Range, kind: Callable[[str], float] = float) -> Callable[[str], float]:
    """An argument type for the numbers of a range."""

    def parse(text: str) -> float:
        with suppress(ValueError):
            if limits.lowest <= (value := kind(text)) <= limits.highest:
                return value
        raise argparse.ArgumentTypeError(f"expected {limits.wanted}, not {text!r}")

    return parse
