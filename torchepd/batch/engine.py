"""The steps from jobs to outcomes, the same on every device and wherever each step runs.

Which rows share a batch depends on the files alone, so a recording meets the same rounding however
many workers there are and wherever a run is resumed.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchepd.batch.jobs import Chunk, Job, Lot, Outcome, failed
from torchepd.batch.judge import GPU_BATCH, Judge, coarse
from torchepd.batch.media import Media
from torchepd.batch.rows import Frames, Row
from torchepd.detectors.base import Detection
from torchepd.internal import blocks
from torchepd.segments import Segment

_MOST_HELD = 2 * GPU_BATCH  # samples of a chunk, whose size on disk says little of them


class Decoded(NamedTuple):
    """A recording's outcome, less the segments that its rows are to give."""

    outcome: Outcome
    rows: Sequence[Row] = ()


def unjudged(recordings: Iterable[Decoded]) -> list[Row]:
    """The rows that still hold samples."""
    return [row for recording in recordings for row in recording.rows if row.verdict is None]


def held(recordings: Iterable[Decoded]) -> int:
    """How many samples those are."""
    return sum(row.length for row in unjudged(recordings))


class Engine:
    """Turns jobs into outcomes.

    Args:
        cut, track: as for `Media`.
    """

    def __init__(self, judge: Judge, cut: str = "", track: int | None = None) -> None:
        self.judge = judge
        self.cut = cut
        self.track = track

    def media(self) -> Media:
        """A worker's own access to the files."""
        return Media(self.judge.detector, self.cut, self.track)

    def run(self, lot: Lot, media: Media) -> Iterator[list[Outcome]]:
        """Each chunk's outcomes, with every step in the calling thread."""
        pooled: list[tuple[Chunk, list[Decoded]]] = []
        samples = 0
        for number, chunk in enumerate(map(media.carrying, lot), 1):
            pooled.append((chunk, self.collect(media.decode(chunk))))
            samples += held(pooled[-1][1])
            if samples >= self.judge.pool or number == len(lot):
                yield from map(media.write, self.conclude(pooled))
                pooled, samples = [], 0

    def collect(self, decoding: Iterable[Row | Outcome]) -> list[Decoded]:
        """The recordings in what `Media.decode` gives. Long ones are judged as they come."""
        recordings: list[Decoded] = []
        own: list[Row] = []
        short: list[Row] = []
        windows: list[Row] = []
        samples = width = 0
        for item in decoding:
            if isinstance(item, Outcome):
                recordings.append(Decoded(item, own))
                own = []
                continue
            own.append(item)
            if item.kept is None:
                short.append(item)
                if (samples := samples + item.length) > _MOST_HELD:
                    self.judge(short)
                    short, samples = [], 0
            else:
                windows.append(item)
                width = max(width, coarse(item.length))
                if (len(windows) + 1) * width > self.judge.full_budget:
                    self.judge(windows)
                    windows, width = [], 0
        return recordings

    def conclude(
        self, pooled: Sequence[tuple[Chunk, list[Decoded]]]
    ) -> list[list[tuple[Job, Outcome]]]:
        """Judge together what is left of some chunks; each one's jobs with their outcomes."""
        self.judge(unjudged(recording for _, recordings in pooled for recording in recordings))
        return [
            [(job, self._outcome(job, *own)) for job, own in zip(chunk, recordings, strict=True)]
            for chunk, recordings in pooled
        ]

    def _outcome(self, job: Job, outcome: Outcome, rows: Sequence[Row]) -> Outcome:
        if outcome.error or not rows:
            return outcome
        found: list[list[Segment]] = []
        for row in rows:
            if isinstance(row.verdict, ValueError):
                return failed(job, row.verdict)
            if isinstance(row.verdict, list):
                found.append(row.verdict)
        if not found:
            count = outcome.channels if job.channel == blocks.EACH else 1
            duration = outcome.frames / outcome.rate
            found = [self._joined(rows[channel::count], duration) for channel in range(count)]
        outcome = Outcome(found, *outcome[1:])
        return outcome if any(found) else outcome.warned(outcome.if_speechless)

    def _joined(self, windows: Sequence[Row], duration: float) -> list[Segment]:
        """The segments in one channel's windows."""
        detector, last = self.judge.detector, windows[-1]
        parts = [row.verdict for row in windows if isinstance(row.verdict, Frames)]
        probs, speech = (
            torch.from_numpy(np.concatenate(x)[None]) for x in zip(*parts, strict=True)
        )
        beyond = -last.length % detector.hop  # samples by which the last frame passes the end
        lengths = torch.tensor([probs.shape[1] * detector.hop - beyond])
        found = Detection(probs, speech, detector.frame_count(lengths))
        return blocks.to_segments(detector, found, lengths, [duration])[0]
