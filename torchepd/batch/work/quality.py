"""The quality of a task's recordings: profiled as they are decoded, and then measured together."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchepd.batch.plan.filters import Figures
from torchepd.batch.plan.jobs import Job, Outcome, placed_labels
from torchepd.batch.work.segments import frames_by_row
from torchepd.batch.work.windows import Decoded, Frames, Profiled
from torchepd.dsp.quality.figures import Quality, figures
from torchepd.dsp.quality.profile import BLOCK, Profile, Profiler, frame_size, pooled
from torchepd.io.audio.file import AudioFile
from torchepd.io.audio.samples import Part, joined

_MOST_FRAMES = 2**17  # in a batch, padding included
_LONG_PART = 2**19  # samples: enough to show a ceiling, so not worth a copy
_DIGITS = (1, 1, 6, None, 3)  # after the point, for each figure


class Meter:
    """Profiles a file's own channels at their own rate, as others read it."""

    def __init__(self, audio: AudioFile, channel: int | str | None) -> None:
        self._channel = channel
        self._kept = slice(channel, channel + 1) if isinstance(channel, int) else slice(None)
        self._profiler = Profiler(
            audio.decoder.decoded_rate, len(range(audio.channels)[self._kept])
        )
        audio.listener = self._add

    def finished(self) -> Profiled:
        """A row for each that the job has."""
        own = self._profiler.finished()
        own = pooled(own) if self._channel is None else own
        rate = self._profiler.sample_rate
        return Profiled([x.numpy() for x in own], rate / frame_size(rate))

    def _add(self, parts: list[Part]) -> None:
        pcm = [own for own in parts if isinstance(own, np.ndarray) and own.dtype == np.int16]
        if len(pcm) < len(parts):
            pieces = [joined(parts, sum(len(part[0]) for part in parts))]
        elif pcm[1:] and pcm[0].shape[1] < _LONG_PART:
            pieces = [np.concatenate([own.T for own in pcm]).T]  # woven, as in the file
        else:
            pieces = pcm
        for piece in pieces:
            self._profiler.add(torch.from_numpy(piece[self._kept]))


class _Row(NamedTuple):
    """What `figures` takes of one row, and the list that is to get them."""

    arrays: list[np.ndarray]
    spans: np.ndarray
    found: list[Figures]

    @property
    def kind(self) -> tuple[int, int]:
        """Its bands and its frames."""
        return self.arrays[3].shape[1], len(self.arrays[0])


def measured(
    finished: Iterable[tuple[Job, Decoded, Outcome]], frame_rate: float, *, by_segment: bool
) -> list[Outcome]:
    """The outcomes with each row's figures, or `by_segment`. `frame_rate` is the detector's."""
    rows: list[_Row] = []
    outcomes = []
    for job, recording, outcome in finished:
        if recording.profile is not None and not outcome.error:
            own = list(_rows(job, recording, outcome, frame_rate, by_segment))
            outcome = outcome._replace(quality=[row.found for row in own])
            rows += own
        outcomes.append(outcome)
    batch: list[_Row] = []
    for row in sorted(rows, key=lambda row: row.kind):
        bands, frames = row.kind
        if batch and (batch[0].kind[0] != bands or (len(batch) + 1) * frames > _MOST_FRAMES):
            _measure(batch)
            batch = []
        batch.append(row)
    if batch:
        _measure(batch)
    return outcomes


def _rows(
    job: Job, recording: Decoded, outcome: Outcome, frame_rate: float, by_segment: bool
) -> Iterator[_Row]:
    assert recording.profile is not None
    arrays, own_rate = recording.profile
    count = arrays[0].shape[1]
    found = frames_by_row(recording, len(outcome.rows)) if job.labels is None else []
    for index, segments in enumerate(outcome.rows):
        spans = _in_frames(segments, own_rate)
        if found:
            probs, speech = _at(found[index], count, frame_rate / own_rate)
        else:
            probs = np.full(count, np.nan, np.float32)
            speech = _covered(_in_frames(placed_labels(job, outcome), own_rate), count)
        counted = _covered(spans, count) | ~speech  # another talker's leak is no pause either
        own = [*(x[index] for x in arrays), speech, probs, counted]
        yield _Row(own, spans if by_segment else np.array([[0, count]]), [])


def _in_frames(spans: Sequence[Sequence[object]], rate: float) -> np.ndarray:
    seconds = np.array([span[:2] for span in spans], np.float64).reshape(-1, 2)
    return (seconds * rate).round().astype(np.int64)


def _covered(spans: np.ndarray, count: int) -> np.ndarray:
    covered = np.zeros(count, bool)
    for start, end in spans.tolist():
        covered[start:end] = True
    return covered


def _at(frames: Frames, count: int, step: float) -> Frames:
    """The detector's frames at the middles of the profile's."""
    middles = ((np.arange(count) + 0.5) * step).astype(np.int64)
    return Frames(*(x.take(middles, mode="clip") for x in frames))


def _measure(rows: Sequence[_Row]) -> None:
    """The longest comes last."""
    frames = max(rows[-1].kind[1], 1)
    sizes = [frames, frames, frames, -(-frames // BLOCK), frames, frames, frames]
    *profile, speech, probs, counted = (
        _padded([row.arrays[index] for row in rows], size) for index, size in enumerate(sizes)
    )
    owners = np.repeat(np.arange(len(rows)), [len(row.spans) for row in rows])
    spans = torch.from_numpy(np.column_stack([owners, np.concatenate([r.spans for r in rows])]))
    with torch.inference_mode():
        found = torch.stack(figures(Profile(*profile), speech, probs, counted, spans), 1).tolist()
    for owner, values in zip(owners.tolist(), found, strict=True):
        rows[owner].found.append(
            {
                name: round(value, digits) if math.isfinite(value) else None
                for name, value, digits in zip(Quality._fields, values, _DIGITS, strict=True)
            }
        )


def _padded(arrays: Sequence[np.ndarray], size: int) -> Tensor:
    batch = np.zeros((len(arrays), size, *arrays[0].shape[1:]), arrays[0].dtype)
    for row, own in zip(batch, arrays, strict=True):
        row[: len(own)] = own
    return torch.from_numpy(batch)
