"""What the engine is given for each recording, and what it gives back."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torchepd.segments import Segment

CHUNK_FILES = 256
CHUNK_BYTES = 2**24  # of PCM: about nine minutes at 16 kHz
_PCM_PER_BYTE = {".wav": 1, ".flac": 2}


class Job(NamedTuple):
    """One recording to process.

    Attributes:
        source: the file to read, where that is not `path`: standard input's copy.
        channel: None to mix the channels, an index, or "each".
        stamp: the file's size and time of change.
        target: where `trim` writes; `split` numbers its pieces after it.
        error: why there is nothing to read, for an input that was refused outright.
    """

    id: str
    path: str
    source: str = ""
    channel: int | str | None = None
    stamp: tuple[int, int] = (0, 0)
    extra: Mapping[str, Any] = {}
    target: str = ""
    error: str = ""


class Outcome(NamedTuple):
    """What became of a job. `rows` has the segments of the mix, one channel, or each."""

    rows: Sequence[list[Segment]] = ()
    rate: int = 1
    frames: int = 0
    channels: int = 0
    warning: str = ""
    error: str = ""


class Track(NamedTuple):
    """A row of an outcome. `mark` tells the ids and file names of a recording's rows apart."""

    mark: str
    channel: int | None
    segments: list[Segment]


def tracks(job: Job, outcome: Outcome) -> Iterator[Track]:
    """The outcome's rows, each with its channel."""
    for row, segments in enumerate(outcome.rows):
        if isinstance(job.channel, str):
            yield Track(f"-ch{row}", row, segments)
        else:
            yield Track("", job.channel, segments)


def excerpts(job: Job, track: Track, cut: str) -> list[tuple[float, float, Path]]:
    """The start, end and file of what "trim" or "split" writes for a track."""
    target, segments = Path(job.target), track.segments
    stem = f"{target.stem}{track.mark}"
    if cut == "trim":
        whole = target.with_stem(stem)
        return [(segments[0].start, segments[-1].end, whole)] if segments else []
    return [
        (s.start, s.end, target.with_stem(f"{stem}_{n:04d}")) for n, s in enumerate(segments, 1)
    ]


def chunked(jobs: Sequence[Job]) -> list[Sequence[Job]]:
    """Runs of jobs that a worker takes at once.

    They depend on the files alone, so each recording meets the same batch, and so the same
    rounding, however many workers there are and wherever a run is resumed.
    """
    chunks, first, weight = [], 0, 0
    for index, job in enumerate(jobs):
        weight += job.stamp[0] * _PCM_PER_BYTE.get(job.path[job.path.rfind(".") :].lower(), 8)
        if weight >= CHUNK_BYTES or index + 1 in (first + CHUNK_FILES, len(jobs)):
            chunks.append(jobs[first : index + 1])
            first, weight = index + 1, 0
    return chunks
