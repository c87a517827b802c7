"""Putting decoded frames in their place: silence for what damage took, and a note of each gap."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator

from torchepd.io.audio.ffmpeg.frames import Run
from torchepd.io.audio.ffmpeg.losses import Loss
from torchepd.io.audio.samples import Part

_JITTER = 0.03  # seconds by which honest timestamps stray
_RESTART = 1.0  # seconds; after a larger step back, players just go on
_SUSPICION = 1.0  # seconds for which damage explains a jump, as timestamps may be that sparse
_LOOKAHEAD = 3  # frames that must bear a jump out
_THRIFT = 10  # lost audio may have taken this many times fewer bytes than the rest


Events = Iterator[Run | Loss]
Placed = Iterator[tuple[Part, int] | float]  # samples with their rate, and seconds of silence
_Frame = tuple[int | None, float]  # its timestamp, and its length in seconds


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
            yield event.rows, event.rate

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
                    self._lost, tolerance = self._maybe_lost() + event.size, tick
                else:
                    self._lost = max(self._maybe_lost(), event.size)
                self._lost_at = self.time
                continue
            (stamp, length), seconds = event.frames[-1], event.seconds
            due = self._due() + seconds - length / event.rate
            if stamp is not None and abs(stamp * tick - due) <= tolerance:
                self.time += seconds
                yield event.rows, event.rate
            else:
                ahead.extend(itertools.islice(events, _LOOKAHEAD - len(ahead)))
                # ASF's packets tell their position late, so the loss may follow its jump.
                losses = (loss.size for loss in ahead if isinstance(loss, Loss))
                coming = self._size if gapless else max(losses, default=0)
                runs = [event, *(run for run in ahead if isinstance(run, Run))]
                yield from self._by_frame(runs, tick, tolerance, coming)
            tolerance = _JITTER

    def _by_frame(self, runs: list[Run], tick: float, tolerance: float, coming: int) -> Placed:
        """Place the first run, which holds a jump. `coming` bytes are lost just after it."""
        frames = [(stamp, length / run.rate) for run in runs for stamp, length in run.frames]
        rows, rate, own, _ = runs[0]
        start = stop = 0  # the samples that are placed, but not yet handed out
        for index, (_, length) in enumerate(own):
            jump = self._lasting_jump(frames[index : index + 1 + _LOOKAHEAD], tick)
            if jump > tolerance and self._is_damage(jump, coming):
                yield [row[start:stop] for row in rows], rate
                yield self.fill(jump)
                start = stop
            elif jump < -_RESTART:
                self.origin += jump
            elif jump < -_JITTER and self._maybe_lost() and self.damaged_from is not None:
                # Noise that passed for audio has taken this frame's time.
                yield [row[start:stop] for row in rows], rate
                start = stop = stop + length
                continue
            elif abs(jump) > _JITTER:
                self.lead += jump
                self.steps.append((self.time, self.lead))
            self.time, stop, tolerance = self.time + length / rate, stop + length, _JITTER
        yield [row[start:stop] for row in rows], rate

    def _due(self) -> float:
        """The next frame's timestamp in seconds, if nothing happens."""
        return self.origin + self.time + self.lead

    def _lasting_jump(self, frames: list[_Frame], tick: float) -> float:
        """The seconds by which all these frames are late, or all early."""
        if frames[0][0] is None:
            return 0.0
        jumps, due = [], self._due()
        for stamp, seconds in frames:
            if stamp is not None:
                jumps.append(stamp * tick - due)
            due += seconds
        return max(min(jumps), 0.0) + min(max(jumps), 0.0)

    def _maybe_lost(self) -> int:
        return self._lost if self.time - self._lost_at <= _SUSPICION else 0

    def _is_damage(self, jump: float, also_lost: int) -> bool:
        least = self._byte_rate() / _THRIFT
        is_possible = (self.silence + jump) * least <= self._size
        return is_possible and jump * least <= self._maybe_lost() + also_lost
