"""Finding the audio that a record is about."""

import itertools
import os
import re
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from torchepd.io import names
from torchepd.io.folders import Speller, walk
from torchepd.io.labels.label_files import RECORD, LabelFolder, Origin
from torchepd.io.labels.records import Location, Reading, Record
from torchepd.io.remote import Remote

_CHANNEL_MARK = re.compile(r"(.+)-ch(\d+)", re.DOTALL)
_LANGUAGE = re.compile(r"(.+)\.[A-Za-z]+([-_][A-Za-z0-9]+)*", re.DOTALL)  # film.pt-BR, film.forced


class Source(NamedTuple):
    """A recording, and the part of its file that is meant. The file need not exist."""

    id: str
    audio: Location
    channel: object = None
    track: int | None = None


class _Index:
    """A folder's audio by its path there, with and without the extension, and by its name."""

    def __init__(self, folder: Location) -> None:
        self.files: list[tuple[str, Location]] = []
        if isinstance(folder, Path):
            found = walk(folder, names.is_audio_name)
            self.files += [(path.relative_to(folder).as_posix(), path) for path in found]
        else:
            with suppress(FileNotFoundError, PermissionError):  # many servers list no folder
                self.files += [own for own in folder.files() if names.is_audio_name(own[0])]
        self.by_place: dict[str, list[Location]] = {}
        self.by_name: dict[str, list[Location]] = {}
        for place, path in self.files:
            stem = names.without_suffix(place := _key(place))
            for name in (place, stem):
                self.by_place.setdefault(name, []).append(path)
                self.by_name.setdefault(name.rpartition("/")[2], []).append(path)


