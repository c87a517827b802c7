"""The layers of `Patterns` and `Network`, each with its mask, ReLU and residual."""

import math
import struct
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchepd.kernels import require
from torchepd.kernels.llvm import loading
from torchepd.kernels.llvm.code import (
    FLOAT,
    Array,
    Code,
    Index,
    Value,
    Variable,
    transposed,
)
from torchepd.kernels.llvm.loading import address

_ONE_THREAD = 512  # steps, above which torch's threads together are quicker
_PIXELS = 6  # by two vectors of channels, these many sums fill twelve registers
# Dilations at which steps are paired. Pairs then fall alike in a block of audio, which starts at a
# multiple of 16 steps, and in the whole; so both round alike.
_PAIRED = (1, 2, 4, 8)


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


_SIZES = ("places", "inputs", "outputs", *Shape._fields)
_pack = struct.Struct("6q").pack


def is_worth_it(steps: int) -> bool:
    """Whether one thread of ours is as quick on so many as torch's threads together."""
    return steps <= _ONE_THREAD or torch.get_num_threads() == 1


class Stack:
    """Layers as `convolve` takes them, checked for an input of `places` by `channels`.

    Attributes:
        shape: the output's places and channels.
        widest: the most numbers in a step of any layer's output.
        copies: of the weights that were not contiguous.
    """

    def __init__(self, layers: Sequence[tuple[Any, Shape]], places: int, channels: int) -> None:
        self.calls, self.copies, self.widest = [], [], 0
        for layer, shape in layers:
            taps, dilation, before, span, stride, _, _, is_residual = shape
            weight, bias = layer._parameters.get("weight"), layer._parameters.get("bias")
            require(weight is not None and bias is not None)
            if not weight.is_contiguous():
                self.copies.append(weight := weight.contiguous())
            outputs = bias.numel()
            fits = weight.shape == (outputs, taps * span * channels) and bias.dim() == 1
            fits = fits and 0 <= before <= (taps - 1) * dilation and stride > 0
            require(fits and (outputs == channels or not is_residual))
            kernel = loading.load((_write, taps == 3 and dilation in _PAIRED)).call
            fields = places, channels, outputs, *shape, address(weight), address(bias)
            self.calls.append((kernel, array("q", fields).tobytes()))
            places, channels = -(-places // stride), outputs
            self.widest = max(self.widest, places * outputs)
        self.shape = places, channels

    def run(
        self, rows: int, steps: int, x: int, inside: int, y: int, spare: int
    ) -> tuple[int, int]:
        """By addresses. Outputs go to `y` and `spare` in turn. Gives the last, and the other."""
        for kernel, fields in self.calls:
            if kernel(fields + _pack(rows, steps, inside != 0, x, inside, y)):
                raise MemoryError("no memory for a kernel's buffers")
            x, y, spare = y, spare, y
        return x, y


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
    require(layers and is_worth_it(rows * steps))
    stack = Stack(layers, others[0] if others else 1, inputs)
    x, inside = x.contiguous(), None if inside is None else inside.contiguous()
    room = x.new_empty(2, rows * steps * stack.widest)
    last, _ = stack.run(rows, steps, address(x), address(inside), *map(address, room))
    shape = rows, steps, *stack.shape[0 if others else 1 :]
    return room[int(last != room.data_ptr()), : math.prod(shape)].view(shape).clone()


def _write(lanes: int, is_paired: bool) -> Code:
    return (_Paired if is_paired else _Kernel)(lanes).finished()


class _Kernel:
    """A matrix product, of each pixel's neighbours in a padded copy of its row and the weights."""

    spare = 0  # taps for which the weights and the padded row have room, beyond the layer's

    def __init__(self, lanes: int) -> None:
        self.code = code = Code()
        self.lanes, self.panel = lanes, 2 * lanes
        self.size = size = dict(zip(_SIZES, code.integers(len(_SIZES)), strict=True))
        self.weight, self.bias = code.array(FLOAT), code.array(FLOAT)
        size["rows"], size["steps"], size["is_masked"] = code.integers(3)
        self.x, self.inside, self.y = (code.array(FLOAT) for _ in range(3))
        self.is_residual = size["residual"] > 0
        self.run = size["span"] * size["inputs"]  # numbers of one tap, which lie side by side
        self.given, self.depth = size["taps"] * self.run, (size["taps"] + self.spare) * self.run
        self.line = (size["places"] + size["span"] - 1) * size["inputs"]  # a padded step
        self.per_step = (size["places"] + size["stride"] - 1) // size["stride"]
        self.panels = (size["outputs"] + (self.panel - 1)) // self.panel
        self.height = size["steps"] + (size["taps"] + (self.spare - 1)) * size["dilation"]
        self.padded = code.on_heap(FLOAT, self.height * self.line)
        self.packed = code.on_heap(FLOAT, self.panels * self.depth * self.panel)

    def finished(self) -> Code:
        code, size = self.code, self.size
        with code.when(code.has_memory):
            self._pack_weights()
            for row in code.rolled_loop(0, size["rows"]):
                self._row(row)
        return code.finished()

    def _pack_weights(self) -> None:
        """As `(panels, depth, panel)`. Past the last output, a panel repeats it."""
        code, last = self.code, self.size["outputs"] - 1
        side = min(self.lanes, 8)  # of the squares that are transposed
        for output in code.rolled_loop(0, self.panels * self.panel, side):
            given = [self.weight.at((output + n).at_most(last) * self.given) for n in range(side)]
            first = output // self.panel * self.depth * self.panel + (output & self.panel - 1)
            whole = self.given & -side
            for index in code.rolled_loop(0, whole, side):
                for n, column in enumerate(
                    transposed([row.at(index).by(side)[0] for row in given])
                ):
                    self.packed.at(first + (index + n) * self.panel).by(side)[0] = column
            for index in code.rolled_loop(whole, self.given):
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
        self._products(x, y, live.value)

    def _products(self, x: Array, y: Array, live: Value) -> None:
        code, size = self.code, self.size
        for pixels in self._tiles(live):
            corners = [self._corner(self.padded, pixel, self.line) for pixel in pixels]
            for panel in code.rolled_loop(0, self.panels):
                sums = self._biases(panel)
                for tap in code.rolled_loop(0, size["taps"]):
                    self._add(sums, corners, tap * size["dilation"] * self.line, panel, tap)
                for pixel, totals in zip(pixels, sums, strict=True):
                    self._finish(x, y, pixel, panel, totals, size["outputs"])

    def _tiles(self, steps: Value) -> Iterator[list[Value]]:
        """Loop over the steps' pixels, `_PIXELS` at a time. The last one is repeated."""
        count = steps * self.per_step
        for first in self.code.rolled_loop(0, count, _PIXELS):
            yield [(first + later).at_most(count - 1) for later in range(_PIXELS)]

    def _corner(self, lines: Array, pixel: Value, pitch: Value) -> Array:
        step = pixel // self.per_step
        place = pixel - step * self.per_step
        return lines.at(step * pitch + place * self.size["stride"] * self.size["inputs"])

    def _biases(self, panel: Value) -> list[list[Variable]]:
        """The sums with which a tile starts: two vectors for each pixel."""
        biases = []
        for channel in (panel * self.panel, panel * self.panel + self.lanes):
            mask = self.code.counting(self.lanes) < self.size["outputs"] - channel
            biases.append(self.bias.at(channel).by(self.lanes).read_where(mask, 0.0))
        return [[Variable(bias) for bias in biases] for _ in range(_PIXELS)]

    def _add(
        self, sums: list[list[Variable]], corners: list[Array], at: Value, panel: Value, tap: Index
    ) -> None:
        """One tap's products, with the numbers that lie `at` from each pixel's corner."""
        weights = self.packed.by(self.lanes).at((panel * self.depth + self.run * tap) * 2)
        for index in self.code.rolled_loop(0, self.run):
            pair = weights[index * 2], weights[index * 2 + 1]
            for corner, totals in zip(corners, sums, strict=True):
                number = corner[at + index]
                for total, weight in zip(totals, pair, strict=True):
                    total.value += weight * number

    def _finish(
        self, x: Array, y: Array, pixel: Value, panel: Value, totals: list[Variable], count: Value
    ) -> None:
        """Write those of a pixel's first `count` channels that lie in the panel."""
        code, first = self.code, panel * self.panel
        start, is_whole = pixel * self.size["outputs"] + first, count > first + (self.panel - 1)
        with code.when(is_whole):  # the usual case needs no masks
            with code.when(self.is_residual):
                for half, total in enumerate(totals):
                    total.value += x.at(start).by(self.lanes)[half]
            for half, total in enumerate(totals):
                y.at(start).by(self.lanes)[half] = _relu(total.value, self.size["relu_last"] > 0)
        with code.when(~is_whole):
            for half, total in enumerate(totals):
                at, left = start + half * self.lanes, count - first - half * self.lanes
                mask = (code.counting(self.lanes) < left) & self.is_residual
                result = total.value + x.at(at).by(self.lanes).read_where(mask, 0.0)
                self._store(y.at(at), _relu(result, self.size["relu_last"] > 0), left)

    def _store(self, array: Array, vector: Value, count: Value) -> None:
        """The first `count` lanes. A masked store is slow on some processors."""
        with self.code.when(count > self.lanes - 1):
            array.by(self.lanes)[0] = vector
        with self.code.when(count < self.lanes):
            array.by(self.lanes).write_where(self.code.counting(self.lanes) < count, vector)


class _Paired(_Kernel):
    """Three taps for two steps, a dilation apart, in four products rather than six (Winograd).

    With inputs a, b, c, d and taps f, g, h, let m = (b + c)(f + g + h) / 2 and
    n = (c - b)(f - g + h) / 2. The outputs are m + n + (a - c)f and m - n + (d - b)h.
    """

    spare = 1

    def __init__(self, lanes: int) -> None:
        super().__init__(lanes)
        self.pitch = (self.line + (lanes - 1)) // lanes * lanes
        self.mixed = self.code.on_heap(FLOAT, self.pitch * (4 * _PIXELS))
        self.products = self.code.on_stack(FLOAT._replace(lanes=lanes), 4 * 2 * _PIXELS)

    def _pack_weights(self) -> None:
        super()._pack_weights()
        for panel in self.code.rolled_loop(0, self.panels):
            own = self.packed.by(self.panel).at(panel * self.depth)
            for index in self.code.rolled_loop(0, self.run):
                f, g, h = (own[index + self.run * tap] for tap in range(3))
                for tap, mix in enumerate([(f + h + g) * 0.5, (f + h - g) * 0.5, h], 1):
                    own[index + self.run * tap] = mix

    def _products(self, x: Array, y: Array, live: Value) -> None:
        code, size, gap = self.code, self.size, self.size["dilation"]
        pairs = ((live & gap * -2) >> 1) + (live & gap * 2 - 1).at_most(gap)
        for first in code.rolled_loop(0, pairs, _PIXELS):  # so few stay in the cache
            count = (pairs - first).at_most(_PIXELS)
            for pair in code.rolled_loop(0, count):
                self._mix(self._step(first + pair), self.mixed.at(pair * self.pitch * 4))
            for pixels in self._tiles(count):
                corners = [self._corner(self.mixed, pixel, self.pitch * 4) for pixel in pixels]
                for panel in code.rolled_loop(0, self.panels):
                    both = self._sums(corners, panel)
                    for pixel, *totals in zip(pixels, *both, strict=True):
                        pair = pixel // self.per_step
                        for later, own in enumerate(totals):
                            step = self._step(first + pair) + gap * later
                            at = pixel + (step - pair) * self.per_step
                            channels = (step < live).pick(size["outputs"], 0)
                            self._finish(x, y, at, panel, own, channels)

    def _step(self, pair: Value) -> Value:
        """The earlier of a pair's two."""
        return pair + (pair & -self.size["dilation"])

    def _mix(self, step: Value, mixed: Array) -> None:
        code, lanes = self.code, self.lanes
        lines = [self.padded.at((step + self.size["dilation"] * n) * self.line) for n in range(4)]
        for at in code.rolled_loop(0, self.line, lanes):
            mask = code.counting(lanes) < self.line - at
            a, b, c, d = (line.at(at).by(lanes).read_where(mask, 0.0) for line in lines)
            for n, mix in enumerate([a - c, b + c, c - b, d - b]):
                mixed.at(self.pitch * n + at).by(lanes)[0] = mix

    def _sums(self, corners: list[Array], panel: Value) -> list[list[list[Variable]]]:
        """Those of the earlier steps, and those of the later ones.

        The four products wait in memory, since AVX2 has registers for only one.
        """
        zero, count = self.code.value(0.0, self.products.type), 2 * _PIXELS
        for tap in self.code.rolled_loop(0, 4):
            sums = [[Variable(zero), Variable(zero)] for _ in corners]
            self._add(sums, corners, self.pitch * tap, panel, tap)
            for index, total in enumerate(chain(*sums)):
                self.products[tap * count + index] = total.value
        both = [self._biases(panel), self._biases(panel)]
        for index, (early, late) in enumerate(zip(chain(*both[0]), chain(*both[1]), strict=True)):
            first, m, n, last = (self.products[tap * count + index] for tap in range(4))
            early.value, late.value = early.value + m + n + first, late.value + m - n + last
        return both


def _relu(vector: Value, wanted: Value) -> Value:
    """Like torch's, it hands NaN on."""
    floor = wanted.pick(vector.code.value(0.0, FLOAT), float("-inf"))
    return (vector < floor).pick(floor, vector)
