"""The formats that `torchepd detect` writes, and where each one's text goes."""

import gzip
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from torchepd.io import names
from torchepd.io.atomic import replacing
from torchepd.io.formats import audacity, jsonl, kaldi, lhotse, nemo, rttm, table, textgrid
from torchepd.io.formats.labels import Labels


class Format(NamedTuple):
    """How a format is written.

    Attributes:
        render: a recording's text. None for Kaldi, whose files each cover all recordings.
        safe_id: makes an id fit the format.
        own_file: whether each recording gets a file of its own, named by id and `suffix`.
        written: for a folder, the pattern of files that an earlier run wrote, and not a person.
    """

    render: Callable[[Labels], str] | None
    suffix: str = ""
    safe_id: Callable[[str], str] = names.printable
    header: str = ""
    own_file: bool = False
    written: bytes = b""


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
    "kaldi": Format(None, safe_id=names.one_word, written=kaldi.WRITTEN),
    "lhotse": Format(lhotse.render),
    "nemo": Format(nemo.render),
}


def format_for(output: Path | None) -> str:
    """The format that an output's extension suggests; JSON Lines where it suggests none."""
    suffix = Path(output.name.lower().removesuffix(".gz")).suffix if output else ""
    suggested = {".csv": "csv", ".rttm": "rttm", ".textgrid": "textgrid"}
    return suggested.get(suffix, "jsonl")


def write_stream(write: Callable[[bytes], object], form: Format, found: Iterable[Labels]) -> None:
    """Write recordings one after another, as UTF-8."""
    if form.render is None:
        raise ValueError("the kaldi format is a folder of files; name one with -o")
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


def write_folder(folder: Path, form: Format, found: Iterable[Labels]) -> None:
    """Write a file for each recording, or a Kaldi folder."""
    if form.own_file:
        for labels in found:
            write_file(folder / f"{labels.id}{form.suffix}", form, [labels])
        return
    for name, lines in kaldi.render(found).items():
        with replacing(folder / name, sole_writer=True) as scratch:
            scratch.write_bytes("".join(lines).encode(errors="surrogateescape"))
