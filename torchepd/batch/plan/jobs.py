"""A job for each recording, the tasks that jobs are packed into, and what becomes of a job."""

import bisect
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torchepd.batch.plan.filters import Figures, failures
from torchepd.batch.plan.options import Options
from torchepd.inference.blocks import named
from torchepd.io import names
from torchepd.io.archives import Member
from torchepd.io.audio.clock import Clock
from torchepd.io.audio.excerpts import Excerpt
from torchepd.io.labels.records import Label
from torchepd.io.remote import Remote
from torchepd.segments import Segment
from torchepd.segments.joining import with_short_pauses
from torchepd.segments.rules import to_samples

TASK_FILES = 256
TASK_BYTES = 2**24  # of PCM: about nine minutes at 16 kHz
GROUP_TASKS = 96
_PCM_PER_BYTE = {".wav": 1, ".flac": 2}


class Job(NamedTuple):
    """One recording to process.

    Attributes:
        source: the file to read, where that is not `path`: standard input's copy.
        channel: None to mix the channels, an index, "each" or "talkers".
        stamp: the size and time of change of the file, or of its archive.
        target: where `trim` writes; `split` numbers its pieces after it. For a shard, a folder.
        error: why there is nothing to read, for an input that was refused outright.
        member: where it lies in an archive, if it does.
        remote: where to fetch it, if `path` is a URL less its secrets.
        labels: those to cut by, sorted, where no detector is to run.
        labels_clock: the one of `CLOCKS` that those are on, or `MIXED`.
        track: the audio track that its manifest names, unless the options name one.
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
    remote: Remote | None = None
    labels: Sequence[Label] | None = None
    labels_clock: str = "samples"
    track: int | None = None

    def track_in(self, options: Options) -> int | None:
        """The audio track to read; None for the one that a player plays."""
        return options.track if self.track is None else self.track

    @property
    def is_shard(self) -> bool:
        """Whether this is a remote archive, whose recordings show only as it is read."""
        if self.remote is None or self.member or self.error:
            return False
        return names.is_archive_name(self.remote.name)

    @property
    def identity(self) -> str:
        """`path`, but different for URLs that differ in their queries."""
        return self.remote.identity if self.remote else self.path


Task = Sequence[Job]  # what a worker takes at once
Group = Sequence[Task]  # the tasks that may share batches


class Outcome(NamedTuple):
    """What became of a job.

    Attributes:
        rows: the segments of the mix, one channel, or each, on the samples' clock.
        steps: those of the `Clock` that leads to a player's times.
        members: a shard's recordings, with their own outcomes.
        speech: where the rows are chunks whose pauses are to be shortened, the segments in them.
        quality: if measured, each row's: for `split` that of each segment, else one for all.
    """

    rows: Sequence[list[Segment]] = ()
    rate: int = 1
    frames: int = 0
    channels: int = 0
    steps: tuple[tuple[float, float], ...] = ()
    warning: str = ""
    error: str = ""
    members: Sequence[tuple[Job, "Outcome"]] = ()
    speech: Sequence[list[Segment]] = ()
    quality: Sequence[Sequence[Figures]] = ()

    @property
    def duration(self) -> float:
        """The recording's seconds."""
        return self.frames / self.rate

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
        end = max([own.time(self.duration), *(row[-1].end for row in rows if row)])
        return self._replace(rows=rows, frames=math.ceil(end * self.rate - 1e-6), steps=())


def placed_labels(job: Job, outcome: Outcome) -> list[Label]:
    """Those of the job's labels that hold any samples, on their clock and within the recording."""
    is_played = job.labels_clock == "player"
    steps, rate, last = outcome.steps if is_played else (), outcome.rate, outcome.duration
    placed = []
    for label in job.labels or ():
        start, end = (samples_time(time, steps) for time in label[:2])
        end = last if end > last - 0.0005 * is_played else end  # subtitles count milliseconds
        if round(end * rate) > round(start * rate):
            placed.append(label._replace(start=start, end=end))
    return placed


def samples_time(played: float, steps: Sequence[tuple[float, float]]) -> float:
    """The seconds of samples that a player has played by then; in a gap, those before it."""
    for (since, lead), (until, _) in itertools.pairwise([(0.0, 0.0), *steps, (math.inf, 0.0)]):
        if since < until and played - lead < until:
            return max(played - lead, since)
    return played


