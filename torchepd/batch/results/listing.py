"""The rows that `trim` and `split` print, one for each new file, and the files that have none."""

import bisect
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchepd.batch.plan.filters import Figures
from torchepd.batch.plan.jobs import Job, Outcome, excerpts, lone_channel, placed_labels, rows_of
from torchepd.batch.plan.options import Options
from torchepd.batch.plan.outputs import is_audio_file
from torchepd.io import names
from torchepd.io.audio.clock import Clock
from torchepd.io.folders import walk
from torchepd.io.labels.entries import Span, shared
from torchepd.io.labels.records import Label, is_transcript
from torchepd.segments import Segment

Fields = dict[str, Any]
# These speak of the source, and a reader of the new manifest would take them for the clip's.
_OF_THE_SOURCE = ("segments", "offset", "source_spans", "source_key", "num_samples", "num_frames")
_RATES, _COUNTS = ("sample_rate", "sampling_rate", "sr"), ("channels", "num_channels")
_ENCODINGS = ("format", "codec", "encoding", "bit_rate", "bitrate", "bit_depth")
_CHANNEL = re.compile(r"-ch\d+$")
_SLACK = 0.002  # seconds by which rounding may move a label's edge


def rows(job: Job, outcome: Outcome, options: Options) -> Iterator[Fields]:
    """A row for each file that is written for a recording."""
    clock, rate = Clock(outcome.steps if options.clock == "player" else ()), outcome.rate
    is_piece = options.cut == "split"
    labels = [] if options.invert else placed_labels(job, outcome)
    is_whole = not options.invert and (not is_piece or sum(map(len, outcome.rows)) == 1)
    kept = _of_recording(job, is_whole)
    for row in rows_of(job, outcome):
        spans = [segment[:2] for segment in row.segments]
        spans = spans if is_piece or not spans else [(spans[0][0], spans[-1][1])]
        spans = [(0.0, outcome.duration)] if spans and options.mute else spans
        is_mono = options.conversion.mono or lone_channel(job, row, options) is not None
        clips = zip(excerpts(job, row, outcome, options), spans, _held(labels, spans), strict=True)
        for number, (excerpt, span, held) in enumerate(clips, 1):
            if not row.passes(options, number - 1):
                continue
            parts = clock.segments([Segment(*span, 1.0)]) or [Segment(0.0, 0.0, 1.0)]
            new_rate = options.conversion.rate(rate, excerpt.path)
            line = {
                "id": job.id + row.mark + f"_{number:04d}" * is_piece,
                "audio_filepath": str(excerpt.path),
                "duration": excerpt.duration(rate, options.conversion),
                "source_filepath": job.path,
                "source_span": [parts[0].start, parts[-1].end],
            }
            if options.max_pause is not None:
                joined = [Segment(start / rate, end / rate, 1.0) for start, end in excerpt.spans]
                line["source_spans"] = [list(segment[:2]) for segment in clock.segments(joined)]
            if options.mute:
                line["segments"] = [list(segment[:2]) for segment in row.segments]
            if job.member and job.member.key:
                line["source_key"] = job.member.key
            if row.quality:
                line["quality"] = _below(row.quality[number - 1], new_rate)
            fields = kept | _of_labels(held, span) | _transcripts(kept)
            is_recoded = Path(job.path).suffix != excerpt.path.suffix or options.conversion.bit_rate
            fields = _as_written(
                fields, new_rate if new_rate != rate else None, is_mono, bool(is_recoded)
            )
            yield line | {k: v for k, v in fields.items() if k not in (*line, *_OF_THE_SOURCE)}


