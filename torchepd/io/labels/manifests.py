"""Reading lists of recordings, with their labels where they have any, in every format."""

import itertools
import math
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from torchepd.io import names
from torchepd.io.folders import OUTPUT_MARK, walk
from torchepd.io.labels import audacity, jsonl, kaldi, rttm, subtitles, table, textgrid
from torchepd.io.labels.entries import Entry
from torchepd.io.labels.finding import Finder, absolute
from torchepd.io.labels.records import Location, Reading, Record
from torchepd.io.labels.tally import SpeechLabel, Tally
from torchepd.io.labels.text_files import TextFile
from torchepd.io.labels.tying import seconds_in, tie, whole_recordings

_PLAIN_SUFFIXES = (".lab", ".txt")  # of labels, but also of transcripts
_LABEL_SUFFIXES = (".textgrid", ".rttm", *_PLAIN_SUFFIXES, ".srt", ".vtt")
_LIST_SUFFIXES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".scp", ".lst", ".list")


def read_manifest(
    path: str | os.PathLike[str],
    *,
    audio_dir: str | os.PathLike[str] | None = None,
    speech_label: SpeechLabel = None,
    on_warning: Callable[[str], None] | None = None,
) -> list[Entry]:
    """The recordings in a manifest, a label file, a folder of label files, or a Kaldi folder.

    Args:
        audio_dir: where the audio is, if not beside the labels. RTTM, Audacity, TextGrid and
            subtitle files hold no paths, so their audio is found by its name.
        speech_label: the texts of the labels that are speech, if not all are.
        on_warning: takes each message about what was left out; by default `warnings.warn` does.

    Raises:
        OSError, ValueError: the message names the file, the line and the cause.
    """
    path = Path(path)
    reader = Reader(Reading(), Path(audio_dir) if audio_dir else None, speech_label)
    entries = reader.entries(path, path if path.is_dir() else path.parent)
    if not entries:
        raise ValueError(f"{path}: lists no recordings")
    reader.tally.check()
    if path.is_dir():
        reader.note_unlabelled(path, [entry.audio_filepath for entry in entries])
    for message in reader.reading.notes:
        (on_warning or warnings.warn)(message)
    if on_warning and reader.reading.left_out:
        on_warning(f"{path}: {reader.tally.summary()}")
    return whole_recordings(list(map(_with_its_end, entries)))


def is_manifest_name(name: str) -> bool:
    """Whether `name` ends as manifests and label files do."""
    return _suffix(name) in _LABEL_SUFFIXES + _LIST_SUFFIXES


class Reader:
    """Reads any number of inputs, and keeps one count of their labels.

    Args:
        audio_dir, urls: as for `Finder`.
        follows_rttm: whether to open the RTTM file that a row names.
    """

    def __init__(
        self,
        reading: Reading,
        audio_dir: Path | None = None,
        speech_label: SpeechLabel = None,
        *,
        urls: bool = False,
        follows_rttm: bool = True,
    ) -> None:
        self.reading = reading
        self.finder = Finder(reading, audio_dir, urls)
        self.tally = Tally(reading, speech_label)
        self._follows_rttm = follows_rttm

    def entries(self, path: Location, folder: Location) -> list[Entry]:
        """An input's recordings. Relative paths start from `folder`."""
        records = self.records(path)
        if not self._follows_rttm:
            records = (record._replace(rttm=None) for record in records)
        home = absolute(folder) if isinstance(folder, Path) else folder
        return tie(records, home, self.finder, self.tally, self.reading)

    def records(self, path: Location) -> Iterator[Record]:
        """An input's rows, one at a time."""
        if isinstance(path, Path) and (path / "wav.scp").is_file():
            path = path / "wav.scp"
        elif path.name == "segments" and path.with_name("wav.scp").is_file():
            path = path.with_name("wav.scp")
        if isinstance(path, Path) and path.is_dir():
            return self._read_folder(path)
        if names.is_audio_name(path.name):
            raise ValueError(f"{path}: is audio, not a manifest or a label file")
        return _read_file(TextFile(path), _stem(path.name), self.reading)

    def note_unlabelled(
        self, folder: Path, labelled: Iterable[Location | str], output: Path | None = None
    ) -> int:
        """Name the audio that labels in `folder` might have been for, and none was; how much."""
        paths = {str(path) for path in labelled}
        others = [
            Path(str(p)) for p in self.finder.audio_in(absolute(folder)) if str(p) not in paths
        ]
        real = set(map(os.path.realpath, paths)) if others else set()
        outputs = {
            parent
            for parent in {parent for path in others for parent in path.parents}
            if parent not in (absolute(folder), *absolute(folder).parents)
            and (parent == output or (parent / OUTPUT_MARK).exists())
        }
        others = [
            p for p in others if outputs.isdisjoint(p.parents) and str(p.resolve()) not in real
        ]
        for path in others:
            self.reading.notes.add("left out audio without labels", str(path))
        return len(others)

    def _read_folder(self, folder: Path) -> Iterator[Record]:
        """Label files of every kind. Those that differ only in their extension go together."""
        by_name: dict[str, list[Path]] = {}
        for path in walk(folder, is_manifest_name):
            if _suffix(path.name) in _LABEL_SUFFIXES:
                by_name.setdefault(_stem(path.relative_to(folder).as_posix()), []).append(path)
            else:
                self.reading.notes.add("passed over lists that are not named as inputs", str(path))
        if not by_name:
            raise ValueError(
                f"{folder}: holds no wav.scp, and no TextGrid, RTTM, Audacity or subtitle files"
            )
        kinds = {_suffix(path.name) for paths in by_name.values() for path in paths}
        for name, paths in by_name.items():
            if self._refuses_rivals(folder, paths):
                continue
            for path in paths:
                try:
                    yield from self._read_in_folder(path, name, paths, kinds)
                except (OSError, ValueError) as error:
                    if self.reading.on_error is None:
                        raise
                    self.reading.on_error(str(error))

    def _read_in_folder(
        self, path: Path, name: str, namesakes: Collection[Path], kinds: Collection[str]
    ) -> Iterator[Record]:
        text = TextFile(path)
        is_plain = _suffix(path.name) in _PLAIN_SUFFIXES and len(kinds) > 1
        if is_plain and text.opening and not audacity.matches(text.opening):
            is_transcript = len(namesakes) > 1 and not text.opening[0].isdigit()
            if not is_transcript:
                self.reading.notes.add("passed over files that hold no labels", str(path))
            return iter(())
        return _read_file(text, name, self.reading)

    def _refuses_rivals(self, folder: Path, paths: list[Path]) -> bool:
        """Joining a corrected file with its uncorrected twin would undo the correction."""
        written = {
            path: own for path in paths if paths[1:] and (own := self.finder.label_folder(path))
        }
        edited = [path for path, own in written.items() if not own.is_as_written(absolute(path))]
        if len(written) < 2 or not edited:
            return False
        rival = next(path for path in written if path != edited[0])
        advice = f'name the files to cut by, such as "{folder}/**/*{edited[0].suffix}"'
        self.reading.refuse(edited[0], None, f"was edited, but {rival.name} is there too; {advice}")
        return True


