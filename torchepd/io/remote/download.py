"""A remote file that reads like a local one, in flat memory and across dropped connections."""

import io
import os
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from typing import TypeVar

from torchepd.io.remote.drivers import LARGEST_BLOCK, Driver

FIRST_PAUSE = 0.25  # seconds before the second try; each later pause is three times as long
_SMALLEST_BLOCK = 2**16  # bytes
_NEAR = 2**18  # bytes that are sooner read than skipped by a new request
_Result = TypeVar("_Result")


class Download(io.BufferedIOBase):
    """Reading straight through fetches each byte once. Seeking asks for a range."""

    def __init__(self, driver: Driver, name: str) -> None:
        self.name = name
        self._driver = driver
        self._position = 0
        self._chunks: Generator[bytes, None, None] | None = None
        self._held, self._end = b"", 0  # the latest chunk, and the position after it
        self._run = 0  # bytes since the last jump; the longer a run, the more is asked for

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def has_ranges(self) -> bool:
        """Whether seeking is cheap. Ask before reading: it fetches the file's first bytes."""
        self._fetch(1)
        return self._driver.has_ranges and self._driver.size is not None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """From the end, only once `has_ranges` has said so."""
        position = offset + (0, self._position, self._driver.size or 0)[whence]
        if position < 0:
            raise OSError(f"{self.name}: has no position {position}")
        self._position = position
        return position

    def read(self, size: int | None = -1) -> bytes:
        parts, left = [], 2**63 if size is None or size < 0 else size
        if not self._end - len(self._held) <= self._position <= self._end + _NEAR:
            self._hang_up()
            self._held, self._end, self._run = b"", self._position, 0
        while left:
            if self._position < self._end:
                start = self._position - self._end + len(self._held)
                parts.append(part := self._held[start : start + left])
                self._position, left = self._position + len(part), left - len(part)
            elif not self._fetch(left if self._end else None):
                break
        return b"".join(parts)

    def close(self) -> None:
        self._hang_up()
        super().close()

    def _fetch(self, wanted: int | None) -> bool:
        """Hold the next chunk, unless the file has ended. None wants all of the file."""
        count = wanted and max(min(wanted, LARGEST_BLOCK), 2 * self._run, _SMALLEST_BLOCK)
        if chunk := patiently(self._driver, self.name, lambda: self._next(count)):
            self._held, self._end, self._run = chunk, self._end + len(chunk), self._run + len(chunk)
        return bool(chunk)

    def _next(self, count: int | None) -> bytes:
        if self._chunks and (chunk := next(self._chunks, b"")):
            return chunk
        if not self._has_ended():
            self._chunks = self._driver.chunks(self._end, count)
            if chunk := next(self._chunks, b""):
                return chunk
        if not self._has_ended():
            raise ConnectionError("the connection dropped")
        return b""

    def _has_ended(self) -> bool:
        return self._driver.size is not None and self._end >= self._driver.size

    def _hang_up(self) -> None:
        if self._chunks:
            self._chunks.close()


def patiently(driver: Driver, name: str, request: Callable[[], _Result]) -> _Result:
    """What `request` gives, after a few tries if need be. Its errors get the `name`."""
    with naming(name):
        for failures in range(driver.tries - 1):
            try:
                return request()
            except ConnectionError:
                time.sleep(FIRST_PAUSE * 3**failures)
        try:
            return request()
        except ConnectionError as error:
            raise ConnectionError(f"{error}; tried {driver.tries} times") from None


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put `name` before a driver's error."""
    try:
        yield
    except OSError as error:
        raise type(error)(f"{name}: {error}") from None
