"""CSV: a row for each segment, or for each recording."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

from torchepd.io.labels import json_rows
from torchepd.io.labels.entries import Labels
from torchepd.io.labels.records import (
    OWN_TEXTS,
    TRACK,
    Label,
    Location,
    Reading,
    Record,
    is_transcript,
    label,
    row_label,
    track_index,
)
from torchepd.io.labels.text_files import TextFile
from torchepd.io.labels.times import format_seconds, is_time, to_seconds

HEADER = "id,audio_filepath,duration,start,end,channel\n"
HEADER_WITH_TRACK = f"{HEADER[:-1]},{TRACK}\n"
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
    "track": TRACK,
}
COLUMNS = {role: names.split() for role, names in _NAMES.items()}  # by preference
_UNIT = re.compile(r"_(s|secs?|seconds|ms|milliseconds)$")
_DELIMITERS = ",;\t|"
# What a spreadsheet would run as a formula, after any quotes that guard against just that.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_BARE_QUOTE = re.compile(r'(?m)(^|\t)"[^"\t\n]*($|\t|"[^"\t\n])')
_MISSING = ("", "na", "n/a", "nan", "null", "none", "-", "#n/a")


def render(labels: Labels) -> str:
    """A row for each segment; a recording with none gets one row without times."""
    text = io.StringIO()
    names = [f"'{t}" if _FORMULA.match(t) else t for t in (labels.id, labels.audio_filepath)]
    times = [list(map(format_seconds, span)) for span in labels.segments] or [["", ""]]
    # Where semicolons separate cells, an unquoted one would start a cell, and so a formula.
    quoting: Any = csv.QUOTE_ALL if re.search("[;\t\r]", "".join(names)) else csv.QUOTE_MINIMAL
    track = [] if labels.track is None else [labels.track]
    csv.writer(text, lineterminator="\n", quoting=quoting).writerows(
        [*names, format_seconds(labels.duration), *span, labels.channel, *track] for span in times
    )
    return text.getvalue()


def matches(head: str) -> bool:
    """Whether a file's start has a header that names the columns needed."""
    return _header(head) is not None


def listed_labels(segments: object) -> list[Label]:
    """From `[[start, end], ...]`, with any text third, or `[{"start": ..., "end": ...}, ...]`."""
    labels = []
    for own in segments if isinstance(segments, list) else [None]:
        if isinstance(own, dict):
            fields = {key: value for key, value in own.items() if key not in ("start", "end")}
            labels.append(row_label(own.get("start"), own.get("end"), own.get("label"), fields))
        elif isinstance(own, list) and len(own) in (2, 3):
            name = own[2] if own[2:] and isinstance(own[2], str) else None  # else, a score
            labels.append(label(own[0], own[1], name))
        else:
            raise ValueError(f"segments must be [[start, end], ...], not {str(segments)[:40]}")
    return labels


def read(text: TextFile, reading: Reading) -> Iterator[Record]:
    """A table's rows, whichever its delimiter, and whatever stands above its header."""
    path = text.path
    if (header := _header(text.head)) is None:
        raise ValueError(
            f"{path}: found no header with an audio_filepath column, or with id, start and end"
        )
    _, delimiter, titles = header
    roles = _roles(titles)
    if reading.labels and ("start" in roles) != ("end" in roles or "length" in roles):
        raise ValueError(f"{path}: segments need a start column, and an end or a duration column")
    quoting = _quoting(text, delimiter)
    _refuse_mixed_marks(path, _rows(text, header, quoting), roles)
    for number, cells in _rows(text, header, quoting):
        with reading.row(path, number):
            if any(cells[len(titles) :]):
                raise ValueError(f"has more cells than the header's {len(titles)}; quote commas")
            cells += [""] * (len(titles) - len(cells))
            yield _record(Record(path, number), cells, titles, roles, reading)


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