class Finder:
    """Answers from the record and the disk alone; it remembers only to look at a folder once.

    Args:
        audio_dir: where to look first for audio.
        urls: whether a row may be a URL, and a remote manifest's a local file.
    """

    def __init__(self, reading: Reading, audio_dir: Path | None = None, urls: bool = False) -> None:
        self._reading = reading
        self._audio_dir = audio_dir and absolute(audio_dir)
        self._urls = urls
        self._speller = Speller()
        self._indices: dict[Location, _Index] = {}
        self._label_folders: dict[Path, LabelFolder | None] = {}

    @cached_property
    def _here(self) -> Path:
        return Path.cwd()

    def source(self, record: Record, folder: Location) -> Source:
        """The audio for a record of the input that lies in the absolute `folder`.

        Raises:
            ValueError: it is not clear which file is meant, or that file may not be opened.
        """
        if record.path is not None:
            audio, channel = self.locate(record.path, folder), record.channel
            if channel is None and self._reading.labels:
                channel = _marked_channel(record.id, audio)
            return Source(record.id, audio, channel, record.track)
        origin = self.origin(record.file)
        if origin is None:
            return self._named(record, folder)
        audio = self._recorded(origin, record, folder)
        channel = _marked_channel(record.id, audio) if origin.channel is None else origin.channel
        return Source(record.id, audio, channel, origin.track)

    def locate(self, written: object, folder: Location) -> Location:
        """The file that a manifest means: beside it, or else in the working folder, as in Kaldi."""
        if not isinstance(written, str) or not written.strip() or "\0" in written:
            raise ValueError(f"{written!r} is not a file's path")
        name, home = written.strip(), self._audio_dir or folder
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
        folders = [own for own in (self._audio_dir, folder, self._here) if isinstance(own, Path)]
        for own, spelling in itertools.product(folders, spellings):
            path = self._speller.on_disk(own / os.path.expanduser(spelling))  # noqa: PTH111
            if os.path.exists(path):  # noqa: PTH110
                return path.resolve() if ".." in path.parts else path
        return self._speller.on_disk(folders[0] / name)  # it may lead into an archive

    def origin(self, file: Location) -> Origin | None:
        """What a label file was written for, if torchepd wrote it."""
        folder = self.label_folder(file)
        return folder.origin_of(absolute(Path(str(file)))) if folder else None

    def label_folder(self, file: Location) -> LabelFolder | None:
        """The nearest folder whose record knows a label file."""
        if not isinstance(file, Path):
            return None
        for parent in (path := absolute(file)).parents:
            if parent not in self._label_folders:
                self._label_folders[parent] = None
                with suppress(OSError):
                    if (parent / RECORD).is_file():
                        self._label_folders[parent] = LabelFolder(parent)
            if (folder := self._label_folders[parent]) and folder.origin_of(path):
                return folder
        return None

    def audio_in(self, folder: Location) -> list[Location]:
        """All of the audio among which labels in `folder` look for theirs."""
        return [path for _, path in self._index(folder).files]

    def _recorded(self, origin: Origin, record: Record, folder: Location) -> Location:
        """A file of the same name may be a trimmed copy, so it counts only if the user says so."""
        recorded, chosen = Path(origin.audio), self._audio_dir
        is_there = os.path.exists(recorded) or _is_in_archive_or_url(origin.audio)  # noqa: PTH110
        if is_there and (chosen is None or recorded.is_relative_to(chosen)):
            return self.locate(origin.audio, folder)
        namesake = self._named(record._replace(channel=origin.channel), folder).audio
        if not (isinstance(namesake, Path) and namesake.is_file()):
            return self.locate(origin.audio, folder)
        if chosen or origin.size == namesake.stat().st_size:
            return namesake
        if origin.size is not None:
            raise ValueError(
                f"was made for {origin.audio}, which is gone, and {namesake} is another file; "
                "if the times fit it, name its folder with --audio-dir"
            )
        heading = "audio taken by its name, as what its labels were made for is gone"
        self._reading.notes.add(heading, str(namesake))
        return namesake

    def _named(self, record: Record, folder: Location) -> Source:
        """The audio at the id's own place; failing that, the one file of that name anywhere."""
        index, readings = self._index(folder), _readings(record)
        beside = ""
        if isinstance(record.file, Path) and isinstance(folder, Path):
            with suppress(ValueError):  # a copy of standard input
                beside = f"{absolute(record.file).parent.relative_to(folder).as_posix()}/"
        # Within one search, two matches are an ambiguity; an earlier search wins over a later one.
        searches = [
            [(own, index.by_place.get(_key(prefix + own[0]), []))]
            for prefix in (beside, "")
            for own in readings
        ]
        anywhere = [(own, index.by_name.get(_key(own[0]), [])) for own in readings]
        searches += [anywhere] if record.channel is None else [[own] for own in anywhere]
        for search in searches:
            matches = [(own, path) for own, paths in search for path in _spelled(own[0], paths)]
            if len(matches) > 1:
                raise ValueError(f"{record.id!r} could be {matches[0][1]} or {matches[1][1]}")
            for (name, channel), path in matches:
                return Source(name if channel is None else record.id, path, channel, record.track)
        name, channel = readings[0]
        path = (self._audio_dir or folder) / (name if names.is_audio_name(name) else f"{name}.wav")
        return Source(record.id, path, channel, record.track)

    def _index(self, folder: Location) -> _Index:
        if (home := self._audio_dir or folder) not in self._indices:
            self._indices[home] = _Index(home)
        return self._indices[home]


def absolute(path: Path) -> Path:
    """Without "..", and with its links as they are."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def _readings(record: Record) -> list[tuple[str, object]]:
    """The names that the audio may have, each with the channel that is meant then; best first."""
    name = record.id
    readings = [(name, record.channel)]
    if marked := _CHANNEL_MARK.fullmatch(name):
        if record.channel is None:
            readings.append((marked[1], int(marked[2])))
        else:
            readings.insert(0, (marked[1], record.channel))
    while record.clock == "player" and (tagged := _LANGUAGE.fullmatch(name)):
        if names.is_audio_name(name):
            break
        readings.append((name := tagged[1], None))
    return readings


def _spelled(name: str, paths: list[Location]) -> list[Location]:
    """Of names that differ only in spaces or accents, the one that is spelled the same."""
    if len({path.stem for path in paths}) > 1:
        return [path for path in paths if path.stem == name.rpartition("/")[2]] or paths
    return paths


def _marked_channel(name: str, audio: Location) -> int | None:
    """A format without channels has them in its ids, such as "call-ch1" for call.wav."""
    if marked := _CHANNEL_MARK.fullmatch(name):
        own = "|".join(re.escape(_key(own)) for own in (audio.stem, audio.name))
        if re.search(rf"(^|/)({own})(-\d+)?$", _key(marked[1])):
            return int(marked[2])
    return None


def _is_in_archive_or_url(path: str) -> bool:
    return names.is_url(path) or any(p.is_file() for p in Path(path).parents)


def _key(name: str) -> str:
    return names.one_word(names.composed(name))
