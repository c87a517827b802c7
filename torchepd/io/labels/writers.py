"""The formats that `torchepd detect` writes, and where each one's text goes."""

import gzip
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from torchepd.io import names
from torchepd.io.atomic import replacing
from torchepd.io.labels import (
    audacity,
    jsonl,
    kaldi,
    lhotse,
    nemo,
    rttm,
    subtitles,
    table,
    textgrid,
)
from torchepd.io.labels.entries import Labels


class Format(NamedTuple):
    """How a format is written.

    Attributes:
        render: a recording's text. None for Kaldi, whose files each cover all recordings.
        safe_id: makes an id fit the format.
        own_file: whether each recording gets a file of its own, named by id and `suffix`.
        written: for a folder, the pattern of files that an earlier run wrote, and not a person.
        player_clock: whether its times are for a player, and so by default on that clock.
    """

    render: Callable[[Labels], str] | None
    suffix: str = ""
    safe_id: Callable[[str], str] = names.printable
    header: str = ""
    own_file: bool = False
    written: bytes = b""
    player_clock: bool = False


_SUBTITLES = Format(
    None, safe_id=names.inside_folder, own_file=True, written=subtitles.WRITTEN, player_clock=True
)
FORMATS = {
    "jsonl": Format(jsonl.render, ".jsonl"),
    "csv": Format(table.render, ".csv", header=table.HEADER),
    "rttm": Format(rttm.render, ".rttm", names.one_word),
    "audacity": Format(
        audacity.render, ".txt", names.inside_folder, own_file=True, written=audacity.WRITTEN
    ),
    "textgrid": Format(
        textgrid.render, ".TextGrid", names.inside_folder, own_file=True, written=textgrid.WRITTEN
    ),
    "kaldi": Format(None, safe_id=kaldi.safe_id, written=kaldi.WRITTEN),
    "lhotse": Format(lhotse.render),
    "nemo": Format(nemo.render),
    "srt": _SUBTITLES._replace(render=subtitles.render_srt, suffix=".srt"),
    "vtt": _SUBTITLES._replace(render=subtitles.render_vtt, suffix=".vtt"),
}
# The formats that fit an extension, the usual one first.
_FITTING: dict[str, tuple[str, ...]] = {
    **{f".{name}": (name,) for name in ("csv", "rttm", "textgrid", "srt", "vtt")},
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), ("jsonl", "lhotse", "nemo")),
    **dict.fromkeys((".ass", ".ssa", ".sub", ".sbv", ".ttml", ".lrc", ".edl", ".cue"), ()),
    **dict.fromkeys((".ctm", ".stm", ".uem", ".eaf", ".scp", ".tsv", ".xls", ".xlsx"), ()),
    **dict.fromkeys((".xml", ".html", ".yaml", ".yml", ".parquet", ".npy", ".pt", ".pkl"), ()),
    **dict.fromkeys((".tar", ".zip", ".bz2", ".xz", ".zst", ".fcpxml", ".otio"), ()),
}
_VAGUE = r"|\.(te?xt|out|log|dat|lab(els?)?|li?st|manifest|segs?|vad|te?mp|part|new|v?\d.*)"


def with_tracks(form: Format) -> Format:
    """The format for a run in which some recording has a chosen track."""
    return form._replace(header=table.HEADER_WITH_TRACK) if form.header else form


def format_for(output: Path | None) -> str:
    """The format that an output's extension suggests; JSON Lines where it suggests none."""
    return (*_FITTING.get(_suffix(output), ()), "jsonl")[0]


def contradiction(output: Path | None, name: str) -> str:
    """A warning where an output's extension promises another format than `name`, else ""."""
    suffix, form = _suffix(output), FORMATS[name]
    promises_nothing = form.own_file or form.render is None or re.fullmatch(_VAGUE, suffix)
    fitting = _FITTING.get(suffix, (name,) if promises_nothing else ())
    if name in fitting:
        return ""
    cure = f"--format {fitting[0]} writes that" if fitting else "torchepd does not write that"
    return f"{output}: will hold {name}, though its name says {suffix}; {cure}"


def write_stream(write: Callable[[bytes], object], form: Format, found: Iterable[Labels]) -> None:
    """Write recordings one after another, as UTF-8."""
    assert form.render is not None
    write(form.header.encode())
    for labels in found:
        write(form.render(labels).encode(errors="surrogateescape"))


def write_file(path: Path, form: Format, found: Iterable[Labels]) -> None:
    """Write one file, gzipped if its name ends in .gz."""
    with replacing(path, sole_writer=True) as scratch, scratch.open("wb") as file:
        if path.suffix == ".gz":
            with gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
                write_stream(packed.write, form, found)
        else:
            write_stream(file.write, form, found)


def write_kaldi(folder: Path, found: Iterable[Labels]) -> None:
    """Write the files of a Kaldi folder."""
    for name, lines in kaldi.render(found).items():
        if name == kaldi.TRACKS and not lines:
            (folder / name).unlink(missing_ok=True)
            continue
        with replacing(folder / name, sole_writer=True) as scratch:
            scratch.write_bytes("".join(lines).encode(errors="surrogateescape"))


def _suffix(output: Path | None) -> str:
    return Path(output.name.lower().removesuffix(".gz")).suffix if output else ""
