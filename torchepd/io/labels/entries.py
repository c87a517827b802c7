"""What every format shares: its reader gathers `Entry`s, and its writer is given `Labels`."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from torchepd.io import names
from torchepd.io.folders import Speller, walk
from torchepd.io.labels.times import to_seconds
from torchepd.io.remote import Remote

Location = Path | Remote
Span = tuple[float, float]
MOST_BAD_ROWS = 100_000
_NOT_SPEECH = frozenset(
    {"sil", "sp", "eps", "silence", "silent", "nonspeech", "nospeech", "ns", "noise", "background"}
)


@dataclass(frozen=True, slots=True)
class Entry:
    """One recording.

    Attributes:
        audio_filepath: an absolute `Path`, or from `collect` a `Remote`. The file need not exist.
        segments: speech in seconds, sorted and apart; None where the recording has no labels.
        extra: the manifest's other fields, such as `split`, `speaker`, `text` and `channel`.
    """

    id: str
    audio_filepath: Any
    duration: float | None = None
    segments: list[Span] | None = None
    extra: dict[str, Any] = field(default_factory=dict)


class Labels(NamedTuple):
    """The speech found in a recording, or in one channel of it. Times are seconds.

    Attributes:
        text: what each segment is called, in a format that names them.
    """

    id: str
    audio_filepath: str
    sample_rate: int
    frames: int
    channels: int
    channel: int | None
    segments: list[tuple[float, float]]
    extra: Mapping[str, Any] = {}
    text: str = "speech"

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
        urls: whether a row may be a URL, and a remote manifest's a local file.

    Attributes:
        follows_rttm: whether to open the RTTM file that a row names.
        parts_talkers: whether each channel of a call's RTTM is a recording of its own.
    """

    follows_rttm = True
    parts_talkers = False

    def __init__(
        self,
        folder: Location,
        audio_dir: Path | None = None,
        labels: bool = True,
        on_error: Callable[[str], None] | None = None,
        urls: bool = False,
    ) -> None:
        self.labels = labels
        given = [own for own in (audio_dir, folder) if own]
        self._folders = [f if isinstance(f, Remote) else Path(os.path.abspath(f)) for f in given]  # noqa: PTH100
        self._urls = urls
        self._speller = Speller()
        self._on_error = on_error
        self._found: dict[tuple[str, Location, str], Entry] = {}
        self._bad_rows = 0
        self._located: tuple[object, Location] | None = None  # rows often repeat the one before
        self._by_name: dict[str, list[Location]] | None = None

    @contextmanager
    def row(self, path: Location, line: int | None = None) -> Iterator[None]:
        """Put the file and the line before any `ValueError` from the block."""
        try:
            yield
        except ValueError as error:
            text = names.without_secrets(str(error))
            cause = text if len(text) <= 600 else f"{text[:400]}...{text[-200:]}"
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
        audio: Location,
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

    def locate(self, written: object) -> Location:
        """The file that a manifest means: beside it, or else in the working folder, as in Kaldi."""
        if self._located is None or self._located[0] != written:
            self._located = (written, self._locate(written))
        return self._located[1]

    def _locate(self, written: object) -> Location:
        if not isinstance(written, str) or not written.strip() or "\0" in written:
            raise ValueError(f"{written!r} is not a file's path")
        name, home = written.strip(), self._folders[0]
        if name.endswith("|"):
            raise ValueError(f"{written!r} is a command; commands are never run, so list files")
        if names.is_url(name):
            if not self._urls:
                raise ValueError(f"{name} is a URL; those in a manifest need --allow-urls")
            return Remote(name)
        if isinstance(home, Remote):
            if not Path(name).is_absolute():
                return home / name.replace("\\", "/")
            if not self._urls:
                raise ValueError(
                    f"{name} is a local file; in a remote manifest it needs --allow-urls"
                )
        spellings = dict.fromkeys([written, name, name.replace("\\", "/")])
        folders = [folder for folder in self._folders if isinstance(folder, Path)] + [Path.cwd()]
        for folder, spelling in itertools.product(folders, spellings):
            path = self._speller.on_disk(folder / os.path.expanduser(spelling))  # noqa: PTH111
            if os.path.exists(path):  # noqa: PTH110
                return path.resolve() if ".." in path.parts else path
        return self._speller.on_disk(folders[0] / name)  # it may lead into an archive

    def find(self, name: str) -> Location:
        """The audio for labels that give only an id: the file of that name, in any subfolder."""
        if self._by_name is None:
            self._by_name = _audio_by_name(self._folders[0])
        matches = self._by_name.get(names.one_word(names.composed(name)), [])
        if len({path.stem for path in matches}) > 1:  # of two spellings, the same one is meant
            matches = [path for path in matches if path.stem == name] or matches
        if len(matches) > 1:
            raise ValueError(f"{name!r} could be {matches[0]} or {matches[1]}")
        suffix = "" if names.is_audio_name(name) else ".wav"
        return matches[0] if matches else self._folders[0] / f"{name}{suffix}"


def _audio_by_name(folder: Location) -> dict[str, list[Location]]:
    files: list[tuple[str, Location]] = []
    if isinstance(folder, Path):
        files += [(p.relative_to(folder).as_posix(), p) for p in walk(folder, names.is_audio_name)]
    else:
        with suppress(FileNotFoundError, PermissionError):  # many servers list no folder
            files += [(place, file) for place, file in folder.files() if names.is_audio_name(place)]
    by_place: dict[str, list[Location]] = {}
    by_stem: dict[str, list[Location]] = {}
    for place, path in files:
        place = names.one_word(names.composed(place))
        for name in (place, names.without_suffix(place)):
            by_place.setdefault(name, []).append(path)
        by_stem.setdefault(names.without_suffix(place).rpartition("/")[2], []).append(path)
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
