"""Lhotse manifests. Cuts are written; cuts, or recordings with supervisions, are read."""

from collections.abc import Iterable

from torchepd.io.labels import json_rows
from torchepd.io.labels.entries import Collector, Labels, Location
from torchepd.io.labels.json_rows import Row, json_line
from torchepd.io.labels.text_files import TextFile, exact_text
from torchepd.io.labels.times import to_seconds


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
    cut = {"id": labels.id, "start": 0, "duration": labels.duration, "channel": channel}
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
    text: TextFile, rows: Iterable[tuple[int, Row]], other: Location | None, found: Collector
) -> None:
    """Collect the numbered `rows` of a file, and those of its companion."""
    tables = [(text, rows)]
    if other:
        tables.append((beside := exact_text(other), json_rows.rows(beside, found)))
    recordings: dict[str, Row] | None = None
    for file, numbered in tables:
        for number, row in numbered:
            if recordings is None and "recording_id" in row:
                listed = (r for table, _ in tables for r in json_rows.rows_with(table, "sources"))
                recordings = {str(recording.get("id")): recording for recording in listed}
            with found.row(file.path, number):
                try:
                    _add_row(row, recordings or {}, other is not None, found)
                except (KeyError, TypeError, IndexError, AttributeError) as error:
                    raise ValueError(f"not a complete Lhotse row: {error!r}") from None


def _add_row(row: Row, recordings: dict[str, Row], labelled: bool, found: Collector) -> None:
    if "sources" in row:
        _add(row, [] if labelled else None, 0.0, None, found)
    elif "recording" in row:
        start = to_seconds(row["start"])
        _add(row["recording"], row["supervisions"], start, row.get("channel"), found)
    elif "recording_id" not in row:
        raise ValueError("this cut has no recording of its own, so no file to read")
    elif (name := str(row["recording_id"])) in recordings:
        _add(recordings[name], [row], 0.0, None, found)
    else:
        found.add(name, found.find(name), spans=[_span(row, 0.0)])


def _add(
    recording: Row, supervisions: list[Row] | None, start: float, channel: object, found: Collector
) -> None:
    name, sources = str(recording["id"]), recording["sources"]
    if any(source["type"] not in ("file", "url") for source in sources):
        raise ValueError(f"{name}: only files are read, never a command or memory")
    if recording.get("transforms"):
        raise ValueError(f"{name}: has transforms, so its times need not be those of its file")
    for source in sources:
        held = source["channels"]
        if isinstance(channel, int) and channel not in held:
            continue
        own = [s for s in supervisions or [] if not sources[1:] or _channels(s) & set(held)]
        found.add(
            f"{name}-ch{held[0]}" if sources[1:] else name,
            found.locate(source["source"]),
            duration=to_seconds(recording["duration"]),
            spans=None if supervisions is None else [_span(s, start) for s in own],
            extra={"channel": held.index(channel)} if channel in held and held[1:] else {},
        )


def _channels(supervision: Row) -> set[int]:
    channel = supervision.get("channel", 0)
    return set(channel) if isinstance(channel, list) else {channel}


def _span(supervision: Row, cut_start: float) -> tuple[float, float]:
    own = supervision["start"]  # negative where it began before its cut
    start = cut_start + (to_seconds(own) if isinstance(own, str) else own)
    return max(round(start, 7), 0.0), round(start + to_seconds(supervision["duration"]), 7)
