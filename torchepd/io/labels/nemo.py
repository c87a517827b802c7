"""NeMo manifests: a JSON line for each stretch of a file, given by `offset` and `duration`."""

from typing import Any

from torchepd.io import names
from torchepd.io.labels import rttm
from torchepd.io.labels.entries import Collector, Labels, Location, means_speech
from torchepd.io.labels.json_rows import json_line
from torchepd.io.labels.text_files import exact_text
from torchepd.io.labels.times import to_seconds

KEYS = ("offset", "rttm_filepath")  # a row that `matches` has one


def render(labels: Labels) -> str:
    """A line for each segment."""
    channel = {} if labels.channel is None else {"channel_selector": labels.channel}
    return "".join(
        json_line(
            {
                "audio_filepath": labels.audio_filepath,
                "offset": start,
                "duration": round(end - start, 7),
                "label": labels.text,
                "text": "",
                **channel,
            }
        )
        for start, end in labels.segments
    )


def matches(row: dict[str, Any]) -> bool:
    """Whether a row is about a stretch of its file. Other NeMo rows read as our own."""
    return row.get("offset") is not None or bool(row.get("rttm_filepath"))


def add(
    name: str, audio: Location, length: float | None, row: dict[str, Any], found: Collector
) -> None:
    """Collect a row, whose `duration` was `length`."""
    start, label = to_seconds(row.get("offset") or 0), row.get("label", "speech")
    spans = None
    if row.get("rttm_filepath") and found.labels and found.follows_rttm:
        turns = found.locate(row["rttm_filepath"])
        by_name = {names.composed(k): v for k, v in rttm.turns(exact_text(turns), found).items()}
        name = names.composed(name or audio.stem)
        if len(by_name) > 1 and name not in by_name:
            raise ValueError(f"{turns} has no turns for {name}")
        spans = by_name.get(name, next(iter(by_name.values()), []))
    elif length is not None and label != "infer":
        spans = [(start, round(start + length, 7))] if means_speech(label) else []
    extra = {"channel": row["channel_selector"]} if "channel_selector" in row else {}
    extra |= {key: row[key] for key in ("split", "speaker") if key in row}
    found.add("", audio, spans=spans, extra=extra)
