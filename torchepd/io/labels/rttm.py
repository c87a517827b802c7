"""RTTM: a line for each speaker turn."""

from torchepd.io.labels.entries import Collector, Labels, Span, means_speech
from torchepd.io.labels.text_files import TextFile
from torchepd.io.labels.times import format_seconds, to_seconds

_OTHER_RECORDS = (
    "SPKR-INFO SEGMENT NOSCORE NO_RT_METADATA LEXEME NON-LEX NON-SPEECH FILLER EDIT IP SU CB A/P"
)


def render(labels: Labels) -> str:
    """A line for each segment. RTTM counts channels from 1."""
    return "".join(
        f"SPEAKER {labels.id} {(labels.channel or 0) + 1} {format_seconds(start)} "
        f"{format_seconds(end - start)} <NA> <NA> {labels.text} <NA> <NA>\n"
        for start, end in labels.segments
    )


def read(text: TextFile, found: Collector) -> None:
    """Collect each recording's turns, whoever speaks."""
    for name, spans in turns(text, found, by_talker=found.parts_talkers).items():
        with found.row(text.path):
            found.add(name, found.find(name), spans=spans)


def turns(text: TextFile, found: Collector, *, by_talker: bool = False) -> dict[str, list[Span]]:
    """The turns by recording; `by_talker`, those of a speaker such as ch0 under "ID-ch0"."""
    spans: dict[str, list[Span]] = {}
    for number, line in text.lines():
        fields = line.split()
        if line.startswith((";", "#")) or fields[0].upper() in _OTHER_RECORDS.split():
            continue
        with found.row(text.path, number):
            if fields[0].upper() != "SPEAKER" or not 5 <= len(fields) <= 10:
                raise ValueError("expected SPEAKER, id, channel, start, duration and five more")
            start, length = to_seconds(fields[3]), to_seconds(fields[4])
            is_channel = fields[2].isdecimal() and fields[7:8] == [f"ch{int(fields[2]) - 1}"]
            mark = f"-{fields[7]}" if by_talker and is_channel else ""
            own = spans.setdefault(fields[1] + mark, [])
            if len(fields) < 8 or fields[7].isupper() or means_speech(fields[7]):  # or initials
                own.append((start, round(start + length, 7)))
    return spans