def _quoting(text: TextFile, delimiter: str) -> Any:
    """Tab-separated corpora such as Common Voice leave quotes in their sentences unescaped."""
    tail = ""  # from just before the last quote
    for passage in text.passages():
        if '"' in passage:
            if delimiter == "\t" and _BARE_QUOTE.search(passage):
                return csv.QUOTE_NONE
            tail = f"\n{passage}"[passage.rindex('"') :]
    if re.match(rf'[\n{delimiter}]"[^{delimiter}\n].*\n', tail):
        raise ValueError(f"{text.path}: a quote is opened and never closed")
    return csv.QUOTE_MINIMAL


def _rows(
    text: TextFile, header: tuple[int, str, list[str]], quoting: Any
) -> Iterator[tuple[int, list[str]]]:
    """The rows under the header, less blank ones, comments and the header's repeats."""
    skipped, delimiter, titles = header
    lines = itertools.chain.from_iterable(map(io.StringIO, text.passages()))
    below = itertools.islice(lines, skipped, None)
    reader = csv.reader(below, delimiter=delimiter, skipinitialspace=True, quoting=quoting)
    try:
        for row in filter(any, reader):
            cells = [cell.strip() for cell in row]
            if any(cells) and not _is_comment(cells) and cells != titles:
                yield skipped + reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"{text.path}, line {skipped + reader.line_num}: {error}") from None


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") and not any(cells[1:])


def _refuse_mixed_marks(
    path: Location, rows: Iterable[tuple[int, list[str]]], roles: dict[str, int]
) -> None:
    """1,234 beside 1.5, or 1.234 beside 1,5, may be a thousand times what it seems."""
    columns = [roles[role] for role in ("start", "end", "duration", "length") if role in roles]
    decimal_marks: set[str] = set()
    doubtful: dict[str, tuple[int, str]] = {}  # the first such time with each mark
    for number, cells in rows if columns else ():
        for time in (cells[i] for i in columns if i < len(cells)):
            if decimal := re.search(r"([,.])\d+$", time):
                decimal_marks.add(decimal[1])
                if re.fullmatch(r"[1-9]\d{0,2}[,.]\d{3}", time):
                    doubtful.setdefault(decimal[1], (number, time))
    for mark, other in (",.", ".,"):
        if mark in doubtful and other in decimal_marks:
            number, time = doubtful[mark]
            raise ValueError(
                f"{path}, line {number}: {time} is ambiguous, as other times have "
                f"{other!r} for a decimal mark; use one mark, and none for thousands"
            )


def _record(
    place: Record, cells: list[str], titles: list[str], roles: dict[str, int], reading: Reading
) -> Record:
    def text(role: str) -> str:
        cell = cells[roles[role]] if role in roles else ""
        return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell

    def time(role: str) -> float | None:
        if text(role).lower() in _MISSING:
            return None
        in_ms = _plain(titles[roles[role]]).endswith(("_ms", "_milliseconds"))
        return to_seconds(text(role)) / (1000 if in_ms else 1)

    is_own_label = "start" in roles and text("label") in OWN_TEXTS
    used = {i for role, i in roles.items() if role != "label" or is_own_label}
    extra = {
        _plain(title): cell
        for i, (title, cell) in enumerate(zip(titles, cells, strict=False))
        if i not in used and _plain(title) and cell
    }
    labels = None
    if reading.labels and "start" in roles:
        start, end, length = time("start"), time("end"), time("length")
        if start is not None and length is not None:
            end = round(start + length, 7)
        if (start is None) != (end is None):
            raise ValueError("a segment needs both its start and its end")
        name = text("label") if "label" in roles else None
        labels = [] if start is None else [row_label(start, end, name, extra)]
        if start is None and (name or any(map(is_transcript, extra))):
            reading.leave_out("labels without times", f"{place.file}, line {place.line}")
    elif reading.labels and text("segments"):
        labels = listed_labels(json_rows.parsed(text("segments")))
    return place._replace(
        id=text("id"),
        path=text("audio") if "audio" in roles else None,
        labels=labels,
        duration=time("duration"),
        channel=int(to_seconds(text("channel"))) if is_time(text("channel")) else None,
        track=None if text("track").lower() in _MISSING else track_index(text("track")),
        extra=extra,
        is_part="start" in roles,
    )
