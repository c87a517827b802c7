"""SubRip (SRT) and WebVTT: a cue for each segment, a file for each recording."""

import html
import re
from collections.abc import Iterator

from torchepd.io.labels.entries import Labels
from torchepd.io.labels.records import Reading, Record, label, words_in
from torchepd.io.labels.text_files import TextFile

WRITTEN = rb"(?:WEBVTT\n\n)?(?:\d+\n[\d:,.]+ --> [\d:,.]+\nspeech\n\n)*"
_TIMING = re.compile(
    r"(.*?)\s*(?:[-\u2013\u2014]+ ?(?:>|&gt;)|\u2192)\s*(\S*).*"
)  # hands mistype arrows
_STAMP = re.compile(r"\S*:\S\S[,.]\S{1,3}|\d+:\d\d(:\d\d)*")
_TWO_STAMPS = re.compile(r"[\d:]+:\d\d[,.]\d+\W|\d+:\d\d:\d\d\W+\d+:\d\d")
_MARKUP = re.compile(r"</?[a-zA-Z\d][^<>]*>|\{\\[^{}]*\}")
_VOICE = re.compile(r"<v[.\w]* ([^<>]+)>")
_NO_CUE = re.compile(r"(NOTE|STYLE|REGION)(\s|$)")


def render_srt(labels: Labels) -> str:
    """Numbered cues. Each has a text, since readers drop a cue without one."""
    return "".join(_cues(labels, ","))


def render_vtt(labels: Labels) -> str:
    """The same cues under WebVTT's title, with its decimal point."""
    return "".join(["WEBVTT\n\n", *_cues(labels, ".")])


def read(text: TextFile, name: str, reading: Reading) -> Iterator[Record]:
    """Every cue as speech in the recording called `name`, whatever it says."""
    is_vtt = text.opening.startswith("WEBVTT")
    if text.opening and not is_vtt and not any(map(_is_timing, text.head.split("\n"))):
        reading.refuse(text.path, None, "holds no cue such as 00:00:01,000 --> 00:00:02,500")
        return
    yield Record(text.path, id=name, labels=[], clock="player")
    for number, timing, lines in _blocks(text, is_vtt) if reading.labels else ():
        with reading.row(text.path, number):
            if not (times := _TIMING.fullmatch(timing)):
                raise ValueError("expected a start, --> and an end")
            marked = " ".join(lines)
            words = " ".join(html.unescape(_MARKUP.sub("", marked)).split())
            fields = {} if "\ufffd" in words else words_in(words)  # else, of a legacy code page
            if len(voices := set(_VOICE.findall(marked))) == 1:
                fields["speaker"] = voices.pop()
            cue = label(times[1], times[2], words, fields, is_class=False)
            yield Record(text.path, number, name, labels=[cue], clock="player")


def _is_timing(line: str) -> bool:
    """Whether a line is meant to hold a cue's times, sound or not."""
    if ":" not in line or len(line) > 500:
        return False
    if arrow := _TIMING.fullmatch(line):
        start, end = (bool(_STAMP.fullmatch(side)) for side in arrow.groups())
        return (start and (end or "-->" in line)) or (end and " " not in arrow[1])
    return _TWO_STAMPS.match(f"{line} ") is not None


def _blocks(text: TextFile, is_vtt: bool) -> Iterator[tuple[int, str, list[str]]]:
    """Each cue's line number, its line of times, and its lines of text."""
    cue: tuple[int, str, list[str]] = (0, "", [])
    last, opened_block, in_cue = 0, False, False  # of the line before
    for number, line in text.lines():
        lines, opens_block = cue[2], number > last + 1
        if _is_timing(line):
            if in_cue and lines:
                is_id = opened_block and not opens_block and (is_vtt or lines[-1].isdecimal())
                del lines[len(lines) - (is_id or (len(lines) > 1 and lines[-1].isdecimal())) :]
            if cue[0]:
                yield cue
            cue, in_cue = (number, line, []), True
        elif is_vtt and opens_block and _NO_CUE.match(line):
            in_cue = False
        elif in_cue:
            lines.append(line)
        last, opened_block = number, opens_block
    if cue[0]:
        yield cue


def _cues(labels: Labels, mark: str) -> Iterator[str]:
    for number, (start, end) in enumerate(labels.segments, 1):
        first = round(1000 * start)
        last = max(round(1000 * end), first + 1)
        yield f"{number}\n{_stamp(first, mark)} --> {_stamp(last, mark)}\n{labels.text}\n\n"


def _stamp(milliseconds: int, mark: str) -> str:
    seconds, fraction = divmod(milliseconds, 1000)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{mark}{fraction:03}"
