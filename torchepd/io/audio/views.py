"""Stretches of an open file, presented to a decoder as a file of their own."""

import os
from collections.abc import Mapping, Sequence
from typing import IO, NamedTuple, Self

Part = range | bytes  # positions in the file, or bytes of our own
_HEAD, _CHUNK = 4096, 2**18


class Section(NamedTuple):
    """A part of a file that decodes on its own.

    Attributes:
        parts: what to join for the decoder; none if the file ends in damage.
        lost: damaged bytes just before it.
        resumes: whether its timestamps go on from those of the section before.
    """

    parts: Sequence[Part]
    lost: int = 0
    resumes: bool = False


class View:
    """A read-only file with a position of its own, so that several can share `file`.

    C libraries call `read` and `seek`, and print an exception's traceback or lose it. So these
    raise nothing, and `check` raises what went wrong.
    """

    def __init__(self, file: IO[bytes], name: str, parts: Sequence[Part] | None = None) -> None:
        self.file, self.name = file, name
        self.is_whole = parts is None
        if parts is None:
            file.seek(0, os.SEEK_END)
            parts = [range(file.tell())]
        self.size = sum(map(len, parts))
        self._parts = parts
        self._position = 0
        self._errors: list[BaseException] = []
        self._head = b""

    def of(self, parts: Sequence[Part]) -> Self:
        """Another view of the same file."""
        view = type(self)(self.file, self.name, parts)
        view._errors = self._errors
        return view

    def patched(self, changes: Mapping[int, bytes]) -> Self:
        """The whole file, with other bytes at some positions."""
        parts: list[Part] = []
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
            self.file.seek(positions.start)
        while len(data) < len(positions) and (more := self.file.read(len(positions) - len(data))):
            data += more
        return data
