"""The limits on the quality figures, beyond which a clip is left out."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

Figures = Mapping[str, float | None]  # a row's "quality"
_SHARE = (0.0, 1.0, "a share from 0 to 1")
_RANGES = {
    "min_snr": (-math.inf, math.inf, "a number, in dB"),
    "max_clipped": _SHARE,
    "min_bandwidth": (0.0, math.inf, "0 Hz or more"),
    "max_doubt": _SHARE,
}


def figure_of(option: str) -> str:
    """The figure that a filter limits."""
    return option.partition("_")[2]


def checked_limits(given: Mapping[str, Any]) -> dict[str, float]:
    """The filters that `given` sets.

    Raises:
        ValueError: one is out of its range.
    """
    limits = {}
    for name, (lowest, highest, wanted) in _RANGES.items():
        if (value := given.get(name)) is not None:
            if not (isinstance(value, numbers.Real) and lowest <= float(value) <= highest):
                raise ValueError(f"{name} must be {wanted}, not {value!r}")
            limits[name] = float(value)
    return limits


def failures(figures: Figures, limits: Mapping[str, float]) -> list[str]:
    """The figures that lie beyond their limits. One that is not known passes."""
    return [
        figure_of(name)
        for name, limit in limits.items()
        if (value := figures.get(figure_of(name))) is not None
        and (value < limit if name.startswith("min") else value > limit)
    ]
