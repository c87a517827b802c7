"""Reading the labels that `--use-labels` cuts by, and noticing them without it."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from torchepd.batch.plan.label_files import RECORD, LabelFolder
from torchepd.batch.plan.options import Options
from torchepd.io import names
from torchepd.io.labels.entries import Collector, Entry, Location, Span
from torchepd.io.labels.manifests import collect

_ROWS_TO_NOTICE = 1000  # that are searched for a label


class LabelCollector(Collector):
    """Collects labels to cut by: those that only touch stay apart, and a channel is noted."""

    parts_talkers = True

    def __init__(self, folder: Location, options: Options, on_error: Callable[[str], None]) -> None:
        super().__init__(folder, options.audio_dir, True, on_error, options.allow_urls)
        self._chosen_clock = options.labels_clock
        self._file = folder
        self._known: dict[str, Location] = {}

    @property
    def clock(self) -> str:
        """The one of `CLOCKS` that they are on. Subtitles are made for a player."""
        is_subtitles = self._file.suffix.lower() in (".srt", ".vtt")
        return self._chosen_clock or ("player" if is_subtitles else "samples")

    def row(self, path: Location, line: int | None = None) -> Any:
        self._file = path
        return super().row(path, line)

    def find(self, name: str) -> Location:
        if name not in self._known:
            self._known[name] = self._audio(name)
        return self._known[name]

    def _audio(self, name: str) -> Location:
        """The audio of that name, less any channel's mark; else what the labels were made for."""
        for own in (name, re.sub(r"-ch\d+$", "", name)):
            with suppress(ValueError):  # several have that name
                if (audio := super().find(own)).is_file():
                    return audio
        written_for = _written_for(self._file) if isinstance(self._file, Path) else None
        return self.locate(written_for) if written_for else super().find(name)

    def entries(self) -> list[Entry]:
        return [
            replace(entry, segments=raw.segments and _apart(raw.segments), extra=_extra(entry))
            for entry, raw in zip(super().entries(), self._found.values(), strict=True)
        ]


class _Probe(Collector):
    """Stops at the first label, or once there have been many rows without."""

    rows = 0

    def add(self, name: str, audio: Location, **row: Any) -> None:
        self.rows += 1
        if row.get("spans") or self.rows > _ROWS_TO_NOTICE:
            raise _Stop(bool(row.get("spans")))


class _Stop(Exception):
    pass


def has_labels(manifest: Location, folder: Location, options: Options) -> bool:
    """Whether a manifest has labels near its start."""
    try:
        with suppress(OSError, ValueError):
            collect(manifest, _Probe(folder, on_error=lambda _: None, urls=options.allow_urls))
    except _Stop as stop:
        return bool(stop.args[0])
    return False


def _written_for(path: Path) -> str | None:
    for folder in path.parents:
        with suppress(OSError):
            if audio := _recorded(folder, (folder / RECORD).stat().st_size).audio_of(path):
                return audio
    return None


@lru_cache(maxsize=4)
def _recorded(folder: Path, version: int) -> LabelFolder:
    return LabelFolder(folder)


def _extra(entry: Entry) -> dict[str, Any]:
    """A format without channels has them in its ids, such as "call-ch1" for call.wav."""
    stem = re.escape(names.one_word(entry.audio_filepath.stem))
    marked = re.search(rf"(?:^|/){stem}-ch(\d+)$", names.one_word(entry.id))
    return {"channel": int(marked[1])} | entry.extra if marked else entry.extra


def _apart(spans: list[Span]) -> list[Span]:
    """Sorted, with those that overlap made one."""
    apart: list[Span] = []
    for start, end in sorted(spans):
        if apart and start < apart[-1][1] - 1e-6:
            apart[-1] = (apart[-1][0], max(end, apart[-1][1]))
        elif end > (start := max(start, apart[-1][1]) if apart else start):
            apart.append((start, end))
    return apart
