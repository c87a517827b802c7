"""Praat TextGrids, a file for each recording. The long and the short text form are read."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from torchepd.io.labels.entries import Labels
from torchepd.io.labels.records import Label, Reading, Record, label, words_in
from torchepd.io.labels.text_files import TextFile
from torchepd.io.labels.times import format_seconds, to_seconds

# Praat reads only quoted text and free-standing numbers; all else is commentary.
_TOKEN = re.compile(r'"((?:[^"]++|"")*+)"|![^\n]*|\[[^][\n]*\]|(?<![^\s=])([-+]?[\d.][^\s]*)')
# One tier of ours, without the space that Praat puts at the end of each line.
WRITTEN = rb'(?s)(?:File type.*\nsize = 1\nitem \[\]:\n.*name = "speech"\n.*)?'
_PHONES = re.compile(r"(?i)\bphon(e|es|emes?)\b")


class _Tier(NamedTuple):
    name: str
    has_intervals: bool
    labels: list[Label]


def render(labels: Labels) -> str:
    """One interval tier, with no text between the segments."""
    edges = [0.0, *(edge for span in labels.segments for edge in span), labels.duration]
    times = list(map(format_seconds, edges))
    intervals = [
        (start, end, labels.text if index % 2 else "")
        for index, (start, end) in enumerate(zip(times, times[1:], strict=False))  # noqa: RUF007
        if start != end
    ]
    return (
        'File type = "ooTextFile"\nObject class = "TextGrid"\n\n'
        f"xmin = 0\nxmax = {times[-1]}\ntiers? <exists>\nsize = 1\nitem []:\n"
        f'    item [1]:\n        class = "IntervalTier"\n        name = "{labels.text}"\n'
        f"        xmin = 0\n        xmax = {times[-1]}\n"
        f"        intervals: size = {len(intervals)}\n"
    ) + "".join(
        f"        intervals [{number}]:\n            xmin = {start}\n"
        f'            xmax = {end}\n            text = "{text}"\n'
        for number, (start, end, text) in enumerate(intervals, 1)
    )


def read(file: TextFile, name: str, reading: Reading) -> Iterator[Record]:
    """The intervals with text: of the tier "speech", or else of all interval tiers."""
    tokens = (m[2] or m[1] for m in _TOKEN.finditer(file.whole()) if m[2] or m[1] is not None)
    with reading.row(file.path):
        try:
            duration, tiers = _parse(tokens)
        except StopIteration:
            raise ValueError("the TextGrid ends early") from None
        except ValueError as error:
            raise ValueError(f"not a well-formed TextGrid: {error}") from None
        chosen = [tier for tier in tiers if tier.has_intervals]
        if not chosen:
            raise ValueError("the TextGrid has no interval tier")
        chosen = [tier for tier in chosen if tier.name.strip().lower() == "speech"] or chosen
        for tier in tiers:
            if tier not in chosen:
                which = 'labels outside the tier "speech"' if tier.has_intervals else "point labels"
                reading.leave_out(which, f'{file.path}, tier "{tier.name}"', len(tier.labels))
        labels = [own for tier in chosen for own in tier.labels]
        yield Record(file.path, id=name, labels=labels, duration=duration)


def _parse(tokens: Iterator[str]) -> tuple[float, list[_Tier]]:
    if not next(tokens).startswith("ooTextFile") or next(tokens) != "TextGrid":
        raise ValueError("its first two lines are not Praat's")
    _, duration = next(tokens), to_seconds(next(tokens))
    tiers = []
    for _ in range(int(next(tokens, "0"))):
        kind, name, _, _ = next(tokens), next(tokens), next(tokens), next(tokens)
        tier = _Tier(name, kind == "IntervalTier", [])
        for _ in range(int(next(tokens))):
            start, end = next(tokens), next(tokens)  # of a point: its time and its mark
            if not tier.has_intervals:
                tier.labels.append(Label(0.0, 0.0))  # only to be counted
            elif text := next(tokens).strip().replace('""', '"'):
                has_words = not _PHONES.search(name) and "\ufffd" not in text
                tier.labels.append(label(start, end, text, words_in(text) if has_words else None))
        tiers.append(tier)
    if next(tokens, None) is not None:
        raise ValueError("it holds more than its sizes declare")
    return duration, tiers
