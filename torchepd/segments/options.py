"""The table of segment options. The checks, the flags, checkpoints, journals and exports read it.

A detector holds each option as an attribute. To add one, give it a line here, use it in
`rules.apply_rules` (`Detector.segments_of` hands it there), and name it in the public signatures.

This file imports no torch, so that `torchepd --help` is quick.
"""

from collections.abc import Mapping
from math import inf, nextafter
from typing import Any, NamedTuple


class Range(NamedTuple):
    """The values from `lowest` to `highest`, and how an error and a flag speak of them."""

    lowest: float
    highest: float
    wanted: str
    unit: str = "SECONDS"


class Option(NamedTuple):
    """`default` holds unless a method has its own; `help` is its flag's."""

    default: float | None
    range: Range
    help: str


NEVER = 2**62  # a position that no recording reaches; here, since TorchScript reads no globals
SECONDS = Range(0.0, inf, "0 seconds or more")
_SHARE = Range(1e-300, nextafter(1.0, 0.0), "a number strictly between 0 and 1", "P")
_LEVEL = Range(-inf, -1e-300, "a level below 0 dBFS, such as -40", "DBFS")
_LONGEST = Range(0.05, inf, "0.05 seconds or more")
_CHUNK = Range(0.5, inf, "0.5 seconds or more")

OPTIONS = {
    "threshold": Option(0.5, _SHARE, "between 0 and 1; higher finds less speech"),
    "min_speech": Option(0.05, SECONDS, "drop speech shorter than this"),
    "min_silence": Option(0.2, SECONDS, "bridge pauses shorter than this"),
    "pad": Option(0.03, SECONDS, "add this at both ends of a segment"),
    "pad_end": Option(None, SECONDS, "add this at the end, in place of --pad"),
    "max_speech": Option(inf, _LONGEST, "cut longer speech where it is least speech-like"),
    "min_level": Option(-inf, _LEVEL, "leave out speech quieter than this, such as -40"),
    "max_chunk": Option(inf, _CHUNK, "group segments into chunks up to this long, cut at pauses"),
    "min_chunk": Option(0.0, SECONDS, "and at least this long, where the recording allows"),
}
CHUNK_OPTIONS = ("max_chunk", "min_chunk")
# Every stored file lists these. It lists the others only where they are not at their defaults.
ALWAYS_STORED = ("threshold", "min_speech", "min_silence", "pad", "max_speech")
RANGES = tuple((name, *option.range[:3]) for name, option in OPTIONS.items())  # for TorchScript


def given_options(values: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are set among a function's `locals()`, or among parsed flags."""
    return {name: values[name] for name in OPTIONS if values.get(name) is not None}


def options_of(detector: object) -> dict[str, float | None]:
    """All of a detector's options."""
    return {name: getattr(detector, name) for name in OPTIONS}


def stored_options(detector: object) -> dict[str, float | None]:
    """A detector's options as JSON holds them, with None for infinity."""
    return {
        name: None if value is None or value == inf else float(value)
        for name, value in options_of(detector).items()
        if name in ALWAYS_STORED or value != OPTIONS[name].default
    }


def restored_options(stored: Mapping[str, float | None]) -> dict[str, float]:
    """The reverse of `stored_options`."""
    names = [name for name in OPTIONS if name in ALWAYS_STORED or name in stored]
    return {name: inf if (value := stored[name]) is None else float(value) for name in names}
