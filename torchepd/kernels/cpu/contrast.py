"""`Contrast.forward` in one pass, with running totals in float64."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from torch import Tensor

from torchepd import kernels as native
from torchepd.kernels.llvm.code import FLOAT, INTEGER, REAL, Array, Code, Value, Variable

if TYPE_CHECKING:
    from torchepd.detectors.neural.front_end import Contrast


def contrast(module: Contrast, bands: Tensor, heard: Tensor) -> Tensor | None:
    """What `module` gives for these arguments."""
    outline, stride, decay = module.outline, module.stride, module.decay
    if not native.are_bare_floats(bands, heard, outline):
        return None
    rows, frames, count = bands.shape
    if count != outline.shape[0] or heard.shape != (rows, frames, 1):
        return None
    sizes = count, outline.shape[1], 1 << module.doublings, decay
    if (kernel := native.optional((__name__, sizes), partial(_write, *sizes))) is None:
        return None
    features = bands.new_empty(rows, frames // stride, module.width)
    numbers = rows, frames, stride, module.ahead
    native.run(kernel, numbers, (bands, heard, outline), outputs=(features,))
    return features


def _write(count: int, shapes: int, span: int, decay: float, _lanes: int) -> str:
    """All bands are one long vector, which LLVM cuts to the processor's size."""
    code = Code()
    rows, frames, stride, ahead = code.integers(4)
    bands, heard = code.array(FLOAT).by(count), code.array(FLOAT)
    outline, features = code.array(FLOAT), code.array(FLOAT)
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
                        counted.value += heard[frame].to("double") * weight
            step = newest - ahead
            with code.when(step > -1):
                share = code.value(1.0, REAL) / counted.value.at_least(1e-3)
                mean.by(count)[0] = (levels.value * share).to("float")
                first, own = row * frames + step * stride, features.at((row * steps + step) * width)
                is_heard = _write_rises(bands.at(first), heard.at(first), mean, stride, shapes, own)
                shape = Variable(code.value(0.0, FLOAT._replace(lanes=shapes)))
                for band in code.rolled_loop(0, count):
                    shape.value += outline.at(band * shapes).by(shapes)[0] * mean[band]
                own.at(stride * count).by(shapes)[0] = shape.value * is_heard
    return code.finished(code.value(0, INTEGER))


def _write_rises(
    bands: Array, heard: Array, mean: Array, stride: Value, shapes: int, features: Array
) -> Value:
    """One step's bands against their `mean`, and its flags; 1 if any of its frames is heard."""
    code, count = bands.code, bands.type.lanes
    most = Variable(code.value(0.0, FLOAT))
    for frame in code.rolled_loop(0, stride):
        rise = (bands[frame] - mean.by(count)[0]) * (heard[frame] * (1 / 3))
        features.by(count)[frame] = rise.at_least(-5.0).at_most(5.0)
        features[stride * count + shapes + frame] = heard[frame]
        most.value = heard[frame].at_least(most.value)
    return most.value
