"""A layer of Whisper's encoder: our own product on one thread, and torch's oneDNN on several.

Both are quicker than torch's usual product, which is tuned for one maker's processors.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import gelu

from torchepd.kernels import require
from torchepd.kernels.llvm.code import FLOAT, Array, Code, Value, Variable, transposed
from torchepd.kernels.llvm.loading import run
from torchepd.kernels.torch_private import fused_linear

_ROWS = 6  # by two vectors of outputs, these many sums fill twelve registers
_RUN = 4  # inputs of a row that lie side by side once it is packed


def frozen(module: Any, x: Tensor) -> Tensor:
    weight, bias = module.weight, module.bias
    require(x.dtype is weight.dtype is bias.dtype is torch.float32 and x.numel() > 0)
    require(weight.shape == (bias.numel(), x.shape[-1]) and bias.dim() == 1)
    require(not torch.is_autocast_enabled("cpu"))
    outputs, inputs = weight.shape
    if torch.get_num_threads() == 1 and outputs % 32 == inputs % 16 == 0:
        y = x.new_empty(*x.shape[:-1], outputs)
        run((_write,), (x.numel() // inputs, inputs, outputs), (x, weight, bias), (y,))
        return gelu(y) if module.activated else y
    require(fused_linear and torch.backends.mkldnn.enabled)
    activation: tuple[str, list[float], str]
    activation = ("gelu", [], "none") if module.activated else ("none", [], "")
    return fused_linear(x.contiguous(), weight, bias, *activation)


def _write(lanes: int) -> Code:
    """A panel of weights stays in the cache while all rows pass by it."""
    code = Code()
    rows, inputs, outputs = code.integers(3)
    x, weight, bias, y = (code.array(FLOAT) for _ in range(4))
    packed = code.on_heap(FLOAT, (rows + _ROWS) * inputs)
    panel = code.on_heap(FLOAT, inputs * (2 * lanes)).by(lanes)

    def tile(first: Value) -> list[Value]:
        return [(first + later).at_most(rows - 1) for later in range(_ROWS)]

    with code.when(code.has_memory):
        for first in code.rolled_loop(0, rows, _ROWS):
            for at in code.rolled_loop(0, inputs, _RUN):
                runs = packed.at(first * inputs + at * _ROWS).by(_RUN)
                for index, row in enumerate(tile(first)):
                    runs[index] = x.at(row * inputs + at).by(_RUN)[0]
        for output in code.rolled_loop(0, outputs, 2 * lanes):
            _pack(weight.at(output * inputs), inputs, panel)
            for first in code.rolled_loop(0, rows, _ROWS):
                sums = _sums(packed.at(first * inputs), inputs, panel, bias.at(output).by(lanes))
                for row, totals in zip(tile(first), sums, strict=True):
                    for half, total in enumerate(totals):
                        y.at(row * outputs + output).by(lanes)[half] = total.value
    return code.finished()


def _pack(weight: Array, inputs: Value, panel: Array) -> None:
    """Two vectors of outputs' weights, `(2 * lanes, inputs)`, as `(inputs, 2)` vectors."""
    lanes = panel.type.lanes
    for half in panel.code.rolled_loop(0, 2):
        for at in panel.code.rolled_loop(0, inputs, lanes):
            square = [
                weight.at((half * lanes + n) * inputs + at).by(lanes)[0] for n in range(lanes)
            ]
            for index, column in enumerate(transposed(square)):
                panel[(at + index) * 2 + half] = column


def _sums(tile: Array, inputs: Value, panel: Array, bias: Array) -> list[list[Variable]]:
    """Two vectors for each row of a packed tile."""
    sums = [[Variable(bias[0]), Variable(bias[1])] for _ in range(_ROWS)]
    for at in panel.code.rolled_loop(0, inputs, _RUN):
        numbers, weights = tile.at(at * _ROWS), panel.at(at * 2)
        for index in range(_RUN):
            pair = weights[2 * index], weights[2 * index + 1]
            for row, totals in enumerate(sums):
                number = numbers[row * _RUN + index]
                for total, weight in zip(totals, pair, strict=True):
                    total.value += weight * number
    return sums
