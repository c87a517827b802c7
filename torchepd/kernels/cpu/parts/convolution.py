"""The layers of `Patterns` and `Network`, each with its mask, ReLU and residual."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchepd.kernels import Declined, require
from torchepd.kernels.llvm import loading
from torchepd.kernels.llvm.code import FLOAT, INTEGER, Array, Code, Value, Variable, transposed
from torchepd.kernels.llvm.loading import address

_ONE_THREAD = 512  # steps, above which torch's threads together are quicker
_PIXELS = 6  # by two vectors of channels, these many sums fill twelve registers


class Shape(NamedTuple):
    """How a layer makes a pixel of `(batch, steps, places, channels)`; by default, a linear one.

    Attributes:
        taps, dilation: along the steps; the first tap lies `before` steps back.
        span, stride: along the places, around the pixel; `span` is odd.
        residual: the input is added to the output.
    """

    taps: int = 1
    dilation: int = 1
    before: int = 0
    span: int = 1
    stride: int = 1
    relu_first: bool = False
    relu_last: bool = False
    residual: bool = False


_SIZES = ("rows", "steps", "places", "inputs", "outputs", "is_masked", *Shape._fields)
_pack = struct.Struct(f"{len(_SIZES)}q5Q").pack


def convolve(x: Tensor, layers: Sequence[tuple[Any, Shape]], inside: Tensor | None) -> Tensor:
    """`(batch, steps, places, channels)` through all layers.

    Args:
        x: without the axis of places, it has one place and the result has no such axis.
        layers: modules with a `bias` and a `weight`, `(outputs, taps * span * inputs)`.
        inside: `(batch, steps, 1)`, 1 up to a row's end and then 0. Past it, and past the edges,
            a layer's input counts as zero, and its output is zero.
    """
    rows, steps, *others, inputs = x.shape
    require(x.dtype is torch.float32 and (inside is None or inside.shape == (rows, steps, 1)))
    require(layers and (rows * steps <= _ONE_THREAD or torch.get_num_threads() == 1))
    places, widest, calls = others[0] if others else 1, 0, []
    for layer, shape in layers:
        taps, dilation, before, span, stride, _, _, is_residual = shape
        weight, bias = layer._parameters.get("weight"), layer._parameters.get("bias")
        if weight is None or bias is None:
            raise Declined
        weight, outputs = weight.contiguous(), bias.numel()
        fits = weight.shape == (outputs, taps * span * inputs) and bias.dim() == 1
        fits = fits and 0 <= before <= (taps - 1) * dilation and stride > 0
        require(fits and (outputs == inputs or not is_residual))
        sizes = rows, steps, places, inputs, outputs, inside is not None, *shape
        calls.append((sizes, address(weight), address(bias), weight))  # a copy must stay alive
        places, inputs = -(-places // stride), outputs
        widest = max(widest, places * outputs)

    # A short clip's time goes into Python, so the layers share two buffers, and skip `run`.
    x, inside = x.contiguous(), None if inside is None else inside.contiguous()
    y = x.new_empty((rows, steps, places, inputs) if others else (rows, steps, inputs))
    room, kernel = x.new_empty(2, rows * steps * widest), loading.load((_write,)).call
    source, mask, halves = address(x), address(inside), (room.data_ptr(), room[1].data_ptr())
    for index, (sizes, weights, biases, _) in enumerate(calls, 1):
        target = y.data_ptr() if index == len(calls) else halves[index % 2]
        if kernel(_pack(*sizes, source, weights, biases, mask, target)):
            raise MemoryError(f"no memory to compute a tensor of shape {list(y.shape)}")
        source = target
    return y


def _write(lanes: int) -> Code:
    return _Kernel(lanes).finished()


class _Kernel:
    """A matrix product, of each pixel's neighbours in a padded copy of its row and the weights."""

    def __init__(self, lanes: int) -> None:
        self.code = code = Code()
        self.lanes, self.panel = lanes, 2 * lanes
        self.size = size = dict(zip(_SIZES, code.integers(len(_SIZES)), strict=True))
        self.x, self.weight, self.bias, self.inside, self.y = (code.array(FLOAT) for _ in range(5))
        self.is_residual = size["residual"] > 0
        self.run = size["span"] * size["inputs"]  # numbers of one tap, which lie side by side
        self.depth = size["taps"] * self.run
        self.line = (size["places"] + size["span"] - 1) * size["inputs"]  # a padded step
        self.per_step = (size["places"] + size["stride"] - 1) // size["stride"]
        self.panels = (size["outputs"] + (self.panel - 1)) // self.panel
        self.height = size["steps"] + (size["taps"] - 1) * size["dilation"]
        self.padded = code.on_heap(FLOAT, self.height * self.line)
        self.packed = code.on_heap(FLOAT, self.panels * self.depth * self.panel)
        self.corners = code.on_heap(INTEGER, size["steps"] * self.per_step)

    def finished(self) -> Code:
        code, size = self.code, self.size
        with code.when(code.has_memory):
            self._pack_weights()
            for step in code.loop(0, size["steps"]):
                for place in code.loop(0, self.per_step):
                    corner = self.line * step + size["stride"] * size["inputs"] * place
                    self.corners[self.per_step * step + place] = corner
            for row in code.rolled_loop(0, size["rows"]):
                self._row(row)
        return code.finished()

    def _pack_weights(self) -> None:
        """As `(panels, depth, panel)`. Past the last output, a panel repeats it."""
        code, last = self.code, self.size["outputs"] - 1
        for output in code.rolled_loop(0, self.panels * self.panel, 4):
            given = [self.weight.at((output + n).at_most(last) * self.depth) for n in range(4)]
            first = output // self.panel * self.depth * self.panel + (output & self.panel - 1)
            whole = self.depth & -4
            for index in code.rolled_loop(0, whole, 4):
                for n, column in enumerate(transposed([row.at(index).by(4)[0] for row in given])):
                    self.packed.at(first + (index + n) * self.panel).by(4)[0] = column
            for index in code.rolled_loop(whole, self.depth):
                for n, row in enumerate(given):
                    self.packed[first + index * self.panel + n] = row[index]

    def _row(self, row: Value) -> None:
        code, size = self.code, self.size
        live = Variable(size["steps"])
        with code.when(size["is_masked"] > 0):
            live.value = 0
            for step in code.rolled_loop(0, size["steps"]):
                is_inside = self.inside[row * size["steps"] + step] > 0.0
                live.value = is_inside.pick(step + 1, live.value)
        whole = size["places"] * size["inputs"]
        x = self.x.at(row * size["steps"] * whole)
        y = self.y.at(row * size["steps"] * self.per_step * size["outputs"])
        self.padded.clear(self.height * self.line)
        for step in code.rolled_loop(0, live.value):
            start = (step + size["before"]) * self.line + size["span"] // 2 * size["inputs"]
            for at in code.rolled_loop(0, whole, self.lanes):
                mask = code.counting(self.lanes) < whole - at
                numbers = x.at(step * whole + at).by(self.lanes).read_where(mask, 0.0)
                self._store(
                    self.padded.at(start + at), _relu(numbers, size["relu_first"] > 0), whole - at
                )
        pixels = live.value * self.per_step
        y.at(pixels * size["outputs"]).clear(
            (size["steps"] * self.per_step - pixels) * size["outputs"]
        )
        for first in code.rolled_loop(0, pixels, _PIXELS):
            some = [(first + later).at_most(pixels - 1) for later in range(_PIXELS)]
            for panel in code.rolled_loop(0, self.panels):
                self._tile(x, y, some, panel)

    def _tile(self, x: Array, y: Array, pixels: list[Value], panel: Value) -> None:
        code, size, lanes = self.code, self.size, self.lanes
        channels = [panel * self.panel + half * lanes for half in range(2)]
        masks = [code.counting(lanes) < size["outputs"] - channel for channel in channels]
        biases = [
            self.bias.at(channel).by(lanes).read_where(mask, 0.0)
            for channel, mask in zip(channels, masks, strict=True)
        ]
        sums = [[Variable(bias) for bias in biases] for _ in pixels]
        corners = [self.padded.at(self.corners[pixel]) for pixel in pixels]
        for tap in code.rolled_loop(0, size["taps"]):
            weights = self.packed.by(lanes).at((panel * self.depth + tap * self.run) * 2)
            start = tap * size["dilation"] * self.line
            for index in code.rolled_loop(0, self.run):
                pair = weights[index * 2], weights[index * 2 + 1]
                for corner, totals in zip(corners, sums, strict=True):
                    number = corner[start + index]
                    for total, weight in zip(totals, pair, strict=True):
                        total.value += weight * number
        for pixel, totals in zip(pixels, sums, strict=True):
            for channel, mask, total in zip(channels, masks, totals, strict=True):
                at = pixel * size["outputs"] + channel
                given = x.at(at).by(lanes).read_where(mask & self.is_residual, 0.0)
                result = _relu(total.value + given, size["relu_last"] > 0)
                self._store(y.at(at), result, size["outputs"] - channel)

    def _store(self, array: Array, vector: Value, count: Value) -> None:
        """The first `count` lanes. A masked store is slow on some processors."""
        with self.code.when(count > self.lanes - 1):
            array.by(self.lanes)[0] = vector
        with self.code.when(count < self.lanes):
            array.by(self.lanes).write_where(self.code.counting(self.lanes) < count, vector)


def _relu(vector: Value, wanted: Value) -> Value:
    """Like torch's, it hands NaN on."""
    floor = wanted.pick(vector.code.value(0.0, FLOAT), float("-inf"))
    return (vector < floor).pick(floor, vector)
