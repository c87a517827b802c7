"""The pages of an Ogg file (RFC 3533): where its chain's links begin, and where it is damaged.

Left to themselves, decoders stop at a link, or go on with the previous one's codebooks; and they
play the page after a damaged one too early.
"""

import struct
import zlib
from collections.abc import Iterator

from torchepd.io.audio.views import Part, Section, View

_CAPTURE = b"OggS\0"
_HEADER = struct.Struct("<5sBqIIIB")
_FIRST, _LAST = 2, 4  # flags of a stream's first and last page
_LARGEST_PAGE = 27 + 255 + 255 * 255
_USUAL_PAGE = 4096
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def sections(view: View) -> Iterator[Section]:
    """A section for each link, and a further one after each damaged stretch."""
    expected: dict[int, int] = {}  # the next page number of each of the link's streams
    parts: list[Part] = []  # what the section has before `start`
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


def _checksum(page: bytes) -> bytes:
    """Ogg's CRC is zlib's with every bit order reversed, and nothing inverted."""
    blanked = (page[:22] + bytes(4) + page[26:]).translate(_MIRRORED)
    mirrored = zlib.crc32(blanked, 0xFFFFFFFF) ^ 0xFFFFFFFF
    return mirrored.to_bytes(4, "big").translate(_MIRRORED)


def _not_last(page: bytes) -> bytes:
    """FFmpeg works out when a stream's first audio starts, unless that page is also its last."""
    page = page[:5] + bytes([page[5] & ~_LAST]) + page[6:]
    return page[:22] + _checksum(page) + page[26:]
