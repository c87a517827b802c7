"""`Resample.block` of rows in one pass. Where blocks are cut changes no sample."""

from typing import Any

from torch import Tensor

from torchepd.kernels import require
from torchepd.kernels.llvm.code import FLOAT, Array, Code, Type, Value, Variable
from torchepd.kernels.llvm.loading import run

BAND = 16


def resample(resampler: Any, rows: Tensor, offset: int, first: int, count: int) -> Tensor:
    weights, step = resampler.bands, resampler.band_step
    bands, taps, width = weights.shape
    require(step > 0 and width == BAND and rows.dim() == 2 and first >= 0)
    down = bands * BAND * resampler.down // resampler.up
    require(down > 0)
    numbers = bands, taps, step, down, offset + resampler.support, first, count, rows.shape[1]
    found = rows.new_empty(len(rows), count)
    for row in range(len(rows)):
        run((_write,), numbers, (weights, rows[row]), (found[row],))
    return found


def _write(lanes: int) -> Code:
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
    return code.finished()


def _stretch(samples: Array, length: Value, start: Value, size: Value, padded: Array) -> Array:
    """`size` samples from `start`: in place, or at either end a copy with zeros, in `padded`."""
    code = samples.code
    sticks_out = (start < 0) | (start + size > length)
    with code.when(sticks_out):
        padded.clear(size)
        for at in code.rolled_loop(start.at_least(0), (start + size).at_most(length)):
            padded[at - start] = samples[at]
    return Array(sticks_out.pick(padded.start, samples.at(start).start), FLOAT)
