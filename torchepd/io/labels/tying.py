"""The one place where records are tied to their audio, and become an entry a recording."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchepd.io import names
from torchepd.io.labels import nemo
from torchepd.io.labels.entries import MIXED, Entry, joined, shared
from torchepd.io.labels.finding import Finder, Source
from torchepd.io.labels.records import Label, Location, Reading, Record, is_transcript
from torchepd.io.labels.tally import Tally, quoted

JOINED = "recordings whose labels are in several files, and were joined"
_FEW_TEXTS = 5
_MOST_MEASURED = 10  # recordings that are decoded to see whether their labels reach the end


@dataclass(slots=True)
class _Rows:
    """What the rows about one recording have said so far. `file` was the first with labels."""

    source: Source
    duration: float | None = None
    labels: list[Label] | None = None
    extra: dict[str, Any] | None = None
    texts: set[str] | None = None
    parts: int = 0
    file: Location | None = None
    other_file: Location | None = None
    clock: str = "samples"


def tie(
    records: Iterable[Record], folder: Location, finder: Finder, tally: Tally, reading: Reading
) -> list[Entry]:
    """The recordings in order of first mention, with unique ids.

    Every label is either in an entry, or has been counted and named.
    """
    found: dict[object, _Rows] = {}
    asked, source = None, None  # rows often repeat the one before
    for record in records:
        try:
            own = (record.file, record.id, record.path, record.channel, record.track)
            if own != asked or (source is None and record.path is not None):
                asked, source = own, None
                source = finder.source(record, folder)
            if source is None:  # the row before has said why
                reading.left_out += len(record.labels or ())
            elif not record.is_doubtful or source.audio.is_file():
                if record.rttm:
                    turns = finder.locate(record.rttm, folder)
                    record = nemo.with_turns(record, source.audio, turns, reading)
                name = "" if record.rttm else source.id  # there, it only picks the turns
                key = (name, source.audio, str(source.channel), source.track)
                rows = found.get(key) or _Rows(source._replace(id=name), clock=record.clock)
                found[key] = _added(rows, record, tally, reading)
        except ValueError as error:
            reading.refuse(record.file, record.line, error, len(record.labels or ()))
    recordings = list(found.values())
    _warn_of_tiling(recordings, reading)
    parts: Counter[object] = Counter()
    for rows in filter(lambda rows: rows.parts, recordings):
        parts[rows.source.audio, str(rows.source.channel)] += rows.parts
    return [
        _entry(name, rows, parts[rows.source.audio, str(rows.source.channel)] > 1, reading)
        for name, rows in zip(_ids([rows.source for rows in recordings]), recordings, strict=True)
    ]


def whole_recordings(entries: Sequence[Entry]) -> list[Entry]:
    """One entry for the rows that have ids of their own, but each only a part of the speech.

    Alone, such a row would call the others' speech a pause. Rows of different splits stay apart.
    """
    groups: dict[object, list[int]] = {}
    for index, entry in enumerate(entries):
        if entry.segments is not None:
            key = (entry.audio_filepath, str(entry.extra.get("channel")), entry.track)
            groups.setdefault(key, []).append(index)
    whole: list[Entry | None] = list(entries)
    for group in groups.values():
        if all(entries[index].segments == entries[group[0]].segments for index in group):
            continue
        speech = joined(span for index in group for span in entries[index].segments or ())
        firsts: dict[str, int] = {}
        for index in group:
            first = firsts.setdefault(str(entries[index].extra.get("split")), index)
            entry, whole[index] = whole[first] or entries[first], None
            extra = shared(entry.extra, entries[index].extra)
            whole[first] = replace(entry, segments=speech, extra=extra)
    return [entry for entry in whole if entry]


def seconds_in(audio: Location, track: int | None = None) -> float:
    """A recording's length, found by decoding it."""
    from torchepd.io.audio.file import AudioFile

    with AudioFile(audio, track) as file:
        return sum(piece.shape[1] for piece in file.pieces()) / file.rate


