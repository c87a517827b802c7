"""Copies to and from a device. On CUDA they run beside its computing, and the host never spins."""

import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np
import torch
from torch import Tensor

from torchepd.batch.rows import Parcel, Row, lay_out
from torchepd.detectors.base import to_float
from torchepd.internal.devices import failure, is_out_of_memory


class Transfers:
    """Holds samples until their batch, on the device where it has room. Threads can share one.

    Attributes:
        room: the most samples to keep on the device meanwhile.
    """

    def __init__(self, device: torch.device, room: int) -> None:
        self.device = device
        self.room = room
        self._copies = torch.cuda.Stream(device) if device.type == "cuda" else None
        self._resident: weakref.WeakSet[Parcel] = weakref.WeakSet()
        self._lock = threading.Lock()

    @contextmanager
    def pinned(self, memory: np.ndarray) -> Iterator[None]:
        """Let CUDA read `memory` by itself. Where it refuses, copies are only slower."""
        address, is_pinned = memory.ctypes.data, False
        if self._copies is not None:
            with suppress(RuntimeError), torch.cuda.device(self.device):
                is_pinned = not int(torch.cuda.cudart().cudaHostRegister(address, memory.nbytes, 1))
                torch.zeros(1, device=self.device)  # else the next kernel would report a refusal
        try:
            yield
        finally:
            if is_pinned:
                with torch.cuda.device(self.device):
                    torch.cuda.cudart().cudaHostUnregister(address)

    def receive(self, samples: np.ndarray) -> Parcel:
        """A copy of `(n,)` samples, whose memory is then free to be filled again."""
        with self._lock:
            if sum(len(parcel.samples) for parcel in self._resident) + len(samples) <= self.room:
                try:
                    parcel = Parcel(self._upload(torch.from_numpy(samples)))
                    if self._copies is not None:
                        _mark(self._copies).synchronize()
                    self._resident.add(parcel)
                    return parcel
                except RuntimeError as error:
                    if not is_out_of_memory(error):
                        raise failure(self.device, error) from error
        return Parcel(samples.copy())

    def vacate(self) -> bool:
        """Keep samples on the host from now on; whether that freed any of the device's memory."""
        with self._lock:
            parcels, self.room = list(self._resident), 0
            self._resident.clear()
            for parcel in parcels:
                parcel.samples = torch.as_tensor(parcel.samples).cpu().numpy()
        return bool(parcels)

    def batch(self, rows: Sequence[Row], width: int) -> Tensor:
        """`(rows, width)` on the device. The padding is left as it comes: detectors ignore it."""
        pieces = [row.samples() for row in rows]
        if not any(isinstance(piece, Tensor) for own in pieces for piece in own):
            return self._batch_from_host(pieces, width)
        padding = torch.empty(width, dtype=torch.float32, device=self.device)
        parts: list[Tensor] = []
        for row, own in zip(rows, pieces, strict=True):
            parts += [
                p if isinstance(p, Tensor) else self._upload(torch.from_numpy(p)) for p in own
            ]
            parts.append(padding[row.length :])
        return torch.cat(parts).view(len(rows), width)

    def fetch(self, *results: Tensor) -> Callable[[], list[Tensor]]:
        """Start copying to the host; the function waits for these alone, not for later work."""
        if self._copies is None:
            return lambda: [result.cpu() for result in results]
        copies = [result.to("cpu", non_blocking=True) for result in results]
        copied = _mark(torch.cuda.current_stream(self.device))

        def wait() -> list[Tensor]:
            copied.synchronize()
            return copies

        return wait

    def _batch_from_host(self, rows: list[list[Tensor | np.ndarray]], width: int) -> Tensor:
        pin = self._copies is not None
        padded = torch.empty(len(rows), width, dtype=torch.float32, device="cpu", pin_memory=pin)
        for target, pieces in zip(padded.numpy(), rows, strict=True):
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
