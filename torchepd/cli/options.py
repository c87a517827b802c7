"""Options that several commands share."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING

from torchepd.detectors import DEFAULT

if TYPE_CHECKING:
    from torchepd.detectors.base import Detector

SEGMENT_OPTIONS = ("threshold", "min_speech", "min_silence", "pad", "pad_end", "max_speech")


def add_detector(parser: argparse.ArgumentParser, default: str = DEFAULT) -> None:
    """Add `--detector`."""
    parser.add_argument(
        "--detector",
        default=default,
        metavar="NAME",
        help="a name from `torchepd list`, or a checkpoint's path (default: %(default)s)",
    )


def add_device(parser: argparse.ArgumentParser) -> None:
    """Add `--device`; `torchepd.inference.devices.choose_device` resolves it."""
    parser.add_argument(
        "--device", default="auto", help="cpu, cuda, cuda:1...; auto takes CUDA where there is one"
    )


def add_segment_options(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each of `SEGMENT_OPTIONS`."""
    group = parser.add_argument_group("segments (each defaults to the detector's own)")
    fraction = _number(float, lambda value: 0 < value < 1, "a number strictly between 0 and 1")
    seconds = _number(float, lambda value: value >= 0, "0 seconds or more")
    longest = _number(float, lambda value: value >= 0.05, "0.05 seconds or more")
    for flag, kind, metavar, text in [
        ("--threshold", fraction, "P", "between 0 and 1; higher finds less speech"),
        ("--min-speech", seconds, "SECONDS", "drop speech shorter than this"),
        ("--min-silence", seconds, "SECONDS", "bridge pauses shorter than this"),
        ("--pad", seconds, "SECONDS", "add this at both ends of a segment"),
        ("--pad-end", seconds, "SECONDS", "add this at the end, in place of --pad"),
        ("--max-speech", longest, "SECONDS", "cut longer speech where it is least speech-like"),
    ]:
        group.add_argument(flag, type=kind, metavar=metavar, help=text)


def add_detection_options(parser: argparse.ArgumentParser) -> None:
    """Add `--detector`, `--device` and the segment options."""
    add_detector(parser)
    add_device(parser)
    parser.add_argument(
        "--half-encoder", action="store_true", help="run hybrid-large's encoder in half precision"
    )
    add_segment_options(parser)


def segment_options(args: argparse.Namespace) -> dict[str, float]:
    """The segment options that were given, as keywords for `torchepd.detect`."""
    given = {name: getattr(args, name, None) for name in SEGMENT_OPTIONS}
    return {name: value for name, value in given.items() if value is not None}


def load_detector(args: argparse.Namespace) -> "Detector":
    """`--detector` on `--device`, with the segment options as its defaults."""
    from torchepd.inference.configure import configured
    from torchepd.inference.devices import choose_device

    detector = configured(args.detector, **segment_options(args))
    if getattr(args, "half_encoder", False):
        if not hasattr(detector, "half_encoder"):
            raise ValueError(f"--half-encoder is for hybrid-large, not {args.detector}")
        vars(detector)["half_encoder"] = True
    return detector.to(choose_device(getattr(args, "device", "cpu")))


def whole_number(least: int) -> Callable[[str], float]:
    """An argument type for integers from `least` up."""
    return _number(int, lambda value: value >= least, f"a whole number, {least} or more")


def _number(
    kind: Callable[[str], float], fits: Callable[[float], bool], wanted: str
) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if fits(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {wanted}, not {text!r}")

    return parse
