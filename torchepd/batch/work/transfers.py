"""The samples' way from a worker, through shared memory, to the device; and the results' way back.

On CUDA the copies run beside its computing, and the host never spins.
"""

import mmap
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchepd.batch.work.windows import Buffer, Decoded, Extent, Window, lay_out
from torchepd.detectors.base import to_float
from torchepd.inference.devices import failure, is_out_of_memory, selected

SLOTS = 2  # of shared memory: the worker fills one while the other is copied
SLOT_BYTES = 2**23
FREED = None  # the parent's answer to each slot but a task's last


def shared_slots() -> np.ndarray:
    """`(SLOTS, SLOT_BYTES)` bytes, shared with later forks.

    The memory has no name, so the system frees it with its last process, however that ends.
    """
    return np.frombuffer(mmap.mmap(-1, SLOTS * SLOT_BYTES), np.uint8).reshape(SLOTS, SLOT_BYTES)


def send_windows(
    decoding: Iterable[Window | Decoded],
    slots: np.ndarray,
    send: Callable[[Any], None],
    receive: Callable[[], Any],
) -> None:
    """Lay the windows end to end in one slot after another; describe each once it is all there.

    A slot holds one type of sample.
    """
    described: list[Any] = []
    slot, sent, used = slots[0], 0, 0
    for item in decoding:
        if isinstance(item, Decoded):
            described.append(item)
            continue
        samples = item.on_host()
        while len(samples):
            if used == len(slot) or (used and samples.dtype != slot.dtype):
                send((slot.dtype.char, used, described, False))
                described, sent, used = [], sent + 1, 0
                if sent >= len(slots):
                    receive()
            slot = slots[sent % len(slots)].view(samples.dtype)
            part = samples[: len(slot) - used]
            slot[used : used + len(part)] = part
            samples, used = samples[len(part) :], used + len(part)
        described.append((item.length, item.duration, item.kept))
    send((slot.dtype.char, used, described, True))


def received_windows(
    slots: np.ndarray,
    keep: Callable[[np.ndarray], Buffer],
    send: Callable[[Any], None],
    receive: Callable[[], Any],
) -> Iterator[Window | Decoded]:
    """What `send_windows` was given. `keep` copies a slot's samples to where they are to wait."""
    unclaimed: deque[Extent] = deque()
    count, is_last = 0, False
    while not is_last:
        dtype, used, described, is_last = receive()
        if used:
            unclaimed.append(Extent(keep(slots[count % len(slots)].view(dtype)[:used]), 0, used))
        count += 1
        if not is_last:
            send(FREED)
        for item in described:
            if isinstance(item, Decoded):
                yield item
            else:
                length, duration, kept = item
                yield Window(length, duration, kept, _claim(unclaimed, length))


def _claim(unclaimed: deque[Extent], length: int) -> list[np.ndarray | Extent]:
    pieces: list[np.ndarray | Extent] = []
    while length:
        buffer, start, stop = unclaimed.popleft()
        end = min(start + length, stop)
        pieces.append(Extent(buffer, start, end))
        length -= end - start
        if end < stop:
            unclaimed.appendleft(Extent(buffer, end, stop))
    return pieces


class Transfers:
    """Holds samples until their batch, on the device where it has room. Threads can share one.

    Attributes:
        room: the most samples to keep on the device meanwhile.
    """

    def __init__(self, device: torch.device, room: int) -> None:
        self.device = device
        self.room = room
        self._copies = torch.cuda.Stream(device) if device.type == "cuda" else None
        self._resident: weakref.WeakSet[Buffer] = weakref.WeakSet()
        self._lock = threading.Lock()

    @contextmanager
    def pinned(self, memory: np.ndarray) -> Iterator[None]:
        """Let CUDA read `memory` by itself. Where it refuses, copies are only slower."""
        address, is_pinned = memory.ctypes.data, False
        if self._copies is not None:
            with suppress(RuntimeError), selected(self.device):
                is_pinned = not int(torch.cuda.cudart().cudaHostRegister(address, memory.nbytes, 1))
                torch.zeros(1, device=self.device)  # else the next kernel would report a refusal
        try:
            yield
        finally:
            if is_pinned:
                with selected(self.device):
                    torch.cuda.cudart().cudaHostUnregister(address)

    def receive(self, samples: np.ndarray) -> Buffer:
        """A copy of `(n,)` samples, whose memory is then free to be filled again."""
        with self._lock, selected(self.device):
            if sum(len(buffer.samples) for buffer in self._resident) + len(samples) <= self.room:
                try:
                    buffer = Buffer(self._upload(torch.from_numpy(samples)))
                    if self._copies is not None:
                        _mark(self._copies).synchronize()
                    self._resident.add(buffer)
                    return buffer
                except RuntimeError as error:
                    if not is_out_of_memory(error):
                        raise failure(self.device, error) from error
        return Buffer(samples.copy())

    def vacate(self) -> bool:
        """Keep samples on the host from now on; whether that freed any of the device's memory."""
        with self._lock:
            buffers, self.room = list(self._resident), 0
            self._resident.clear()
            for buffer in buffers:
                buffer.samples = torch.as_tensor(buffer.samples).cpu().numpy()
        return bool(buffers)

    def batch(self, windows: Sequence[Window], width: int) -> Tensor:
        """`(windows, width)` on the device. The padding holds anything: detectors ignore it."""
        pieces = [window.samples() for window in windows]
        if not any(isinstance(piece, Tensor) for own in pieces for piece in own):
            return self._batch_from_host(pieces, width)
        padding = torch.empty(width, dtype=torch.float32, device=self.device)
        parts: list[Tensor] = []
        for window, own in zip(windows, pieces, strict=True):
            parts += [
                p if isinstance(p, Tensor) else self._upload(torch.from_numpy(p)) for p in own
            ]
            parts.append(padding[window.length :])
        return torch.cat(parts).view(len(windows), width)

    def fetch(self, *results: Tensor) -> Callable[[], list[Tensor]]:
        """Start copying to the host; on CUDA the function waits for these, not for later work."""
        if self._copies is None:
            return lambda: [result.cpu() for result in results]
        copies = [result.to("cpu", non_blocking=True) for result in results]
        copied = _mark(torch.cuda.current_stream(self.device))

        def wait() -> list[Tensor]:
            copied.synchronize()
            return copies

        return wait

    def _batch_from_host(self, windows: list[list[Tensor | np.ndarray]], width: int) -> Tensor:
        pin = self._copies is not None
        padded = torch.empty(len(windows), width, dtype=torch.float32, device="cpu", pin_memory=pin)
        for target, pieces in zip(padded.numpy(), windows, strict=True):
            lay_out(pieces, target)
        return padded if self.device.type == "cpu" else self._upload(padded)

    def _upload(self, samples: Tensor) -> Tensor:
        """A float32 copy on the device, which does any converting."""
        if self._copies is None:
            return to_float(samples.to(self.device, copy=True), torch.float32)
        with torch.cuda.stream(self._copies):
            moved = samples.to(self.device, non_blocking=True)
        computing = torch.cuda.current_stream(self.device)
        computing.wait_stream(self._copies)
        moved.record_stream(computing)
        return to_float(moved, torch.float32)


def _mark(stream: torch.cuda.Stream) -> torch.cuda.Event:
    """An event after what `stream` holds now. Waiting for it leaves the core to a decoder."""
    event = torch.cuda.Event(blocking=True)
    event.record(stream)
    return event
