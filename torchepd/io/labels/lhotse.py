"""Lhotse manifests. Cuts are written; cuts, or recordings with supervisions, are read."""

from collections.abc import Iterable, Iterator

from torchepd.io.labels import json_rows
from torchepd.io.labels.entries import Labels
from torchepd.io.labels.json_rows import Row, json_line
from torchepd.io.labels.records import TRACK, Location, Reading, Record, row_label, track_index
from torchepd.io.labels.text_files import TextFile, exact_text
from torchepd.io.labels.times import to_seconds

_FIELDS = ("text", "speaker", "language", "gender")


def render(labels: Labels) -> str:
    """A cut of the whole recording, with a supervision for each segment."""
    every = list(range(labels.channels))
    channel = labels.channel if labels.channel is not None else every if every[1:] else 0
    supervisions = [
        {
            "id": labels.segment_id(index),
            "recording_id": labels.id,
            "start": start,
            "duration": round(end - start, 7),
            "channel": channel,
        }
        for index, (start, end) in enumerate(labels.segments)
    ]
    recording = {
        "id": labels.id,
        "sources": [{"type": "file", "channels": every, "source": labels.audio_filepath}],
        "sampling_rate": labels.sample_rate,
        "num_samples": labels.frames,
        "duration": labels.duration,
        "channel_ids": every,
    }
    cut: Row = {"id": labels.id, "start": 0, "duration": labels.duration, "channel": channel}
    if labels.track is not None:
        cut["custom"] = {TRACK: labels.track}
    kind = "MultiCut" if isinstance(channel, list) else "MonoCut"
    return json_line(cut | {"supervisions": supervisions, "recording": recording, "type": kind})


def matches(row: Row) -> bool:
    """Whether a row is a cut, a recording or a supervision."""
    is_lhotse = {"supervisions", "sources", "recording_id", "tracks"} & row.keys()
    return bool(is_lhotse) and "audio_filepath" not in row


def companion(path: Location, row: Row) -> Location | None:
    """The supervisions beside a file of recordings, or the other way round."""
    own, other = ("recordings", "supervisions")[:: 1 if "sources" in row else -1]
    beside = path.with_name(path.name.replace(own, other))
    return beside if beside != path and beside.is_file() else None


def read(
    text: TextFile, rows: Iterable[tuple[int, Row]], other: Location | None, reading: Reading
) -> Iterator[Record]:
    """The numbered `rows` of a file, and those of its companion."""
    tables = [(text, rows)]
    if other:
        tables.append((beside := exact_text(other), json_rows.rows(beside, reading)))
    recordings: dict[str, Row] | None = None
    for file, numbered in tables:
        for number, row in numbered:
            if recordings is None and "recording_id" in row:
                listed = (r for table, _ in tables for r in json_rows.rows_with(table, "sources"))
                recordings = {str(recording.get("id")): recording for recording in listed}
            with reading.row(file.path, number):
                try:
                    yield from _records(
                        Record(file.path, number), row, recordings or {}, bool(other)
                    )
                except (KeyError, TypeError, IndexError, AttributeError) as error:
                    raise ValueError(f"not a complete Lhotse row: {error!r}") from None


def _records(place: Record, row: Row, recordings: dict[str, Row], labelled: bool) -> list[Record]:
    if "sources" in row:
        return _of_recording(place, row, [] if labelled else None)
    if "recording" in row:
        place = place._replace(track=track_index((row.get("custom") or {}).get(TRACK)))
        start, channel = to_seconds(row["start"]), row.get("channel")
        return _of_recording(place, row["recording"], row["supervisions"], start, channel)
    if "recording_id" not in row:
        raise ValueError("this cut has no recording of its own, so no file to read")
    if (name := str(row["recording_id"])) in recordings:
        return _of_recording(place, recordings[name], [row])
    return [_of_supervision(place._replace(id=name), row, 0.0)]


def _of_recording(
    place: Record,
    recording: Row,
    supervisions: list[Row] | None,
    start: float = 0.0,
    channel: object = None,
) -> list[Record]:
    name, sources = str(recording["id"]), recording["sources"]
    if any(source["type"] not in ("file", "url") for source in sources):
        raise ValueError(f"{name}: only files are read, never a command or memory")
    if recording.get("transforms"):
        raise ValueError(f"{name}: has transforms, so its times need not be those of its file")
    records = []
    for source in sources:
        held = source["channels"]
        if isinstance(channel, int) and channel not in held:
            continue
        own = [s for s in supervisions or [] if not sources[1:] or _channels(s) & set(held)]
        whole = place._replace(
            id=f"{name}-ch{held[0]}" if sources[1:] else name,
            path=source["source"] or "",
            labels=None if supervisions is None else [],
            duration=to_seconds(recording["duration"]),
            channel=held.index(channel) if channel in held and held[1:] else None,
        )
        records += [_of_supervision(whole, supervision, start) for supervision in own] or [whole]
    return records


def _channels(supervision: Row) -> set[int]:
    channel = supervision.get("channel", 0)
    return set(channel) if isinstance(channel, list) else {channel}


def _of_supervision(recording: Record, supervision: Row, cut_start: float) -> Record:
    own = supervision["start"]  # negative where it began before its cut
    start = cut_start + (to_seconds(own) if isinstance(own, str) else own)
    end = round(start + to_seconds(supervision["duration"]), 7)
    fields = {key: supervision[key] for key in _FIELDS if supervision.get(key)}
    fields = (supervision.get("custom") or {}) | fields
    label = row_label(max(round(start, 7), 0.0), end, None, fields)
    return recording._replace(labels=[label], extra=fields, is_part=True)
