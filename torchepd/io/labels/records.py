"""What every format's reader gives: which recording, which track, which spans."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from torchepd.io import names
from torchepd.io.labels.times import to_seconds
from torchepd.io.remote import Remote

Location = Path | Remote
MOST_BAD_ROWS = 100_000
TRACK = "audio_track"  # the field for it, as "track" is often a song's number
OWN_TEXTS = ("", "speech", "pause")  # what torchepd calls its labels, which is no transcript
_MOST_NAMED = 20


class Label(NamedTuple):
    """A stretch of a recording in seconds. An `end` of infinity is the recording's.

    Attributes:
        text: what it is called; None in a format that names no label.
        is_class: whether `text` may be a class such as "sil", and is not surely words or a name.
        fields: what holds for this stretch alone, such as `text` and `speaker`.
    """

    start: float
    end: float
    text: str | None = None
    is_class: bool = True
    fields: Mapping[str, Any] = {}


class Record(NamedTuple):
    """What a row says about a recording. Any number of rows may be about the same one.

    Attributes:
        file, line: where the row is.
        id: the recording's name; may be empty if there is a `path`.
        path: of its audio, as written; None where the audio is to be found by `id`.
        labels: None where the recording has none, which differs from having no speech.
        extra: the row's other fields; None in a format that has no place for any.
        is_part: whether `extra` is about the row's stretch, and not the whole recording.
        clock: the one of `CLOCKS` that the labels are on.
        rttm: the path of an RTTM file that holds the labels.
        is_doubtful: whether it is a recording only if there is audio of that name.
    """

    file: Location
    line: int | None = None
    id: str = ""
    path: object = None
    labels: list[Label] | None = None
    duration: float | None = None
    channel: object = None
    track: int | None = None
    extra: dict[str, Any] | None = None
    is_part: bool = False
    clock: str = "samples"
    rttm: object = None
    is_doubtful: bool = False


class Notes:
    """Warnings, gathered so that a million of one kind make one line."""

    def __init__(self) -> None:
        self._counts: dict[str, int] = {}
        self._whole: dict[str, str] = {}
        self._named: dict[str, dict[str, None]] = {}

    def add(self, heading: str, name: str, count: int = 1) -> None:
        """Note `count` more cases, which `name` stands for."""
        self._counts[heading] = self._counts.get(heading, 0) + count
        if len(named := self._named.setdefault(heading, {})) <= _MOST_NAMED:
            named[name] = None

    def once(self, kind: str, message: str) -> None:
        """Note a whole message, unless there is one of its `kind`."""
        self._whole.setdefault(kind, message)

    def __iter__(self) -> Iterator[str]:
        yield from self._whole.values()
        for heading, named in self._named.items():
            shown = ", ".join([*named][:_MOST_NAMED]) + " and more" * (len(named) > _MOST_NAMED)
            yield f"{heading} ({self._counts[heading]:,}): {names.without_secrets(shown)}"


@dataclass
class Reading:
    """What is wanted of the files, and what becomes of that which cannot be used.

    Attributes:
        labels: whether to read labels at all.
        to_cut: whether clips are to be made, which keep the labels' fields, a talker to a channel.
        on_error: takes the message for a bad row, which is then skipped; None raises instead.
        left_out: how many labels were of no use; a bad row counts as one.
    """

    labels: bool = True
    to_cut: bool = False
    on_error: Callable[[str], None] | None = None
    notes: Notes = field(default_factory=Notes)
    left_out: int = 0
    _bad_rows: int = 0

    @contextmanager
    def row(self, path: Location, line: int | None = None) -> Iterator[None]:
        """`refuse` the row for any `ValueError` from the block."""
        try:
            yield
        except ValueError as error:
            self.refuse(path, line, error)

    def refuse(
        self, path: Location, line: int | None, error: Exception | str, labels: int = 1
    ) -> None:
        """Report a bad row with its file and line, and count its `labels` as left out."""
        text = names.without_secrets(str(error))
        cause = text if len(text) <= 600 else f"{text[:400]}...{text[-200:]}"
        message = f"{path}, line {line}: {cause}" if line else f"{path}: {cause}"
        if self.on_error is None:
            raise ValueError(message) from None
        self._bad_rows += 1
        self.left_out += labels
        if self._bad_rows > MOST_BAD_ROWS:
            raise ValueError(f"{path}: is over the limit of {MOST_BAD_ROWS:,} bad rows") from None
        self.on_error(message)

    def leave_out(self, which: str, name: str, count: int = 1) -> None:
        """Count labels that are sound but of no use, and name them in a warning."""
        if self.labels and count:
            self.left_out += count
            self.notes.add(f"left out {which}", name, count)


def label(
    start: object,
    end: object,
    text: str | None = None,
    fields: Mapping[str, Any] | None = None,
    *,
    is_class: bool = True,
) -> Label:
    """A label from times as they are written. An `end` of `...` is the recording's."""
    first, last = to_seconds(start), math.inf if end is ... else to_seconds(end)
    if last < first:
        raise ValueError(f"a segment ends at {last:g} s, before its start at {first:g} s")
    return Label(first, last, text, is_class, fields or {})


def row_label(start: object, end: object, name: object, fields: Mapping[str, Any]) -> Label:
    """The label of a row that may have both a `name` and, among its `fields`, a transcript."""
    if isinstance(name, str | int):
        return label(start, end, str(name).strip(), fields)
    words = next((own for key, own in fields.items() if is_transcript(key)), None)
    return label(start, end, words if isinstance(words, str) else None, fields, is_class=False)


def words_in(text: str) -> dict[str, str]:
    """The fields of a label whose one text may be a transcript."""
    return {} if text in OWN_TEXTS else {"text": text}


def is_transcript(key: str) -> bool:
    """Whether a field of this name holds what is said."""
    plain = key.strip().lower()
    if plain in ("text", "sentence", "transcript", "transcription", "words"):
        return True
    return plain.endswith(("_text", "_transcription")) or plain.startswith(
        ("text_norm", "text_orig")
    )


def track_index(value: object) -> int | None:
    """The index of an audio track, as a row gives it."""
    if value in (None, ""):
        return None
    if not str(value).removesuffix(".0").isdecimal():
        raise ValueError(f"{TRACK} must be an index from 0, not {value!r}")
    return int(str(value).removesuffix(".0"))
