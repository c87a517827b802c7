"""SubRip (SRT) and WebVTT: a cue for each segment, a file for each recording."""

from collections.abc import Iterator

from torchepd.io.labels.entries import Collector, Labels
from torchepd.io.labels.text_files import TextFile

WRITTEN = rb"(?:WEBVTT\n\n)?(?:\d+\n[\d:,.]+ --> [\d:,.]+\nspeech\n\n)*"


def render_srt(labels: Labels) -> str:
    """Numbered cues. Each has a text, since readers drop a cue without one."""
    return "".join(_cues(labels, ","))


def render_vtt(labels: Labels) -> str:
    """The same cues under WebVTT's title, with its decimal point."""
    return "".join(["WEBVTT\n\n", *_cues(labels, ".")])


def read(text: TextFile, name: str, found: Collector) -> None:
    """Collect every cue as speech in the recording called `name`, whatever it says."""
    with found.row(text.path):
        if text.opening and "-->" not in text.head and not text.opening.startswith("WEBVTT"):
            raise ValueError("holds no cue such as 00:00:01,000 --> 00:00:02,500")
        found.add(name, found.find(name), spans=[])
    for number, line in text.lines():
        start, arrow, rest = line.partition("-->")
        if arrow and ":" in start and start[0].isdigit():
            with found.row(text.path, number):
                end = "".join(rest.split(maxsplit=1)[:1])  # the cue's position may follow
                found.add(name, found.find(name), spans=[(start, end)])


def _cues(labels: Labels, mark: str) -> Iterator[str]:
    for number, (start, end) in enumerate(labels.segments, 1):
        first = round(1000 * start)
        last = max(round(1000 * end), first + 1)
        yield f"{number}\n{_stamp(first, mark)} --> {_stamp(last, mark)}\n{labels.text}\n\n"


def _stamp(milliseconds: int, mark: str) -> str:
    seconds, fraction = divmod(milliseconds, 1000)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{mark}{fraction:03}"
