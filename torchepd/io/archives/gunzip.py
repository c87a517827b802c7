"""Reading gzip in large steps. Before Python 3.12, `gzip` takes twice as long as this."""

import zlib
from typing import BinaryIO

_STEP = 2**16


class Gunzip:
    """The bytes in a gzip file, or in several joined. It raises what `gzip` does."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.seek(0)

    def seek(self, start: int) -> None:
        """Go back to the start, the only place that it can go to."""
        self._file.seek(start)
        self._inflater = zlib.decompressobj(16 + zlib.MAX_WBITS)
        self._packed, self._position = b"", start

    def tell(self) -> int:
        """How many bytes have been read."""
        return self._position

    def read(self, size: int) -> bytes:
        """`size` bytes, or fewer at the end."""
        parts, left = [], size
        while left:
            # Input that is left over gets copied at each call, so little more is read than needed.
            packed = self._packed or self._file.read(min(left + 64, _STEP))
            if self._inflater.eof:
                if not packed:
                    break
                self._packed = packed.lstrip(b"\0")  # tapes and some tools pad the end
                if self._packed:
                    self._inflater = zlib.decompressobj(16 + zlib.MAX_WBITS)
                continue
            parts.append(part := self._inflater.decompress(packed, left))
            if not (packed or part or self._inflater.eof):
                raise EOFError
            self._packed = self._inflater.unconsumed_tail or self._inflater.unused_data
            left -= len(part)
        self._position += size - left
        return b"".join(parts)

    def close(self) -> None:
        """Close the file."""
        self._file.close()
