"""The simulated device's limits, faults and counters."""

import threading
import weakref
from dataclasses import dataclass

import torch

DEVICE = torch.device("privateuseone", 0)


@dataclass
class Hardware:
    """A test may set or read any of these at any time.

    Attributes:
        memory: bytes, past which an operator raises `torch.OutOfMemoryError`.
        float64: whether there is such a type. Apple's GPUs have none.
        breaks_after: operators, after which each raises as on a GPU that has failed.
        used, peak: bytes in live tensors, now and at most.
        operators: how many have run, views aside.
        waits: how often the host needed a value, and so would have waited.
    """

    memory: float = float("inf")
    float64: bool = True
    breaks_after: float = float("inf")
    used: int = 0
    peak: int = 0
    operators: int = 0
    waits: int = 0

    def __post_init__(self):
        self.device = DEVICE
        self._storages = weakref.WeakSet()
        self._lock = threading.RLock()

    def launch(self):
        with self._lock:
            if self.operators >= self.breaks_after:
                raise torch.AcceleratorError("simulated error: unspecified launch failure")
            self.operators += 1

    def wait(self):
        with self._lock:
            self.waits += 1

    def hold(self, values):
        """Count the memory behind `values` until its last view is gone."""
        if values.dtype in (torch.float64, torch.complex128) and not self.float64:
            raise TypeError("the simulated device has no float64")
        storage = values.untyped_storage()
        size = storage.nbytes()
        with self._lock:
            if storage in self._storages:
                return
            if self.used + size > self.memory:
                raise torch.OutOfMemoryError(
                    f"simulated device out of memory: {size} bytes wanted, {self.used} in use"
                )
            self._storages.add(storage)
            self.used += size
            self.peak = max(self.peak, self.used)
        weakref.finalize(storage, self._release, size)

    def _release(self, size):
        with self._lock:
            self.used -= size
