"""Compiled loops for mixing stereo and for resampling, each in one pass over the samples.

In NumPy and torch, the two take most of the time that the default detector does. Each function
gives None where it cannot be compiled, and its caller then computes the same.
"""

import operator
import struct

import numpy as np

from torchepd import kernels as native
from torchepd.dsp.resample import BAND, Resample
from torchepd.kernels.llvm.code import FLOAT, REAL, Array, Code, Type, Value, Variable

_KINDS = {np.dtype(np.float32): "float", np.dtype(np.int16): "i16", np.dtype(np.int32): "i32"}


def mean_of_pair(left: np.ndarray, right: np.ndarray, target: np.ndarray) -> list[float] | None:
    """Write the mean of two `(time,)` channels into a contiguous float32 `target`.

    Returns the count, both sums, both sums of squares and the sum of products, at full scale 1.
    """
    kind, size = _KINDS.get(left.dtype), left.itemsize
    first, second = left.ctypes.data, right.ctypes.data
    is_woven = left.strides == (2 * size,) and second == first + size
    if kind is None or (right.dtype, right.strides) != (left.dtype, left.strides):
        return None
    if not (is_woven or left.strides == (size,)) or not len(left) == len(right) == len(target):
        return None
    key = f"the mix of {'interleaved ' * is_woven}{kind}"
    if not (kernel := native.optional(key, lambda lanes: _mixing(kind, is_woven, lanes // 2))):
        return None
    sums = np.empty(5)
    kernel(struct.pack("q4Q", len(left), first, second, target.ctypes.data, sums.ctypes.data))
    return [len(left), *sums.tolist()]


def resampled(
    resampler: Resample, rows: np.ndarray, offset: int, first: int, count: int
) -> np.ndarray | None:
    """`Resample.block` for float32 `(rows, time)`. Where blocks are cut changes no sample."""
    if not (resampler.band_step and (kernel := native.optional("the resampler", _filtering))):
        return None
    weights = resampler.bands
    bands, taps, _ = weights.shape
    down = bands * BAND * resampler.down // resampler.up
    shape = (bands, taps, resampler.band_step, down, offset + resampler.support, first, count)
    found = np.empty((len(rows), count), np.float32)
    for row, target in zip(map(np.ascontiguousarray, rows), found, strict=True):
        addresses = (weights.data_ptr(), row.ctypes.data, target.ctypes.data)
        if kernel(struct.pack("8q3Q", *shape, len(row), *addresses)):
            raise MemoryError("no memory to resample")
    return found


def _mixing(kind: str, is_woven: bool, lanes: int) -> str:
    code = Code()
    [count] = code.integers(1)
    left, right, target, found = (code.array(own) for own in (Type(kind), Type(kind), FLOAT, REAL))
    whole = count // lanes * lanes
    found.clear(code.value(5, count.type))
    for width, start, stop in [(lanes, code.value(0, count.type), whole), (1, whole, count)]:
        # In float64, as an offset would drown the rest of a quiet signal.
        sums = [Variable(code.value(0, Type("double", width))) for _ in range(5)]
        for at in code.rolled_loop(start, stop, width):
            if not is_woven:
                pair = [row.at(at).by(width)[0] for row in (left, right)]
            elif width == 1:
                pair = [row[at * 2] for row in (left, right)]
            else:
                both = left.at(at * 2).by(2 * width)[0]
                pair = [both.shuffled(list(range(side, 2 * width, 2))) for side in (0, 1)]
            one, other = map(_as_float, pair)
            target.at(at).by(width)[0] = (one + other) * 0.5
            x, y = one.to("double"), other.to("double")
            for total, term in zip(sums, [x, y, x * x, y * y, x * y], strict=True):
                total.value += term
        for index, total in enumerate(sums):
            found[index] += total.value.reduced(operator.add) if width > 1 else total.value
    return code.finished(code.value(0, count.type))


def _as_float(samples: Value) -> Value:
    if samples.type.is_real:
        return samples
    floats = Type("float", samples.type.lanes)
    scale = 2.0 ** (1 - int(samples.type.kind[1:]))
    return samples.code.emit(floats, f"sitofp {samples} to {floats}") * scale


def _filtering(lanes: int) -> str:
    """Several periods at once share each load of a band's weights, and hide the adder's delay."""
    code, periods = Code(), lanes // 2
    bands, taps, step, down, before, first, count, length = code.integers(8)
    weights, samples, target = code.array(Type("float", BAND)), code.array(FLOAT), code.array(FLOAT)
    up, reach = bands * BAND, down * (periods - 1) + step * (bands - 1) + taps
    padded = code.on_heap(FLOAT, reach)
    with code.when(code.has_memory):
        for period in code.rolled_loop(first // up, (first + count + up - 1) // up, periods):
            near = _stretch(samples, length, period * down - before, reach, padded)
            for band in code.rolled_loop(0, bands):
                sums = [Variable(code.value(0, weights.type)) for _ in range(periods)]
                windows = [near.at(band * step + down * later) for later in range(periods)]
                own = weights.at(band * taps)
                for tap in code.rolled_loop(0, taps):
                    weight = own[tap]
                    for total, window in zip(sums, windows, strict=True):
                        total.value += weight * window[tap]
                for later, total in enumerate(sums):
                    at = (period + later) * up + band * BAND - first
                    places = code.counting(BAND) + at
                    is_wanted = (places > -1) & (places < count)
                    target.at(at).by(BAND).write_where(is_wanted, total.value)
    return code.finished(code.has_memory.pick(code.value(0, count.type), 1))


def _stretch(samples: Array, length: Value, start: Value, size: Value, padded: Array) -> Array:
    """`size` samples from `start`: in place, or at either end a copy with zeros, in `padded`."""
    code = samples.code
    sticks_out = (start < 0) | (start + size > length)
    with code.when(sticks_out):
        padded.clear(size)
        for at in code.rolled_loop(start.at_least(0), (start + size).at_most(length)):
            padded[at - start] = samples[at]
    return Array(sticks_out.pick(padded.start, samples.at(start).start), FLOAT)
