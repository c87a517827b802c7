"""Zip files. `zipfile` lists them, and the members are unpacked here.

`zipfile` would have each worker read and hold the whole directory (7 s and 500 MB for a million
members), and it unpacks bzip2 and LZMA with no regard for the size that was declared.
"""

import bz2
import lzma
import os
import posixpath
import stat
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchepd.io.archives.member import (
    Member,
    check_size,
    followed,
    is_recording,
    link_target,
    sample_key,
)
from torchepd.io.remote import Remote

_HEADER = struct.Struct("<4s22xHH")  # the mark, and the lengths of the name and the extra field
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_ENCRYPTED, _IN_UTF8 = 0x1, 0x800
_LONGEST_LINK = 4096  # bytes


class Zip:
    """An open zip file."""

    def __init__(self, source: str | Remote) -> None:
        self._path = str(source)
        if isinstance(source, Remote):
            self._file = source.open(in_order=False)
        else:
            self._file = Path(source).open("rb")  # noqa: SIM115

    def members(self, column: str) -> Iterator[Member]:
        """The recordings, in the order of their data."""
        try:
            with zipfile.ZipFile(self._file) as listed:
                entries = sorted(listed.infolist(), key=lambda entry: entry.header_offset)
        except (zipfile.BadZipFile, NotImplementedError, ValueError, OverflowError, OSError) as e:
            if isinstance(lost := e.__context__ or e, ConnectionError):
                raise lost from None
            raise ValueError("not a zip file, or one that is damaged or cut short") from None
        ends = [entry.header_offset for entry in entries[1:]] + [self._file.seek(0, os.SEEK_END)]
        links: dict[str, str] = {}
        for entry, end in zip(entries, ends, strict=False):
            if stat.S_ISLNK(entry.external_attr >> 16) and entry.file_size <= _LONGEST_LINK:
                with suppress(ValueError):
                    link = self.read(self._member(entry, end))
                    links[posixpath.normpath(_name(entry))] = link_target(
                        _name(entry), link.decode()
                    )
        places = {posixpath.normpath(_name(e)): n for n, e in enumerate(entries)} if links else {}
        for number, entry in enumerate(entries):
            if not is_recording(name := _name(entry)):
                continue
            if not (links and posixpath.normpath(name) in links):
                yield self._member(entry, ends[number])
            elif (target := followed(name, links)) in places and target not in links:
                yield self._member(entries[places[target]], ends[places[target]], name)
            else:
                cause = f"is a link to {target!r}, which is not in the archive"
                yield Member(self._path, name).failed(cause)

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
        except ConnectionError:
            raise
        except (struct.error, zlib.error, lzma.LZMAError, OSError) as error:
            raise ValueError(f"damaged: {error}") from None
        if len(data) != member.size or zlib.crc32(data) != checksum:
            raise ValueError("damaged: its size or checksum is not the one declared")
        return data

    def close(self) -> None:
        """Release the file."""
        self._file.close()

    def _member(self, entry: zipfile.ZipInfo, end: int, name: str = "") -> Member:
        """An entry whose bytes must stop before `end`, under its own name or a link's."""
        place = (entry.header_offset, entry.compress_size, entry.compress_type, entry.CRC)
        name = name or _name(entry)
        member = Member(self._path, name, size=entry.file_size, place=place, key=sample_key(name))
        if entry.flag_bits & _ENCRYPTED:
            return member.failed("is encrypted")
        if entry.compress_type not in _METHODS:
            return member.failed(f"is packed by method {entry.compress_type}, which is not read")
        if not 0 <= entry.header_offset <= end - entry.compress_size - _HEADER.size:
            return member.failed("damaged: it overlaps another member, or the file's end")
        return member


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
