"""`Contrast.forward` in one pass, with running totals in float64."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchepd.kernels import require
from torchepd.kernels.llvm.code import FLOAT, REAL, Array, Code, Value, Variable
from torchepd.kernels.llvm.loading import Key, run

_SCALE = [float(np.float32(1 / 3))]  # which is compiled in


def contrast(module: Any, bands: Tensor, audible: Tensor) -> Tensor:
    outline, stride = module.outline, module.stride
    require((bands.dim(), outline.dim(), bands.dtype) == (3, 2, torch.float32))
    require(outline.numel() > 0 and stride > 0 and module.ahead >= 0)
    require(module.scale.tolist() == _SCALE)
    (rows, frames, _), (count, shapes) = bands.shape, outline.shape
    require(bands.shape[2] == count and audible.shape == (rows, frames, 1) and frames % stride == 0)
    features = bands.new_empty(rows, frames // stride, stride * (count + 1) + shapes)
    run(
        key_of(module), (rows, frames, stride, module.ahead), (bands, audible, outline), (features,)
    )
    return features


def key_of(module: Any) -> Key:
    return _write, *module.outline.shape, 1 << module.doublings, module.decay


def _write(_lanes: int, count: int, shapes: int, span: int, decay: float) -> Code:
    """All bands are one long vector, which LLVM cuts to the processor's size."""
    code = Code()
    rows, frames, stride, ahead = code.integers(4)
    bands, audible = code.array(FLOAT).by(count), code.array(FLOAT)
    outline, features = code.array(FLOAT).by(shapes), code.array(FLOAT)
    steps, width = frames // stride, stride * (count + 1) + shapes
    mean = code.on_stack(FLOAT, count)
    for row in code.rolled_loop(0, rows):
        levels = Variable(code.value(0.0, REAL._replace(lanes=count)))
        counted = Variable(code.value(0.0, REAL))
        for newest in code.rolled_loop(0, steps + ahead):
            levels.value *= decay
            counted.value *= decay
            for step, weight in [(newest, 1.0), (newest - span, -(decay**span))]:
                with code.when((step > -1) & (step < steps)):
                    first = row * frames + step * stride
                    for frame in code.rolled_loop(first, first + stride):
                        levels.value += bands[frame].to("double") * weight
                        counted.value += audible[frame].to("double") * weight
            step = newest - ahead
            with code.when(step > -1):
                share = code.value(1.0, REAL) / counted.value.at_least(1e-3)
                mean.by(count)[0] = (levels.value * share).to("float")
                first, own = row * frames + step * stride, features.at((row * steps + step) * width)
                write_against(bands.at(first), audible.at(first), mean, stride, outline, own)
    return code.finished()


def write_against(
    bands: Array, audible: Array, mean: Array, stride: Value, outline: Array, features: Array
) -> None:
    """`Contrast.against` for one step. The items of `bands` and of `outline` are their rows."""
    code, count, shapes = bands.code, bands.type.lanes, outline.type.lanes
    most = Variable(code.value(0.0, FLOAT))
    for frame in code.rolled_loop(0, stride):
        rise = (bands[frame] - mean.by(count)[0]) * (audible[frame] * (1 / 3))
        features.by(count)[frame] = rise.at_least(-5.0).at_most(5.0)
        features[stride * count + shapes + frame] = audible[frame]
        most.value = audible[frame].at_least(most.value)
    shape = Variable(code.value(0.0, outline.type))
    for band in code.rolled_loop(0, count):
        shape.value += outline[band] * mean[band]
    features.at(stride * count).by(shapes)[0] = shape.value * most.value
