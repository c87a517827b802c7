"""Audacity label tracks: start, end and text, a file for each recording."""

from pathlib import Path

from torchepd.io.entries import Collector, means_speech
from torchepd.io.formats.labels import Labels
from torchepd.io.text import format_seconds, is_time, numbered_lines


def render(labels: Labels) -> str:
    """A line for each segment."""
    return "".join(
        f"{format_seconds(start)}\t{format_seconds(end)}\tspeech\n"
        for start, end in labels.segments
    )


def matches(head: str) -> bool:
    """Whether a file's start is empty, or has a line of two times under at most two others."""
    lines = numbered_lines(head)
    return not lines or any(_is_label(line) for _, line in lines[:3])


def read(path: Path, text: str, name: str, found: Collector) -> None:
    """Collect the labels of the recording called `name`."""
    lines = numbered_lines(text)
    while lines and lines[0][1][0] not in "0123456789.-+":
        del lines[0]  # a title or a header
    with found.row(path):
        found.add(name, found.find(name), spans=[])
    for number, line in lines:
        if line.startswith(("\\", "#")):  # a backslash starts a label's range of frequencies
            continue
        with found.row(path, number):
            fields = line.split(maxsplit=2)
            if len(fields) < 2:
                raise ValueError("expected a start, an end and a label")
            if means_speech("".join(fields[2:])):
                found.add(name, found.find(name), spans=[(fields[0], fields[1])])


def _is_label(line: str) -> bool:
    times = line.split()[:2]
    return len(times) == 2 and all(map(is_time, times))
