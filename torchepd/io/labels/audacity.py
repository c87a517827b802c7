"""Audacity label tracks: start, end and text, a file for each recording."""

import itertools
import re

from torchepd.io.labels.entries import Collector, Labels, means_speech
from torchepd.io.labels.text_files import TextFile
from torchepd.io.labels.times import format_seconds, is_time

WRITTEN = rb"(?:[\d.]+\t[\d.]+\tspeech\n)*"
_NO_LABEL = ("\\", '"\\', "# ")  # a backslash starts the line with a label's range of frequencies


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


def read(text: TextFile, name: str, found: Collector) -> None:
    """Collect the labels of the recording called `name`."""
    rows = ((n, _fields(line)) for n, line in text.lines() if not line.startswith(_NO_LABEL))
    with found.row(text.path):
        found.add(name, found.find(name), spans=[])
    for number, fields in itertools.dropwhile(lambda row: _is_title(row[1]), rows):
        with found.row(text.path, number):
            if any(fields) and len(fields) < 2:
                raise ValueError("expected a start, an end and a label")
            if any(fields) and means_speech("".join(fields[2:]).partition("\t")[0]):
                found.add(name, found.find(name), spans=[(fields[0], fields[1])])


def _fields(line: str) -> list[str]:
    """Audacity separates by tabs; hands and spreadsheets by semicolons, spaces or commas."""
    for separator in (r"\t", ";", r",?\s+"):
        fields = [field.strip('" ') for field in re.split(separator, line, maxsplit=2)]
        if len(fields) > 1 and (separator == r"\t" or is_time(fields[0])):
            return fields
    fields = [field.strip('" ') for field in line.split(",", 2)]
    has_decimal_commas = len(fields) == 3 and fields[2][:1].isdigit() and "." not in line
    return [line] if has_decimal_commas else fields


def _is_title(fields: list[str]) -> bool:
    return not fields[0][:1].isdigit() and not any(map(is_time, fields[:2]))
