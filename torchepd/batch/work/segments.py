"""A recording's rows of segments: from its windows' results or from labels; and their pauses."""

import itertools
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

_SLIVER = 0.002  # seconds; less is only what keeps two pieces of speech apart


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
            found = talkers.without(found, recording.leaked, detector.hop)
        rows = to_segments(detector, found, lengths, [outcome.duration] * len(lengths))
    outcome = outcome._replace(rows=rows)
    return outcome if any(rows) else outcome.warned(recording.if_speechless)


def labelled(job: Job, outcome: Outcome) -> Outcome:
    """`outcome` with the job's labels, on the samples' clock and within the recording."""
    steps = outcome.steps if job.labels_clock == "player" else ()
    spans = [[_samples_time(time, steps) for time in span] for span in job.labels or ()]
    end, row = outcome.duration, []
    for start, stop in spans:
        if round(min(stop, end) * outcome.rate) > round(start * outcome.rate):
            row.append(Segment(start, min(stop, end), 1.0))
    if spans and (spans[-1][0] >= end or spans[-1][1] > end + 1):
        outcome = outcome.warned(f"its labels go on to {spans[-1][1]:g} s, past its {end:g} s")
    return outcome._replace(rows=[row] * (outcome.channels if isinstance(job.channel, str) else 1))


def inverted(outcome: Outcome) -> Outcome:
    """`outcome` with what lies before, between and after its segments."""
    rows = []
    for row in outcome.rows:
        edges = [0.0, *(edge for segment in row for edge in segment[:2]), outcome.duration]
        pauses = zip(edges[::2], edges[1::2], strict=True)
        rows.append([Segment(start, end, 0.0) for start, end in pauses if end - start > _SLIVER])
    return outcome._replace(rows=rows)


def _joined(detector: Detector, windows: Sequence[Window], rows: int) -> tuple[Detection, Tensor]:
    """The frames of a long recording's windows, and each row's samples."""
    by_row = [window.result for row in range(rows) for window in windows[row::rows]]
    parts = zip(*(own for own in by_row if isinstance(own, Frames)), strict=True)
    probs, speech = (torch.from_numpy(np.concatenate(x)).view(rows, -1) for x in parts)
    beyond = -windows[-1].length % detector.hop  # samples by which the last frame passes the end
    lengths = torch.full([rows], probs.shape[1] * detector.hop - beyond)
    return Detection(probs, speech, detector.frame_count(lengths)), lengths


def _samples_time(played: float, steps: Sequence[tuple[float, float]]) -> float:
    """The seconds of samples that a player has played by then; in a gap, those before it."""
    for (since, lead), (until, _) in itertools.pairwise([(0.0, 0.0), *steps, (np.inf, 0.0)]):
        if since < until and played - lead < until:
            return max(played - lead, since)
    return played