def earlier_clips(jobs: Sequence[Job], output: Path, options: Options) -> set[str]:
    """The audio in `output` that would pass for this run's, were it still there afterwards.

    That is what is named as these recordings' clips are; for labels, also those of any recording
    that they no longer hold.
    """
    inputs = {job.path for job in jobs}
    targets = {Path(job.target) for job in jobs if job.target and not job.is_shard}
    stems = {(target.parent, _CHANNEL.sub("", target.stem)) for target in targets}
    number = re.compile(r"_\d{4,}$" if options.cut == "split" else "$")
    is_one = is_audio_file(output)
    is_all = options.use_labels and not is_one
    folders = {folder for folder, _ in stems if folder.is_dir()}
    found = walk(output, names.is_audio_name) if is_all else _audio_in(folders)
    return {
        str(path)
        for path in found
        if number.search(path.stem)
        and str(path) not in inputs
        and (not is_one or path.suffix == output.suffix)
        and (is_all or (path.parent, _CHANNEL.sub("", number.sub("", path.stem))) in stems)
    }


def _audio_in(folders: set[Path]) -> Iterator[Path]:
    return (p for folder in folders for p in folder.iterdir() if names.is_audio_name(p.name))


def _of_recording(job: Job, is_whole: bool) -> Fields:
    """The manifest's fields; its transcript only if the clip `is_whole`, with all the speech."""
    return {
        key: value
        for key, value in job.extra.items()
        if (is_whole or not is_transcript(key))
        and not (key == "quality" and isinstance(value, dict))  # measured on other audio
        and not (key == "left_out" and isinstance(value, list))
        and not (key == "key" and job.member and value == job.member.key)
    }


def _as_written(fields: Fields, rate: int | None, is_mono: bool, is_recoded: bool) -> Fields:
    """`fields`, with those put right or dropped that describe what has changed of the audio."""
    new = dict.fromkeys(_RATES * bool(rate), rate) | dict.fromkeys(_COUNTS * is_mono, 1)
    dropped = _ENCODINGS * is_recoded
    return {key: new.get(key, value) for key, value in fields.items() if key not in dropped}


def _below(quality: Figures, rate: int) -> Figures:
    """A source's figures, with no more bandwidth than a file at `rate` can hold."""
    is_cut = (quality.get("bandwidth") or 0) > rate // 2
    return {**quality, "bandwidth": rate // 2} if is_cut else quality


def _held(labels: Sequence[Label], spans: Sequence[Span]) -> list[list[Label]]:
    """For each of the sorted `spans`, the labels that lie in it, whole or in part."""
    held: list[list[Label]] = [[] for _ in spans]
    ends = [end for _, end in spans]
    for label in labels:
        slack = min(_SLACK, (label.end - label.start) / 4)
        for index in range(bisect.bisect(ends, label.start + slack), len(spans)):
            if spans[index][0] >= label.end - slack:
                break
            if held[index][-1:] != [label]:  # two files may hold the same
                held[index].append(label)
    return held


def _of_labels(labels: Sequence[Label], span: Span) -> Fields:
    """The fields that a clip's labels share, and their words if they say all that it holds."""
    if not labels:
        return {}
    common = shared(*(label.fields for label in labels))
    fields = {key: value for key, value in common.items() if not is_transcript(key)}
    for key in dict.fromkeys(key for label in labels for key in _transcripts(label.fields)):
        worded = [label for label in labels if label.fields.get(key) not in (None, "")]
        words = [label.fields[key] for label in worded]
        if worded and _tell_all(worded, labels, span):
            if all(isinstance(own, str) for own in words):
                fields[key] = " ".join(own.strip() for own in words)
            elif not words[1:]:
                fields[key] = words[0]
    return fields


def _tell_all(worded: Sequence[Label], labels: Sequence[Label], span: Span) -> bool:
    """Whether `worded` lie within the clip, one after another, and leave no label unsaid."""
    if worded[0].start < span[0] - _SLACK or max(own.end for own in worded) > span[1] + _SLACK:
        return False
    for first, second in itertools.pairwise(worded):  # as two talkers, tiers or languages do
        shorter = min(first.end - first.start, second.end - second.start)
        if min(first.end, second.end) - second.start > shorter / 2:
            return False
    starts = [own.start - _SLACK for own in worded]
    return all(
        (place := bisect.bisect(starts, own.start)) and own.end <= worded[place - 1].end + _SLACK
        for own in labels
        if own.end - own.start > 2 * _SLACK
    )


def _transcripts(fields: Mapping[str, Any]) -> Fields:
    return {key: value for key, value in fields.items() if is_transcript(key)}
