"""Where encoded audio comes from (a path, a URL, bytes, an open file), and how decoders see it."""

import io
import os
import stat
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple, Self

from torchepd.io.names import is_url, without_secrets
from torchepd.io.remote.location import Remote, seekable_copy

Stretch = range | bytes  # positions in a file, or bytes of our own
_HEAD, _CHUNK = 4096, 2**18


class NamedBytes(NamedTuple):
    """A file's content, and what messages call it."""

    name: str
    data: bytes


AudioSource = str | os.PathLike[str] | Remote | NamedBytes | IO[bytes]


def name_of(source: AudioSource) -> str:
    """What messages call `source`."""
    if isinstance(source, Remote):
        return str(source)
    if isinstance(source, str | os.PathLike):
        return without_secrets(os.fsdecode(source))
    name = getattr(source, "name", None)
    return (
        name_of(os.fsdecode(name))
        if name and isinstance(name, str | bytes | Path)
        else "<file object>"
    )


@contextmanager
def opened(source: AudioSource) -> Iterator[IO[bytes]]:
    """`source` as a seekable file. A caller's own stays open; one that cannot seek is copied."""
    if isinstance(source, NamedBytes):
        yield io.BytesIO(source.data)
    elif isinstance(source, str | os.PathLike):
        with _open(os.fsdecode(source)) as file:
            yield file
    elif isinstance(source, Remote):
        with source.copy() as file:
            yield file
    elif isinstance(source, io.TextIOBase):
        raise TypeError(f'{name_of(source)}: is open as text; open it with "rb"')
    elif getattr(source, "closed", False):
        raise ValueError(f"{name_of(source)}: the file is closed")
    elif _rewinds(source):
        yield source
    else:
        with seekable_copy(source) as copy:
            yield copy


class View:
    """Stretches of `file` as a read-only file. Each view has a position of its own.

    C libraries call `read` and `seek`, and print an exception's traceback or lose it. So these
    raise nothing, and `check` raises what went wrong.
    """

    def __init__(self, file: IO[bytes], name: str, parts: Sequence[Stretch] | None = None) -> None:
        self.file, self.name = file, name
        self.is_whole = parts is None
        if parts is None:
            file.seek(0, os.SEEK_END)
            parts = [range(file.tell())]
        self.size = sum(map(len, parts))
        self._parts = parts
        self._position = self._origin = 0
        self._errors: list[BaseException] = []
        self._head = b""

    def of(self, parts: Sequence[Stretch]) -> Self:
        """Another view of the same file."""
        view = type(self)(self.file, self.name, parts)
        view._errors, view._origin = self._errors, self._origin
        return view

    def after(self, start: int) -> Self:
        """The whole file from `start` on, from where it and its own views count positions."""
        view = self.of([range(self.size - start)])
        view._origin += start
        return view

    def patched(self, changes: Mapping[int, bytes]) -> Self:
        """The whole file, with other bytes at some positions."""
        parts: list[Stretch] = []
        done = 0
        for position, data in sorted(changes.items()):
            parts += [range(done, position), data]
            done = position + len(data)
        return self.of([*parts, range(done, self.size)])

    def at(self, start: int, count: int) -> bytes:
        """`count` bytes from `start`; fewer only at the end."""
        if start + count <= _HEAD:  # headers are read a few bytes at a time, and more than once
            self._head = self._head or self._joined(0, _HEAD)
            return self._head[start : start + count]
        return self._joined(start, count)

    def find(self, pattern: bytes, start: int) -> int:
        """Where `pattern` next begins, or else `size`."""
        count = 4096
        while start < self.size:
            if (found := self.at(start, count + len(pattern)).find(pattern)) >= 0:
                return start + found
            start, count = start + count, min(2 * count, _CHUNK)
        return self.size

    def read(self, count: int) -> bytes:
        try:
            data = self.at(self._position, count)
        except BaseException as error:
            self._errors.append(error)
            return b""
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self.size)[whence]
        if not 0 <= position < 2**63:
            return -1
        self._position = position
        return position

    def tell(self) -> int:
        return self._position

    def check(self) -> None:
        """Raise what a decoder's reading met with, in this view or a related one."""
        if self._errors:
            raise self._errors[0]

    def _joined(self, start: int, count: int) -> bytes:
        found = []
        for part in self._parts:
            wanted = part[start : start + count]
            found.append(wanted if isinstance(wanted, bytes) else self._fetch(wanted))
            start, count = max(start - len(part), 0), count - len(wanted)
        return b"".join(found)

    def _fetch(self, positions: range) -> bytes:
        data = b""
        if positions:
            self.file.seek(self._origin + positions.start)
        while len(data) < len(positions) and (more := self.file.read(len(positions) - len(data))):
            data += more
        return data


def _rewinds(file: IO[bytes]) -> bool:
    try:
        return file.seekable() and file.seek(0) in (0, None)
    except (AttributeError, OSError):
        return False


def _open(path: str) -> IO[bytes]:
    name = name_of(path)
    if is_url(path):
        raise ValueError(f"{name}: is a URL; only local files are read")
    try:
        file = Path(path)
        mode = file.stat().st_mode
        if stat.S_ISREG(mode):
            return file.open("rb", buffering=0)
    except FileNotFoundError:
        raise FileNotFoundError(f"{name}: no such file") from None
    except OSError as error:
        raise type(error)(f"{name}: {error.strerror}") from None
    if stat.S_ISDIR(mode):
        raise IsADirectoryError(f"{path}: is a folder, not an audio file")
    raise ValueError(f"{path}: is a pipe or a device, not a file")
