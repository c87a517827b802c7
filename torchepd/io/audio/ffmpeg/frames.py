"""From PyAV's frames to runs of samples. Python is too slow to look at each frame for long."""

import itertools
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import av
import numpy as np

from torchepd.io.audio.decoders import UndecodableError
from torchepd.io.audio.ffmpeg.losses import Loss
from torchepd.io.audio.samples import HIGHEST_RATE, LOWEST_RATE, PART, Part

_DTYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}
# FFmpeg puts surround channels in WAV's order; Ogg's own stays, as the Vorbis standard gives it.
_OGG_ORDER = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 4, 5, 3],
    7: [0, 2, 1, 5, 6, 4, 3],
    8: [0, 2, 1, 6, 7, 4, 5, 3],
}
_MOST_FRAMES = 256


class Run(NamedTuple):
    """Frames with no loss between them.

    Attributes:
        frames: each one's timestamp, if it has one, and its length in samples.
        size: the bytes that they were decoded from.
    """

    rows: Part
    rate: int
    frames: list[tuple[int | None, int]]
    size: int

    @property
    def seconds(self) -> float:
        return len(self.rows[0]) / self.rate


def decoded(packets: Iterator[Any], codec: Any, *, is_ogg: bool) -> Iterator[Run | Loss]:
    """Decode packets, among which may be `Loss`es. A packet that fails becomes one too.

    A frame is let go at once, so that the next one gets its memory while that is in the cache.
    """
    decode, is_opus = codec.decode, codec.name == "opus"
    queue: Any = None
    frames: list[tuple[int | None, int]] = []
    size = held = 0

    def drained() -> Iterator[Run]:
        nonlocal frames, size, held
        if held:
            whole = queue.read()
            yield Run(_rows(whole, is_ogg), whole.sample_rate, frames, size)
            frames, size, held = [], 0, 0

    for packet in itertools.chain(packets, [None]):  # None asks for what the decoder holds back
        if type(packet) is Loss:
            yield from drained()
            yield packet
            continue
        if packet is not None and not packet.size:  # it would end the decoder
            continue
        try:
            new = decode(packet)
        except av.FFmpegError:
            new = None
        if packet is not None:
            if new is None or (is_opus and new and new[0].samples <= 480 and _is_blank(packet)):
                yield from drained()
                yield Loss(packet.size)
                continue
            size += packet.size
        for frame in new or ():
            queue = _queue_for(frame) if queue is None else queue
            try:
                queue.write(frame)
            except ValueError:  # joined files and broadcasts change their rate or channels
                yield from drained()
                (queue := _queue_for(frame)).write(frame)
            frames.append((frame.pts, count := frame.samples))
            held += count
        if held >= PART or len(frames) >= _MOST_FRAMES:
            yield from drained()
    yield from drained()


def row_order(layout: Any, is_ogg: bool) -> list[int]:
    """FFmpeg's channel for each of our rows."""
    plain = list(range(layout.nb_channels))
    return _OGG_ORDER.get(len(plain), plain) if is_ogg and "channels" not in layout.name else plain


def _queue_for(first: Any) -> Any:
    if not LOWEST_RATE <= first.sample_rate <= HIGHEST_RATE:
        raise UndecodableError(f"its rate changes to {first.sample_rate} Hz")
    first.time_base = Fraction(0)  # given one, the queue would insist on timestamps without gaps
    return av.AudioFifo()


def _rows(frame: Any, is_ogg: bool) -> Part:
    dtype, channels = _DTYPES[frame.format.packed.name], frame.layout.nb_channels
    rows: Part
    if frame.format.is_planar:
        planes = frame.planes[:channels]  # older PyAVs list too many, which crash when read
        rows = [np.frombuffer(plane, dtype, frame.samples) for plane in planes]
    else:
        flat = np.frombuffer(frame.planes[0], dtype, frame.samples * channels)
        rows = flat.reshape(-1, channels).T
    return (
        [rows[index] for index in row_order(frame.layout, is_ogg)]
        if is_ogg and channels > 2
        else rows
    )


def _is_blank(packet: Any) -> bool:
    """Zeros are valid Opus: 10 ms of it, whatever the packet was."""
    return packet.size > 2 and not any(bytes(packet)[:8])
