"""A stream's channels to one."""

import warnings

import numpy as np
import torch
from torch import Tensor

from torchepd.detectors.base import to_float

WINDOW = 0.25  # seconds over which channels are compared
LEAST_SHARE = 0.1  # of the power that the sum of unrelated channels would have
QUIETEST = 1e-8  # a power, -80 dBFS; under it there is nothing to lose


class Mixer:
    """Averages channels, and warns once if that cancels what they hold.

    Turning one over, as is done for a recording, would make the events depend on the chunks.
    """

    def __init__(self, sample_rate: int) -> None:
        self._window = int(WINDOW * sample_rate)
        self._waiting: list[np.ndarray] = []
        self._count, self._has_warned = 0, False

    def mix(self, channels: Tensor) -> Tensor:
        """`(channels, time)`, float or integer PCM, to float32 `(1, time)`."""
        floats = to_float(channels, torch.float32)
        if not self._has_warned:
            self._compare(floats.numpy(force=True))
        return floats.mean(0, keepdim=True)

    def _compare(self, channels: np.ndarray) -> None:
        if channels.size == 0 or not np.abs(channels).max() < 1e15:  # the stream will refuse it
            return
        if self._waiting and len(self._waiting[0]) != len(channels):
            self._waiting, self._count = [], 0
        self._waiting.append(channels.copy())
        self._count += channels.shape[1]
        if self._count < self._window:
            return
        joined, whole = np.concatenate(self._waiting, 1), self._count - self._count % self._window
        self._waiting, self._count = [joined[:, whole:].copy()], self._count - whole
        windows = joined[:, :whole].reshape(len(joined), -1, self._window)
        apart, together = windows.var(2).sum(0), windows.sum(0).var(1)
        if ((together < LEAST_SHARE * apart) & (apart > QUIETEST)).any():
            self._has_warned, self._waiting = True, []
            warnings.warn(
                "the channels are in opposite phase and cancel each other out, so speech may be "
                "missed; give the stream only one of them",
                stacklevel=4,
            )
