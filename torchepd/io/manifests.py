"""Reading lists of recordings, with their labels where they have any."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Entry:
    """One recording. `segments` is in seconds, and None where it has no labels."""

    id: str
    audio_filepath: Path
    duration: float | None = None
    segments: list[tuple[float, float]] | None = None
    extra: dict[str, Any] = field(default_factory=dict)


def read_manifest(path: str | os.PathLike[str]) -> list[Entry]:
    """The recordings that a manifest lists."""
    entries = []
    folder = Path(path).absolute().parent
    for line in Path(path).read_text(encoding="utf-8-sig").splitlines():
        if line.strip():
            row = json.loads(line)
            audio = folder / row.pop("audio_filepath")
            spans = row.pop("segments", None)
            segments = None if spans is None else [(float(a), float(b)) for a, b in spans]
            name = str(row.pop("id", audio.stem))
            entries.append(Entry(name, audio, row.pop("duration", None), segments, row))
    return entries
