"""Bringing decoded samples to one rate, channel count, sample type and length.

They come in parts that fit the processor's cache, and are copied as seldom as can be: each copy of
48 kHz stereo costs a tenth of what detection does.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

Part = np.ndarray | Sequence[np.ndarray]  # `(channels, time)`, of any sample type
LOWEST_RATE, HIGHEST_RATE = 1_000, 1_536_000
# In the order of a WAV file's channels, and of the bits that declare them.
SPEAKERS = "FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR".split()  # noqa: SIM905
PART = 2**16  # frames in one, roughly
_SMALL = 3 * 2**20  # bytes; from 4 MB, NumPy asks for huge pages, which the system must clear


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


def joined(parts: Iterable[Part], size: int, dtype: str = "float32") -> np.ndarray:
    """One part or more, of `size` frames at most, as a contiguous array. Full scale is kept."""
    parts = iter(parts)
    first, *second = itertools.islice(parts, 2)
    if not second and isinstance(first, np.ndarray) and first.dtype == dtype:
        return np.ascontiguousarray(first)
    whole, count = np.empty((len(first), 0 if second else len(first[0])), dtype), 0
    for part in itertools.chain([first], second, parts):
        whole = _with_room(whole, count, count + len(part[0]), size)
        for row, target in zip(part, whole, strict=True):
            _convert(row, target[count : count + len(row)])
        count += len(part[0])
    return _first(whole, count)


def mixed(parts: Iterable[Part], size: int, channels: int) -> np.ndarray:
    """At most `size` frames as float32 `(1, time)`, by the rule of `dsp.channels.mix_down`."""
    if channels == 2:
        with np.errstate(all="ignore"):  # the detector names NaN and infinity
            return _mixed_pair(parts, size)
    import torch

    from torchepd.dsp.channels import mix_down

    return mix_down(torch.from_numpy(joined(parts, size))).numpy()[None]


def mix_down(channels: Part) -> np.ndarray:
    """`(channels, time)` to float32 `(time,)`, safe for a dead or an opposite-phase channel."""
    if len(channels) == 1:
        return joined([channels], len(channels[0]))[0]
    count = len(channels[0])
    parts = ([row[at : at + PART] for row in channels] for at in range(0, max(count, 1), PART))
    return mixed(parts, count, len(channels))[0]


def conformed(parts: Iterable[tuple[Part, int]], rate: int, channels: int) -> Iterator[Part]:
    """Parts that come with their own rates, at `rate` and with `channels`."""
    for own_rate, run in itertools.groupby(parts, lambda pair: pair[1]):
        alike = (p if len(p) == channels else [mix_down(p)] * channels for p, _ in run if len(p[0]))
        if own_rate == rate:
            yield from alike
            continue
        import soxr

        stream = soxr.ResampleStream(own_rate, rate, channels)
        step = max(PART * own_rate // rate, 1)
        for part in alike:
            rows = joined([part], len(part[0]))
            for start in range(0, rows.shape[1], step):
                yield stream.resample_chunk(np.ascontiguousarray(rows.T[start : start + step])).T
        yield stream.resample_chunk(np.zeros((0, channels), np.float32), last=True).T


def _mixed_pair(parts: Iterable[Part], size: int) -> np.ndarray:
    """A part that is plainly in phase is added for good. The rest wait for the verdict on all."""
    from torchepd.kernels import offer
    from torchepd.kernels.cpu.mean_of_pair import mean_of_pair

    mix, totals, count = np.empty((1, 0), np.float32), np.zeros(6), 0
    doubtful = []
    for part in parts:
        left, right = part
        mix = _with_room(mix, count, count + len(left), size)
        target = mix[0, count : count + len(left)]
        moments = offer(mean_of_pair)(_mean_of_pair)(part, target)
        first, second, shared = _centred(moments)
        if not (shared > 0 and 4 * shared * shared > first * second):
            doubtful.append((part, count))
        totals += moments
        count += len(left)
    first, second, shared = _centred(totals.tolist())
    if shared < 0:
        for part, start in doubtful:
            target = mix[0, start : start + len(part[0])]
            left, right = joined([part], len(target))
            np.subtract(left, right, out=target)
            target *= 0.5 if first >= 0.99 * second else -0.5  # a near tie must not flip the sign
    return _first(mix, count)


def _mean_of_pair(part: Part, target: np.ndarray) -> list[float]:
    """Write the mean into `target`. Gives the count, and the sums that `_centred` takes."""
    rows = joined([part], len(target))
    np.add(rows[0], rows[1], out=target)
    target *= 0.5
    left, right = rows.astype(np.float64)
    sums = [left.sum(), right.sum(), left.dot(left), right.dot(right), left.dot(right)]
    return [len(left), *map(float, sums)]


def _centred(moments: list[float]) -> tuple[float, float, float]:
    """From what `_mean_of_pair` gives: the sums of squares and of products, about the means."""
    count, left, right, first, second, shared = moments
    share = 1 / max(count, 1)
    return (
        first - left * left * share,
        second - right * right * share,
        shared - left * right * share,
    )


def _with_room(buffer: np.ndarray, count: int, needed: int, most: int) -> np.ndarray:
    """`buffer`, or a longer one with its first `count` frames. Most recordings are short."""
    if needed <= buffer.shape[1]:
        return buffer
    small = min(_SMALL // (len(buffer) * buffer.itemsize), most)
    longer = np.empty((len(buffer), small if needed <= small else most), buffer.dtype)
    longer[:, :count] = buffer[:, :count]
    return longer


def _first(buffer: np.ndarray, count: int) -> np.ndarray:
    """The filled part, contiguous, and not keeping much more than itself alive."""
    filled = buffer[:, :count]
    return filled.copy() if 2 * count < buffer.shape[1] else np.ascontiguousarray(filled)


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
        target[:] = exact.round().clip(np.iinfo(target.dtype).min, np.iinfo(target.dtype).max)


def _full_scale(dtype: np.dtype) -> float:
    return 1.0 if dtype.kind == "f" else 2.0 ** (8 * dtype.itemsize - 1)
