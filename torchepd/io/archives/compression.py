"""Reading gzip, bzip2 and xz as a stream.

Before Python 3.12, `gzip` takes twice as long as this. `bz2` and `lzma` fail or stop in silence at
the zeros that may follow a stream.
"""

import bz2
import lzma
import zlib
from collections.abc import Callable
from functools import partial
from typing import IO, Any

UNPACKERS: dict[bytes, Callable[[], Any]] = {  # by a file's first bytes
    b"\x1f\x8b": partial(zlib.decompressobj, 16 + zlib.MAX_WBITS),
    b"BZh": bz2.BZ2Decompressor,
    b"\xfd7zXZ\0": lzma.LZMADecompressor,
}
_STEP = 2**16


class Unpacked:
    """The bytes in a compressed file, or in several joined. Damage is a `ValueError`."""

    def __init__(self, file: IO[bytes], unpacker: Callable[[], Any]) -> None:
        self._file, self._new = file, unpacker
        self.seek(0)

    def seek(self, start: int) -> None:
        """Go back to the start, the only place that it can go to."""
        self._file.seek(start)
        self._unpacker, self._packed, self._position = self._new(), b"", start

    def tell(self) -> int:
        """How many bytes have been read."""
        return self._position

    def read(self, size: int) -> bytes:
        """`size` bytes, or fewer at the end."""
        parts, end = [], self._position + size
        while left := end - self._position:
            unpacker, packed = self._unpacker, self._packed
            if is_hungry := unpacker.eof or getattr(unpacker, "needs_input", True):
                # zlib copies leftover input at each call, so little more is read than needed.
                packed = packed or self._file.read(min(left + 512, _STEP))
            if unpacker.eof:
                if not packed:
                    break
                self._packed = packed.lstrip(b"\0")
                if self._packed:
                    self._unpacker = self._new()
                continue
            try:
                parts.append(part := unpacker.decompress(packed, left))
            except (OSError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"the compressed data is damaged: {error}") from None
            if is_hungry and not (packed or part or unpacker.eof):
                raise ValueError("the compressed data is cut short")
            self._packed = getattr(unpacker, "unconsumed_tail", b"") or unpacker.unused_data
            self._position += len(part)
        return b"".join(parts)
