"""Cutting an Ogg file (RFC 3533) or a fragmented MP4 into parts that FFmpeg reads whole.

Left to itself, FFmpeg stops at a link of an Ogg chain or keeps the last link's codebooks, plays the
page after a damaged one too early, and takes an MP4's first damaged fragment for the file's end.
"""

import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torchepd.io.audio.sources import Stretch, View

_CAPTURE = b"OggS\0"
_HEADER = struct.Struct("<5sBqIIIB")
_FIRST, _LAST = 2, 4  # flags of a stream's first and last page
_LARGEST_PAGE = 27 + 255 + 255 * 255
_USUAL_PAGE = 4096
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class Section(NamedTuple):
    """A part of a file that decodes on its own.

    Attributes:
        parts: what to join for the decoder; none if the file ends in damage.
        lost: damaged bytes just before it.
        resumes: whether its timestamps go on from those of the section before.
    """

    parts: Sequence[Stretch]
    lost: int = 0
    resumes: bool = False


def sections_of(view: View) -> Iterator[Section]:
    """The sections of a file of any kind, in order."""
    head = view.at(0, 8)
    if head.startswith(b"OggS"):
        return _ogg_sections(view)
    if head.endswith(b"ftyp"):
        return _mp4_sections(view)
    return iter([Section([range(view.size)])])


def _ogg_sections(view: View) -> Iterator[Section]:
    """A section for each link, and a further one after each damaged stretch."""
    expected: dict[int, int] = {}  # the next page number of each of the link's streams
    parts: list[Stretch] = []  # what the section has before `start`
    link = start = end = lost = 0
    body: int | None = None  # where the link's header pages end
    resumes = opening = False
    for position, page in _intact_pages(view):
        _, flags, granule, serial, number, _, _ = _HEADER.unpack_from(page)
        if flags & _FIRST and not (opening and position == end):
            if expected:
                yield Section([*parts, range(start, end)], lost, resumes)
            expected, parts, body, resumes = {}, [], None, False
            link, start, lost = position, position, position - end
        elif not flags & _FIRST:
            if serial not in expected:  # its link's header is lost
                continue
            # A recording of a broadcast starts at any page number.
            missing = 0 if body is None else max(number - expected[serial], 0)
            if position > end or missing:
                if body is not None:
                    yield Section([*parts, range(start, end)], lost, resumes)
                    lost = 0
                body = end if body is None else body
                lost += position - end or min(missing * _USUAL_PAGE, view.size)
                parts, resumes = [range(link, body), _not_last(page)], True
                start = position + len(page)
            elif body is None and granule > 0:
                body = position
        opening = bool(flags & _FIRST)
        expected[serial], end = number + 1, position + len(page)
    yield Section([*parts, range(start, end)], lost, resumes)
    if end < view.size:
        yield Section([], view.size - end)


def _intact_pages(view: View) -> Iterator[tuple[int, bytes]]:
    position = offset = 0
    held = b""
    allowance = 4 * view.size  # of bytes to sum in vain; false pages can overlap without end
    while position < view.size and allowance > 0:
        if position + _LARGEST_PAGE > offset + len(held) < view.size:
            offset, held = position, view.at(position, 4 * _LARGEST_PAGE)
        at = position - offset
        if held.startswith(_CAPTURE, at) and at + 27 <= len(held):
            table = held[at + 27 : at + 27 + held[at + 26]]
            page = held[at : at + 27 + len(table) + sum(table)]
            if page[22:26] == _checksum(page):
                yield position, page
                position += len(page)
                continue
            allowance -= len(page)
        position = view.find(_CAPTURE, position + 1)


def sealed(page: bytes) -> bytes:
    """An Ogg page with its checksum put right."""
    return page[:22] + _checksum(page) + page[26:]


def _checksum(page: bytes) -> bytes:
    """Ogg's CRC is zlib's with every bit order reversed, and nothing inverted."""
    blanked = (page[:22] + bytes(4) + page[26:]).translate(_MIRRORED)
    mirrored = zlib.crc32(blanked, 0xFFFFFFFF) ^ 0xFFFFFFFF
    return mirrored.to_bytes(4, "big").translate(_MIRRORED)


def _not_last(page: bytes) -> bytes:
    """FFmpeg works out when a stream's first audio starts, unless that page is also its last."""
    return sealed(page[:5] + bytes([page[5] & ~_LAST]) + page[6:])


def _mp4_sections(view: View) -> Iterator[Section]:
    """A section for each run of intact fragments; the whole file if it has no others."""
    first = fragment = None  # where the first and the latest fragment begin
    position = start = lost = 0
    while position < view.size:
        kind, size = _box(view, position)
        if kind == b"moof":
            first, fragment = first or position, position
        elif kind == b"mdat":
            fragment = None
        if size:
            position += size
            continue
        if first is None:
            break
        stop = position if fragment is None else fragment
        if stop > max(start, first):
            yield Section(_fragments(first, start, stop), lost, start > 0)
            lost = 0
        position = start = _next_fragment(view, position)
        fragment, lost = None, lost + start - stop
    if start < view.size:
        yield Section(_fragments(first or 0, start, view.size), lost, start > 0)
    else:
        yield Section([], lost)


def _box(view: View, position: int) -> tuple[bytes, int]:
    """A box's type and size; the size is 0 where there is no box."""
    size, kind, large = struct.unpack(">I4sQ", view.at(position, 16).ljust(16, b"\0"))
    size = {0: view.size - position, 1: large}.get(size, size)
    fits = kind == b"mdat" or position + size <= view.size
    return (kind, size) if kind.isalnum() and size >= 8 and fits else (b"", 0)


def _next_fragment(view: View, position: int) -> int:
    found = view.find(b"moof\0\0\0\x10mfhd", position + 5)
    return found - 4 if found < view.size else found


def _fragments(first: int, start: int, stop: int) -> list[Stretch]:
    """The file up to `stop`, less the fragments before `start`. Offsets must stay as they are."""
    if start < first + 16:
        return [range(stop)]
    return [range(first), struct.pack(">I4sQ", 1, b"free", start - first), range(first + 16, stop)]
