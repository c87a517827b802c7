"""Parquet files with a column of audio, as Hugging Face's `datasets` writes them."""

import io
import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from torchepd.io import names
from torchepd.io.archives.member import LARGEST_MEMBER, Member, check_size
from torchepd.io.remote import Remote

_BATCH_BYTES = 2**22
_LARGE_GROUP = 2**25  # bytes; every worker with a row in a group unpacks the rows before it


class Parquet:
    """An open Parquet file. A member's place is its column, its row group and its row in that."""

    def __init__(self, source: str | Remote) -> None:
        try:
            import pyarrow
            import pyarrow.parquet
        except ImportError:
            raise ValueError("reading Parquet needs pyarrow: install torchepd[parquet]") from None
        self._path = str(source)
        self._location = source if isinstance(source, Remote) else Path(source)
        download = source.open(in_order=False) if isinstance(source, Remote) else None
        with _complaining():
            if download is None:  # opened apart, since pyarrow would take a name for a URL
                self._source = pyarrow.OSFile(os.fsencode(self._path))
            else:
                self._source = pyarrow.PythonFile(download, "r")
            self._file = pyarrow.parquet.ParquetFile(
                self._source, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
            )
        self._cells: Iterator[Any] = iter(())
        self._where, self._reached = ("", 0), 0
        self._damage = ""  # what stopped `_cells`, and would stop it again for each later row

    def members(self, column: str) -> Iterator[Member]:
        """A member a row. The audio itself is not touched."""
        with _complaining():
            self._check(column)
            leaves = [leaf.path for leaf in self._file.schema]
            naming = [leaf for leaf in (f"{column}.path", "id") if leaf in leaves]
            stem, count = self._location.stem, itertools.count()
            for group in range(self._file.num_row_groups):
                rows, size = self._extent(column, group)
                large = rows * size > _LARGE_GROUP
                for row, cells in enumerate(self._names(naming, group)):
                    number, own = next(count), cells.get("id")
                    own = "" if own is None else str(own).strip()
                    name = _file_name((cells.get(column) or {}).get("path"))
                    name = name or own or f"{stem}-{number}"
                    place = (column, group, row)
                    yield Member(self._path, name, own, size, "", large, place)

    def read(self, member: Member) -> bytes:
        """The audio in a member's row, as the bytes of a file."""
        column, group, row = str(member.place[0]), int(member.place[1]), int(member.place[2])
        if self._where != (column, group) or self._reached > row:
            self._cells = self._column(column, group)
            self._where, self._reached, self._damage = (column, group), 0, ""
        try:
            while self._reached <= row and not self._damage:
                cell = next(self._cells, None)
                self._reached += 1
        except (ValueError, ConnectionError) as error:
            self._damage = str(error)
        if self._damage:
            raise ValueError(self._damage)
        return self._audio(cell)

    def close(self) -> None:
        """Release the file."""
        self._cells = iter(())
        self._source.close()

    def _check(self, column: str) -> None:
        schema = self._file.schema_arrow
        usable = [field.name for field in schema if _holds_audio(field.type)]
        if column not in usable:
            cause = "holds no audio" if column in schema.names else "is missing"
            others = f"name one with --column: {', '.join(usable)}" if usable else "none holds any"
            raise ValueError(f"the audio column {column!r} {cause}; {others}")

    def _extent(self, column: str, group: int) -> tuple[int, int]:
        """A row group's rows, and the mean size of their audio."""
        held = self._file.metadata.row_group(group)
        parts = (held.column(index) for index in range(held.num_columns))
        own = (part for part in parts if f"{part.path_in_schema}.".startswith(f"{column}."))
        size = sum(part.total_uncompressed_size for part in own)
        return held.num_rows, max(size, 0) // max(held.num_rows, 1)

    def _names(self, leaves: list[str], group: int) -> Iterator[dict[str, Any]]:
        rows, found = self._file.metadata.row_group(group).num_rows, 0
        if not leaves and not 0 <= rows <= self._source.size():  # and no data would bound them
            raise ValueError(f"damaged: it declares {rows:,} rows")
        for batch in self._batches(leaves, group, 1024) if leaves else ():
            found += len(batch)
            yield from batch.to_pylist()
        if leaves and found != rows:
            raise ValueError(f"damaged: row group {group} holds {found:,} of {rows:,} rows")
        yield from itertools.repeat({}, rows - found)

    def _column(self, column: str, group: int) -> Iterator[Any]:
        with _complaining():
            size = self._extent(column, group)[1]
            for batch in self._batches([column], group, min(_BATCH_BYTES // (size + 1) + 1, 16)):
                yield from batch.column(column)

    def _batches(self, columns: list[str], group: int, rows: int) -> Iterator[Any]:
        return self._file.iter_batches(rows, [group], columns, use_threads=False)

    def _audio(self, cell: Any) -> bytes:
        if cell is None or not cell.is_valid:
            raise ValueError("its row holds no audio")
        fields = {k: v for k, v in cell.items() if v.is_valid} if cell.type.num_fields else {}
        if not cell.type.num_fields or "bytes" in fields:
            data = fields.get("bytes", cell).as_buffer()
            check_size(data.size)
            return data.to_pybytes()
        if "array" in fields and "sampling_rate" in fields:
            return _as_wav(fields["array"].values, fields["sampling_rate"].as_py())
        if "path" not in fields:
            raise ValueError("its row holds no audio")
        path = str(fields["path"].as_py())
        file = self._location.parent / path
        if names.is_url(path) or not (names.is_audio_name(file.name) and file.is_file()):
            shown = names.without_secrets(path) if names.is_url(path) else str(file)
            raise ValueError(f"its row holds only a path, and {shown!r} is no audio file")
        if isinstance(file, Remote):
            with file.open() as download:
                check_size(len(data := download.read(LARGEST_MEMBER + 1)))
            return data
        check_size(file.stat().st_size)
        return file.read_bytes()


@contextmanager
def _complaining() -> Iterator[None]:
    import pyarrow

    try:
        yield
    except ConnectionError:
        raise
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        cause = names.printable(" ".join(str(error).split()))
        raise ValueError(f"not readable as Parquet: {cause}") from None


def _holds_audio(kind: Any) -> bool:
    """Bytes; or a struct with `bytes`, or with `array` and `sampling_rate`."""
    from pyarrow import types

    if not types.is_struct(kind):
        return str(kind) in ("binary", "large_binary", "binary_view")
    fields = {field.name: field.type for field in kind}
    if "bytes" in fields:
        return types.is_null(fields["bytes"]) or _holds_audio(fields["bytes"])
    return "sampling_rate" in fields and "array" in fields and fields["array"].num_fields == 1


def _file_name(path: object) -> str:
    """An absolute path or a URL tells of its maker's machine, so only its last part is kept."""
    name = names.without_secrets(path).replace("\\", "/") if isinstance(path, str) else ""
    return name.rpartition("/")[2] if name.startswith("/") or ":" in name else name


def _as_wav(values: Any, rate: object) -> bytes:
    """Decoded samples, `(time,)` or `(channels, time)`, as a file that loses nothing."""
    check_size(values.nbytes)
    samples = values.to_numpy(zero_copy_only=False)
    if samples.dtype == object and len(samples) <= 64:
        samples = np.stack(list(samples), 1)
    if samples.dtype.kind == "f":
        samples = samples.astype(np.float32)
    subtype = {"float32": "FLOAT", "int16": "PCM_16", "int32": "PCM_32"}.get(samples.dtype.name)
    if subtype is None or not isinstance(rate, int | float) or not 0 < rate < 2**31:
        raise ValueError("its `array` and `sampling_rate` are not samples and their rate")
    file = io.BytesIO()
    soundfile.write(file, samples, round(rate), subtype, format="WAV")
    return file.getvalue()
