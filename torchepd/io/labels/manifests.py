"""Reading lists of recordings, with their labels where they have any, in every format."""

import itertools
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from torchepd.io import names
from torchepd.io.folders import walk
from torchepd.io.labels import audacity, jsonl, kaldi, rttm, subtitles, table, textgrid
from torchepd.io.labels.entries import Collector, Entry, Location
from torchepd.io.labels.text_files import TextFile

_LABEL_SUFFIXES = (".textgrid", ".rttm", ".lab", ".txt", ".srt", ".vtt")
_LIST_SUFFIXES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".scp", ".lst", ".list")


def read_manifest(
    path: str | os.PathLike[str], *, audio_dir: str | os.PathLike[str] | None = None
) -> list[Entry]:
    """The recordings in a manifest, a label file, a folder of label files, or a Kaldi folder.

    Args:
        audio_dir: where the audio is, if not beside the labels. RTTM, Audacity, TextGrid and
            subtitle files hold no paths, so their audio is found by its name.

    Raises:
        OSError, ValueError: the message names the file, the line and the cause.
    """
    path = Path(path)
    folder = path if path.is_dir() else path.parent
    entries = collect(path, Collector(folder, Path(audio_dir) if audio_dir else None))
    if not entries:
        raise ValueError(f"{path}: lists no recordings")
    return entries


def is_manifest_name(name: str) -> bool:
    """Whether `name` ends as manifests and label files do."""
    return name.lower().removesuffix(".gz").endswith(_LABEL_SUFFIXES + _LIST_SUFFIXES)


def collect(path: Location, found: Collector) -> list[Entry]:
    """`read_manifest` with a collector of the caller's."""
    if isinstance(path, Path) and (path / "wav.scp").is_file():
        path = path / "wav.scp"
    elif path.name == "segments" and path.with_name("wav.scp").is_file():
        path = path.with_name("wav.scp")
    if isinstance(path, Path) and path.is_dir():
        _read_folder(path, found)
    elif names.is_audio_name(path.name):
        raise ValueError(f"{path}: is audio, not a manifest or a label file")
    else:
        _read_file(path, path.stem, found)
    return found.entries()


def _read_folder(folder: Path, found: Collector) -> None:
    files = list(walk(folder, lambda name: name.lower().endswith(_LABEL_SUFFIXES)))
    for suffix in _LABEL_SUFFIXES:  # one kind only: the .txt beside a TextGrid is a transcript
        if chosen := [path for path in files if path.suffix.lower() == suffix]:
            for path in chosen:
                _read_file(path, names.without_suffix(path.relative_to(folder).as_posix()), found)
            return
    raise ValueError(
        f"{folder}: holds no wav.scp, and no TextGrid, RTTM, Audacity or subtitle files"
    )


def _read_file(path: Location, name: str, found: Collector) -> None:
    text = TextFile(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    head = text.opening
    if suffix == ".textgrid" or "ooTextFile" in head[:60]:
        textgrid.read(text, name, found)
    elif suffix in (".srt", ".vtt"):
        subtitles.read(text, name, found)
    elif suffix in _LABEL_SUFFIXES and not head:  # a recording without speech, or an empty list
        if found.find(name).is_file() or (found.labels and suffix != ".rttm"):
            found.add(name, found.find(name), spans=[])
    elif suffix in (".txt", ".lab") and audacity.matches(head):
        audacity.read(text, name, found)
    else:
        text.require_exact()
        _reader(suffix, head)(text, found)


def _reader(suffix: str, head: str) -> Callable[[TextFile, Collector], None]:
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


def _read_paths(text: TextFile, found: Collector) -> None:
    for _, first in itertools.islice(_paths(text), 1):
        has_audio = any(_holds_audio(written) for _, written in _paths(text))
        if not has_audio and not os.path.isfile(first):  # noqa: PTH113
            raise ValueError(
                f"{text.path}: not audio, a manifest, a label file or a list of audio files"
            )
    for number, written in _paths(text):
        with found.row(text.path, number):
            found.add("", found.locate(written))


def _holds_audio(path: str) -> bool:
    return names.is_audio_name(path) or names.is_archive_name(path) or names.is_url(path)


def _paths(text: TextFile) -> Iterator[tuple[int, str]]:
    for number, line in text.lines():
        if not line.startswith("#"):
            yield number, line[1:-1] if line[0] == line[-1] == '"' else line
