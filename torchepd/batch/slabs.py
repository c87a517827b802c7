"""Rows from a worker process to its parent: samples through shared memory, the rest by a pipe."""

import mmap
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from torchepd.batch.jobs import Outcome
from torchepd.batch.rows import Extent, Parcel, Row

SLABS, SLAB = 2, 2**23  # the worker fills one while the other is copied; and the bytes in each
FREED = None  # the parent's answer to each slab but a chunk's last


def allocate() -> np.ndarray:
    """`(SLABS, SLAB)` bytes, shared with later forks.

    The memory has no name, so the system frees it with its last process, however that ends.
    """
    return np.frombuffer(mmap.mmap(-1, SLABS * SLAB), np.uint8).reshape(SLABS, SLAB)


def send_rows(
    decoding: Iterable[Row | Outcome],
    slabs: np.ndarray,
    send: Callable[[Any], None],
    receive: Callable[[], Any],
) -> None:
    """Lay the rows end to end in one slab after another; describe each once it is all there.

    A slab holds one type of sample.
    """
    described: list[Any] = []
    slab, sent, used = slabs[0], 0, 0
    for item in decoding:
        if isinstance(item, Outcome):
            described.append(item)
            continue
        samples = item.on_host()
        while len(samples):
            if used == len(slab) or (used and samples.dtype != slab.dtype):
                send((slab.dtype.char, used, described, False))
                described, sent, used = [], sent + 1, 0
                if sent >= len(slabs):
                    receive()
            slab = slabs[sent % len(slabs)].view(samples.dtype)
            part = samples[: len(slab) - used]
            slab[used : used + len(part)] = part
            samples, used = samples[len(part) :], used + len(part)
        described.append((item.length, item.duration, item.kept))
    send((slab.dtype.char, used, described, True))


def received_rows(
    slabs: np.ndarray,
    keep: Callable[[np.ndarray], Parcel],
    send: Callable[[Any], None],
    receive: Callable[[], Any],
) -> Iterator[Row | Outcome]:
    """What `send_rows` was given. `keep` copies a slab's samples to where they are to wait."""
    unclaimed: deque[Extent] = deque()
    count, is_last = 0, False
    while not is_last:
        dtype, used, described, is_last = receive()
        if used:
            unclaimed.append(Extent(keep(slabs[count % len(slabs)].view(dtype)[:used]), 0, used))
        count += 1
        if not is_last:
            send(FREED)
        for item in described:
            if isinstance(item, Outcome):
                yield item
            else:
                length, duration, kept = item
                yield Row(length, duration, kept, _claim(unclaimed, length))


def _claim(unclaimed: deque[Extent], length: int) -> list[np.ndarray | Extent]:
    pieces: list[np.ndarray | Extent] = []
    while length:
        parcel, start, stop = unclaimed.popleft()
        end = min(start + length, stop)
        pieces.append(Extent(parcel, start, end))
        length -= end - start
        if end < stop:
            unclaimed.appendleft(Extent(parcel, end, stop))
    return pieces
