"""Telling where a demuxer has passed over damage, which FFmpeg says only in its log.

Each function passes a track's packets on, with a `Loss` wherever bytes went missing.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from torchepd.io.audio.headers import after_tags
from torchepd.io.audio.sources import View

_MPEG, _DOLBY = b"\xff", b"\x0b\x77"
_FIRST_BYTES = {"mp1": _MPEG, "mp2": _MPEG, "mp3": _MPEG, "ac3": _DOLBY, "eac3": _DOLBY}
_LARGEST_FRAME = 2048  # bytes of MP3
_FRAMING = 64  # bytes that a container may spend on a packet
_TS_PACKETS = (188, 192, 204)


class Loss(NamedTuple):
    """Bytes that gave no audio. Unless `is_certain`, they may have been the container's own."""

    size: int
    is_certain: bool = True


def glued_junk(packets: Iterator[Any], view: View, codec: str) -> Iterator[Any]:
    """FFmpeg's parsers hand on whatever precedes a frame as part of it. Tags are no loss."""
    if (first_bytes := _FIRST_BYTES.get(codec.removesuffix("float"))) is None:
        yield from packets
        return
    tags_end = largest = 0
    for packet in packets:
        # Smaller junk fails to decode, or is too short to matter.
        if type(packet) is Loss or (packet.size <= largest and not tags_end):
            yield packet
            continue
        start = packet.pos or tags_end
        head = bytes(packet)[:_FRAMING].lstrip(b"\0")  # decoders skip a little padding
        if start >= tags_end and head and head[0] in first_bytes:
            tags_end, largest = 0, max(largest, packet.size)
            yield packet
            continue
        if start >= tags_end and (after := after_tags(view, start)) > start:
            tags_end = after
        if (lost := start + packet.size - max(start, tags_end)) > 0:
            yield Loss(lost, lost > _LARGEST_FRAME or (start >= tags_end and bool(head)))


def skipped_junk(packets: Iterator[Any], view: View) -> Iterator[Any]:
    """For frames that lie end to end, but for tags."""
    end = None  # of the last frame or tag
    for packet in packets:
        if type(packet) is not Loss:
            start = view.size if packet.pos is None else packet.pos
            if end is not None and start > end:
                end = after_tags(view, end)
                if start > end:
                    yield Loss(start - end, start - end > _FRAMING)
            if end is not None and start < end:  # part of a tag, which looked like a frame
                continue
            end = start + packet.size
        yield packet


def unaccounted(packets: Iterator[Any], own: int, padding: int, end: int | None) -> Iterator[Any]:
    """Where the file holds more bytes than the packets of all tracks, of which `own` is ours.

    Args:
        padding: bytes that an intact file may leave empty.
        end: how far the packets should reach, if known.
    """
    accounted = previous = None
    reached, stride = 0, end or 0  # some containers pad their last packet to the size of the others
    for packet in packets:
        if type(packet) is Loss:
            yield packet
            continue
        is_own, position, size = packet.stream_index == own, packet.pos, packet.size
        if is_own and position not in (None, previous):  # a block can hold several
            if accounted is not None and position > accounted:
                yield Loss(position - accounted + padding, False)
            if end and previous is not None:
                stride = min(stride, abs(position - previous))
            accounted, previous = position + padding, position
        if accounted is not None:
            accounted += size + _FRAMING
        if end and position is not None:
            reached = max(reached, position + size)
        if is_own:
            yield packet
    if end and (lost := end - max(reached, accounted or 0)) > 2 * stride:
        yield Loss(lost)


def lost_sync(packets: Iterator[Any], view: View) -> Iterator[Any]:
    """A transport stream's packets are of one size, and each has a "G" at its head."""
    previous = None
    for packet in packets:
        if type(packet) is not Loss and (position := packet.pos) is not None:
            if previous is not None and not _keeps_sync(view, previous, position):
                yield Loss(position - previous)
            previous = position
        yield packet
    if previous is not None and not _keeps_sync(view, previous, view.size - _TS_PACKETS[-1]):
        yield Loss(view.size - previous)


def _keeps_sync(view: View, start: int, stop: int) -> bool:
    data = view.at(start, min(max(stop - start, 0), 2**22))
    return any(not data[4 * (size == 192) :: size].strip(b"G") for size in _TS_PACKETS)
