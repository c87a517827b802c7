"""Our own JSON Lines. Reading also tells NeMo's and Lhotse's rows apart, and hands them on."""

import itertools
from collections.abc import Iterator
from typing import Any

from torchepd.io.labels import json_rows, lhotse, nemo, table
from torchepd.io.labels.entries import Labels
from torchepd.io.labels.json_rows import json_line
from torchepd.io.labels.records import TRACK, Location, Reading, Record, track_index
from torchepd.io.labels.text_files import TextFile
from torchepd.io.labels.times import to_seconds

_KNOWN = {"id", "duration", "segments", "offset", "channel", TRACK, *table.COLUMNS["audio"]}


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
    if labels.track is not None:
        row[TRACK] = labels.track
    return json_line(row | {key: value for key, value in labels.extra.items() if key not in row})


def read(text: TextFile, reading: Reading) -> Iterator[Record]:
    """JSON Lines, or one JSON array of the same rows."""
    rows = json_rows.rows(text, reading)
    if (first := next(rows, None)) is None:
        return
    rows = itertools.chain([first], rows)
    if lhotse.matches(first[1]):
        yield from lhotse.read(text, rows, lhotse.companion(text.path, first[1]), reading)
        return
    # An offset of 0 is often left out, so a later row may show what the first ones are.
    in_stretches = any(map(nemo.matches, json_rows.rows_with(text, *nemo.KEYS)))
    for number, row in rows:
        with reading.row(text.path, number):
            yield _record(text.path, number, row, in_stretches, reading)


def _record(
    file: Location, line: int, written: dict[str, Any], in_stretches: bool, reading: Reading
) -> Record:
    row = {(own if (own := k.strip().lower()) in _KNOWN else k): v for k, v in written.items()}
    key = next((key for key in table.COLUMNS["audio"] if key in row), None)
    if key is None:
        raise ValueError(f'has no "audio_filepath", only {", ".join(row) or "{}"}')
    if (path := row.pop(key)) is None:
        raise ValueError("None is not a file's path")
    name, duration, spans = (row.pop(key, None) for key in ("id", "duration", "segments"))
    record = Record(
        file,
        line,
        "" if name is None else str(name).strip(),
        path,
        None if spans is None or not reading.labels else table.listed_labels(spans),
        None if duration in (None, "") else to_seconds(duration),
        None if row.get("channel") is None else row.pop("channel"),
        track_index(row.pop(TRACK, None)),
        row,
    )
    is_nemo = spans is None and (in_stretches or nemo.matches(row))
    return nemo.stretch(record, reading) if is_nemo else record
