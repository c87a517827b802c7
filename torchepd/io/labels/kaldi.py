"""Kaldi data folders: `wav.scp`, `segments` and their companions."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import TypeVar

from torchepd.io import names
from torchepd.io.labels.entries import Labels
from torchepd.io.labels.records import Location, Reading, Record, row_label, track_index
from torchepd.io.labels.text_files import TextFile, exact_text
from torchepd.io.labels.times import format_seconds, to_seconds

# Kaldi's validator wants a segment in each recording of `wav.scp`, so the others are listed apart.
SPEECHLESS = "no_speech.scp"
TRACKS = "reco2track"  # ours, and there only if a track was chosen
FILES = ("wav.scp", "reco2dur", "segments", "utt2spk", "spk2utt", "text", SPEECHLESS, TRACKS)
WRITTEN = rb"(?:(\S+)(?: \1)?\n)*"  # `text` without words, and `utt2spk` without speakers
_T = TypeVar("_T")


def safe_id(name: str) -> str:
    """One word, without the symbols that Kaldi reserves and so forbids anywhere in `text`."""
    return re.sub(r"(?a)(?<!\w)(#(?=0\b)|<(?=/?s>))", "_", names.one_word(name))


def can_list(path: str) -> bool:
    """False where Kaldi would take a path for a command, or for more than a line."""
    return path == path.strip() and not path.endswith("|") and len(path.splitlines()) == 1


def render(recordings: Iterable[Labels]) -> dict[str, list[str]]:
    """The sorted lines of each of `FILES`. A segment is its own speaker, and its text is empty."""
    paths, durations, segments, speakers, texts, speechless = [], [], [], [], [], []
    tracks = []
    for labels in recordings:
        if labels.track is not None:
            tracks.append(f"{labels.id} {labels.track}\n")
        if not labels.segments:
            speechless.append(f"{labels.id} {labels.audio_filepath}\n")
            continue
        paths.append(f"{labels.id} {labels.audio_filepath}\n")
        durations.append(f"{labels.id} {format_seconds(labels.duration)}\n")
        for index, (start, end) in enumerate(labels.segments):
            name = labels.segment_id(index)
            segments.append(f"{name} {labels.id} {format_seconds(start)} {format_seconds(end)}\n")
            speakers.append(f"{name} {name}\n")
            texts.append(f"{name}\n")
    tables = (paths, durations, segments, speakers, speakers, texts, speechless, tracks)
    return {name: sorted(lines) for name, lines in zip(FILES, tables, strict=True)}


def read(text: TextFile, reading: Reading) -> Iterator[Record]:
    """An .scp file's recordings; for `wav.scp`, with the files that belong to it."""
    path = text.path
    segments, speechless = _beside(path, "segments"), _beside(path, SPEECHLESS)
    durations = _table(_beside(path, "reco2dur") if reading.labels else None, to_seconds, reading)
    tracks = _table(_beside(path, TRACKS), track_index, reading)
    fields = _utterances(path, reading) if reading.labels or reading.to_cut else {}
    recordings: dict[str, Record] = {}
    for file in [text, exact_text(speechless)] if speechless else [text]:
        for number, line in file.lines():
            with reading.row(file.path, number):
                name, *rest = line.split(maxsplit=1)
                if not rest:
                    raise ValueError("expected an id and a path")
                if re.search(r"\.ark:\d+$", rest[0]):
                    raise ValueError(f"{rest[0]} lies inside an archive; only audio files are read")
                recordings[name] = Record(
                    file.path,
                    number,
                    name,
                    rest[0],
                    [] if segments else None,
                    durations.get(name),
                    track=tracks.get(name),
                    extra=None if segments or not reading.to_cut else fields.get(name),
                )
                yield recordings[name]
    if segments and (reading.labels or fields):
        yield from _segments(exact_text(segments), recordings, fields, reading)


def _segments(
    text: TextFile,
    recordings: dict[str, Record],
    fields: dict[str, dict[str, str]],
    reading: Reading,
) -> Iterator[Record]:
    for number, line in text.lines():
        own, *cells = line.split(maxsplit=5)
        with reading.row(text.path, number) if reading.labels else suppress(ValueError):
            if len(cells) not in (3, 4):
                raise ValueError("expected a segment's id, its recording's id, a start and an end")
            name, start, end = cells[:3]
            if name not in recordings:
                raise ValueError(f"{name} is not in wav.scp")
            recording, extra = recordings[name], fields.get(own, {})
            last = (recording.duration or ...) if re.fullmatch(r"-1(\.0*)?", end) else end
            label = row_label(start, last, None, extra)
            yield recording._replace(
                file=text.path, line=number, labels=[label], extra=extra, is_part=True
            )


def _utterances(path: Location, reading: Reading) -> dict[str, dict[str, str]]:
    """Each one's `text` and `speaker`. They do not say where speech is, so a fault is no error."""
    fields: dict[str, dict[str, str]] = {}
    for key, name in (("text", "text"), ("speaker", "utt2spk")):
        try:
            for own, value in _table(_beside(path, name), str, reading).items():
                if value and value != own:
                    fields.setdefault(own, {})[key] = value
        except ValueError as error:
            reading.notes.once(name, f"{error}; the clips get no {key}")
    return fields


def _beside(path: Location, name: str) -> Location | None:
    other = path.with_name(name)
    return other if path.name == "wav.scp" and other.is_file() else None


def _table(path: Location | None, parse: Callable[[str], _T], reading: Reading) -> dict[str, _T]:
    if path is None:
        return {}
    table = {}
    for number, line in exact_text(path).lines():
        name, *rest = line.split(maxsplit=1)
        with reading.row(path, number):
            table[name] = parse("".join(rest))
    return table
