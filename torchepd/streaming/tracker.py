"""The segment rules for live streams, and their onsets. All positions and options are samples."""

from collections import deque

import numpy as np
import torch
from torch import Tensor

from torchepd.compat import Upgradable
from torchepd.detectors.base import Detector
from torchepd.segments.options import NEVER
from torchepd.segments.rules import to_samples
from torchepd.segments.track import Rules, Track

PATIENCE = 15  # frames for which an onset outlasts its last hint, so that the detector catches up
LONGEST_DOUBT = 50  # frames for which hints alone keep an onset open
KINDS = ("end", "start", "onset", "cancel")  # the first two are a `Track`'s
ONSET, CANCEL = 2, 3

Edge = tuple[int, str, int]  # row, an event's kind, samples since that row began


def rules_of(detector: Detector) -> Rules:
    """The detector's options, in its own samples."""
    after = detector.pad if detector.pad_end is None else detector.pad_end
    seconds = detector.min_speech, detector.min_silence, detector.pad, detector.max_speech, after
    return Rules(detector.hop, *(to_samples(value, detector.sample_rate) for value in seconds))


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
        edges: list[list[int]] = []
        if len(self._rows) == 1:  # too few for arrays to pay
            own = [] if hints is None else hints.tolist()[0]
            self._rows[0].advance(first, speech.tolist()[0], own, now, edges)
            if self._cutting:
                self._held[0] = self._rows[0].held()
            return self._named(edges)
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
        return self._named(edges)

    def finish(self, row: int, probs: np.ndarray, speech: np.ndarray, length: int) -> list[Edge]:
        """End one row with its last `(frames,)`; what follows `length` there is a new stream."""
        edges: list[list[int]] = []
        self._rows[row].end_with(self._frames, probs, speech.tolist(), length, edges)
        named = self._named(edges)
        self._rows[row] = type(self._rows[row])(row, length, self._rules, self._recent)
        self._speaking[row], self._due[row], self._held[row] = False, NEVER, NEVER
        return named

    def _named(self, edges: list[list[int]]) -> list[Edge]:
        return [(row, KINDS[kind], at - self._rows[row].origin) for row, kind, at in edges]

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


class _Row(Track, Upgradable):
    """A stream that began at `origin`, and whose probabilities are in `recent`."""

    def __init__(self, index: int, origin: int, rules: Rules, recent: _Recent) -> None:
        super().__init__(index, rules, Tensor(), 0)
        self.origin, self.free, self.recent = origin, origin, recent
        self.tail, self.tail_first = np.zeros(0, np.float32), 0  # the frames that `end_with` got

    def advance(
        self, first: int, flags: list[bool], hints: list[bool], now: int, edges: list[list[int]]
    ) -> None:
        for frame, flag in enumerate(flags, first):
            if flag != self.speaking and (at := frame * self.rules.hop) >= self.origin:
                self.flip(at, edges)
        self.settle(now, edges)

    def end_with(
        self, first: int, probs: np.ndarray, flags: list[bool], length: int, edges: list[list[int]]
    ) -> None:
        self.tail, self.tail_first = probs, first
        self.advance(first, flags, [], length, edges)
        self.finish(length, edges)

    def between(self, first: int, stop: int) -> Tensor:
        probs = self.recent.between(self.index, first, stop, self.tail_first, self.tail)
        return torch.from_numpy(probs)

    def held(self) -> int:
        """Where the speech starts that may still be cut."""
        return min(self.start, self.run_start)

    def due(self) -> int:
        """The earliest position at which something happens though no decision changes."""
        rules, cut = self.rules, self.start + self.rules.max_speech + self.guard
        if self.speaking:
            if self.run_end - self.run_start < self.shortest:
                return min(cut, self.run_start + self.shortest)
            return min(cut, NEVER)
        if self.run_start < NEVER:
            return min(cut, self.run_end + rules.min_silence)
        return min(cut, self.end + self.after + rules.pad + 1) if self.start < NEVER else NEVER


class _EarlyRow(_Row):
    """A row that gives an onset at the first hint of speech, and at the latest before a start."""

    def __init__(self, index: int, origin: int, rules: Rules, recent: _Recent) -> None:
        super().__init__(index, origin, rules, recent)
        self.onset, self.hinted = NEVER, -NEVER  # the frames of the open onset and the last hint
        self.is_muted = False  # hints that outlast their onset must pause before they count again

    def advance(
        self, first: int, flags: list[bool], hints: list[bool], now: int, edges: list[list[int]]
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

    def finish(self, length: int, edges: list[list[int]]) -> None:
        super().finish(length, edges)
        if self.onset < NEVER:
            edges.append([self.index, CANCEL, length])

    def due(self) -> int:
        is_unsure = self.start == NEVER and min(self.onset, self.run_start) < NEVER
        return 0 if is_unsure else super().due()

    def _weigh(self, frame: int, hint: bool, now: int, edges: list[list[int]]) -> None:
        is_stale = frame - self.hinted > PATIENCE
        earliest = max(min(self.run_start, now) - self.rules.pad, self.free)
        if hint:
            self.hinted, self.is_muted = frame, self.is_muted and not is_stale
        if self.onset == NEVER:
            if hint and not self.is_muted:
                self.onset = frame
                edges.append([self.index, ONSET, earliest])
        elif self.run_start == NEVER and (
            frame - self.hinted > PATIENCE or frame - self.onset > LONGEST_DOUBT
        ):
            self.onset, self.is_muted = NEVER, True
            edges.append([self.index, CANCEL, earliest])

    def open(self, start: int, edges: list[list[int]]) -> None:
        if self.onset == NEVER:
            edges.append([self.index, ONSET, start])
        self.onset, self.is_muted = NEVER, False
        super().open(start, edges)