def member_job(archive: Job, member: Member) -> Job:
    """The job of one of an archive's recordings."""
    extra = {"key": member.key, **archive.extra} if member.key else archive.extra
    return archive._replace(path=member.path, extra=extra, error=member.error, member=member)


def failed(job: Job, error: Exception) -> Outcome:
    """The outcome that names a job's file and what went wrong with it."""
    message = named(error, job.source or job.path)
    return Outcome(error=message.replace(job.source, "standard input") if job.source else message)


class Row(NamedTuple):
    """A row of an outcome. `mark` tells the ids and file names of a recording's rows apart."""

    mark: str
    channel: int | None
    segments: list[Segment]
    speech: Sequence[Segment] = ()
    quality: Sequence[Figures] = ()

    def passes(self, options: Options, clip: int = 0) -> bool:
        """Whether the filters keep it, or for `split` one of its clips."""
        return not (self.quality and failures(self.quality[clip], options.limits))


def rows_of(job: Job, outcome: Outcome) -> Iterator[Row]:
    """The outcome's rows, each with its channel."""
    for index, segments in enumerate(outcome.rows):
        speech = outcome.speech[index] if outcome.speech else ()
        quality = outcome.quality[index] if outcome.quality else ()
        if isinstance(job.channel, str):
            yield Row(f"-ch{index}", index, segments, speech, quality)
        else:
            yield Row("", job.channel, segments, speech, quality)


def excerpts(job: Job, row: Row, outcome: Outcome, options: Options) -> list[Excerpt]:
    """What `trim` or `split` writes for a row of a recording, filters aside."""
    target, rate = Path(job.target), outcome.rate
    stem = f"{target.stem}{row.mark}"
    spans, speech = (
        [[round(start * rate), round(end * rate)] for start, end, _ in own]
        for own in (row.segments, row.speech)
    )
    longest = to_samples(math.inf if options.max_pause is None else options.max_pause, rate)
    if options.cut == "split":
        return [
            Excerpt(target.with_stem(f"{stem}_{number:04d}"), _shortened(span, speech, longest))
            for number, span in enumerate(spans, 1)
        ]
    kept, whole = (
        (spans, outcome.frames) if options.mute else (with_short_pauses(spans, longest), 0)
    )
    return [Excerpt(target.with_stem(stem), kept, whole)] if spans else []


def lone_channel(job: Job, row: Row, options: Options) -> int | None:
    """The channel that is written alone for a row; None for all, or for their mix."""
    return row.channel if row.mark or job.labels is not None or options.conversion.mono else None


def _shortened(chunk: list[int], speech: list[list[int]], max_pause: int) -> list[list[int]]:
    """What to keep of a chunk, so that no pause between its `speech` exceeds `max_pause`."""
    first = bisect.bisect_right(speech, chunk[0], key=lambda span: span[1])
    last = bisect.bisect_left(speech, chunk[1], key=lambda span: span[0])
    kept = with_short_pauses(speech[first:last], max_pause) or [[*chunk]]
    kept[0][0], kept[-1][1] = chunk
    return kept


def groups_of(jobs: Sequence[Job], size: int) -> list[Group]:
    """The jobs in tasks, and those in groups of up to `size`. Both depend on the files alone.

    A download is a task of its own, so that workers wait side by side; and a shard is a group.
    """
    weights = list(map(weight, jobs))
    downloads = [job.remote is not None and job.member is None for job in jobs]
    tasks = _packed(weights, downloads, TASK_FILES, TASK_BYTES)
    shards = [jobs[task.start].is_shard for task in tasks]
    groups = _packed([sum(weights[task]) for task in tasks], shards, size, size * TASK_BYTES)
    return [[jobs[task] for task in tasks[group]] for group in groups]


def weight(job: Job) -> int:
    """A guess at its bytes as PCM."""
    size = job.member.size if job.member else job.stamp[0]
    return size * _PCM_PER_BYTE.get(job.path[job.path.rfind(".") :].lower(), 8)


def _packed(weights: Sequence[int], alone: Sequence[bool], most: int, heaviest: int) -> list[slice]:
    slices, first, total = [], 0, 0
    for stop, own in enumerate(weights, 1):
        total += own
        is_full = total >= heaviest or stop in (first + most, len(weights))
        if is_full or alone[stop - 1] or alone[stop]:
            slices.append(slice(first, stop))
            first, total = stop, 0
    return slices