def _with_its_end(entry: Entry) -> Entry:
    """With the recording's length for a label that runs to its end."""
    if entry.segments and entry.segments[-1][1] == math.inf:
        with suppress(OSError, ValueError):  # named when its turn comes
            start, end = entry.segments[-1][0], seconds_in(entry.audio_filepath, entry.track)
            return replace(entry, segments=[*entry.segments[:-1], (start, max(start, end))])
    return entry


def _suffix(name: str) -> str:
    return os.path.splitext(name.lower().removesuffix(".gz"))[1]  # noqa: PTH122


def _stem(name: str) -> str:
    return names.without_suffix(name[:-3] if name.lower().endswith(".gz") else name)


def _read_file(text: TextFile, name: str, reading: Reading) -> Iterator[Record]:
    suffix, head = _suffix(text.path.name), text.opening
    if suffix == ".textgrid" or "ooTextFile" in head[:60]:
        return textgrid.read(text, name, reading)
    if suffix in (".srt", ".vtt"):
        return subtitles.read(text, name, reading)
    if suffix in _LABEL_SUFFIXES and not head:  # a recording without speech, or an empty list
        is_doubtful = suffix == ".rttm" or not reading.labels
        return iter([Record(text.path, id=name, labels=[], is_doubtful=is_doubtful)])
    if suffix in _PLAIN_SUFFIXES and audacity.matches(head):
        return audacity.read(text, name, reading)
    text.require_exact()
    return _reader(suffix, head)(text, reading)


def _reader(suffix: str, head: str) -> Callable[[TextFile, Reading], Iterator[Record]]:
    first = head.partition("\n")[0].strip()
    if suffix in (".jsonl", ".ndjson", ".json") or re.match(r'\[?\s*\{\s*"', head):
        return jsonl.read
    if suffix == ".rttm" or re.search(r"(?m)^(SPEAKER|SPKR-INFO)\s", head):
        return rttm.read
    if suffix == ".scp":
        return kaldi.read
    if table.matches(head) or (suffix in (".csv", ".tsv") and re.search("[,;\t]", head)):
        return table.read
    return kaldi.read if re.fullmatch(r"[^\s/]+\s+(/.+|\w+://.+|.+\|)", first) else _read_paths


def _read_paths(text: TextFile, reading: Reading) -> Iterator[Record]:
    for _, first in itertools.islice(_paths(text), 1):
        has_audio = any(_holds_audio(written) for _, written in _paths(text))
        if not has_audio and not os.path.isfile(first):  # noqa: PTH113
            raise ValueError(
                f"{text.path}: not audio, a manifest, a label file or a list of audio files"
            )
    for number, written in _paths(text):
        yield Record(text.path, number, path=written)


def _holds_audio(path: str) -> bool:
    return names.is_audio_name(path) or names.is_archive_name(path) or names.is_url(path)


def _paths(text: TextFile) -> Iterator[tuple[int, str]]:
    for number, line in text.lines():
        if not line.startswith("#"):
            yield number, line[1:-1] if line[0] == line[-1] == '"' else line
