"""What a worker does with a chunk of jobs: decode, batch, detect and, if asked, cut."""

import errno
import itertools
import threading
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchepd import blocks
from torchepd.batch.jobs import Job, Outcome, excerpts, tracks
from torchepd.detectors.base import Detector
from torchepd.io.audio import AudioFile
from torchepd.io.excerpts import write_excerpts
from torchepd.segments import Segment

CPU_BATCH, GPU_BATCH = 2**22, 2**24  # samples, padding included
_SMALLEST_BLOCK = 2**17
_DISK_FAILURES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO)


class _Clip(NamedTuple):
    """A row of a short recording that waits for its batch. `segments` is filled in place."""

    job_index: int
    samples: Tensor
    duration: float
    segments: list[Segment]


class Engine:
    """Turns jobs into outcomes. Threads can share one: they decode while one has the GPU.

    Args:
        cut: "trim" or "split" to write audio as well.

    Attributes:
        budget: the most samples in a batch; it shrinks when the device runs out of memory.
    """

    def __init__(self, detector: Detector, cut: str = "") -> None:
        self.detector = detector
        self.cut = cut
        self.device = detector.anchor.device
        self.budget = CPU_BATCH if self.device.type == "cpu" else GPU_BATCH
        self._turn = nullcontext() if self.device.type == "cpu" else threading.Lock()

    def __call__(self, jobs: Sequence[Job]) -> list[Outcome]:
        """An outcome for each job. Only a failing output disk raises."""
        outcomes: list[Outcome] = []
        clips: list[_Clip] = []
        with torch.inference_mode():
            for index, job in enumerate(jobs):
                try:
                    outcomes.append(self._read(index, job, clips))
                except Exception as error:  # whatever one file does, the run goes on
                    outcomes.append(_failure(job, error))
                if index + 1 == len(jobs) or sum(c.samples.shape[0] for c in clips) > 2 * GPU_BATCH:
                    for failed, cause in self._detect(clips):
                        outcomes[failed] = _failure(jobs[failed], cause)
                    clips.clear()
        return list(map(self._write, jobs, outcomes)) if self.cut else outcomes

    def _read(self, index: int, job: Job, clips: list[_Clip]) -> Outcome:
        """Decode a short recording into `clips`, or judge a long one there and then."""
        if job.error:
            return Outcome(error=job.error)
        block = min(blocks.BLOCK, self.budget)
        with AudioFile(job.source or job.path) as audio:
            pieces = blocks.file_pieces(audio, self.detector, job.channel)
            held: list[Tensor] = []
            for piece in pieces:
                held.append(piece)
                if sum(part.numel() for part in held) > block:
                    step = block // len(piece)
                    rest = itertools.chain(iter(held), pieces)
                    try:
                        found, lengths = blocks.judge(self.detector, rest, block=step)
                    except torch.OutOfMemoryError:
                        if self.detector.context < 0 or block <= _SMALLEST_BLOCK:
                            raise
                        self.budget = block // 2
                        return self._read(index, job, clips)
                    durations = [audio.frames / audio.rate] * len(lengths)
                    rows = blocks.to_segments(self.detector, found, lengths, durations)
                    break
            else:
                duration = audio.frames / audio.rate
                own = [_Clip(index, row, duration, []) for row in blocks.joined(held)]
                clips += own
                rows = [clip.segments for clip in own]
        return Outcome(rows, audio.rate, audio.frames, audio.channels, audio.warning)

    def _detect(self, clips: list[_Clip]) -> list[tuple[int, Exception]]:
        """Fill in the clips' segments, in batches of like length; list the jobs that failed."""
        waiting = sorted(clips, key=lambda clip: -clip.samples.shape[0])
        failures: list[tuple[int, Exception]] = []
        singly = 0  # how many clips are still suspect of having spoilt a batch
        while waiting:
            longest = _coarse(waiting[0].samples.shape[0])
            batch = waiting[: 1 if singly else max(self.budget // longest, 1)]
            batch = [clip for clip in batch if 4 * clip.samples.shape[0] + 4 >= longest]
            try:
                self._run(batch, longest)
            except Exception as error:
                if len(batch) > 1 and isinstance(error, torch.OutOfMemoryError):
                    self.budget = len(batch) // 2 * longest
                    continue
                if len(batch) > 1:
                    singly = len(batch)
                    continue
                failures.append((batch[0].job_index, error.with_traceback(None)))
            singly = max(singly - 1, 0)
            del waiting[: len(batch)]
        return failures

    def _run(self, batch: list[_Clip], longest: int) -> None:
        # The padding is left as it comes: detectors ignore what lies past a row's length.
        padded = torch.empty(len(batch), longest, pin_memory=self.device.type == "cuda")
        for row, clip in zip(padded.numpy(), batch, strict=True):
            row[: clip.samples.shape[0]] = clip.samples.numpy()
        lengths = torch.tensor([clip.samples.shape[0] for clip in batch])
        with self._turn:
            lengths = blocks.to_device(lengths, self.device)
            found = self.detector(blocks.to_device(padded, self.device), lengths)
            durations = [clip.duration for clip in batch]
            rows = blocks.to_segments(self.detector, found, lengths, durations)
        for clip, segments in zip(batch, rows, strict=True):
            clip.segments[:] = segments

    def _write(self, job: Job, outcome: Outcome) -> Outcome:
        try:
            for track in tracks(job, outcome):
                if wanted := excerpts(job, track, self.cut):
                    only = track.channel if track.mark else None
                    write_excerpts(Path(job.source or job.path), wanted, only)
        except (OSError, ValueError) as error:
            if isinstance(error, OSError) and error.errno in _DISK_FAILURES:
                raise
            return _failure(job, error)
        if not (outcome.error or outcome.warning or any(outcome.rows)):
            return outcome._replace(warning="no speech found, so nothing was written")
        return outcome


def _coarse(samples: int) -> int:
    """Rounded up to one of eight sizes an octave: kernels are planned anew for each shape."""
    unit = 1 << max((samples - 1).bit_length() - 4, 0)
    return max(-(-samples // unit) * unit, 1)


def _failure(job: Job, error: Exception) -> Outcome:
    message = blocks.named(error, job.source or job.path)
    return Outcome(error=message.replace(job.source, "standard input") if job.source else message)
