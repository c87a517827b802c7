"""From a detector's frames to segments: the `options`, and the `rules` that follow them.

`track` has those rules frame by frame, `chunks` groups the segments,
and `joining` puts them end to end.
"""

from typing import NamedTuple


class Segment(NamedTuple):
    """Speech from `start` to `end`, in seconds; `score` is its frames' mean probability."""

    start: float
    end: float
    score: float
