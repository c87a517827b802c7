"""Rows that no detector gives: from labels, in chunks with short pauses, and of the pauses."""

import bisect
import itertools
import math
from collections.abc import Mapping, Sequence

import torch

from torchepd.batch.plan.jobs import Job, Outcome, failed, placed_labels, samples_time
from torchepd.batch.plan.options import Options
from torchepd.io.labels.entries import MIXED, Span, apart
from torchepd.segments import Segment
from torchepd.segments.chunks import to_chunks
from torchepd.segments.rules import padded, to_samples

_SLIVER = 0.002  # seconds; less is only what keeps two pieces of speech apart
_RATE = 16000  # at which most detectors apply the rules, so that their labels give the same clips


def labelled(job: Job, outcome: Outcome, options: Options) -> Outcome:
    """`outcome` with the job's labels, padded, on the samples' clock and within the recording."""
    if job.labels_clock == MIXED and outcome.steps:
        cause = "has both subtitles and labels that count samples, which differ in it"
        return failed(job, ValueError(f"{cause}; cut by one of them, or name --clock"))
    labels, end = job.labels or (), outcome.duration
    steps = outcome.steps if job.labels_clock == "player" else ()
    edges = [samples_time(edge, steps) for own in labels for edge in own[:2] if edge < math.inf]
    placed = placed_labels(job, outcome)
    if labels and (samples_time(labels[-1].start, steps) >= end or max(edges) > end + 1):
        outcome = outcome.warned(f"its labels go on to {max(edges):g} s, past its {end:g} s")
    if lost := len(labels) - len(placed):
        outcome = outcome.warned(f"left out labels that hold none of its audio ({lost:,})")
    spans, longest = apart(placed), options.rules.get("max_chunk", math.inf)
    if "pad" in options.rules or "pad_end" in options.rules:
        spans = _padded(spans, end, options.rules)
    if any(stop - start > longest for start, stop in spans):
        outcome = outcome.warned("a label is longer than --max-chunk, so a cut may fall in a word")
    row = [Segment(start, stop, 1.0) for start, stop in spans]
    return outcome._replace(rows=[row] * (outcome.channels if isinstance(job.channel, str) else 1))


def chunked(outcome: Outcome, options: Options) -> Outcome:
    """`outcome` with chunks in place of its segments; their lengths count shortened pauses."""
    is_shortened = options.max_pause is not None
    rate = outcome.rate if is_shortened else _RATE
    rows = [_chunks(row, outcome.duration, rate, options) for row in outcome.rows]
    return outcome._replace(rows=rows, speech=outcome.rows if is_shortened else ())


def inverted(outcome: Outcome) -> Outcome:
    """`outcome` with what lies before, between and after its segments."""
    rows = []
    for row in outcome.rows:
        edges = [0.0, *(edge for segment in row for edge in segment[:2]), outcome.duration]
        pauses = zip(edges[::2], edges[1::2], strict=True)
        rows.append([Segment(start, end, 0.0) for start, end in pauses if end - start > _SLIVER])
    return outcome._replace(rows=rows, speech=())


def _padded(spans: list[Span], duration: float, rules: Mapping[str, float]) -> list[Span]:
    """Padding joins labels. Where that makes more than a chunk, they part again in their pauses."""
    before = rules.get("pad", 0.0)
    pads = (to_samples(before, _RATE), to_samples(rules.get("pad_end", before), _RATE))
    runs = [[0, round(start * _RATE), round(end * _RATE)] for start, end in spans]
    middles = [(first[1] + second[0]) / 2 for first, second in itertools.pairwise(spans)]
    wide: list[Span] = []
    for _, first, last in padded(runs, [math.ceil(duration * _RATE)], *pads):
        start, end = first / _RATE, min(last / _RATE, duration)
        inside = middles[bisect.bisect(middles, start) : bisect.bisect_left(middles, end)]
        is_long = end - start > rules.get("max_chunk", math.inf)
        wide += itertools.pairwise([start, *inside * is_long, end])
    return [(start, end) for start, end in wide if end > start]


def _chunks(row: Sequence[Segment], duration: float, rate: int, options: Options) -> list[Segment]:
    spans: list[list[int]] = []
    starts, ends = {}, {}  # the segments' own seconds, by their samples
    for segment in row:
        start, end = round(segment.start * rate), round(segment.end * rate)
        if spans and start <= spans[-1][2]:  # the rules need a sample between two
            spans[-1][2] = start - 1
            ends[start - 1] = segment.start
        spans.append([0, start, end])
        starts[start], ends[end] = segment.start, segment.end
    hop, length = max(rate // 100, 1), math.ceil(duration * rate - 1e-6)
    chunks = to_chunks(
        torch.tensor(spans, dtype=torch.int64).view(-1, 3),
        torch.ones(1, length // hop + 1),
        torch.tensor([length]),
        hop,
        rate,
        options.rules["max_chunk"],
        options.rules.get("min_chunk", 0.0),
        math.inf if options.max_pause is None else options.max_pause,
    )
    found, last = [], 0.0
    for _, first, stop in chunks.tolist():
        begin = max(starts.get(first, first / rate), last)
        last = min(ends.get(stop, stop / rate), duration)
        found.append(Segment(begin, last, _mean_score(row, begin, last)))
    return found


def _mean_score(row: Sequence[Segment], start: float, end: float) -> float:
    """Pauses count as 0."""
    first = bisect.bisect_right(row, start, key=lambda segment: segment.end)
    inside = row[first : bisect.bisect_left(row, end, key=lambda segment: segment.start)]
    total = sum((min(own.end, end) - max(own.start, start)) * own.score for own in inside)
    return total / (end - start) if end > start else 0.0
