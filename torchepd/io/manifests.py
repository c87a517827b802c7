"""Reading lists of recordings, with their labels where they have any, in every format."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from torchepd.io import names
from torchepd.io.entries import Collector, Entry, walk
from torchepd.io.formats import audacity, jsonl, kaldi, rttm, table, textgrid
from torchepd.io.text import numbered_lines, read_text

_LABEL_SUFFIXES = (".textgrid", ".rttm", ".lab", ".txt")
_SUFFIXES = (
    *_LABEL_SUFFIXES,
    ".jsonl",
    ".ndjson",
    ".json",
    ".csv",
    ".tsv",
    ".scp",
    ".lst",
    ".list",
)


def read_manifest(
    path: str | os.PathLike[str], *, audio_dir: str | os.PathLike[str] | None = None
) -> list[Entry]:
    """The recordings in a manifest, a label file, a folder of label files, or a Kaldi folder.

    Args:
        audio_dir: where the audio is, if not beside the labels. RTTM, Audacity and TextGrid files
            hold no paths, so their audio is found by its name.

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
    return name.lower().removesuffix(".gz").endswith(_SUFFIXES)


def collect(path: Path, found: Collector) -> list[Entry]:
    """`read_manifest` with a collector of the caller's."""
    if (path / "wav.scp").is_file():
        path = path / "wav.scp"
    elif path.name == "segments" and path.with_name("wav.scp").is_file():
        path = path.with_name("wav.scp")
    if path.is_dir():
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
    raise ValueError(f"{folder}: holds no wav.scp, and no TextGrid, RTTM or Audacity labels")


def _read_file(path: Path, name: str, found: Collector) -> None:
    lenient = read_text(path, only_numbers_matter=True)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    head = lenient[:4096].lstrip()
    if suffix == ".textgrid" or "ooTextFile" in head[:60]:
        textgrid.read(path, lenient, name, found)
    elif suffix in _LABEL_SUFFIXES and not head:  # a recording without speech, or an empty list
        if found.find(name).is_file() or (found.labels and suffix != ".rttm"):
            found.add(name, found.find(name), spans=[])
    elif suffix in (".txt", ".lab") and audacity.matches(head):
        audacity.read(path, lenient, name, found)
    else:
        text = read_text(path) if "\ufffd" in lenient else lenient
        _reader(suffix, head)(path, text, found)


def _reader(suffix: str, head: str) -> Callable[[Path, str, Collector], None]:
    first = head.partition("\n")[0].strip()
    if suffix in (".jsonl", ".ndjson", ".json") or re.match(r'\[?\s*\{\s*"', head):
        return jsonl.read
    if suffix == ".rttm" or re.search(r"(?m)^(SPEAKER|SPKR-INFO)\s", head):
        return rttm.read
    if suffix == ".scp":
        return kaldi.read
    if table.matches(head) or (suffix in (".csv", ".tsv") and re.search("[,;\t]", head)):
        return table.read
    return kaldi.read if re.fullmatch(r"[^\s/]+\s+(/.+|.+\|)", first) else _read_paths


def _read_paths(path: Path, text: str, found: Collector) -> None:
    lines = [(number, line) for number, line in numbered_lines(text) if not line.startswith("#")]
    paths = [line[1:-1] if line[0] == line[-1] == '"' else line for _, line in lines]
    if paths and not any(map(names.is_audio_name, paths)) and not os.path.isfile(paths[0]):  # noqa: PTH113
        raise ValueError(f"{path}: not audio, a manifest, a label file or a list of audio files")
    for (number, _), written in zip(lines, paths, strict=True):
        with found.row(path, number):
            found.add("", found.locate(written))
