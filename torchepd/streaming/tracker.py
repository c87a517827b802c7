"""The rules of `segments.py`, applied as frames arrive.

An event is given as soon as no later frame can change it. All positions and options are samples.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
import torch

from torchepd.segments.chunks import cut_guard
from torchepd.segments.rules import cut_frame, cut_range

NEVER = 2**62

PATIENCE = 15  # frames for which an onset outlasts its last hint, so that the detector catches up
LONGEST_DOUBT = 50  # frames for which hints alone keep an onset open

Edge = tuple[int, str, int]  # row, an event's kind, samples since that row began


class Rules(NamedTuple):
    """The frame step and the segment options."""

    hop: int
    min_speech: int
    min_silence: int
    pad: int
    max_speech: int
    pad_end: int | None = None

    @property
    def after(self) -> int:
        """The padding at a segment's end."""
        return self.pad if self.pad_end is None else self.pad_end


class Tracker:
    """Turns the frames of several streams into edges. A row with nothing due costs no Python.

    Args:
        early: also give onsets, and cancel those that come to nothing.
    """

    def __init__(self, rows: int, rules: Rules, early: bool = False) -> None:
        self._frames = 0
        self._recent = _Recent()
        kind = _EarlyRow if early else _Row
        self._rows = [kind(row, 0, rules, self._recent) for row in range(rows)]
        self._speaking = np.zeros((rows, 1), bool)
        self._adopt(rules)

    @property
    def frames(self) -> int:
        """How many it has taken."""
        return self._frames

    def change(self, rules: Rules) -> None:
        """Judge the frames to come by new rules. Edges that were given stand."""
        for row in self._rows:
            row.advance(self._frames, [], [], self._frames * rules.hop, [])  # it may have slept
            row.adopt(rules)
        self._adopt(rules)

    def is_open(self, row: int) -> bool:
        """Whether a segment has started, and not ended."""
        return self._rows[row].start < NEVER

    def earliest_start(self, row: int) -> int:
        """The open segment's start; without one, a position that no start will precede."""
        own = self._rows[row]
        coming = min(own.run_start, self._frames * self._rules.hop) - self._rules.pad
        return (coming if own.start == NEVER else own.start) - own.origin

    def advance(
        self, probs: np.ndarray, speech: np.ndarray, hints: np.ndarray | None = None
    ) -> list[Edge]:
        """Take the next `(rows, frames)`.

        Args:
            hints: for onsets, whether the newest audio seemed speech when each frame was settled.
        """
        first, hop = self._frames, self._rules.hop
        self._frames += speech.shape[1]
        now = self._frames * hop
        if self._cutting:
            oldest = min(int(self._held.min()), first * hop) - self._rules.pad
            self._recent.add(first, probs, oldest // hop)
        edges: list[Edge] = []
        if len(self._rows) == 1:  # too few for arrays to pay
            own = [] if hints is None else hints.tolist()[0]
            self._rows[0].advance(first, speech.tolist()[0], own, now, edges)
            if self._cutting:
                self._held[0] = self._rows[0].held()
            return edges
        news = speech != self._speaking
        if hints is not None:
            news |= hints & ~self._speaking
        woken = (news.any(1) | (self._due <= now)).nonzero()[0]
        if len(woken):
            rows = [self._rows[index] for index in woken.tolist()]
            hinted = [[]] * len(rows) if hints is None else hints[woken].tolist()
            for row, flags, own in zip(rows, speech[woken].tolist(), hinted, strict=True):
                row.advance(first, flags, own, now, edges)
            self._speaking[woken, 0] = [row.speaking for row in rows]
            self._due[woken] = [row.due() for row in rows]
            if self._cutting:
                self._held[woken] = [row.held() for row in rows]
        return edges

    def finish(self, row: int, probs: np.ndarray, speech: np.ndarray, length: int) -> list[Edge]:
        """End one row with its last `(frames,)`; what follows `length` there is a new stream."""
        edges: list[Edge] = []
        self._rows[row].finish(self._frames, probs, speech.tolist(), length, edges)
        self._rows[row] = type(self._rows[row])(row, length, self._rules, self._recent)
        self._speaking[row], self._due[row], self._held[row] = False, NEVER, NEVER
        return edges

    def _adopt(self, rules: Rules) -> None:
        self._rules = rules
        self._due = np.zeros(len(self._rows), np.int64)  # every row looks at them once
        self._held = np.array([row.held() for row in self._rows], np.int64)
        self._cutting = rules.max_speech < 1e16
        if not self._cutting:
            self._recent.clear()


class _Recent:
    """The probabilities among which a cut may still fall."""

    def __init__(self) -> None:
        self._blocks: deque[tuple[int, np.ndarray]] = deque()

    def add(self, first: int, probs: np.ndarray, oldest: int) -> None:
        while len(self._blocks) > 1 and self._blocks[1][0] <= oldest:
            self._blocks.popleft()
        self._blocks.append((first, probs))

    def clear(self) -> None:
        self._blocks.clear()

    def between(
        self, row: int, first: int, last: int, tail_first: int, tail: np.ndarray
    ) -> np.ndarray:
        """Frames `[first, last)` of one row, whose frames go on in `tail`.

        Those that earlier rules had no need to keep count as certain speech.
        """
        origin = self._blocks[0][0] if self._blocks else tail_first
        whole = np.concatenate([*(probs[row] for _, probs in self._blocks), tail])
        kept = whole[max(first - origin, 0) : max(last - origin, 0)]
        return np.concatenate([np.ones(max(min(origin, last) - first, 0), kept.dtype), kept])


class _Row:
    """One stream. A *run* is speech with its short pauses bridged; it may yet prove too short."""

    def __init__(self, index: int, origin: int, rules: Rules, recent: _Recent) -> None:
        self.index, self.origin, self.recent = index, origin, recent
        self.adopt(rules)
        self.speaking = False
        self.run_start, self.run_end = NEVER, 0
        self.start = NEVER  # of the open segment, padded
        self.end = 0  # of its speech so far, not padded
        self.free = origin  # no start lies before: a pad that has grown could reach back so far
        self.tail, self.tail_first = np.zeros(0, np.float32), 0  # the frames that `finish` got

    def adopt(self, rules: Rules) -> None:
        self.rules, self.shortest = rules, max(rules.min_speech, 1)
        self.cut_after = rules.max_speech + max(
            cut_guard(rules.hop, rules.after, rules.max_speech), 2
        )

    def advance(
        self, first: int, flags: list[bool], hints: list[bool], now: int, edges: list[Edge]
    ) -> None:
        for frame, flag in enumerate(flags, first):
            if flag != self.speaking and (at := frame * self.rules.hop) >= self.origin:
                self._settle(at, edges)
                self.speaking = flag
                if flag:
                    self.run_start = min(self.run_start, at)
        self._settle(now, edges)

    def finish(
        self, first: int, probs: np.ndarray, flags: list[bool], length: int, edges: list[Edge]
    ) -> None:
        self.tail, self.tail_first = probs, first
        self.advance(first, flags, [], length, edges)
        if self.start < NEVER:
            self._close(min(self.end + self.rules.after, length), edges)

    def held(self) -> int:
        """Where the speech starts that may still be cut."""
        return min(self.start, self.run_start)

    def due(self) -> int:
        """The earliest position at which something happens though no decision changes."""
        rules, cut = self.rules, self.start + self.cut_after
        if self.speaking:
            if self.run_end - self.run_start < self.shortest:
                return min(cut, self.run_start + self.shortest)
            return min(cut, NEVER)
        if self.run_start < NEVER:
            return min(cut, self.run_end + rules.min_silence)
        return min(cut, self.end + rules.after + rules.pad + 1) if self.start < NEVER else NEVER

    def _settle(self, now: int, edges: list[Edge]) -> None:
        """Give what is certain, all frames before `now` being known."""
        rules = self.rules
        if self.speaking:
            self.run_end = now
            if now - self.run_start >= self.shortest or self.end > self.run_start:
                self.end = now
                if self.start == NEVER:
                    self._open(max(self.run_start - rules.pad, self.free), edges)
        elif now - self.run_end >= rules.min_silence:
            self.run_start = NEVER
        if self.start == NEVER:
            return
        if min(self.run_start, now) - self.end > rules.after + rules.pad:
            self._close(self.end + rules.after, edges)
            return
        at_least = min(self.end + rules.after, now)
        while at_least - self.start >= self.cut_after:  # the true end can no longer move the cut
            self._cut(at_least, edges)

    def _open(self, start: int, edges: list[Edge]) -> None:
        self.start = start
        edges.append((self.index, "start", start - self.origin))

    def _close(self, end: int, edges: list[Edge]) -> None:
        while end - self.start > self.rules.max_speech:
            self._cut(end, edges)
        end = max(end, self.start + 1)  # a pad that has shrunk can leave it behind a cut
        edges.append((self.index, "end", end - self.origin))
        self.start, self.free = NEVER, end + 1

    def _cut(self, end: int, edges: list[Edge]) -> None:
        rules = self.rules
        first, last = cut_range(self.start, end, rules.hop, rules.after, rules.max_speech)
        probs = self.recent.between(self.index, first, last, self.tail_first, self.tail)
        cut = max((first + cut_frame(torch.from_numpy(probs))) * rules.hop, self.start + 2)
        edges.append((self.index, "end", cut - 1 - self.origin))
        self._open(cut, edges)


class _EarlyRow(_Row):
    """A row that gives an onset at the first hint of speech, and at the latest before a start."""

    def __init__(self, index: int, origin: int, rules: Rules, recent: _Recent) -> None:
        super().__init__(index, origin, rules, recent)
        self.onset, self.hinted = NEVER, -NEVER  # the frames of the open onset and the last hint
        self.is_muted = False  # hints that outlast their onset must pause before they count again

    def advance(
        self, first: int, flags: list[bool], hints: list[bool], now: int, edges: list[Edge]
    ) -> None:
        is_talking = self.start < NEVER and self.speaking and all(flags)
        if not hints or is_talking or (self.onset == NEVER and not any(hints)):
            super().advance(first, flags, [], now, edges)
            return
        for frame, (flag, hint) in enumerate(zip(flags, hints, strict=True), first):
            now = (frame + 1) * self.rules.hop
            super().advance(frame, [flag], [], now, edges)
            if self.start == NEVER and now > self.origin:
                self._weigh(frame, hint, now, edges)

    def finish(
        self, first: int, probs: np.ndarray, flags: list[bool], length: int, edges: list[Edge]
    ) -> None:
        super().finish(first, probs, flags, length, edges)
        if self.onset < NEVER:
            edges.append((self.index, "cancel", length - self.origin))

    def due(self) -> int:
        is_unsure = self.start == NEVER and min(self.onset, self.run_start) < NEVER
        return 0 if is_unsure else super().due()

    def _weigh(self, frame: int, hint: bool, now: int, edges: list[Edge]) -> None:
        is_stale = frame - self.hinted > PATIENCE
        earliest = max(min(self.run_start, now) - self.rules.pad, self.free) - self.origin
        if hint:
            self.hinted, self.is_muted = frame, self.is_muted and not is_stale
        if self.onset == NEVER:
            if hint and not self.is_muted:
                self.onset = frame
                edges.append((self.index, "onset", earliest))
        elif self.run_start == NEVER and (
            frame - self.hinted > PATIENCE or frame - self.onset > LONGEST_DOUBT
        ):
            self.onset, self.is_muted = NEVER, True
            edges.append((self.index, "cancel", earliest))

    def _open(self, start: int, edges: list[Edge]) -> None:
        if self.onset == NEVER:
            edges.append((self.index, "onset", start - self.origin))
        self.onset, self.is_muted = NEVER, False
        super()._open(start, edges)
