"""CSV: a row for each segment, or for each recording."""

import csv
import io
import json
import re
from functools import lru_cache
from pathlib import Path
from typing import Any

from torchepd.io.entries import Collector, means_speech
from torchepd.io.formats.labels import Labels
from torchepd.io.text import format_seconds, is_time, to_seconds

HEADER = "id,audio_filepath,duration,start,end,channel\n"
_NAMES = {
    "audio": "audio_filepath audio_path filepath file_path path wav wav_path wav_filename audio "
    "audio_file file filename file_name",
    "id": "id recording_id recording uri",
    "start": "start start_time begin begin_time onset offset",
    "end": "end end_time stop offset",
    "duration": "duration dur",
    "segments": "segments",
    "label": "label",
    "channel": "channel",
}
COLUMNS = {role: names.split() for role, names in _NAMES.items()}  # by preference
_UNIT = re.compile(r"_(s|secs?|seconds|ms|milliseconds)$")
_DELIMITERS = ",;\t|"
# What a spreadsheet would run as a formula, after any quotes that guard against just that.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_MISSING = ("", "na", "n/a", "nan", "null", "none", "-", "#n/a")


def render(labels: Labels) -> str:
    """A row for each segment; a recording with none gets one row without times."""
    text = io.StringIO()
    names = [f"'{t}" if _FORMULA.match(t) else t for t in (labels.id, labels.audio_filepath)]
    times = [list(map(format_seconds, span)) for span in labels.segments] or [["", ""]]
    # Where semicolons separate cells, an unquoted one would start a cell, and so a formula.
    quoting: Any = csv.QUOTE_ALL if re.search("[;\t\r]", "".join(names)) else csv.QUOTE_MINIMAL
    csv.writer(text, lineterminator="\n", quoting=quoting).writerows(
        [*names, format_seconds(labels.duration), *span, labels.channel] for span in times
    )
    return text.getvalue()


def matches(head: str) -> bool:
    """Whether a file's start has a header that names the columns needed."""
    return _header(head) is not None


def pairs(segments: object) -> list[tuple[object, object]]:
    """Starts and ends from `[[start, end], ...]` or `[{"start": ..., "end": ...}, ...]`."""
    if isinstance(segments, list):
        spans = [[s.get("start"), s.get("end")] if isinstance(s, dict) else s for s in segments]
        if all(isinstance(span, list) and len(span) in (2, 3) for span in spans):
            return [(span[0], span[1]) for span in spans]
    raise ValueError(f"segments must be [[start, end], ...], not {str(segments)[:40]}")


def read(path: Path, text: str, found: Collector) -> None:
    """Collect a table, whichever its delimiter, and whatever stands above its header."""
    if (header := _header(text[:65536])) is None:
        raise ValueError(
            f"{path}: found no header with an audio_filepath column, or with id, start and end"
        )
    skipped, delimiter, titles = header
    roles = _roles(titles)
    if found.labels and ("start" in roles) != ("end" in roles or "length" in roles):
        raise ValueError(f"{path}: segments need a start column, and an end or a duration column")
    rows = [row for row in _rows(path, text, skipped, delimiter) if row[1] != titles]  # repeated
    _refuse_mixed_marks(path, rows, roles)
    for number, cells in rows:
        with found.row(path, number):
            if any(cells[len(titles) :]):
                raise ValueError(f"has more cells than the header's {len(titles)}; quote commas")
            _add(cells + [""] * (len(titles) - len(cells)), titles, roles, found)


@lru_cache(maxsize=256)
def _plain(title: str) -> str:
    """Both `Start time (s)` and `startTime_s` become `start_time_s`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", title)
    return re.sub(r"[\W_]+", "_", spaced.lower()).strip("_")


def _roles(titles: list[str]) -> dict[str, int]:
    """Which column holds what. A duration beside a start alone is the segment's "length"."""
    free = {_UNIT.sub("", _plain(t)).replace("_", ""): i for i, t in reversed([*enumerate(titles)])}
    roles = {}
    for role, names in COLUMNS.items():
        if name := next((n for name in names if (n := name.replace("_", "")) in free), None):
            roles[role] = free.pop(name)
    if "start" in roles and "end" not in roles and "duration" in roles:
        roles["length"] = roles.pop("duration")
    return roles


