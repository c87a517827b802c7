"""Praat TextGrids, a file for each recording. The long and the short text form are read."""

import re
from collections.abc import Iterator

from torchepd.io.labels.entries import Collector, Labels, Span, means_speech
from torchepd.io.labels.text_files import TextFile
from torchepd.io.labels.times import format_seconds, to_seconds

# Praat reads only quoted text and free-standing numbers; all else is commentary.
_TOKEN = re.compile(r'"((?:[^"]++|"")*+)"|![^\n]*|\[[^][\n]*\]|(?<![^\s=])([-+]?[\d.][^\s]*)')
# One tier of ours, without the space that Praat puts at the end of each line.
WRITTEN = rb'(?s)(?:File type.*\nsize = 1\nitem \[\]:\n.*name = "speech"\n.*)?'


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


def read(file: TextFile, name: str, found: Collector) -> None:
    """Collect the intervals with text: of the tier "speech", or else of all interval tiers."""
    tokens = (m[2] or m[1] for m in _TOKEN.finditer(file.whole()) if m[2] or m[1] is not None)
    with found.row(file.path):
        try:
            duration, tiers = _parse(tokens)
        except StopIteration:
            raise ValueError("the TextGrid ends early") from None
        except ValueError as error:
            raise ValueError(f"not a well-formed TextGrid: {error}") from None
        if not tiers:
            raise ValueError("the TextGrid has no interval tier")
        chosen = [tier for tier in tiers if tier[0].strip().lower() == "speech"] or tiers
        spans = [span for _, tier in chosen for span in tier]
        found.add(name, found.find(name), duration=duration, spans=spans)


def _parse(tokens: Iterator[str]) -> tuple[float, list[tuple[str, list[Span]]]]:
    if not next(tokens).startswith("ooTextFile") or next(tokens) != "TextGrid":
        raise ValueError("its first two lines are not Praat's")
    _, duration = next(tokens), to_seconds(next(tokens))
    tiers = []
    for _ in range(int(next(tokens, "0"))):
        kind, name, _, _ = next(tokens), next(tokens), next(tokens), next(tokens)
        spans = []
        for _ in range(int(next(tokens))):
            start, end = next(tokens), next(tokens)  # of a point: its time and its mark
            if kind == "IntervalTier" and (text := next(tokens).strip()) and means_speech(text):
                spans.append((to_seconds(start), to_seconds(end)))
        if kind == "IntervalTier":
            tiers.append((name, spans))
    if next(tokens, None) is not None:
        raise ValueError("it holds more than its sizes declare")
    return duration, tiers
