"""Fills page.html. The template escapes all that it is given."""

import base64
import hashlib
from collections.abc import Iterator, Sequence
from importlib import resources
from typing import Any, NamedTuple

import jinja2

from torchepd import __version__
from torchepd.batch.results.left_out import RunRecord
from torchepd.io import names
from torchepd.io.labels.records import is_transcript
from torchepd.report import media
from torchepd.report.excerpts import excerpt_of
from torchepd.report.figures import QUALITY, percent, time_span
from torchepd.report.picks import Group
from torchepd.report.rows import Manifest, Row
from torchepd.report.survey import Survey

_MOST_EXAMPLES = 10
_LONGEST_TEXT = 600  # characters
_MOST_SEGMENTS = 100  # in an excerpt


class Problems:
    """Counts the rows that share a fault, and keeps the first few messages."""

    def __init__(self, fault: str, among: str = "") -> None:
        self.count = 0
        self.examples: list[str] = []
        self._words = f"{among} {fault}"

    def add(self, message: str) -> None:
        """Take one row's message."""
        self.count += 1
        if self.count <= _MOST_EXAMPLES:
            self.examples.append(message)

    @property
    def headline(self) -> str:
        """How many they are, and their fault."""
        return _counted(self.count, "row") + self._words


class _Total(NamedTuple):
    title: str
    value: str
    detail: str


def render(
    survey: Survey, run: RunRecord | None, groups: Sequence[Group], problems: Sequence[Problems]
) -> str:
    """The whole page."""
    folder = resources.files("torchepd.report")
    html, style, script = ((folder / f"page.{x}").read_text("utf-8") for x in ("html", "css", "js"))
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["plain"] = _plain
    charts = [survey.lengths, survey.shares, *survey.quality.values()]
    return environment.from_string(html).render(
        name=survey.manifest.path.name,
        version=__version__,
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        survey=survey,
        totals=list(_totals(survey, run)),
        problems=problems,
        charts=[chart for chart in charts if chart.bars()],
        groups=[(g, [_card(survey.manifest, row, g.key) for row in g.rows]) for g in groups],
        columns=media.COLUMNS,
        top=f"{media.RATE // 2000} kHz",
    )


def _totals(survey: Survey, run: RunRecord | None) -> Iterator[_Total]:
    seconds, is_exact = (run.seconds, True) if run else (survey.seconds, survey.is_exact)
    recordings = run.recordings if run else survey.recordings
    detail = _counted(recordings, "recording") + " that gave clips" * bool(survey.clips and not run)
    detail += f", and {run.failed:,} failed" if run and run.failed else ""
    amount = time_span(seconds) if is_exact else f"over {time_span(seconds)}"
    yield _Total("Audio in", amount if seconds or is_exact else "unknown", detail)

    if survey.clips or survey.labelled:
        detail = f"in {_counted(survey.clips, 'clip')}" if survey.clips else "as speech"
        share = f"{percent(survey.kept / seconds)}, " if is_exact and seconds else ""
        yield _Total("Kept", time_span(survey.kept), share + detail)
    else:
        yield _Total("Kept", "unknown", "these rows have no segments")

    if run or survey.labelled:
        count = run.speechless if run else survey.speechless.seen
        yield _Total("No speech", f"{count:,}", f"of {_counted(recordings, 'recording')}")
    else:
        cause = (
            "only a run with a filter or --left-out notes these"
            if survey.clips
            else "run detect to see"
        )
        yield _Total("No speech", "unknown", cause)

    if run and run.left_out:
        reasons = ", ".join(f"{n:,} for {_title(name)}" for name, n in run.reasons.items())
        yield _Total("Left out", _counted(run.left_out, "clip"), reasons)


def _card(manifest: Manifest, row: Row, reason: str) -> dict[str, Any]:
    record, figures = row.record, row.figures()
    path = str(record.path or record.id)
    card = {
        "name": record.id or path.replace("\\", "/").rpartition("/")[2],
        "path": path,
        "channel": record.channel,
        "origin": row.origin and (row.origin[0], *map(_clock, row.origin[1])),
        "text": next((v for k, v in row.fields.items() if v and is_transcript(k)), None),
        "speaker": row.fields.get("speaker"),
        "figures": [
            (figure.title, figure.text(value), name == reason or name in row.reasons)
            for name, figure in QUALITY.items()
            if (value := figures.get(name)) is not None
        ],
        "error": "",
    }
    try:
        card["path"] = str(manifest.source(record).audio)
        excerpt = excerpt_of(manifest, row, reason)
    except (OSError, ValueError, OverflowError) as error:
        return card | {"error": str(error)}
    start, length = excerpt.start, excerpt.end - excerpt.start
    spans = [(max(a, start), min(b, excerpt.end)) for a, b in excerpt.segments[:_MOST_SEGMENTS]]
    return card | {
        "media": media.media_of(excerpt.samples, excerpt.rate),
        "times": (_clock(start), _clock(excerpt.end)),
        "duration": record.duration and record.duration > length + 0.1 and _clock(record.duration),
        "segments": [
            (f"{(a - start) / length:.2%}", f"{(b - a) / length:.2%}", _clock(a), _clock(b))
            for a, b in spans
        ],
    }


def _title(figure: str) -> str:
    return "SNR" if figure == "snr" else "clipping" if figure == "clipped" else figure


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _clock(seconds: float) -> str:
    """As a player shows it, to the hundredth."""
    minutes, rest = divmod(round(seconds, 2), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours:.0f}:{minutes:02.0f}:{rest:05.2f}" if hours else f"{minutes:.0f}:{rest:05.2f}"


def _plain(value: object) -> str:
    """A user's text: short enough for the page, and with no URL's password."""
    text = str(value)
    text = names.printable(" ".join(names.without_secrets(text[: 8 * _LONGEST_TEXT]).splitlines()))
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}\N{HORIZONTAL ELLIPSIS}"
