"""NeMo manifests: a JSON line for each stretch of a file, given by `offset` and `duration`."""

from typing import Any

from torchepd.io import names
from torchepd.io.labels import rttm
from torchepd.io.labels.entries import Labels
from torchepd.io.labels.json_rows import json_line
from torchepd.io.labels.records import (
    OWN_TEXTS,
    TRACK,
    Label,
    Location,
    Reading,
    Record,
    row_label,
)
from torchepd.io.labels.text_files import exact_text
from torchepd.io.labels.times import to_seconds

KEYS = ("offset", "rttm_filepath")  # a row that `matches` has one
_USED = (*KEYS, "channel_selector")


def render(labels: Labels) -> str:
    """A line for each segment."""
    channel = {} if labels.channel is None else {"channel_selector": labels.channel}
    track = {} if labels.track is None else {TRACK: labels.track}
    return "".join(
        json_line(
            {
                "audio_filepath": labels.audio_filepath,
                "offset": start,
                "duration": round(end - start, 7),
                "label": labels.text,
                "text": "",
                **channel,
                **track,
            }
        )
        for start, end in labels.segments
    )


def matches(row: dict[str, Any]) -> bool:
    """Whether a row is about a stretch of its file. Other NeMo rows read as our own."""
    return row.get("offset") is not None or bool(row.get("rttm_filepath"))


def stretch(record: Record, reading: Reading) -> Record:
    """A row that was read as our own, though its `duration` is that of a stretch."""
    row, length = record.extra or {}, record.duration
    start, name = to_seconds(row.get("offset") or 0), row.get("label")
    extra = {
        key: value
        for key, value in row.items()
        if key not in _USED
        and (key != "label" or value not in (*OWN_TEXTS, "infer"))
        and (key != "text" or value not in ("", "-"))  # NeMo's two ways to have none
    }
    turns, labels = row.get("rttm_filepath") if reading.labels else None, None
    if not turns and length is not None and name != "infer":
        labels = [row_label(start, round(start + length, 7), name, extra)]
    return record._replace(
        id=record.id if turns else "",
        labels=labels,
        duration=None,
        channel=row.get("channel_selector", record.channel),
        extra=extra,
        is_part=True,
        rttm=turns,
    )


def with_turns(record: Record, audio: Location, path: Location, reading: Reading) -> Record:
    """A row with its recording's labels in the RTTM file that it names."""
    by_name: dict[str, list[Label]] = {}
    whole_calls = Reading(on_error=reading.on_error, notes=reading.notes)
    for turn in rttm.read(exact_text(path), whole_calls):
        by_name.setdefault(names.composed(turn.id), []).extend(turn.labels or ())
    name = names.composed(record.id or audio.stem)
    if len(by_name) > 1 and name not in by_name:
        raise ValueError(f"{path} has no turns for {name}")
    reading.left_out += whole_calls.left_out
    return record._replace(labels=by_name.get(name, next(iter(by_name.values()), [])))
