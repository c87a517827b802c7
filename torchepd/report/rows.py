"""Any manifest as one row at a time, and the way from a row to its audio."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torchepd.io import archives
from torchepd.io.audio.file import AudioFile
from torchepd.io.audio.sources import NamedBytes
from torchepd.io.labels.entries import Span, joined
from torchepd.io.labels.finding import Source, absolute
from torchepd.io.labels.manifests import Reader
from torchepd.io.labels.records import Location, Reading, Record
from torchepd.io.labels.tally import means_speech

_MOST_DECODED = 3600.0  # seconds, to learn the lengths that no header tells


class Row(NamedTuple):
    """A recording, one channel of it, or a clip.

    Attributes:
        record: the first line about it.
        segments: None where it has no labels, as a clip has none.
    """

    record: Record
    segments: list[Span] | None
    fields: Mapping[str, Any]

    @property
    def origin(self) -> tuple[str, Span] | None:
        """For a clip of `trim` or `split`: the file and the seconds that it was cut from."""
        if self.segments is None and isinstance(path := self.fields.get("source_filepath"), str):
            span = self.fields.get("source_span")
            if isinstance(span, list) and len(span) == 2 and all(map(_is_number, span)):
                return path, (span[0], span[1])
        return None

    @property
    def reasons(self) -> list[str]:
        """Why a run left it out, if it did."""
        reasons = self.fields.get("left_out")
        return list(map(str, reasons)) if isinstance(reasons, list) else []

    def figures(self) -> dict[str, float | None]:
        """Its `quality`, with None for whatever is no number."""
        quality = self.fields.get("quality")
        if not isinstance(quality, dict):
            return {}
        return {name: value if _is_number(value) else None for name, value in quality.items()}


class Manifest:
    """A file of rows. Their paths are looked up only when their audio is wanted."""

    def __init__(
        self,
        path: Path,
        on_error: Callable[[str], None],
        *,
        allow_urls: bool = False,
        column: str = "audio",
    ) -> None:
        self.path = path
        self._folder = absolute(path if path.is_dir() else path.parent)
        self._reader = Reader(Reading(on_error=on_error), urls=allow_urls)
        self.column = column
        self._budget = _MOST_DECODED

    def rows(self) -> Iterator[Row]:
        """Lines that follow each other and are about one recording make one row."""
        records = self._reader.records(self.path)
        if (first := next(records, None)) is None:
            return
        records = itertools.chain([first], records)
        if first.file.name.endswith(".scp"):  # Kaldi lists all recordings, and then all segments
            records = iter(sorted(records, key=lambda record: record.id))
        is_json = "json" in first.file.name.lower()
        spans: list[Span] = []
        fields, is_labelled = first.extra, False
        for record in records:
            is_new_row = is_json and record.line != first.line and not record.is_part
            if is_new_row or _recording(record) != _recording(first):
                yield Row(first, joined(spans) if is_labelled else None, fields or {})
                first, spans, fields, is_labelled = record, [], record.extra, False
            elif record is not first:
                fields = None  # they are of single segments
            if record.labels is not None:
                is_labelled = True
                spans += [
                    (start, end if end < math.inf else record.duration or start)
                    for start, end, text, is_class, _ in record.labels
                    if text is None or not is_class or means_speech(text)
                ]
        yield Row(first, joined(spans) if is_labelled else None, fields or {})

    def source(self, record: Record) -> Source:
        """Where a row's audio should be."""
        return self._reader.finder.source(record, self._folder)

    def seconds(self, record: Record) -> float | None:
        """A local file's length: its header's, or else by decoding, until that has taken long."""
        source = self.source(record)
        if not isinstance(source.audio, Path):
            return None
        with AudioFile(source.audio, source.track) as audio:
            if audio.decoder.frames:
                return audio.decoder.frames / audio.rate
            for piece in audio.pieces() if self._budget > 0 else ():
                self._budget -= piece.shape[1] / audio.rate
                if self._budget <= 0:
                    break
            return audio.frames / audio.rate if self._budget > 0 else None

    def require(self, path: Location) -> None:
        """Raise `FileNotFoundError` for local audio that is neither a file nor in an archive."""
        if isinstance(path, Path) and not path.exists():
            member = archives.member_at(path, self.column)
            if member is None or member.error:
                raise FileNotFoundError(f"{path}: no such file")

    def open(self, source: Source) -> AudioFile:
        """A row's audio.

        Raises:
            OSError, ValueError: the message names the file and the cause.
        """
        is_loose = isinstance(source.audio, Path) and source.audio.exists()
        if not is_loose and (member := archives.member_at(source.audio, self.column)):
            with archives.Reader() as reader:
                return AudioFile(NamedBytes(member.path, reader.read(member)), source.track)
        return AudioFile(source.audio, source.track)


def _recording(record: Record) -> object:
    return record.id, record.path, record.channel, record.track


def _is_number(value: Any) -> bool:
    return type(value) in (float, int) and -1e9 < value < 1e9
