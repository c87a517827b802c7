"""Samples on their way from a decoder to the detector, and what comes back for them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchepd.batch.plan.jobs import Outcome
from torchepd.segments import Segment


class Buffer:
    """The samples of several windows, end to end. A device that runs short hands them back."""

    def __init__(self, samples: Tensor | np.ndarray) -> None:
        self.samples = samples


class Extent(NamedTuple):
    """A stretch of a buffer."""

    buffer: Buffer
    start: int
    stop: int


class Frames(NamedTuple):
    """A window's share of its recording's `(frames,)` results."""

    probs: np.ndarray
    speech: np.ndarray


class Profiled(NamedTuple):
    """A recording's `Profile` as arrays, which a pipe can carry, and its frames a second."""

    arrays: list[np.ndarray]
    frame_rate: float


WindowResult = list[Segment] | Frames | ValueError


@dataclass(slots=True)
class Window:
    """A row of a batch: one channel, or the mix, of a short recording or of part of a long one.

    Attributes:
        length: samples at the detector's rate.
        duration: a short recording's seconds, before it was resampled.
        kept: the frames that count; None for a short recording.
        pieces: the samples, float32 or on the host also 16-bit PCM, until there is a result.
        result: a short recording's segments, a long one's frames, or why there are none.
        frames: those behind a short recording's segments, and then zeros.
    """

    length: int
    duration: float
    kept: slice | None
    pieces: list[np.ndarray | Extent]
    result: WindowResult | None = None
    frames: Frames | None = None

    def samples(self) -> list[Tensor | np.ndarray]:
        """The pieces where they now are: arrays on the host, tensors on the device."""
        return [
            piece.buffer.samples[piece.start : piece.stop] if isinstance(piece, Extent) else piece
            for piece in self.pieces
        ]

    def on_host(self) -> np.ndarray:
        """`(length,)` samples, float32 or 16-bit PCM."""
        parts = [p.cpu().numpy() if isinstance(p, Tensor) else p for p in self.samples()]
        if len(parts) == 1:
            return parts[0]
        lay_out(parts, whole := np.empty(self.length, np.float32))
        return whole

    def settle(self, result: WindowResult, frames: Frames | None = None) -> None:
        """Take the result, and let go of the samples."""
        self.result, self.frames, self.pieces = result, frames, []


class Decoded(NamedTuple):
    """A recording between its decoding and its segments.

    Attributes:
        outcome: so far without rows, unless a worker has taken every step.
        windows: by time, and then by channel.
        is_surround: whether they are of two rows, the mix and the centre, that are to give one.
        leaked: each channel's spans of samples that hold only other talkers.
        if_speechless: a warning for the case that no speech is found.
        profile: where its quality is to be measured.
    """

    outcome: Outcome
    windows: Sequence[Window] = ()
    is_surround: bool = False
    leaked: Sequence[np.ndarray] = ()
    if_speechless: str = ""
    profile: Profiled | None = None


def lay_out(pieces: Iterable[Tensor | np.ndarray], target: np.ndarray) -> None:
    """Write pieces that are on the host end to end into the start of a float32 `target`."""
    start = 0
    for piece in map(np.asarray, pieces):
        own = target[start : start + len(piece)]
        if piece.dtype == np.int16:
            np.multiply(piece, np.float32(2**-15), out=own)
        else:
            own[:] = piece
        start += len(piece)
