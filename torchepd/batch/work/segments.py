"""A recording's rows of segments: from its windows' results or from labels; and their pauses."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch

from torchepd.batch.plan.jobs import Job, Outcome, failed
from torchepd.batch.work.windows import Frames, Window
from torchepd.detectors.base import Detection, Detector
from torchepd.inference import blocks, talkers
from torchepd.segments import Segment

_SLIVER = 0.002  # seconds; less is only what keeps two pieces of speech apart


def detected(detector: Detector, job: Job, outcome: Outcome, windows: Sequence[Window]) -> Outcome:
    """`outcome` with the segments of its `windows`, once each of those has its result."""
    rows: list[list[Segment]] = []
    for window in windows:
        if isinstance(window.result, ValueError):
            return failed(job, window.result)
        if isinstance(window.result, list):
            rows.append(window.result)
    if outcome.is_film:
        rows.append(_joined(detector, [windows[::2], windows[1::2]], (), outcome.duration))
    elif not rows:
        count = outcome.channels if isinstance(job.channel, str) else 1
        for row in range(count):
            leaked = outcome.leaked[row : row + 1]
            rows.append(_joined(detector, [windows[row::count]], leaked, outcome.duration))
    outcome = Outcome(rows, *outcome[1:8])
    return outcome if any(rows) else outcome.warned(outcome.if_speechless)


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


def _joined(
    detector: Detector, rows: list[Sequence[Window]], leaked: Sequence[np.ndarray], duration: float
) -> list[Segment]:
    """The segments in the windows of one channel, or of a film's two rows."""
    parts = [own.result for row in rows for own in row if isinstance(own.result, Frames)]
    probs, speech = (
        torch.from_numpy(np.concatenate(x)).view(len(rows), -1) for x in zip(*parts, strict=True)
    )
    beyond = -rows[0][-1].length % detector.hop  # samples by which the last frame passes the end
    lengths = torch.tensor([probs.shape[1] * detector.hop - beyond])
    found = blocks.in_any_row(Detection(probs, speech, detector.frame_count(lengths)))
    if leaked:
        found = talkers.without(found, leaked, detector.hop)
    return blocks.to_segments(detector, found, lengths, [duration])[0]


def _samples_time(played: float, steps: Sequence[tuple[float, float]]) -> float:
    """The seconds of samples that a player has played by then; in a gap, those before it."""
    for (since, lead), (until, _) in itertools.pairwise([(0.0, 0.0), *steps, (np.inf, 0.0)]):
        if since < until and played - lead < until:
            return max(played - lead, since)
    return played
