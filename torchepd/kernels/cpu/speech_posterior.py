"""`Durations.speech_posterior` in one call, where a short clip would take twenty operators.

A vector of doubles holds the six states. The emissions are bounded, so plain probabilities do.
"""

import math
import operator
from typing import Any

import torch
from torch import Tensor

from torchepd.kernels import require
from torchepd.kernels.cpu.hmm.scaled import Scaled
from torchepd.kernels.llvm.code import (
    FLOAT,
    INTEGER,
    Array,
    Code,
    Type,
    Value,
    Variable,
    transposed,
)
from torchepd.kernels.llvm.loading import run

_VECTOR = Type("double", 8)
SHAPES = {
    "arcs": (6, 6),
    "forbidden": (6, 6),
    "log_weight": (),
    "is_weighted": (3,),
    "bound": (1,),
    "routes": (3, 6),
}


def speech_posterior(module: Any, scores: Tensor, lengths: Tensor) -> Tensor:
    model = [getattr(module, name) for name in SHAPES]
    require(scores.dim() == 3 and scores.dtype is torch.float32)
    rows, frames, count = scores.shape
    require(count == 3 and lengths.shape == (rows,))
    require([x.shape for x in model] == list(SHAPES.values()))
    probs = scores.new_empty(rows, frames)
    run((write,), (rows, frames), (scores, lengths, *model), (probs,))
    return probs


def write(_lanes: int) -> Code:
    code = Code()
    rows, frames = code.integers(2)
    scores, lengths, arcs = code.array(FLOAT), code.array(INTEGER), code.array(FLOAT)
    forbidden = code.array(Type("i8"))
    log_weight, is_weighted, bounds, routes, probs = (code.array(FLOAT) for _ in range(5))
    emitted, past = code.on_heap(_VECTOR, frames), code.on_heap(_VECTOR, frames)

    moves, ones = [], code.value(1.0, _VECTOR)
    for state in range(6):
        is_allowed = _first(forbidden.at(state * 6), 6, 1).equals(0)
        logs = is_allowed.pick(_first(arcs.at(state * 6), 6).to("double"), -math.inf)
        moves.append(_shares(is_allowed.pick(_exp(logs - logs.reduced(Value.at_least)), 0.0)))
    backwards = transposed([*moves, ones * 0.0, ones * 0.0])[:6]
    bound = bounds[0].to("double")
    weights = _exp((_first(is_weighted, 3) * log_weight[0]).to("double")) / bound
    by_score = [_first(routes.at(score * 6), 6).to("double") for score in range(3)]

    with code.when(code.has_memory):
        probs.clear(rows * frames)
        for row in code.rolled_loop(0, rows):
            length, belief = lengths[row].at_least(0).at_most(frames), Variable(ones)
            for frame in code.rolled_loop(0, length):
                x = _first(scores.at((row * frames + frame) * 3), 3).to("double") * weights
                tanh = 1.0 - ones * 2.0 / (_exp(x * 2.0) + 1.0)
                emitted[frame] = _exp(_product(tanh * bound, by_score))
            for frame in code.rolled_loop(0, length):
                past[frame] = belief.value = _shares(_product(belief.value, moves) * emitted[frame])
            belief.value = ones
            for back in code.rolled_loop(0, length):
                frame = length - 1 - back
                speech = (_shares(past[frame] * belief.value) * by_score[0]).reduced(operator.add)
                probs[row * frames + frame] = speech.to("float")
                belief.value = _shares(_product(belief.value * emitted[frame], backwards))
    return code.finished()


def _first(array: Array, count: int, others: float = 0.0) -> Value:
    return array.by(8).read_where(array.code.counting(8) < count, others)


def _exp(x: Value) -> Value:
    """Of `x` held within ±100; it hands NaN on."""
    held = Scaled.exp(x.at_least(-100.0).at_most(100.0), "float").plain(-1000.0)
    return x.equals(x).pick(held.mantissa.value, x)


def _shares(x: Value) -> Value:
    return x / x.reduced(operator.add)


def _product(vector: Value, matrix: list[Value]) -> Value:
    """The vector's first lanes, times as many rows."""
    first, *others = (row * vector.shuffled([lane] * 8) for lane, row in enumerate(matrix))
    return sum(others, first)
