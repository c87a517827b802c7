"""The boxes of a fragmented MP4 file. FFmpeg takes the first damaged one for the file's end."""

import struct
from collections.abc import Iterator

from torchepd.io.audio.views import Part, Section, View


def sections(view: View) -> Iterator[Section]:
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
            yield Section(_run(first, start, stop), lost, start > 0)
            lost = 0
        position = start = _next_fragment(view, position)
        fragment, lost = None, lost + start - stop
    if start < view.size:
        yield Section(_run(first or 0, start, view.size), lost, start > 0)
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


def _run(first: int, start: int, stop: int) -> list[Part]:
    """The file up to `stop`, less the fragments before `start`. Offsets must stay as they are."""
    if start < first + 16:
        return [range(stop)]
    return [range(first), struct.pack(">I4sQ", 1, b"free", start - first), range(first + 16, stop)]
