"""A recording's rows of segments, from its windows' results."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchepd.batch.plan.jobs import Job, Outcome, failed
from torchepd.batch.work.windows import Decoded, Frames, Window
from torchepd.detectors.base import Detection, Detector
from torchepd.inference import talkers
from torchepd.inference.recording import in_any_row, to_segments
from torchepd.segments import Segment


def detected(detector: Detector, job: Job, recording: Decoded) -> Outcome:
    """A recording's outcome with its segments, once each of its windows has its result."""
    outcome, windows = recording.outcome, recording.windows
    rows: list[list[Segment]] = []
    for window in windows:
        if isinstance(window.result, ValueError):
            return failed(job, window.result)
        if isinstance(window.result, list):
            rows.append(window.result)
    if not rows:
        count = outcome.channels if isinstance(job.channel, str) else 1 + recording.is_surround
        found, lengths = _joined(detector, windows, count)
        if recording.is_surround:
            found, lengths = in_any_row(found), lengths[:1]
        if recording.leaked:
            found = talkers.without(found, recording.leaked, detector.hop, detector.sample_rate)
        rows = to_segments(detector, found, lengths, [outcome.duration] * len(lengths))
    outcome = outcome._replace(rows=rows)
    return outcome if any(rows) else outcome.warned(recording.if_speechless)


def frames_by_row(recording: Decoded, rows: int) -> list[Frames]:
    """What the detector made of each row, with any leaks still in it."""
    if short := [window.frames for window in recording.windows if window.frames]:
        return short
    probs, speech = _stacked(recording.windows, rows + recording.is_surround)
    if recording.is_surround:
        return [Frames(probs.max(0), speech.max(0))]
    return list(map(Frames, probs, speech))


def _stacked(windows: Sequence[Window], rows: int) -> list[np.ndarray]:
    """A long recording's `(rows, frames)` probabilities and decisions."""
    by_row = [window.result for row in range(rows) for window in windows[row::rows]]
    parts = zip(*(own for own in by_row if isinstance(own, Frames)), strict=True)
    return [np.concatenate(x).reshape(rows, -1) for x in parts]


def _joined(detector: Detector, windows: Sequence[Window], rows: int) -> tuple[Detection, Tensor]:
    """The frames of a long recording's windows, and each row's samples."""
    probs, speech = map(torch.from_numpy, _stacked(windows, rows))
    beyond = -windows[-1].length % detector.hop  # samples by which the last frame passes the end
    lengths = torch.full([rows], probs.shape[1] * detector.hop - beyond)
    return Detection(probs, speech, detector.frame_count(lengths)), lengths
