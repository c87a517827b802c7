"""Our own JSON Lines. Reading also tells NeMo's and Lhotse's rows apart, and hands them on."""

import itertools
from typing import Any

from torchepd.io.labels import json_rows, lhotse, nemo, table
from torchepd.io.labels.entries import Collector, Labels
from torchepd.io.labels.json_rows import json_line
from torchepd.io.labels.text_files import TextFile
from torchepd.io.labels.times import to_seconds


def render(labels: Labels) -> str:
    """One line for the recording."""
    row: dict[str, Any] = {
        "id": labels.id,
        "audio_filepath": labels.audio_filepath,
        "duration": labels.duration,
        "segments": labels.segments,
    }
    if labels.channel is not None:
        row["channel"] = labels.channel
    return json_line(row | {key: value for key, value in labels.extra.items() if key not in row})


def read(text: TextFile, found: Collector) -> None:
    """Collect JSON Lines, or one JSON array of the same rows."""
    rows = json_rows.rows(text, found)
    if (first := next(rows, None)) is None:
        return
    rows = itertools.chain([first], rows)
    if lhotse.matches(first[1]):
        lhotse.read(text, rows, lhotse.companion(text.path, first[1]), found)
        return
    # An offset of 0 is often left out, so a later row may show what the first ones are.
    in_stretches = any(map(nemo.matches, json_rows.rows_with(text, *nemo.KEYS)))
    for number, row in rows:
        with found.row(text.path, number):
            _add(row, in_stretches, found)


def _add(written: dict[str, Any], in_stretches: bool, found: Collector) -> None:
    known = {"id", "duration", "segments", "offset", "channel", *table.COLUMNS["audio"]}
    row = {(k.strip().lower() if k.strip().lower() in known else k): v for k, v in written.items()}
    key = next((key for key in table.COLUMNS["audio"] if key in row), None)
    if key is None:
        raise ValueError(f'has no "audio_filepath", only {", ".join(row) or "{}"}')
    audio = found.locate(row.pop(key))
    name, duration, spans = (row.pop(key, None) for key in ("id", "duration", "segments"))
    name = "" if name is None else str(name).strip()
    duration = None if duration in (None, "") else to_seconds(duration)
    if spans is None and (in_stretches or nemo.matches(row)):
        nemo.add(name, audio, duration, row, found)
    else:
        spans = None if spans is None or not found.labels else table.pairs(spans)
        found.add(name, audio, duration=duration, spans=spans, extra=row)
