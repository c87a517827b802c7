"""`WaveShrink` of one row without padding as two kernels, where operators take forty a level.

The transform is PyWavelets' "symmetric" one. Loops run in whole vectors, past a band's end, so
every buffer has `_SLACK`.
"""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from torchepd.kernels import require
from torchepd.kernels.cpu.statistics import quantile
from torchepd.kernels.llvm.code import FLOAT, INTEGER, Array, Code, Value, Variable
from torchepd.kernels.llvm.loading import run

_SLACK = 64


def wave_shrink(module: Any, row: Tensor, samples: Tensor, depth: int) -> Tensor:
    require(type(module.dwt).__name__ == "DWT" and row.dtype is torch.float32)
    filters, time, taps = module.dwt.filters, row.shape[1], module.dwt.taps
    require(row.shape == (1, time) and samples.tolist() == [time] and filters.shape == (4, taps))
    require(taps % 2 == 0 and 0 < depth <= module.level and time >= (taps - 1) << depth)
    require(module.log_gain.shape == (module.level if module.per_level else 1,))
    universal = module.scale / 0.6745 * math.sqrt(2.0 * math.log(time))
    factors = [universal * gain for gain in module.log_gain[:depth].exp().tolist()]
    sizes = [time]
    for _ in range(depth):
        sizes.append((sizes[-1] + taps - 1) // 2)
    bounds = [0, *itertools.accumulate(sizes[1:])]
    details, signal = row.new_empty(bounds[-1] + _SLACK), row.new_empty(1, time + taps + _SLACK)
    run((_write_split,), (time, taps, depth), (row, filters), (details, signal))
    bands = zip(itertools.pairwise(bounds), factors, strict=False)
    limits = [quantile(abs(details.numpy()[a:b]), 0.5) * factor for (a, b), factor in bands]
    limits += limits[-1:] * (depth - len(limits))  # unless each level has its own
    inputs = filters, details, torch.tensor(bounds, device="cpu"), row.new_tensor(limits)
    run((_write_join, module.soft), (time, taps, depth), inputs, (signal,))
    return signal[:, :time]


def _write_split(lanes: int) -> Code:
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
    return code.finished()


def _write_join(lanes: int, soft: bool) -> Code:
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
    return code.finished()


def _zeros(code: Code, lanes: int) -> list[Variable]:
    return [Variable(code.value(0.0, FLOAT._replace(lanes=lanes))) for _ in range(2)]


def _thresholded(x: Value, limit: Value, soft: bool) -> Value:
    if soft:
        return x - x.at_least(-limit).at_most(limit)
    return ((x > limit) | (x < -limit)).pick(x, x * 0.0)
