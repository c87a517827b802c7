"""Wave shrink of one row as two compiled kernels for the CPU, where operators take forty a level.

The transform is PyWavelets' "symmetric" one. Loops run in whole vectors, past a band's end, so
every buffer has `_SLACK`.
"""

import itertools
from functools import partial

import torch
from torch import Tensor

from torchepd import kernels as native
from torchepd.dsp.statistics import quantile
from torchepd.kernels.llvm.code import FLOAT, INTEGER, Array, Code, Value, Variable

_SLACK = 64


def shrunk(
    row: Tensor, filters: Tensor, factors: list[float], depth: int, soft: bool
) -> Tensor | None:
    """`(1, time)` denoised; None where no kernel applies.

    Args:
        filters: `(4, taps)`, as `DWT`'s.
        factors: from the median magnitude of a level's details to its threshold, finest first.
            Later levels keep the last threshold.
        depth: levels, from 1 to `pywt.dwt_max_level`.
    """
    time, taps = row.shape[1], filters.shape[1]
    if not native.are_bare_floats(row, filters) or taps % 2 or time < (taps - 1) << depth:
        return None
    split = native.optional((__name__, "split"), _write_split)
    join = native.optional((__name__, "join", soft), partial(_write_join, soft))
    if split is None or join is None:
        return None
    sizes = [time]
    for _ in range(depth):
        sizes.append((sizes[-1] + taps - 1) // 2)
    bounds = [0, *itertools.accumulate(sizes[1:])]
    details, signal = row.new_empty(bounds[-1] + _SLACK), row.new_empty(1, time + taps + _SLACK)
    native.run(split, (time, taps, depth), (row, filters), outputs=(details, signal))
    bands = zip(itertools.pairwise(bounds), factors, strict=False)
    limits = [quantile(abs(details.numpy()[a:b]), 0.5) * factor for (a, b), factor in bands]
    limits += limits[-1:] * (depth - len(limits))
    inputs = filters, details, torch.tensor(bounds, device="cpu"), row.new_tensor(limits)
    native.run(join, (time, taps, depth), inputs, outputs=(signal,))
    return signal[:, :time]


def _write_split(lanes: int) -> str:
    """`details` gets each level's in turn, finest first, and `rough` the last approximation."""
    code = Code()
    time, taps, depth = code.integers(3)
    row, filters, details, rough = (code.array(FLOAT) for _ in range(4))
    wide = code.on_heap(FLOAT, time + taps * 2 + _SLACK)
    source, size, done = Variable(row.start), Variable(time), Variable(code.value(0, INTEGER))
    with code.when(code.has_memory):
        for _ in code.rolled_loop(0, depth):
            signal, count = wide.at(taps - 2), size.value
            signal.copy(Array(source.value, FLOAT), count)
            for at in code.rolled_loop(0, taps - 2):
                signal[-at - 1] = signal[at]
            for at in code.rolled_loop(0, taps - 1):
                signal[count + at] = signal[count - 1 - at]
            signal.at(count + taps - 1).clear(code.value(2 * lanes, INTEGER))
            size.value = (count + taps - 1) >> 1
            for at in code.rolled_loop(0, size.value, lanes):
                sums = _zeros(code, lanes)
                for tap in code.rolled_loop(0, taps, 2):
                    pairs = wide.at(at * 2 + tap).by(2 * lanes)[0]
                    even, odd = (pairs.shuffled(list(range(n, 2 * lanes, 2))) for n in (0, 1))
                    for band, total in enumerate(sums):
                        last = taps * (band + 1) - 1 - tap
                        total.value += even * filters[last] + odd * filters[last - 1]
                rough.at(at).by(lanes)[0] = sums[0].value
                details.at(done.value + at).by(lanes)[0] = sums[1].value
            source.value = rough.start
            done.value += size.value
    return code.finished(code.has_memory.pick(code.value(0, INTEGER), 1))


def _write_join(soft: bool, lanes: int) -> str:
    """`signal` grows from the last approximation to the row, with the thresholded details."""
    code = Code()
    time, taps, depth = code.integers(3)
    filters, details, bounds = code.array(FLOAT), code.array(FLOAT), code.array(INTEGER)
    limits, signal = code.array(FLOAT), code.array(FLOAT)
    rough, fine = (code.on_heap(FLOAT, (time + taps >> 1) + _SLACK) for _ in range(2))
    woven = [lane + other for lane in range(lanes) for other in (0, lanes)]
    with code.when(code.has_memory):
        for back in code.rolled_loop(0, depth):
            level = depth - 1 - back
            count = bounds[level + 1] - bounds[level]
            for band, source in [(rough, signal), (fine, details.at(bounds[level]))]:
                band.copy(source, count)
                band.at(count).clear(code.value(lanes, INTEGER))
            for at in code.rolled_loop(0, count, lanes):
                some = fine.at(at).by(lanes)
                some[0] = _thresholded(some[0], limits[level], soft)
            for at in code.rolled_loop(0, count - (taps >> 1) + 1, lanes):
                sums = _zeros(code, lanes)
                for tap in code.rolled_loop(0, taps, 2):
                    low, high = (
                        x.at(at + (taps - 2 - tap >> 1)).by(lanes)[0] for x in (rough, fine)
                    )
                    for phase, total in enumerate(sums):
                        own = filters.at(taps * 2 + tap + phase)
                        total.value += low * own[0] + high * own[taps]
                signal.at(at * 2).by(2 * lanes)[0] = sums[0].value.shuffled(woven, sums[1].value)
    return code.finished(code.has_memory.pick(code.value(0, INTEGER), 1))


def _zeros(code: Code, lanes: int) -> list[Variable]:
    return [Variable(code.value(0.0, FLOAT._replace(lanes=lanes))) for _ in range(2)]


def _thresholded(x: Value, limit: Value, soft: bool) -> Value:
    if soft:
        return x - x.at_least(-limit).at_most(limit)
    return ((x > limit) | (x < -limit)).pick(x, x * 0.0)
