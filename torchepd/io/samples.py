"""Bringing decoded `(channels, time)` arrays to one rate, channel count, sample type and length."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np


def mix_down(channels: np.ndarray) -> np.ndarray:
    """`(channels, time)` to `(time,)`, safe for a dead or an opposite-phase channel."""
    if len(channels) == 1:
        return channels[0]
    import torch

    from torchepd.dsp import channels as tensors

    return tensors.mix_down(torch.tensor(np.ascontiguousarray(channels))).numpy()


def joined(parts: Sequence[np.ndarray], dtype: str) -> np.ndarray:
    """The parts as one contiguous array of "float32", "float64" or "int32", full scale kept."""
    whole = np.empty((len(parts[0]), sum(part.shape[1] for part in parts)), dtype)
    start = 0
    for part in parts:
        target = whole[:, start : start + part.shape[1]]
        start += part.shape[1]
        if part.dtype == np.uint8:
            part = (part ^ 0x80).view(np.int8)
        scale = _full_scale(whole.dtype) / _full_scale(part.dtype)
        if scale == 1:
            target[:] = part
        elif whole.dtype.kind == "f":
            np.multiply(part, scale, out=target, dtype=dtype)
        else:
            exact = np.nan_to_num(np.multiply(part, scale, dtype=np.float64))
            target[:] = exact.round().clip(-(2**31), 2**31 - 1)
    return whole


def regrouped(parts: Iterable[np.ndarray], size: int, dtype: str) -> Iterator[np.ndarray]:
    """The parts `joined`, `size` frames at a time."""
    held: list[np.ndarray] = []
    room = size
    for part in parts:
        while part.shape[1] >= room:
            piece = joined([*held, part[:, :room]], dtype)
            held, part, room = [], part[:, room:], size
            yield piece
        if part.shape[1]:
            held.append(part)
            room -= part.shape[1]
    if held:
        yield joined(held, dtype)


def conformed(
    runs: Iterable[tuple[np.ndarray, int]], rate: int, channels: int
) -> Iterator[np.ndarray]:
    """Arrays that come with their own rates, at `rate` and with `channels`."""
    for own_rate, run in itertools.groupby(runs, lambda pair: pair[1]):
        parts = (_with_channels(part, channels) for part, _ in run)
        if own_rate == rate:
            yield from parts
            continue
        import soxr

        stream = soxr.ResampleStream(own_rate, rate, channels)
        for part in parts:
            yield stream.resample_chunk(joined([part], "float32").T).T
        yield stream.resample_chunk(np.zeros((0, channels), np.float32), last=True).T


def _with_channels(part: np.ndarray, channels: int) -> np.ndarray:
    if len(part) == channels:
        return part
    return np.broadcast_to(mix_down(joined([part], "float32")), (channels, part.shape[1]))


def _full_scale(dtype: np.dtype) -> float:
    return 1.0 if dtype.kind == "f" else 2.0 ** (8 * dtype.itemsize - 1)
