"""What every format shares: its reader gathers `Entry`s, and its writer is given `Labels`."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from torchepd.io import names
from torchepd.io.folders import walk
from torchepd.io.labels.times import to_seconds

Span = tuple[float, float]
MOST_BAD_ROWS = 100_000
_NOT_SPEECH = frozenset(
    {"sil", "sp", "eps", "silence", "silent", "nonspeech", "nospeech", "ns", "noise", "background"}
)


@dataclass(frozen=True, slots=True)
class Entry:
    """One recording.

    Attributes:
        audio_filepath: absolute. The file need not exist.
        segments: speech in seconds, sorted and apart; None where the recording has no labels.
        extra: the manifest's other fields, such as `split`, `speaker`, `text` and `channel`.
    """

    id: str
    audio_filepath: Path
    duration: float | None = None
    segments: list[Span] | None = None
    extra: dict[str, Any] = field(default_factory=dict)


class Labels(NamedTuple):
    """The speech found in a recording, or in one channel of it. Times are seconds."""

    id: str
    audio_filepath: str
    sample_rate: int
    frames: int
    channels: int
    channel: int | None
    segments: list[tuple[float, float]]
    extra: Mapping[str, Any] = {}

    @property
    def duration(self) -> float:
        """The recording's length."""
        return self.frames / self.sample_rate

    def segment_id(self, index: int) -> str:
        """A segment's name, which sorts in order of time."""
        return f"{self.id}-{index + 1:06d}"


def means_speech(label: object) -> bool:
    """False for the usual names of silence and noise, such as "sil" and "non-speech"."""
    return "".join(filter(str.isalnum, str(label).lower())) not in _NOT_SPEECH


class Collector:
    """Gathers a manifest's rows into one entry a recording.

    Args:
        folder: what relative paths start from.
        audio_dir: where to look first for audio.
        labels: whether to read segments at all.
        on_error: takes the message for a bad row, which is then skipped; None raises instead.
    """

    def __init__(
        self,
        folder: Path,
        audio_dir: Path | None = None,
        labels: bool = True,
        on_error: Callable[[str], None] | None = None,
    ) -> None:
        self.labels = labels
        self._folders = [Path(os.path.abspath(f)) for f in (audio_dir, folder) if f]  # noqa: PTH100
        self._on_error = on_error
        self._found: dict[tuple[str, Path, str], Entry] = {}
        self._bad_rows = 0
        self._located: tuple[object, Path] | None = None  # rows often repeat the one before
        self._by_name: dict[str, list[Path]] | None = None

    @contextmanager
    def row(self, path: Path, line: int | None = None) -> Iterator[None]:
        """Put the file and the line before any `ValueError` from the block."""
        try:
            yield
        except ValueError as error:
            cause = text if len(text := str(error)) <= 600 else f"{text[:400]}...{text[-200:]}"
            message = f"{path}, line {line}: {cause}" if line else f"{path}: {cause}"
            if self._on_error is None:
                raise ValueError(message) from None
            self._bad_rows += 1
            if self._bad_rows > MOST_BAD_ROWS:
                raise ValueError(
                    f"{path}: is over the limit of {MOST_BAD_ROWS:,} bad rows"
                ) from None
            self._on_error(message)

    def add(
        self,
        name: str,
        audio: Path,
        *,
        duration: float | None = None,
        spans: Iterable[tuple[object, object]] | None = None,
        extra: dict[str, Any] | None = None,
    ) -> None:
        """Add a recording, or more `spans` to one; `name` may be empty."""
        extra = extra or {}
        key = (name, audio, str(extra.get("channel")))
        entry = self._found.get(key) or Entry(name, audio, duration, None, extra)
        if spans is not None and self.labels:
            checked = [_checked(start, end, entry.duration) for start, end in spans]
            if entry.segments is None:
                entry = replace(entry, segments=checked)
            else:
                entry.segments.extend(checked)
        self._found[key] = entry

    def entries(self) -> list[Entry]:
        """The recordings in order of first mention, with unique ids."""
        found = list(self._found.values())
        stems = [entry.id or entry.audio_filepath.stem for entry in found]
        if len(set(stems)) < len(stems):
            places = names.below_common_folder([str(entry.audio_filepath) for entry in found])
            stems = [e.id or names.without_suffix(p) for e, p in zip(found, places, strict=True)]
        return [
            Entry(name, e.audio_filepath, e.duration, e.segments and _joined(e.segments), e.extra)
            for name, e in zip(names.made_unique(stems), found, strict=True)
        ]

    def locate(self, written: object) -> Path:
        """The file that a manifest means: beside it, or else in the working folder, as in Kaldi."""
        if self._located is None or self._located[0] != written:
            self._located = (written, self._locate(written))
        return self._located[1]

    def _locate(self, written: object) -> Path:
        if not isinstance(written, str) or not written.strip() or "\0" in written:
            raise ValueError(f"{written!r} is not a file's path")
        if names.is_url(written):
            raise ValueError(f"{written} is a URL; only local files are read")
        if written.rstrip().endswith("|"):
            raise ValueError(f"{written!r} is a command; commands are never run, so list files")
        spellings = dict.fromkeys([written, written.strip(), written.strip().replace("\\", "/")])
        for folder in (*self._folders, Path.cwd()):
            for spelling in spellings:
                if os.path.exists(path := folder / os.path.expanduser(spelling)):  # noqa: PTH110, PTH111
                    return path.resolve() if ".." in path.parts else path
        return self._folders[0] / written.strip()

    def find(self, name: str) -> Path:
        """The audio for labels that give only an id: the file of that name, in any subfolder."""
        if self._by_name is None:
            self._by_name = _audio_by_name(self._folders[0])
        matches = self._by_name.get(names.one_word(name), [])
        if len(matches) > 1:
            raise ValueError(f"{name!r} could be {matches[0]} or {matches[1]}")
        suffix = "" if names.is_audio_name(name) else ".wav"
        return matches[0] if matches else self._folders[0] / f"{name}{suffix}"


def _audio_by_name(folder: Path) -> dict[str, list[Path]]:
    by_place: dict[str, list[Path]] = {}
    by_stem: dict[str, list[Path]] = {}
    for path in walk(folder, names.is_audio_name):
        place = names.one_word(path.relative_to(folder).as_posix())
        for name in (place, names.without_suffix(place)):
            by_place.setdefault(name, []).append(path)
        by_stem.setdefault(names.one_word(path.stem), []).append(path)
    return by_stem | by_place


def _checked(start: object, end: object, duration: float | None) -> Span:
    first, last = to_seconds(start), to_seconds(end)
    if last < first:
        raise ValueError(f"a segment ends at {last:g} s, before its start at {first:g} s")
    if duration and last > duration + 1.0:
        raise ValueError(
            f"a segment ends at {last:g}, past the recording's {duration:g} s; times are seconds"
        )
    return first, last


def _joined(spans: list[Span]) -> list[Span]:
    """Sorted, with overlapping turns and adjoining words made one."""
    joined: list[Span] = []
    for start, end in sorted(spans):
        if joined and start <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(end, joined[-1][1]))
        elif end > start:
            joined.append((start, end))
    return joined