def _header(head: str) -> tuple[int, str, list[str]] | None:
    """The header's line number, the delimiter and the titles: the line that names most columns."""
    best, most = None, 0
    for number, line in enumerate(head.split("\n")[:30], 1):
        for delimiter in _DELIMITERS:
            titles = next(csv.reader([line[:4096]], delimiter=delimiter, skipinitialspace=True), [])
            roles = _roles(titles)
            if ("audio" in roles or {"id", "start"} <= roles.keys()) and len(roles) > most:
                best, most = (number, delimiter, [title.strip() for title in titles]), len(roles)
    return best


def _rows(path: Path, text: str, skipped: int, delimiter: str) -> list[tuple[int, list[str]]]:
    lines = io.StringIO("".join(text.split("\n", skipped)[skipped:]))
    # Tab-separated corpora such as Common Voice leave quotes in their sentences unescaped.
    bare = delimiter == "\t" and re.search(r'(?m)(^|\t)"[^"\t\n]*($|\t|"[^"\t\n])', text)
    quoting: Any = csv.QUOTE_NONE if bare else csv.QUOTE_MINIMAL
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, quoting=quoting)
    if not bare and re.search(rf'(?m)(^|[{delimiter}])"[^"{delimiter}\n][^"]*\n[^"]*\Z', text):
        raise ValueError(f"{path}: a quote is opened and never closed")
    try:
        rows = [(skipped + reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(f"{path}, line {skipped + reader.line_num}: {error}") from None
    return [(number, cells) for number, cells in rows if any(cells) and not _is_comment(cells)]


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") and not any(cells[1:])


def _refuse_mixed_marks(
    path: Path, rows: list[tuple[int, list[str]]], roles: dict[str, int]
) -> None:
    """1,234 beside 1.5, or 1.234 beside 1,5, may be a thousand times what it seems."""
    columns = [roles[role] for role in ("start", "end", "duration", "length") if role in roles]
    times = [(n, cells[i]) for n, cells in rows for i in columns if i < len(cells)]
    for mark, other in (",.", ".,"):
        if any(re.search(rf"[{other}]\d+$", time) for _, time in times):
            for number, time in times:
                if re.fullmatch(rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}", time):
                    raise ValueError(
                        f"{path}, line {number}: {time} is ambiguous, as other times have "
                        f"{other!r} for a decimal mark; use one mark, and none for thousands"
                    )


def _add(cells: list[str], titles: list[str], roles: dict[str, int], found: Collector) -> None:
    def text(role: str) -> str:
        cell = cells[roles[role]] if role in roles else ""
        return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell

    def time(role: str) -> float | None:
        if text(role).lower() in _MISSING:
            return None
        in_ms = _plain(titles[roles[role]]).endswith(("_ms", "_milliseconds"))
        return to_seconds(text(role)) / (1000 if in_ms else 1)

    spans: list[Any] | None = None
    if found.labels and "start" in roles:
        start, end, length = time("start"), time("end"), time("length")
        if start is not None and length is not None:
            end = round(start + length, 7)
        if (start is None) != (end is None):
            raise ValueError("a segment needs both its start and its end")
        spans = [(start, end)] if start is not None and means_speech(text("label")) else []
    elif found.labels and text("segments"):
        spans = pairs(json.loads(text("segments")))
    used = {i for role, i in roles.items() if role != "label" or "start" in roles}
    extra: dict[str, Any] = {
        _plain(title): cell
        for i, (title, cell) in enumerate(zip(titles, cells, strict=False))
        if i not in used and _plain(title) and cell
    }
    if is_time(text("channel")):
        extra["channel"] = int(to_seconds(text("channel")))
    audio = found.locate(text("audio")) if "audio" in roles else found.find(text("id"))
    found.add(text("id"), audio, duration=time("duration"), spans=spans, extra=extra)
