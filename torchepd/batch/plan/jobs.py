"""A job for each recording, the tasks that jobs are packed into, and what becomes of a job."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torchepd.internal.blocks import named
from torchepd.io.archives import Member
from torchepd.io.audio.clock import Clock
from torchepd.segments import Segment

TASK_FILES = 256
TASK_BYTES = 2**24  # of PCM: about nine minutes at 16 kHz
GROUP_TASKS = 96
_PCM_PER_BYTE = {".wav": 1, ".flac": 2}


class Job(NamedTuple):
    """One recording to process.

    Attributes:
        source: the file to read, where that is not `path`: standard input's copy.
        channel: None to mix the channels, an index, or "each".
        stamp: the size and time of change of the file, or of its archive.
        target: where `trim` writes; `split` numbers its pieces after it.
        error: why there is nothing to read, for an input that was refused outright.
        member: where it lies in an archive, if it does.
    """

    id: str
    path: str
    source: str = ""
    channel: int | str | None = None
    stamp: tuple[int, int] = (0, 0)
    extra: Mapping[str, Any] = {}
    target: str = ""
    error: str = ""
    member: Member | None = None


Task = Sequence[Job]  # what a worker takes at once
Group = Sequence[Task]  # the tasks that may share batches


class Outcome(NamedTuple):
    """What became of a job.

    Attributes:
        rows: the segments of the mix, one channel, or each, on the samples' clock.
        steps: those of the `Clock` that leads to a player's times.
        if_speechless: a warning for the case that the rows, still to be found, hold no speech.
    """

    rows: Sequence[list[Segment]] = ()
    rate: int = 1
    frames: int = 0
    channels: int = 0
    steps: tuple[tuple[float, float], ...] = ()
    if_speechless: str = ""
    warning: str = ""
    error: str = ""

    def warned(self, warning: str) -> "Outcome":
        """With one more warning, unless that is empty."""
        return self._replace(warning="; ".join(filter(None, [self.warning, warning])))

    def on(self, clock: str) -> "Outcome":
        """With its times and length on one of `CLOCKS`, and any warning that those call for."""
        if not self.steps:
            return self
        own = Clock(self.steps)
        if clock == "samples":
            return self.warned(own.warning)
        rows = [own.segments(row) for row in self.rows]
        end = max([own.time(self.frames / self.rate), *(row[-1].end for row in rows if row)])
        return self._replace(rows=rows, frames=math.ceil(end * self.rate - 1e-6), steps=())


def unpacked_path(job: Job) -> str:
    """The job's path; a member's, had its archive been unpacked into a folder of the same stem."""
    if job.member is None:
        return job.path
    return os.path.join(unpacked_folder(job.member), *job.member.name.split("/"))  # noqa: PTH118


def unpacked_folder(member: Member) -> str:
    """That folder. A stem of dots alone would lead elsewhere, so such a name stays whole."""
    return re.sub(r"(?i)(?<=[^./\\])(\.tar\.\w+|\.\w+)$", "", member.archive)


def failed(job: Job, error: Exception) -> Outcome:
    """The outcome that names a job's file and what went wrong with it."""
    message = named(error, job.source or job.path)
    return Outcome(error=message.replace(job.source, "standard input") if job.source else message)


class Row(NamedTuple):
    """A row of an outcome. `mark` tells the ids and file names of a recording's rows apart."""

    mark: str
    channel: int | None
    segments: list[Segment]


def rows_of(job: Job, outcome: Outcome) -> Iterator[Row]:
    """The outcome's rows, each with its channel."""
    for index, segments in enumerate(outcome.rows):
        if isinstance(job.channel, str):
            yield Row(f"-ch{index}", index, segments)
        else:
            yield Row("", job.channel, segments)


def excerpts(job: Job, row: Row, cut: str) -> list[tuple[float, float, Path]]:
    """The start, end and file of what "trim" or "split" writes for a row."""
    target, segments = Path(job.target), row.segments
    stem = f"{target.stem}{row.mark}"
    if cut == "trim":
        whole = target.with_stem(stem)
        return [(segments[0].start, segments[-1].end, whole)] if segments else []
    return [
        (s.start, s.end, target.with_stem(f"{stem}_{n:04d}")) for n, s in enumerate(segments, 1)
    ]


def groups_of(jobs: Sequence[Job], size: int) -> list[Group]:
    """The jobs in tasks, and those in groups of up to `size`. Both depend on the files alone."""
    weights = list(map(_weight, jobs))
    tasks = _packed(weights, TASK_FILES, TASK_BYTES)
    groups = _packed([sum(weights[task]) for task in tasks], size, size * TASK_BYTES)
    return [[jobs[task] for task in tasks[group]] for group in groups]


def _weight(job: Job) -> int:
    size = job.member.size if job.member else job.stamp[0]
    return size * _PCM_PER_BYTE.get(job.path[job.path.rfind(".") :].lower(), 8)


def _packed(weights: Sequence[int], most: int, heaviest: int) -> list[slice]:
    slices, first, total = [], 0, 0
    for stop, weight in enumerate(weights, 1):
        total += weight
        if total >= heaviest or stop in (first + most, len(weights)):
            slices.append(slice(first, stop))
            first, total = stop, 0
    return slices
