"""The mean of two channels, and their moments, in one pass over the samples."""

import operator
import struct
from typing import Any

import numpy as np

from torchepd.kernels import require
from torchepd.kernels.llvm.code import FLOAT, REAL, Code, Type, Value, Variable
from torchepd.kernels.llvm.loading import load

_KINDS = {np.dtype(np.float32): "float", np.dtype(np.int16): "i16", np.dtype(np.int32): "i32"}


def mean_of_pair(part: Any, target: np.ndarray) -> list[float]:
    left, right = part
    require(left.dtype in _KINDS and left.shape == right.shape == target.shape == (len(left),))
    require((right.dtype, right.strides) == (left.dtype, left.strides))
    require(target.dtype == np.float32 and target.flags.carray)
    first, second, size = left.ctypes.data, right.ctypes.data, left.itemsize
    is_woven = left.strides == (2 * size,) and second == first + size
    require(is_woven or left.strides == (size,))
    kernel, sums = load((_write, _KINDS[left.dtype], is_woven)), np.empty(5)
    kernel.call(struct.pack("q4Q", len(left), first, second, target.ctypes.data, sums.ctypes.data))
    return [len(left), *sums.tolist()]


def _write(floats: int, kind: str, is_woven: bool) -> Code:
    code, lanes = Code(), floats // 2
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
    return code.finished()


def _as_float(samples: Value) -> Value:
    if samples.type.is_real:
        return samples
    floats = Type("float", samples.type.lanes)
    scale = 2.0 ** (1 - int(samples.type.kind[1:]))
    return samples.code.emit(floats, f"sitofp {samples} to {floats}") * scale
