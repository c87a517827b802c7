"""Kaldi data folders: `wav.scp`, `segments` and their companions."""

import re
from collections.abc import Iterable, Iterator

from torchepd.io import names
from torchepd.io.labels.entries import Collector, Labels, Location
from torchepd.io.labels.text_files import TextFile, exact_text
from torchepd.io.labels.times import format_seconds, to_seconds

# Kaldi's validator wants a segment in each recording of `wav.scp`, so the others are listed apart.
SPEECHLESS = "no_speech.scp"
FILES = ("wav.scp", "reco2dur", "segments", "utt2spk", "spk2utt", "text", SPEECHLESS)
WRITTEN = rb"(?:(\S+)(?: \1)?\n)*"  # `text` without words, and `utt2spk` without speakers


def safe_id(name: str) -> str:
    """One word, without the symbols that Kaldi reserves and so forbids anywhere in `text`."""
    return re.sub(r"(?a)(?<!\w)(#(?=0\b)|<(?=/?s>))", "_", names.one_word(name))


def can_list(path: str) -> bool:
    """False where Kaldi would take a path for a command, or for more than a line."""
    return path == path.strip() and not path.endswith("|") and len(path.splitlines()) == 1


def render(recordings: Iterable[Labels]) -> dict[str, list[str]]:
    """The sorted lines of each of `FILES`. A segment is its own speaker, and its text is empty."""
    paths, durations, segments, speakers, texts, speechless = [], [], [], [], [], []
    for labels in recordings:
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
    tables = (paths, durations, segments, speakers, speakers, texts, speechless)
    return {name: sorted(lines) for name, lines in zip(FILES, tables, strict=True)}


def read(text: TextFile, found: Collector) -> None:
    """Collect an .scp file; for `wav.scp`, with the files that belong to it."""
    path = text.path
    segments, reco2dur = (_beside(path, name, found) for name in ("segments", "reco2dur"))
    durations: dict[str, float] = {}
    for number, fields in _fields(reco2dur):
        with found.row(path.with_name("reco2dur"), number):
            durations[fields[0]] = to_seconds(fields[-1])
    audio: dict[str, Location] = {}
    speechless = path.with_name(SPEECHLESS)
    has_more = path.name == "wav.scp" and speechless.is_file()
    lists = [text, exact_text(speechless)] if has_more else [text]
    for source, number, line in ((f.path, *numbered) for f in lists for numbered in f.lines()):
        with found.row(source, number):
            name, *rest = line.split(maxsplit=1)
            if not rest:
                raise ValueError("expected an id and a path")
            if re.search(r"\.ark:\d+$", rest[0]):
                raise ValueError(f"{rest[0]} lies inside an archive; only audio files are read")
            audio[name] = found.locate(rest[0])
            spans: list[tuple[float, float]] | None = [] if segments else None
            found.add(name, audio[name], duration=durations.get(name), spans=spans)
    for number, fields in _fields(segments):
        with found.row(path.with_name("segments"), number):
            if len(fields) not in (4, 5):
                raise ValueError("expected a segment's id, its recording's id, a start and an end")
            name, start, end = fields[1:4]
            if name not in audio:
                raise ValueError(f"{name} is not in wav.scp")
            to_the_end = re.fullmatch(r"-1(\.0*)?", end) and name in durations
            found.add(name, audio[name], spans=[(start, durations[name] if to_the_end else end)])


def _beside(path: Location, name: str, found: Collector) -> Location | None:
    other = path.with_name(name)
    return other if found.labels and path.name == "wav.scp" and other.is_file() else None


def _fields(path: Location | None) -> Iterator[tuple[int, list[str]]]:
    for number, line in exact_text(path).lines() if path else ():
        yield number, line.split(maxsplit=5)
