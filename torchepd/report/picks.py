"""The rows most worth hearing, found in one pass and in flat memory."""

import heapq
import itertools
import random
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from torchepd.report.rows import Row

PER_GROUP = 6
_CANDIDATES = 48  # as some are shown in other groups
_PER_RECORDING = 2  # clips in one group


class Extremes:
    """The rows with the highest scores."""

    def __init__(self, most: int = _CANDIDATES) -> None:
        self.seen = 0
        self._most = most
        self._heap: list[tuple[float, int, Row]] = []

    def add(self, score: float, row: Row) -> None:
        """Of rows that tie, the earlier one wins."""
        self.seen += 1
        if len(self._heap) < self._most:
            heapq.heappush(self._heap, (score, -self.seen, row))
        elif score > self._heap[0][0]:
            heapq.heapreplace(self._heap, (score, -self.seen, row))

    def rows(self) -> list[Row]:
        """The highest first."""
        return [row for _, _, row in sorted(self._heap, reverse=True)]


class Sample(Extremes):
    """Rows drawn at random, in random order. The same manifest gives the same ones."""

    def __init__(self, most: int = _CANDIDATES) -> None:
        super().__init__(most)
        self._random = random.Random(most).random

    def offer(self, row: Row) -> None:
        """Give a row its chance."""
        self.add(self._random(), row)


class Group(NamedTuple):
    """A section of the page. `key` is its anchor, and the figure that it goes by, if any."""

    key: str
    title: str
    advice: str
    rows: list[Row]


def shared_out(groups: Sequence[Group]) -> list[Group]:
    """Each with its first few rows. A row goes to the group where it ranks highest.

    The last group takes from what the others leave.
    """
    chosen = [group._replace(rows=[]) for group in groups]
    taken: set[int] = set()
    counts: Counter[object] = Counter()
    ranks = itertools.product(range(_CANDIDATES), range(len(groups) - 1))
    for rank, index in [*ranks, *((rank, -1) for rank in range(2 * _CANDIDATES))]:
        for row in groups[index].rows[rank : rank + 1]:
            kin = (index, row.origin[0] if row.origin and index >= 0 else id(row))
            has_room = len(chosen[index].rows) < PER_GROUP and counts[kin] < _PER_RECORDING
            if has_room and id(row) not in taken:
                chosen[index].rows.append(row)
                taken.add(id(row))
                counts[kin] += 1
    return [group for group in chosen if group.rows]
