"""Windows through the detector in batches, on a device that may run short of memory, or fail."""

import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchepd.batch.work.transfers import Transfers
from torchepd.batch.work.windows import Frames, Window
from torchepd.detectors.base import Detection, Detector, to_float
from torchepd.inference import blocks
from torchepd.inference.devices import failure, free_memory, is_out_of_memory, selected
from torchepd.inference.recording import to_segments

CPU_BATCH, GPU_BATCH = 2**22, 2**24  # samples, padding included
POOLED_BATCHES = 6  # sorted together for a GPU, so that each batch finds windows of like length
_LEAST_BATCH = 2**18
_MOST_PATIENCE = 256  # batches
_PROBE_SECONDS = 10

Fetch = Callable[[], list[Tensor]]


class _Setback(NamedTuple):
    """An exception less its traceback, which would keep the failed attempt's tensors alive."""

    cause: str
    lacks_memory: bool


class Batcher:
    """Gives windows their results. Threads can share one, and take turns on a GPU.

    Only CUDA is ever used out of turn: Apple's GPUs abort the process if two threads meet there.

    Attributes:
        budget: the most samples in a batch. It halves when memory runs out, and grows back.
        full_budget: what it starts from.
        pool: how many samples are best given in one call.
    """

    def __init__(self, detector: Detector) -> None:
        self.detector = detector
        self.device = detector.anchor.device
        self._on_cpu = self.device.type == "cpu"
        self.budget = self.full_budget = CPU_BATCH if self._on_cpu else _fitting(detector)
        self.pool = 0 if self._on_cpu else POOLED_BATCHES * self.budget
        self._full_room = 3 * self.pool
        self.transfers = Transfers(self.device, self._full_room)
        self._turn = nullcontext() if self._on_cpu else threading.Lock()
        self._streak, self._patience = 0, 1  # batches since a change of budget, and until the next

    def __call__(self, windows: Sequence[Window]) -> None:
        """Settle each window. A batch's results are read while the device works on the next.

        Raises:
            OSError: the device has failed, through no window's fault.
        """
        launches = self._launches(sorted(windows, key=lambda window: -window.length))
        end: tuple[list[Window], Fetch] = ([], list)
        try:
            with torch.inference_mode(), selected(self.device):
                for (batch, fetch), _ in itertools.pairwise(itertools.chain(launches, [end])):
                    with nullcontext() if self.device.type == "cuda" else self._turn:
                        results = fetch()
                    self._read(batch, *results)
        except RuntimeError as error:
            raise failure(self.device, error) from error

    def _launches(self, waiting: list[Window]) -> Iterator[tuple[list[Window], Fetch]]:
        singly = 0  # windows that go singly, as one of them has spoilt a batch
        retried = None  # the last window that failed alone, and was given a second try
        while waiting:
            with self._turn:
                width = coarse(waiting[0].length)
                batch = waiting[: 1 if singly else max(self.budget // width, 1)]
                batch = [window for window in batch if 4 * window.length + 4 >= width]
                result = self._attempt(batch, width)
                if not isinstance(result, _Setback):
                    self._recover()
                elif result.lacks_memory and self._make_room(len(batch), width):
                    continue
                elif len(batch) > 1:
                    singly = len(batch)
                    continue
                elif not self._on_cpu and retried is not batch[0]:
                    self.require_health(with_memory=result.lacks_memory)
                    retried = batch[0]
                    continue
                else:
                    batch[0].settle(ValueError(result.cause))
            singly = max(singly - 1, 0)
            del waiting[: len(batch)]
            if not isinstance(result, _Setback):
                yield batch, result

    def _attempt(self, batch: list[Window], width: int) -> Fetch | _Setback:
        try:
            if self._goes_in_blocks(width):
                return self._in_blocks(batch[0])
            return self._launch(batch, width)
        except Exception as error:  # whatever one window does, the others go on
            if is_out_of_memory(error):
                return _Setback(f"too long for the free memory of device {self.device}", True)
            return _Setback(str(error) or type(error).__name__, False)

    def _launch(self, batch: list[Window], width: int) -> Fetch:
        lengths = blocks.to_device(torch.tensor([window.length for window in batch]), self.device)
        found = self.detector(self.transfers.batch(batch, width), lengths)
        return self.transfers.fetch(found.probs, found.speech)

    def _goes_in_blocks(self, width: int) -> bool:
        return width > self.budget and self.detector.context >= 0

    def _in_blocks(self, window: Window) -> Fetch:
        block = self.budget - 2 * self.detector.context
        found, _ = blocks.detect_frames(self.detector, [_samples(window)[None]], block=block)
        return lambda: [found.probs, found.speech]

    def _make_room(self, count: int, width: int) -> bool:
        """After memory ran out: whether the next attempt will need less."""
        if self._streak:
            self._patience = min(2 * self._patience, _MOST_PATIENCE)
        self._streak = 0
        if self.device.type == "cuda":
            torch.cuda.empty_cache()  # cuFFT and cuBLAS cannot draw on what torch has set aside
        if self.transfers.vacate():
            return True
        size = min(count * width, self.budget)
        if count > 1 or 0 <= 3 * self.detector.context < size - self.detector.alignment:
            self.budget = size // 2
            return True
        return False

    def _recover(self) -> None:
        """Try for more again, since whoever took the memory may have left."""
        self._streak += 1
        if self._streak % self._patience == 0:
            if self.budget == self.full_budget:
                self.transfers.room = self._full_room
            self.budget = min(2 * self.budget, self.full_budget)

    def require_health(self, *, with_memory: bool = False) -> None:
        """Before a recording takes the blame, see that the device can take a sound one."""
        length = _PROBE_SECONDS * self.detector.sample_rate
        sweep = (torch.arange(length, dtype=torch.float32).square() / length).sin().unsqueeze(0)
        try:
            probs = self.detector(blocks.to_device(sweep, self.device)).probs
        except RuntimeError as error:
            if with_memory or not is_out_of_memory(error):
                raise
        else:
            if not bool(probs.isfinite().all()):
                raise RuntimeError("it turns sound audio into NaN")

    def _read(self, batch: list[Window], probs: Tensor, speech: Tensor) -> None:
        broken: list[bool] = probs.sum(1).isnan().tolist()
        if any(broken) and not self._on_cpu:
            with self._turn:
                self.require_health()
        short: list[int] = []
        for index, window in enumerate(batch):
            if broken[index]:
                window.settle(ValueError("audio holds NaN or infinity"))
            elif window.kept is None:
                short.append(index)
            else:
                own = (x[index, window.kept].numpy().copy() for x in (probs, speech))
                window.settle(Frames(*own))
        if not short:
            return
        if len(short) < len(batch):
            batch, probs, speech = [batch[index] for index in short], probs[short], speech[short]
        lengths = torch.tensor([window.length for window in batch])
        found = Detection(probs, speech, self.detector.frame_count(lengths))
        durations = [window.duration for window in batch]
        if blocks.has_own_segments(self.detector):
            with self._turn:
                rows = pad_sequence([_samples(window) for window in batch], batch_first=True)
                segments = to_segments(self.detector, found, lengths, durations, rows)
        else:
            segments = to_segments(self.detector, found, lengths, durations)
        frames = map(Frames, probs.numpy().copy(), speech.numpy().copy())
        for window, result, behind in zip(batch, segments, frames, strict=True):
            window.settle(result, behind)


def _samples(window: Window) -> Tensor:
    return to_float(torch.tensor(window.on_host()), torch.float32)


def _fitting(detector: Detector) -> int:
    """The samples in a GPU's batch: for a detector that states its needs, half of what fits.

    It is a power of two, so that a little more or less free memory changes no batch.
    """
    budget = GPU_BATCH
    if needed := getattr(detector, "bytes_per_sample", 0):
        free = free_memory(detector.anchor.device)
        while budget > _LEAST_BATCH and 2 * budget * needed > free:
            budget //= 2
    return budget


def coarse(samples: int) -> int:
    """Rounded up to one of eight sizes an octave: kernels are planned anew for each shape."""
    unit = 1 << max((samples - 1).bit_length() - 4, 0)
    return max(-(-samples // unit) * unit, 1)
