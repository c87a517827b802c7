"""What the page says of each figure, and the distribution of its values."""

import bisect
from collections.abc import Callable, Sequence
from typing import NamedTuple


class Figure(NamedTuple):
    """`edges` part the bars of its chart, each of which includes its upper edge."""

    title: str
    meaning: str
    edges: Sequence[float]
    text: Callable[[float], str]


def time_span(seconds: float) -> str:
    """In seconds, minutes or hours."""
    if seconds < 60:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.3g} min" if seconds < 3600 else f"{round(seconds / 3600, 1):,.10g} h"


def percent(share: float) -> str:
    """With no more digits than matter."""
    return f"{100 * share:.0f}%" if share >= 0.1 else f"{float(f'{100 * share:.2g}'):g}%"


def _decibels(unit: str) -> Callable[[float], str]:
    return lambda value: f"{round(value)} {unit}".replace("-", "\N{MINUS SIGN}")


LENGTH = Figure("Length", "", (1, 2, 4, 6, 10, 15, 20, 30, 60, 300, 1800, 3600), time_span)
SHARE = Figure(
    "Share of speech",
    "How much of each recording is kept. These bars count recordings.",
    (0, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9),
    percent,
)
QUALITY = {
    "snr": Figure(
        "SNR",
        "The speech over the noise nearby.",
        (0, 5, 10, 15, 20, 25, 30, 40, 50),
        _decibels("dB"),
    ),
    "level": Figure(
        "Level",
        "How loud the speech is.",
        (-50, -40, -35, -30, -25, -20, -15, -10),
        _decibels("dBFS"),
    ),
    "clipped": Figure(
        "Clipped", "The speech's samples that hit a ceiling.", (0, 1e-4, 1e-3, 0.01, 0.1), percent
    ),
    "bandwidth": Figure(
        "Bandwidth",
        "Where the spectrum ends. A telephone's ends near 4 kHz.",
        (3000, 5000, 7000, 10000, 13000, 17000),
        lambda hertz: f"{hertz / 1000:.3g} kHz",
    ),
    "doubt": Figure(
        "Doubt",
        "How much of the speech the detector was unsure of.",
        (0.05, 0.1, 0.2, 0.3, 0.5, 0.7),
        percent,
    ),
}


class Histogram:
    """Counts a figure's values."""

    def __init__(self, figure: Figure) -> None:
        self.figure = figure
        self.counts = [0] * (len(figure.edges) + 1)
        self.unknown = 0

    def add(self, value: float | None) -> None:
        """Count one."""
        if value is None:
            self.unknown += 1
        else:
            self.counts[bisect.bisect_left(self.figure.edges, value)] += 1

    def bars(self) -> list[tuple[str, int]]:
        """The name and the count of each, from the first that is not empty to the last."""
        used = [index for index, count in enumerate(self.counts) if count]
        bars = (
            [(self._name(n), self.counts[n]) for n in range(used[0], used[-1] + 1)] if used else []
        )
        return bars + [("unknown", self.unknown)] * bool(self.unknown)

    def _name(self, index: int) -> str:
        edges, text = self.figure.edges, self.figure.text
        if index == 0:
            return "none" if text(edges[0]) == "0%" else f"up to {text(edges[0])}"
        if index == len(edges):
            return f"over {text(edges[-1])}"
        low, high = text(edges[index - 1]), text(edges[index])
        unit = high.lstrip("\N{MINUS SIGN}0123456789.")
        return f"{low.removesuffix(unit)} to {high}"