def _added(rows: _Rows, record: Record, tally: Tally, reading: Reading) -> _Rows:
    duration = rows.duration or record.duration
    if record.labels is not None and reading.labels:
        for label in record.labels:
            if duration and duration + 1.0 < label.end < math.inf:
                raise ValueError(
                    f"a segment ends at {label.end:g}, past the recording's {duration:g} s; "
                    "times are seconds"
                )
        speech = [label for label in record.labels if tally.takes(label, record.file)]
        if rows.labels is None:
            rows.labels = []
        rows.labels += [_kept(label, tally, reading) for label in speech]
        if speech:
            _note_file(rows, record)
        for label in () if tally.wanted else speech:
            if label.text is not None and len(rows.texts or ()) <= _FEW_TEXTS:
                rows.texts = {*(rows.texts or ()), label.text[:100]}
    if rows.extra is None:
        rows.extra = record.extra
    elif record.extra is not None:  # a recording stays in the split of its first row
        split = {key: rows.extra[key] for key in ["split"] if key in rows.extra}
        rows.extra = shared(rows.extra, record.extra) | split
    rows.duration = duration
    rows.parts += record.is_part
    return rows


def _kept(label: Label, tally: Tally, reading: Reading) -> Label:
    """Texts are most of a large file, and only clips need them."""
    if not reading.to_cut:
        return Label(label.start, label.end)
    if tally.wanted and label.is_class and label.fields == {"text": label.text}:
        return label._replace(fields={})  # a class such as "V" is no transcript
    return label


def _note_file(rows: _Rows, record: Record) -> None:
    if rows.file is None:
        rows.file, rows.clock = record.file, record.clock
    elif record.file != rows.file:
        rows.other_file = record.file
        rows.clock = rows.clock if record.clock == rows.clock else MIXED


def _entry(name: str, rows: _Rows, has_parts: bool, reading: Reading) -> Entry:
    _, audio, channel, track = rows.source
    if rows.other_file:
        reading.notes.add(JOINED, f"{audio} ({rows.file}, {rows.other_file})")
    extra = {k: v for k, v in (rows.extra or {}).items() if not (has_parts and is_transcript(k))}
    if channel is not None:
        extra["channel"] = channel
    segments = None if rows.labels is None else joined(label[:2] for label in rows.labels)
    labels = sorted(rows.labels or (), key=lambda label: label[:2]) if reading.to_cut else ()
    return Entry(name, audio, rows.duration, segments, extra, track, labels, rows.clock)


def _ids(sources: Sequence[Source]) -> list[str]:
    stems = [source.id or source.audio.stem for source in sources]
    if len(set(stems)) < len(stems):
        places = names.below_common_folder([str(source.audio) for source in sources])
        stems = [s.id or names.without_suffix(p) for s, p in zip(sources, places, strict=True)]
    return names.made_unique(stems)


def _warn_of_tiling(recordings: Iterable[_Rows], reading: Reading) -> None:
    """Labels of a few texts that leave no gap surely name the pauses too."""
    measured = 0
    for rows in recordings:
        texts = sorted(rows.texts or ())
        if not 1 < len(texts) <= _FEW_TEXTS or any(len(text.split()) > 3 for text in texts):
            continue
        (start, end), *more = joined((label[:2] for label in rows.labels or ()), 0.021)
        if more or start > 0.1:
            continue
        duration, audio = rows.duration, rows.source.audio
        if duration is None and isinstance(audio, Path) and audio.is_file():
            if (measured := measured + 1) > _MOST_MEASURED:
                return
            try:
                duration = seconds_in(audio, rows.source.track)
            except (OSError, ValueError):  # named when its turn comes
                continue
        if end >= min(0.95 * (duration or end), (duration or end) - 0.25):
            reading.notes.once(
                "tiling",
                f"{rows.file}: its labels {', '.join(map(quoted, texts))} cover {audio.name} from "
                "end to end, and all count as speech; name those that are with --speech-label",
            )
            return
