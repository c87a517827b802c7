"""Audacity label tracks: start, end and text, a file for each recording."""

import re
from collections.abc import Iterator

from torchepd.io.labels.entries import Labels
from torchepd.io.labels.records import Reading, Record, label, words_in
from torchepd.io.labels.text_files import TextFile
from torchepd.io.labels.times import format_seconds, is_time

WRITTEN = rb"(?:[\d.]+\t[\d.]+\tspeech\n)*"
_NO_LABEL = ("\\", '"\\', "# ")  # a backslash starts the line with a label's range of frequencies
_COLUMN = re.compile(r"(?i)(start|begin|onset|from|tmin)")


def render(labels: Labels) -> str:
    """A line for each segment."""
    return "".join(
        f"{format_seconds(start)}\t{format_seconds(end)}\t{labels.text}\n"
        for start, end in labels.segments
    )


def matches(head: str) -> bool:
    """Whether a file's start has a line of two times under at most two others."""
    rows = [_fields(line) for line in [*filter(None, map(str.strip, head.split("\n")))][:3]]
    return any(len(row) > 1 and is_time(row[0]) and is_time(row[1]) for row in rows)


def read(text: TextFile, name: str, reading: Reading) -> Iterator[Record]:
    """The labels of the recording called `name`."""
    yield Record(text.path, id=name, labels=[])
    has_begun = False
    for number, line in text.lines() if reading.labels else ():
        if line.startswith(_NO_LABEL) or not any(fields := _fields(line)):
            continue
        if not has_begun and _is_title(fields):
            if not _COLUMN.match(fields[0]):
                reading.leave_out("lines that were taken for titles", f"{text.path}, line {number}")
            continue
        has_begun = True
        with reading.row(text.path, number):
            if len(fields) < 2:
                raise ValueError("expected a start, an end and a label")
            words = _unquoted("".join(fields[2:]).partition("\t")[0])
            exact = {} if "\ufffd" in words else words_in(words)  # else, of a legacy code page
            yield Record(
                text.path, number, name, labels=[label(fields[0], fields[1], words, exact)]
            )


def _fields(line: str) -> list[str]:
    """Audacity separates by tabs; hands and spreadsheets by semicolons, spaces or commas."""
    for separator in (r"\t", ";", r",?\s+"):
        fields = list(map(_unquoted, re.split(separator, line, maxsplit=2)))
        if len(fields) > 1 and (separator == r"\t" or is_time(fields[0])):
            return fields
    fields = list(map(_unquoted, line.split(",", 2)))
    has_decimal_commas = len(fields) == 3 and fields[2][:1].isdigit() and "." not in line
    return [line] if has_decimal_commas else fields


def _unquoted(cell: str) -> str:
    """Less a spreadsheet's quotes, but not those of a quotation."""
    quoted = re.fullmatch(r'"((?:[^"]|"")*+)"', cell := cell.strip())
    return quoted[1].replace('""', '"').strip() if quoted else cell


def _is_title(fields: list[str]) -> bool:
    """Not if it starts as a time does, or has two cells like times, such as "O.5" and "l.2"."""
    like_times = [re.fullmatch(r"\S*\d\S*", field) for field in fields[:2]]
    is_row = fields[0][:1].isdigit() or any(map(is_time, fields[:2]))
    return not is_row and not (len(fields) > 1 and all(like_times))
