"""Bringing decoded samples to one rate, channel count, sample type and length.

They come in parts that fit the processor's cache, and are copied as seldom as can be: each copy of
48 kHz stereo costs a tenth of what detection does.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

Part = np.ndarray | Sequence[np.ndarray]  # `(channels, time)`, of any sample type


def grouped(parts: Iterable[Part], size: int) -> Iterator[Iterator[Part]]:
    """The parts in groups of `size` frames, but for the last. Read each before the next."""

    def numbered() -> Iterator[tuple[int, Part]]:
        done = 0
        for part in parts:
            while (count := len(part[0])) > (room := size - done % size):
                yield done // size, [row[:room] for row in part]
                part, done = [row[room:] for row in part], done + room
            if count:
                yield done // size, part
                done += count

    for _, group in itertools.groupby(numbered(), lambda pair: pair[0]):
        yield (part for _, part in group)


def joined(parts: Iterable[Part], dtype: str = "float32") -> np.ndarray:
    """One contiguous array of "float32", "float64" or "int32", with full scale kept."""
    held = list(parts)
    whole = np.empty((len(held[0]), sum(len(part[0]) for part in held)), dtype)
    start = 0
    for part in held:
        for row, target in zip(part, whole[:, start : start + len(part[0])], strict=True):
            _convert(row, target)
        start += len(part[0])
    return whole


def mixed(parts: Iterable[Part]) -> np.ndarray:
    """`dsp.channels.mix_down` of the parts joined, float32 `(1, time)`."""
    parts = iter(parts)
    held = [next(parts)]
    if len(held[0]) == 2:
        pair = _Pair(held[0])
        for part in parts:
            pair.add(part)
        if (mix := pair.mix()) is not None:
            return mix
        held = list(pair.parts)
    whole = joined([*held, *parts])
    if len(whole) == 1:
        return whole
    import torch

    from torchepd.dsp.channels import mix_down

    return mix_down(torch.from_numpy(whole)).numpy()[None]


def mix_down(channels: np.ndarray) -> np.ndarray:
    """`(channels, time)` to `(time,)`, safe for a dead or an opposite-phase channel."""
    return channels[0] if len(channels) == 1 else mixed([channels])[0]


def conformed(parts: Iterable[tuple[Part, int]], rate: int, channels: int) -> Iterator[Part]:
    """Parts that come with their own rates, at `rate` and with `channels`."""
    for own_rate, run in itertools.groupby(parts, lambda pair: pair[1]):
        alike = (p if len(p) == channels else [mixed([p])[0]] * channels for p, _ in run)
        if own_rate == rate:
            yield from alike
            continue
        import soxr

        stream = soxr.ResampleStream(own_rate, rate, channels)
        for part in alike:
            yield stream.resample_chunk(joined([part]).T).T
        yield stream.resample_chunk(np.zeros((0, channels), np.float32), last=True).T


class _Pair:
    """Stereo, whose phase is measured part by part, while each is still in the cache."""

    def __init__(self, first: Part) -> None:
        self.parts: list[Part] = []
        self._count = 0
        self._left = self._right = self._product = 0.0
        self.add(first)

    def add(self, part: Part) -> None:
        is_ready = all(row.dtype == np.float32 and row.flags.c_contiguous for row in part)
        left, right = part = part if is_ready else joined([part])
        self.parts.append(part)
        self._count += len(left)
        # Unlike `dot`, `einsum` starts no threads.
        self._left += float(np.einsum("i->", left))
        self._right += float(np.einsum("i->", right))
        self._product += float(np.einsum("i,i->", left, right))

    def mix(self) -> np.ndarray | None:
        """None where the channels' offsets are so large that they leave the phase in doubt."""
        offsets = self._left * self._right / max(self._count, 1)
        agreement = self._product - offsets
        if not abs(agreement) >= 0.01 * abs(offsets):
            return None
        half = 0.5 if agreement >= 0 or self._energy(0) >= self._energy(1) else -0.5
        combine = np.add if agreement >= 0 else np.subtract
        mix, start = np.empty((1, self._count), np.float32), 0
        with np.errstate(all="ignore"):  # the detector names NaN and infinity
            for left, right in self.parts:
                target = combine(left, right, out=mix[0, start : start + len(left)])
                target *= half
                start += len(left)
        return mix

    def _energy(self, row: int) -> float:
        squares = sum(float(np.einsum("i,i->", part[row], part[row])) for part in self.parts)
        return squares - (self._left, self._right)[row] ** 2 / self._count


def _convert(row: np.ndarray, target: np.ndarray) -> None:
    if row.dtype == np.uint8:
        row = (row ^ 0x80).view(np.int8)
    scale = _full_scale(target.dtype) / _full_scale(row.dtype)
    if target.dtype.kind == "f" or scale == 1:
        target[:] = row
        if scale != 1:
            target *= scale
    else:
        exact = np.nan_to_num(np.multiply(row, scale, dtype=np.float64))
        target[:] = exact.round().clip(-(2**31), 2**31 - 1)


def _full_scale(dtype: np.dtype) -> float:
    return 1.0 if dtype.kind == "f" else 2.0 ** (8 * dtype.itemsize - 1)
