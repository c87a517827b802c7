"""The audio of each utterance, from a buffer that holds only what one may still need."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

LONGEST = 30.0  # seconds of speech in an utterance, where no `max_speech` is set
_WIDTH = np.dtype(np.float32).itemsize


class Utterance(NamedTuple):
    """`audio` is float32 mono `(time,)` at the stream's rate, from `start` to `end` in seconds.

    `start` includes the pre-roll, so it can lie before the start event's time.
    """

    start: float
    end: float
    audio: np.ndarray


class Recorder:
    """Cuts one stream's audio at its events."""

    def __init__(self, sample_rate: int, pre_roll: float) -> None:
        if not 0 <= pre_roll < math.inf:
            raise ValueError(f"pre_roll must be finite, and 0 seconds or more, not {pre_roll}")
        self._rate, self._pre_roll = sample_rate, pre_roll
        self.restart()

    def restart(self) -> None:
        self._kept = bytearray()  # dropping its front costs no copy
        self._first = 0  # the sample with which it begins

    def add(self, samples: np.ndarray) -> None:
        """Take the next float32 `(time,)`."""
        self._kept += samples.tobytes()

    def cut(self, events: Iterable[tuple[str, float]]) -> list[Utterance]:
        """The utterances that `events` end. No sample is in two of them."""
        utterances = []
        for kind, time in events:
            if kind == "start":
                self.forget(time)
            elif kind == "end":
                start = self._first / self._rate
                audio = np.frombuffer(self._take(time), np.float32)
                utterances.append(Utterance(start, self._first / self._rate, audio))
        return utterances

    def so_far(self) -> Utterance:
        """All that is kept, as a copy."""
        audio = np.frombuffer(self._kept.copy(), np.float32)
        return Utterance(self._first / self._rate, (self._first + len(audio)) / self._rate, audio)

    def forget(self, start: float) -> None:
        """Drop what an utterance that starts at `start` seconds would not need."""
        self._take(start - self._pre_roll)

    def _take(self, until: float) -> bytearray:
        taken = self._kept[: max(round(until * self._rate) - self._first, 0) * _WIDTH]
        del self._kept[: len(taken)]
        self._first += len(taken) // _WIDTH
        return taken
