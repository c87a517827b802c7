"""The steps from a job to its outcome: fetch, decode, detect, cut. They are the same everywhere.

Which windows share a batch depends on the files alone, so a recording meets the same rounding
however many workers there are and wherever a run is resumed.
"""

import errno
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchepd.batch.plan.jobs import Group, Job, Outcome, Task, excerpts, failed, rows_of
from torchepd.batch.plan.options import Options
from torchepd.batch.work.batching import GPU_BATCH, Batcher, coarse
from torchepd.batch.work.windows import Frames, Window
from torchepd.detectors.base import Detection
from torchepd.internal import blocks
from torchepd.io import archives
from torchepd.io.audio.excerpts import write_excerpts
from torchepd.io.audio.file import AudioFile
from torchepd.io.audio.sources import AudioSource, NamedBytes
from torchepd.segments import Segment

_MOST_HELD = 2 * GPU_BATCH  # samples of a task, whose size on disk says little of them
_DISK_FAILURES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO)


class Decoded(NamedTuple):
    """A recording's outcome, less the segments that its windows are to give."""

    outcome: Outcome
    windows: Sequence[Window] = ()


Pooled = list[tuple[Task, list[Decoded]]]  # tasks that wait to share batches


def held(recordings: Iterable[Decoded]) -> int:
    """How many samples still wait for the detector."""
    return sum(window.length for window in _waiting(recordings))


class Pipeline:
    """Each worker has its own, which keeps its place in an archive. Close it."""

    def __init__(self, batcher: Batcher, options: Options) -> None:
        self.batcher = batcher
        self.options = options
        self._archives = archives.Reader()

    def process(self, group: Group) -> list[list[Outcome]]:
        """Each task's outcomes, with every step in the calling thread."""
        outcomes: list[list[Outcome]] = []
        pooled: Pooled = []
        samples = 0
        for number, task in enumerate(map(self.fetch, group), 1):
            pooled.append((task, self.collect(self.decode(task))))
            samples += held(pooled[-1][1])
            if samples >= self.batcher.pool or number == len(group):
                outcomes += map(self.cut, self.detect(pooled))
                pooled, samples = [], 0
        return outcomes

    def fetch(self, task: Task) -> list[Job]:
        """The jobs, with the bytes of those members that only one pass in order reaches cheaply."""
        carrying = self._archives.carrying
        return [job._replace(member=carrying(job.member)) if job.member else job for job in task]

    def decode(self, task: Task) -> Iterator[Window | Outcome]:
        """For each job its windows, by time and then by channel, and its outcome less segments."""
        for job in task:
            try:
                yield Outcome(error=job.error) if job.error else (yield from self._windows(job))
            except Exception as error:  # whatever one file does, the run goes on
                yield failed(job, error)

    def collect(self, decoding: Iterable[Window | Outcome]) -> list[Decoded]:
        """The recordings in what `decode` gives. Long ones go to the detector as they come."""
        recordings: list[Decoded] = []
        own: list[Window] = []
        short: list[Window] = []
        long: list[Window] = []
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
                    self.batcher(short)
                    short, samples = [], 0
            else:
                long.append(item)
                width = max(width, coarse(item.length))
                if (len(long) + 1) * width > self.batcher.full_budget:
                    self.batcher(long)
                    long, width = [], 0
        return recordings

    def detect(self, pooled: Pooled) -> list[list[tuple[Job, Outcome]]]:
        """Batch together what is left of some tasks; each one's jobs with their outcomes."""
        self.batcher(_waiting(recording for _, recordings in pooled for recording in recordings))
        return [
            [(job, self._outcome(job, *own)) for job, own in zip(task, recordings, strict=True)]
            for task, recordings in pooled
        ]

    def cut(self, finished: Sequence[tuple[Job, Outcome]]) -> list[Outcome]:
        """The outcomes, once any audio is written. Only a failing output disk raises."""
        return [self._cut(*pair) if self.options.cut else pair[1] for pair in finished]

    def close(self) -> None:
        """Release the archive that was read last."""
        self._archives.close()

    def _source(self, job: Job) -> AudioSource:
        if job.member is None:
            return job.source or job.path
        return NamedBytes(job.path, self._archives.read(job.member))

    def _windows(self, job: Job) -> Generator[Window, None, Outcome]:
        detector = self.batcher.detector
        with AudioFile(self._source(job), self.options.track) as audio:
            pieces = blocks.file_pieces(audio, detector, job.channel, keep_pcm=True)
            block = blocks.BLOCK // (audio.channels if job.channel == blocks.EACH else 1)
            is_first = True
            for channels, kept, is_last in blocks.windows(detector, pieces, block):
                part, duration = None if is_first and is_last else kept, audio.frames / audio.rate
                for samples in channels.numpy():
                    yield Window(len(samples), duration, part, [samples])
                is_first = False
        shape = (audio.rate, audio.frames, audio.channels)
        return Outcome((), *shape, audio.clock.steps, audio.no_speech_warning, audio.warning)

    def _outcome(self, job: Job, outcome: Outcome, windows: Sequence[Window]) -> Outcome:
        if outcome.error or not windows:
            return outcome
        found: list[list[Segment]] = []
        for window in windows:
            if isinstance(window.result, ValueError):
                return failed(job, window.result)
            if isinstance(window.result, list):
                found.append(window.result)
        if not found:
            count = outcome.channels if job.channel == blocks.EACH else 1
            duration = outcome.frames / outcome.rate
            found = [self._joined(windows[channel::count], duration) for channel in range(count)]
        outcome = Outcome(found, *outcome[1:])
        return outcome if any(found) else outcome.warned(outcome.if_speechless)

    def _joined(self, windows: Sequence[Window], duration: float) -> list[Segment]:
        """The segments in one channel's windows."""
        detector, last = self.batcher.detector, windows[-1]
        parts = [window.result for window in windows if isinstance(window.result, Frames)]
        probs, speech = (
            torch.from_numpy(np.concatenate(x)[None]) for x in zip(*parts, strict=True)
        )
        beyond = -last.length % detector.hop  # samples by which the last frame passes the end
        lengths = torch.tensor([probs.shape[1] * detector.hop - beyond])
        found = Detection(probs, speech, detector.frame_count(lengths))
        return blocks.to_segments(detector, found, lengths, [duration])[0]

    def _cut(self, job: Job, outcome: Outcome) -> Outcome:
        try:
            for row in rows_of(job, outcome):
                if wanted := excerpts(job, row, self.options.cut):
                    only = row.channel if row.mark else None
                    write_excerpts(self._source(job), wanted, only, self.options.track)
        except (OSError, ValueError) as error:
            if isinstance(error, OSError) and error.errno in _DISK_FAILURES:
                raise
            return failed(job, error)
        if not (outcome.error or outcome.warning or any(outcome.rows)):
            return outcome._replace(warning="no speech found, so nothing was written")
        return outcome


def _waiting(recordings: Iterable[Decoded]) -> list[Window]:
    return [own for recording in recordings for own in recording.windows if own.result is None]
