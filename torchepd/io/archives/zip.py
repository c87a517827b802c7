"""Zip files. `zipfile` lists them, and the members are unpacked here.

`zipfile` would have each worker read and hold the whole directory (7 s and 500 MB for a million
members), and it unpacks bzip2 and LZMA with no regard for the size that was declared.
"""

import bz2
import lzma
import os
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchepd.io.archives.member import Member, check_size, is_recording

_HEADER = struct.Struct("<4s22xHH")  # the mark, and the lengths of the name and the extra field
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_ENCRYPTED, _IN_UTF8 = 0x1, 0x800


class Zip:
    """An open zip file."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._file = Path(path).open("rb")  # noqa: SIM115

    def members(self, column: str) -> Iterator[Member]:
        """The recordings, in the order of their data."""
        try:
            with zipfile.ZipFile(self._file) as listed:
                entries = sorted(listed.infolist(), key=lambda entry: entry.header_offset)
        except (zipfile.BadZipFile, NotImplementedError, ValueError, OverflowError, OSError):
            raise ValueError("not a zip file, or one that is damaged or cut short") from None
        ends = [entry.header_offset for entry in entries[1:]] + [self._file.seek(0, os.SEEK_END)]
        for entry, end in zip(entries, ends, strict=False):
            if not is_recording(name := _name(entry)):
                continue
            place = (entry.header_offset, entry.compress_size, entry.compress_type, entry.CRC)
            member = Member(self._path, name, size=entry.file_size, place=place)
            if entry.flag_bits & _ENCRYPTED:
                yield member.failed("is encrypted")
            elif entry.compress_type not in _METHODS:
                yield member.failed(f"is packed by method {entry.compress_type}, which is not read")
            elif not 0 <= entry.header_offset <= end - entry.compress_size - _HEADER.size:
                yield member.failed("damaged: it overlaps another member, or the file's end")
            else:
                yield member

    def read(self, member: Member) -> bytes:
        """The bytes of one of `members`, checked against their checksum."""
        start, packed_size, method, checksum = map(int, member.place)
        check_size(packed_size)
        self._file.seek(start)
        try:
            mark, *lengths = _HEADER.unpack(self._file.read(_HEADER.size))
            if mark != b"PK\3\4":
                raise ValueError("damaged: its header is missing")
            self._file.seek(sum(lengths), os.SEEK_CUR)
            data = _unpacked(self._file.read(packed_size), method, member.size + 1)
        except (struct.error, zlib.error, lzma.LZMAError, OSError) as error:
            raise ValueError(f"damaged: {error}") from None
        if len(data) != member.size or zlib.crc32(data) != checksum:
            raise ValueError("damaged: its size or checksum is not the one declared")
        return data

    def close(self) -> None:
        """Release the file."""
        self._file.close()


def _name(entry: zipfile.ZipInfo) -> str:
    """macOS and Linux write UTF-8 without saying so, and Windows may write backslashes."""
    name = entry.filename.replace("\\", "/")
    try:
        return name if entry.flag_bits & _IN_UTF8 else name.encode("cp437").decode()
    except UnicodeError:
        return name


def _unpacked(data: bytes, method: int, most: int) -> bytes:
    if method == zipfile.ZIP_STORED:
        return data
    unpacker: Any
    if method == zipfile.ZIP_LZMA:
        # After a version and a length come five bytes of settings, as in a .lzma file. The window
        # is allocated at once, and need not exceed the data.
        settings, window = struct.unpack_from("<4xBI", data)
        unpacker = lzma.LZMADecompressor(lzma.FORMAT_ALONE)
        data = struct.pack("<BIq", settings, min(window, most), -1) + data[9:]
    elif method == zipfile.ZIP_BZIP2:
        unpacker = bz2.BZ2Decompressor()
    else:
        unpacker = zlib.decompressobj(-zlib.MAX_WBITS)
    return unpacker.decompress(data, most)
