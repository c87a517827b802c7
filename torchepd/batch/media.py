"""The engine's work on files, which needs no device: decoding them, and writing cuts of them."""

import errno
from collections.abc import Generator, Iterator, Sequence

from torchepd.batch.jobs import Job, Outcome, excerpts, failed, tracks
from torchepd.batch.rows import Row
from torchepd.detectors.base import Detector
from torchepd.internal import blocks
from torchepd.io import archives
from torchepd.io.audio.excerpts import write_excerpts
from torchepd.io.audio.file import AudioFile
from torchepd.io.audio.sources import AudioSource, NamedBytes

_DISK_FAILURES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO)


class Media:
    """Reads and writes for one worker. It keeps its place in an archive, so close it.

    Args:
        cut: "trim" or "split" to write audio, else "".
        track: which of a file's audio tracks to read; None for its default one.
    """

    def __init__(self, detector: Detector, cut: str, track: int | None) -> None:
        self._detector = detector
        self._cut = cut
        self._track = track
        self._archives = archives.Reader()

    def close(self) -> None:
        """Release the archive that was read last."""
        self._archives.close()

    def carrying(self, jobs: Sequence[Job]) -> list[Job]:
        """The jobs, with the bytes of those members that only one pass in order reaches cheaply."""
        return [
            job._replace(member=self._archives.carrying(job.member))
            if job.member and job.member.in_order
            else job
            for job in jobs
        ]

    def decode(self, jobs: Sequence[Job]) -> Iterator[Row | Outcome]:
        """For each job its rows, by window and then by channel, and its outcome less segments."""
        for job in jobs:
            try:
                outcome = Outcome(error=job.error) if job.error else (yield from self._rows(job))
            except Exception as error:  # whatever one file does, the run goes on
                outcome = failed(job, error)
            yield outcome

    def write(self, finished: Sequence[tuple[Job, Outcome]]) -> list[Outcome]:
        """The outcomes, once any cuts are written. Only a failing output disk raises."""
        return [self._write(job, outcome) if self._cut else outcome for job, outcome in finished]

    def _rows(self, job: Job) -> Generator[Row, None, Outcome]:
        with AudioFile(self._source(job), self._track) as audio:
            pieces = blocks.file_pieces(audio, self._detector, job.channel, keep_pcm=True)
            block = blocks.BLOCK // (audio.channels if job.channel == blocks.EACH else 1)
            is_first = True
            for window, kept, is_last in blocks.windows(self._detector, pieces, block):
                part, duration = None if is_first and is_last else kept, audio.frames / audio.rate
                for samples in window.numpy():
                    yield Row(len(samples), duration, part, [samples])
                is_first = False
        shape = (audio.rate, audio.frames, audio.channels)
        return Outcome((), *shape, audio.clock.steps, audio.no_speech_warning, audio.warning)

    def _source(self, job: Job) -> AudioSource:
        if job.member is None:
            return job.source or job.path
        return NamedBytes(job.path, self._archives.read(job.member))

    def _write(self, job: Job, outcome: Outcome) -> Outcome:
        try:
            for track in tracks(job, outcome):
                if wanted := excerpts(job, track, self._cut):
                    only = track.channel if track.mark else None
                    write_excerpts(self._source(job), wanted, only, self._track)
        except (OSError, ValueError) as error:
            if isinstance(error, OSError) and error.errno in _DISK_FAILURES:
                raise
            return failed(job, error)
        if not (outcome.error or outcome.warning or any(outcome.rows)):
            return outcome._replace(warning="no speech found, so nothing was written")
        return outcome
