"""What the writers are given."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple


class Labels(NamedTuple):
    """The speech found in a recording, or in one channel of it. Times are seconds."""

    id: str
    audio_filepath: str
    sample_rate: int
    frames: int
    channels: int
    channel: int | None
    segments: list[tuple[float, float]]
    extra: Mapping[str, Any] = {}

    @property
    def duration(self) -> float:
        """The recording's length."""
        return self.frames / self.sample_rate

    def segment_id(self, index: int) -> str:
        """A segment's name, which sorts in order of time."""
        return f"{self.id}-{index + 1:06d}"


def json_line(row: Mapping[str, Any]) -> str:
    """One line of JSON. What would break a line, or is no text, is escaped."""
    line = json.dumps(row, ensure_ascii=False).encode(errors="backslashreplace").decode()
    for separator in "\x85\u2028\u2029":
        line = line.replace(separator, f"\\u{ord(separator):04x}")
    return f"{line}\n"
