"""Our own JSON Lines. Reading also tells NeMo's and Lhotse's rows apart, and hands them on."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchepd.io.entries import Collector
from torchepd.io.formats import lhotse, nemo, table
from torchepd.io.formats.labels import Labels, json_line
from torchepd.io.text import numbered_lines, read_text, to_seconds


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


def read(path: Path, text: str, found: Collector) -> None:
    """Collect JSON Lines, or one JSON array of the same rows."""
    rows = list(_rows(path, text, found))
    if rows and lhotse.matches(rows[0][1]):
        tables = [(path, rows)]
        if other := lhotse.companion(path, rows[0][1]):
            tables.append((other, list(_rows(other, read_text(other), found))))
        lhotse.read(tables, found)
        return
    in_stretches = any(nemo.matches(row) for _, row in rows)  # an offset of 0 is often left out
    for number, row in rows:
        with found.row(path, number):
            _add(row, in_stretches, found)


def _rows(path: Path, text: str, found: Collector) -> Iterator[tuple[int, dict[str, Any]]]:
    lines = [(n, line) for n, line in numbered_lines(text) if not line.startswith(("#", "//"))]
    if lines and (lines[0][1].startswith("[") or lines[0][1] == "{"):
        lines = [(0, text)]
    for number, line in lines:
        rows = []
        with found.row(path, number):
            try:
                parsed = json.loads(line)
            except (json.JSONDecodeError, RecursionError) as error:
                cause = str(error).partition(" (char")[0].replace("line 1 ", "")
                raise ValueError(f"not valid JSON: {cause}") from None
            parsed = parsed if isinstance(parsed, list) else [parsed]
            if not all(isinstance(row, dict) for row in parsed):
                raise ValueError('expected an object such as {"audio_filepath": "a.wav"}')
            rows = parsed
        yield from ((number, row) for row in rows)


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
