"""From the decoded samples' clock to a player's, which follows the container's timestamps."""

import bisect
import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from torchepd.segments import Segment

CLOCKS = ("samples", "player")
NOTICEABLE = 0.1  # seconds between the two clocks
_SLIVER = 0.05  # seconds; less of a segment beyond a gap is only its padding


def check_clock(clock: object) -> None:
    """Raise `ValueError` unless `clock` is one of `CLOCKS`."""
    if clock not in CLOCKS:
        raise ValueError(f'clock must be "samples" or "player", not {clock!r}')


class Clock(NamedTuple):
    """How far a player's clock is ahead of the samples'. `Clock()` is never ahead.

    Attributes:
        steps: sorted pairs of seconds: a time on the samples' clock, and the lead from there on.
    """

    steps: tuple[tuple[float, float], ...] = ()

    @property
    def warning(self) -> str:
        """What to tell somebody who gets the samples' times; "" if a player's are much the same."""
        apart = [step for step in self.steps if abs(step[1]) > NOTICEABLE]
        if not apart:
            return ""
        since, lead = apart[0][0], max((lead for _, lead in apart), key=abs)
        return (
            f"times count decoded samples; from {since:.2f} s on, a player's are up to "
            f'{abs(lead):.2f} s {"later" if lead > 0 else "earlier"} (the clock "player" has those)'
        )

    def time(self, seconds: float) -> float:
        """The player's time at the end of the first `seconds` of samples."""
        return self._shifted(seconds, bisect.bisect_left(self.steps, seconds, key=_time))

    def segments(self, segments: Iterable["Segment"]) -> list["Segment"]:
        """Sorted segments on the player's clock. One that spans a gap is split there."""
        if not self.steps:
            return list(segments)
        moved: list[Segment] = []
        for segment in segments:
            for start, end in self._parts(segment.start, segment.end):
                if moved and start <= moved[-1].end:  # the timestamps stepped back
                    moved[-1] = moved[-1]._replace(end=max(end, moved[-1].end))
                elif end > start:
                    moved.append(segment._replace(start=start, end=end))
        return moved

    def _parts(self, start: float, end: float) -> list[tuple[float, float]]:
        first = bisect.bisect_right(self.steps, start, key=_time)
        last = bisect.bisect_left(self.steps, end, key=_time)
        gaps = [
            self.steps[index][0]
            for index in range(first, last)
            if self.steps[index][1] - self._lead(index) > NOTICEABLE
        ]
        parts = list(itertools.pairwise([start, *gaps, end]))
        parts = [(a, b) for a, b in parts if b - a >= _SLIVER] or parts
        return [
            (self._shifted(a, bisect.bisect_right(self.steps, a, key=_time)), self.time(b))
            for a, b in parts
        ]

    def _lead(self, passed: int) -> float:
        return self.steps[passed - 1][1] if passed else 0.0

    def _shifted(self, seconds: float, passed: int) -> float:
        return max(round(seconds + self._lead(passed), 7), 0.0)  # a lead is a sum of many floats


def _time(step: tuple[float, float]) -> float:
    return step[0]
