"""Tar files, such as WebDataset's shards: plain, or in gzip, bzip2 or xz.

The headers are parsed here, since `tarfile` takes a damaged one for the archive's end, and is over
four times as slow: a sample costs it a quarter of what detecting a second of audio does.
"""

import os
import posixpath
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

from torchepd.io.archives import member as rules
from torchepd.io.archives.compression import UNPACKERS, Unpacked
from torchepd.io.archives.member import Member, followed, is_recording, link_target, sample_key
from torchepd.io.remote import Remote

_BLOCK = 512
_EMPTY = bytes(_BLOCK)
_LARGEST_EXTENSION = 2**20  # bytes of a long name, or of a member's extended attributes
_STEP = 2**20
_FILES, _HARD_LINK, _SYMBOLIC_LINK, _FOLDER = b"0\x007", ord("1"), ord("2"), ord("5")
_WITHOUT_DATA, _EXTENSIONS, _SPARSE = b"123456", b"xXgLK", ord("S")
_RECORD = re.compile(rb"(\d{1,9}) ([^=]*)=")


class _Entry(NamedTuple):
    name: str
    type: int
    start: int
    size: int
    link: str
    data: bytes | None = None


class Tar:
    """An open tar file. A remote one's members come with their bytes, which pass by anyway."""

    def __init__(self, source: str | Remote) -> None:
        self._path = str(source)
        self._raw = source.open() if isinstance(source, Remote) else Path(source).open("rb")  # noqa: SIM115
        self._length = None if isinstance(source, Remote) else os.fstat(self._raw.fileno()).st_size
        self._file: IO[bytes] | Unpacked = self._raw
        head = self._raw.read(_BLOCK)
        for magic, unpacker in UNPACKERS.items():
            if head.startswith(magic) and not _is_header(head):
                self._file = Unpacked(self._raw, unpacker)
        self._packed = self._file is not self._raw

    def members(self, column: str) -> Iterator[Member]:
        """The recordings, and an error for each damaged stretch. Links to later ones come last."""
        files: dict[str, _Entry] = {}
        links: dict[str, str] = {}
        waiting: list[_Entry] = []
        for entry in self._entries():
            if isinstance(entry, str):
                yield Member(self._path).failed(entry)
                continue
            name, own = posixpath.normpath(entry.name), entry
            if entry.type == _SYMBOLIC_LINK:
                links[name] = link_target(name, entry.link)
                own = files.get(followed(name, links), entry)
            elif entry.type == _HARD_LINK:
                own = files[name] = files.get(followed(entry.link, links), entry)
            elif entry.type != _FOLDER:
                files[name] = entry._replace(data=None) if entry.data else entry
                links.pop(name, None)
            if entry.type == _FOLDER or not is_recording(entry.name):
                continue
            if own.type == _SYMBOLIC_LINK and not links[name].startswith(("/", "../")):
                waiting.append(entry)
            else:
                yield self._member(entry, own)
        for entry in waiting:
            yield self._member(entry, files.get(followed(entry.name, links), entry))

    def read(self, member: Member) -> bytes:
        """The bytes of one of `members`."""
        data = self._bytes(int(member.place[0]), member.size)
        if len(data) < member.size:
            raise ValueError(f"cut short: it holds {len(data):,} of {member.size:,} bytes")
        return data

    def close(self) -> None:
        """Release the file."""
        self._raw.close()

    def _member(self, entry: _Entry, own: _Entry) -> Member:
        """The recording under the name of `entry`, with the bytes of `own`."""
        name = entry.name.encode(errors="surrogateescape").decode(errors="replace")
        place, key = (own.start,), sample_key(entry.name)
        member = Member(self._path, name, "", own.size, "", self._packed, place, own.data, key)
        if own.type in _FILES:
            return member
        if own.link:
            return member.failed(f"is a link to {own.link!r}, which is not in the archive")
        return member.failed("is a sparse file or a device, which is not read")

    def _entries(self) -> Iterator[_Entry | str]:
        """Each entry whose data is all there, or a complaint. Joined archives are read through."""
        at, last, ended, lost = 0, "its start", False, False
        extended: dict[bytes, bytes] = {}
        try:
            while len(block := self._bytes(at, _BLOCK)) == _BLOCK:
                at += _BLOCK
                if ended := block == _EMPTY:
                    continue
                try:
                    entry = _parse(block, at, extended)
                    if entry.type in _EXTENSIONS:
                        extended |= self._extension(entry)
                except ValueError:
                    if at == _BLOCK and block[257:262] != b"ustar":
                        yield "not a tar file, or compressed other than by gzip, bzip2 or xz"
                        return
                    if not lost:  # from here on, each block is tried for a header
                        yield f"damaged after {last}; a member there is lost"
                    lost, extended = True, {}
                    continue
                lost, at = False, at + -(-entry.size // _BLOCK) * _BLOCK
                if entry.type not in _EXTENSIONS:
                    is_wanted = self._length is None and is_recording(entry.name)
                    if is_wanted and entry.type in _FILES and entry.size <= rules.LARGEST_MEMBER:
                        entry = entry._replace(data=self._bytes(entry.start, entry.size))
                    if not self._reaches(entry.start + entry.size):
                        yield f"cut short in {entry.name!r}, which is lost with all that followed"
                        return
                    yield entry
                    last, extended = repr(entry.name), {}
            if not ended or block.strip(b"\0"):
                yield f"cut short after {last}" if at else "is empty, or too short for a tar file"
        except ValueError as error:
            yield f"after {last}, {error}"

    def _extension(self, entry: _Entry) -> dict[bytes, bytes]:
        """What a GNU or POSIX extension says of the next entry."""
        if entry.size > _LARGEST_EXTENSION:
            raise ValueError
        data = self._bytes(entry.start, entry.size)
        if entry.type in b"LK":
            return {b"path" if entry.type == ord("L") else b"linkpath": data.partition(b"\0")[0]}
        fields, at = {}, 0
        while record := _RECORD.match(data, at):
            at = max(at + int(record[1]), record.end())
            if record[2] in (b"path", b"linkpath", b"size") or record[2].startswith(b"GNU.sparse"):
                fields[record[2][:20]] = data[record.end() : at - 1]
        return {} if entry.type == ord("g") else fields

    def _reaches(self, end: int) -> bool:
        if self._length is not None and not self._packed:
            return end <= self._length
        while (left := end - self._file.tell()) > 0 and self._file.read(min(left, _STEP)):
            pass
        return left <= 0

    def _bytes(self, start: int, size: int) -> bytes:
        if not self._packed:
            self._file.seek(start)
            return self._file.read(size)
        if start < self._file.tell():
            self._file.seek(0)
        return self._file.read(size) if self._reaches(start) else b""


def _is_header(block: bytes) -> bool:
    """By its checksum: the sum of its bytes, with spaces in the sum's own place."""
    try:
        declared = _number(block[148:156])
    except ValueError:
        return False
    # The low half of Adler's checksum is one plus the sum, which half a block cannot overflow.
    total = (zlib.adler32(block[:256]) & 0xFFFF) + (zlib.adler32(block[256:]) & 0xFFFF) - 2
    return declared == total - sum(block[148:156]) + 8 * ord(" ")


def _parse(block: bytes, start: int, extended: dict[bytes, bytes]) -> _Entry:
    if not _is_header(block):
        raise ValueError
    kind, size = block[156], _number(block[124:136])
    if kind in _EXTENSIONS:
        return _Entry("", kind, start, size, "")
    name = _text(block[:100])
    if block[257:263] == b"ustar\0" and block[345]:
        name = _text(block[345:500]) + b"/" + name
    name = extended.get(b"GNU.sparse.name") or extended.get(b"path") or name
    size = 0 if kind in _WITHOUT_DATA else abs(int(extended.get(b"size", size)))
    if extended and any(key.startswith(b"GNU.sparse") for key in extended):
        kind = _SPARSE
    link = extended.get(b"linkpath") or _text(block[157:257])
    errors = "surrogateescape"
    return _Entry(name.decode(errors=errors), kind, start, size, link.decode(errors=errors))


def _text(field: bytes) -> bytes:
    return field.partition(b"\0")[0]


def _number(field: bytes) -> int:
    """Octal digits, or GNU's big-endian bytes after a mark."""
    if field.startswith(b"\x80"):
        return int.from_bytes(field[1:])
    return abs(int(field.partition(b"\0")[0].strip() or b"0", 8))
