"""Putting decoded frames in their place: silence for what damage took, and a note of each gap."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torchepd.io.losses import Loss

_JITTER = 0.03  # seconds by which honest timestamps stray
_RESTART = 1.0  # seconds; after a larger step back, players just go on
_SUSPICION = 1.0  # seconds for which damage explains a jump, as timestamps may be that sparse
_LOOKAHEAD = 3  # frames that must bear a jump out
_THRIFT = 10  # lost audio may have taken this many times fewer bytes than the rest


class Run(NamedTuple):
    """PyAV's frames with no loss between them. Python is too slow to look at each one."""

    frames: list[Any]
    samples: int

    @property
    def seconds(self) -> float:
        if (rate := self.frames[0].sample_rate) == self.frames[-1].sample_rate:
            return self.samples / rate
        return sum(map(_seconds, self.frames))


Events = Iterator[Run | Loss]
Placed = Iterator[list[Any] | float]  # frames, and seconds of silence


class Timeline:
    """Follows a file's frames, through all of its sections.

    Args:
        size: the file's bytes, which bound the silence.
        byte_rate: gives the bytes that a second of the audio takes.

    Attributes:
        time: seconds handed out so far.
        origin: the timestamp, in seconds, at which a player shows 0.
        steps: as in `Clock`.
        damaged_from: the time of the first damage, if any.
        silence: seconds put in place of damage.
    """

    def __init__(self, size: int, byte_rate: Callable[[], float]) -> None:
        self.time = self.origin = self.lead = self.silence = 0.0
        self.steps: list[tuple[float, float]] = []
        self.damaged_from: float | None = None
        self._size, self._byte_rate = size, byte_rate
        self._lost, self._lost_at = 0, 0.0

    def start_at(self, timestamp: float) -> None:
        """Have `timestamp` follow on from what was handed out."""
        self.origin = timestamp - self.time - self.lead

    def fill(self, seconds: float) -> float:
        """Count `seconds` of silence in, and return them."""
        self.note_damage()
        self.time += seconds
        self.silence += seconds
        return seconds

    def note_damage(self) -> None:
        if self.damaged_from is None:
            self.damaged_from = self.time

    def by_count(self, events: Events, lasts: Callable[[int], float]) -> Placed:
        """For a format without timestamps, where only `lasts` tells how long lost bytes were."""
        lost = 0
        for event in events:
            if isinstance(event, Loss):
                lost += event.size
                if event.is_certain:
                    self.note_damage()
                continue
            if lost:
                seconds, lost = lasts(lost), 0
                self.time += seconds
                self.silence += seconds
                yield seconds
            self.time += event.seconds
            yield event.frames

    def by_timestamp(self, events: Events, tick: float, gapless: bool) -> Placed:
        """For frames that are stamped in `tick`s of a second.

        A jump after a loss is damage, as is any in a `gapless` format. Other jumps are gaps.
        """
        ahead: deque[Run | Loss] = deque()
        tolerance = _JITTER
        while (event := ahead.popleft() if ahead else next(events, None)) is not None:
            if isinstance(event, Loss):
                if event.is_certain:
                    self.note_damage()
                    self._lost, tolerance = self._suspect() + event.size, tick
                else:
                    self._lost = max(self._suspect(), event.size)
                self._lost_at = self.time
                continue
            last, seconds = event.frames[-1], event.seconds
            due = self._due() + seconds - _seconds(last)
            if last.pts is not None and abs(last.pts * tick - due) <= tolerance:
                self.time, tolerance = self.time + seconds, _JITTER
                yield event.frames
                continue
            ahead.extend(itertools.islice(events, _LOOKAHEAD - len(ahead)))
            frames = event.frames + [f for run in ahead if isinstance(run, Run) for f in run.frames]
            # ASF's packets tell their position late, so the loss may follow its jump.
            losses = (loss.size for loss in ahead if isinstance(loss, Loss))
            coming = self._size if gapless else max(losses, default=0)
            for index, frame in enumerate(event.frames):
                jump = self._lasting_jump(frames[index : index + 1 + _LOOKAHEAD], tick)
                if jump > tolerance and self._is_damage(jump, coming):
                    yield self.fill(jump)
                elif jump < -_RESTART:
                    self.origin += jump
                elif jump < -_JITTER and self._suspect() and self.damaged_from is not None:
                    continue  # noise that passed for audio has taken this frame's time
                elif abs(jump) > _JITTER:
                    self.lead += jump
                    self.steps.append((self.time, self.lead))
                self.time, tolerance = self.time + _seconds(frame), _JITTER
                yield [frame]

    def _due(self) -> float:
        """The next frame's timestamp in seconds, if nothing happens."""
        return self.origin + self.time + self.lead

    def _lasting_jump(self, frames: list[Any], tick: float) -> float:
        """The seconds by which all these frames are late, or all early."""
        if frames[0].pts is None:
            return 0.0
        jumps, due = [], self._due()
        for frame in frames:
            if frame.pts is not None:
                jumps.append(frame.pts * tick - due)
            due += _seconds(frame)
        return max(min(jumps), 0.0) + min(max(jumps), 0.0)

    def _suspect(self) -> int:
        return self._lost if self.time - self._lost_at <= _SUSPICION else 0

    def _is_damage(self, jump: float, also_lost: int) -> bool:
        least = self._byte_rate() / _THRIFT
        is_possible = (self.silence + jump) * least <= self._size
        return is_possible and jump * least <= self._suspect() + also_lost


def _seconds(frame: Any) -> float:
    return frame.samples / frame.sample_rate
