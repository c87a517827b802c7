"""One recording, the whole way; and the last step, from frames to segments in seconds."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchepd.detectors.base import Detection, Detector
from torchepd.inference import blocks
from torchepd.inference.pieces import file_pieces, mixed_pieces, resampled
from torchepd.io.audio.file import AudioFile
from torchepd.segments import Segment

Progress = Callable[[float, float | None], object]  # takes the seconds done, and those in all


class Detected(NamedTuple):
    """A recording's segments, and the one row of frames that they come from."""

    segments: list[Segment]
    frames: Detection


def detect_samples(
    detector: Detector, channels: Tensor | np.ndarray, rate: int, progress: Progress | None = None
) -> Detected:
    """The speech in the mix of `(channels, time)` floats or PCM."""
    duration = channels.shape[1] / rate
    blocks.check_length(detector, duration)
    pieces = resampled(mixed_pieces(channels), rate, detector.sample_rate)
    return _detect(detector, pieces, lambda: duration, duration, progress)


def detect_file(detector: Detector, file: AudioFile, progress: Progress | None = None) -> Detected:
    """The speech in the mix of a file's channels, on the samples' clock."""
    pieces, declared = file_pieces(file, detector), file.decoder.frames / file.rate
    return _detect(detector, pieces, lambda: file.frames / file.rate, declared, progress)


def in_any_row(found: Detection) -> Detection:
    """One row, with speech wherever any has it: for surround sound's mix and its centre."""
    if found.probs.shape[0] == 1:
        return found
    return Detection(found.probs.amax(0, True), found.speech.any(0, True), found.lengths[:1])


def to_segments(
    detector: Detector,
    found: Detection,
    lengths: Tensor,
    durations: Sequence[float],
    waveforms: Tensor | None = None,
) -> list[list[Segment]]:
    """Each row's segments in seconds.

    Args:
        lengths: `(batch,)` samples at the detector's rate.
        durations: the rows' seconds before they were resampled.
        waveforms: the rows themselves, if and only if the detector `has_own_segments`.
    """
    if waveforms is None:
        spans = detector.segments_of(found, lengths)
    else:  # the options are the detector's attributes, so any that it requires is None
        _, *others = inspect.signature(detector.segments).parameters.values()
        unset = [None for p in others[1:] if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
        device = detector.anchor.device
        spans = detector.segments(waveforms.to(device), lengths.to(device), *unset)
    rows: list[list[Segment]] = [[] for _ in durations]
    probs, rate, hop = found.probs.numpy(force=True), detector.sample_rate, detector.hop
    for row, start, end in spans.tolist():
        own = probs[row, start // hop : -(-end // hop)]
        score = float(own.sum(dtype=np.float64)) / max(len(own), 1)
        rows[row].append(Segment(start / rate, min(end / rate, durations[row]), score))
    return rows


def _detect(
    detector: Detector,
    pieces: Iterable[Tensor],
    duration: Callable[[], float],  # which only reading a file tells for certain
    declared: float,
    progress: Progress | None,
) -> Detected:
    def report(done: float) -> None:
        if progress:
            progress(done, declared if done < declared else None)

    mix = None
    if blocks.has_own_segments(detector):
        pieces = [whole := blocks.joined(list(pieces))]
        mix = whole[:1]
    found, lengths = blocks.detect_frames(detector, pieces, progress=report)
    found = in_any_row(found)
    [segments] = to_segments(detector, found, lengths[:1], [duration()], mix)
    if progress:
        progress(duration(), duration())
    return Detected(segments, found)
