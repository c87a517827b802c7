"""The FFT of frames, and its sums over bands. Each lane of a vector holds a frame of its own."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass

from torchepd.kernels.llvm.code import (
    FLOAT,
    INTEGER,
    Array,
    Code,
    Index,
    Value,
    Variable,
    transposed,
)

SIZES = (128, 512, 2048)  # twice a power of four


@dataclass(frozen=True)
class _Complex:
    real: Value
    imag: Value

    def __add__(self, other: _Complex) -> _Complex:
        return _Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: _Complex) -> _Complex:
        return _Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: _Complex) -> _Complex:
        return _Complex(
            self.real * other.real + self.imag * -other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def conjugate(self) -> _Complex:
        return _Complex(self.real, -self.imag)

    def over_i(self) -> _Complex:
        return _Complex(self.imag, -self.real)


class _Complexes:
    """Real and imaginary parts in turn."""

    def __init__(self, parts: Array) -> None:
        self.parts = parts

    def __getitem__(self, index: Index) -> _Complex:
        return _Complex(self.parts[index * 2], self.parts[index * 2 + 1])

    def __setitem__(self, index: Index, number: _Complex) -> None:
        self.parts[index * 2], self.parts[index * 2 + 1] = number.real, number.imag


class Bank:
    """The part of a kernel that sums powers by `(bins, bands)` weights, a bin every `stride`.

    Most filters are zero outside a few bins, so only those are kept. Make it before the loops.
    """

    def __init__(self, weights: Array, bins: int, bands: Value, stride: Value) -> None:
        self.code = code = weights.code
        self.starts, self.stops = code.on_heap(INTEGER, bands), code.on_heap(INTEGER, bands)
        self.bins, self.kept = bins, code.on_heap(FLOAT, bands * bins)
        starts, stops = self.starts.by(8), self.stops.by(8)
        with code.when(code.has_memory):
            for eight in code.rolled_loop(0, bands >> 3):
                starts[eight], stops[eight] = bins, 0
            for at in code.rolled_loop(0, bins):
                for eight in code.rolled_loop(0, bands >> 3):
                    counts = ~weights.at(at * stride).by(8)[eight].equals(0.0)
                    with code.when(counts.any()):
                        starts[eight] = counts.pick(starts[eight].at_most(at), starts[eight])
                        stops[eight] = counts.pick(at + 1, stops[eight])
            for band in code.rolled_loop(0, bands):
                for at in code.rolled_loop(self.starts[band], self.stops[band]):
                    self.kept[band * self.bins + at] = weights[at * stride + band]

    def power(self, powers: Array, band: Value) -> Value:
        total = Variable(self.code.value(0.0, powers.type))
        for at in self.code.rolled_loop(self.starts[band], self.stops[band]):
            total.value += powers[at] * self.kept[band * self.bins + at]
        return total.value


class Spectra:
    """The part of a kernel that finds power spectra of frames of one of the `SIZES`.

    Attributes:
        vector: its lanes, at most 8 so that the work stays in the first cache, are the frames.
        powers: such a vector for each of the `size // 2 + 1` bins.
    """

    def __init__(self, code: Code, size: int, lanes: int) -> None:
        self.code, self.size, self.half = code, size, size // 2
        self.vector = FLOAT._replace(lanes=min(lanes, 8))
        turns = [cmath.exp(-2j * math.pi * n / size) for n in range(size)]
        self.turns = _Complexes(code.table(FLOAT, [x for z in turns for x in (z.real, z.imag)]))
        self.points = _Complexes(code.on_heap(self.vector, code.value(size, INTEGER)))
        self.powers = code.on_heap(self.vector, code.value(self.half + 1, INTEGER))

    def find(self, frames: list[Array], window: Array) -> None:
        """Set `powers` from a frame for each lane."""
        lanes = self.vector.lanes
        for part in self.code.rolled_loop(0, self.size // lanes):
            tapered = [frame.by(lanes)[part] * window.by(lanes)[part] for frame in frames]
            for at, samples in enumerate(transposed(tapered)):
                self.points.parts[part * lanes + at] = samples
        self._transform()
        self._untangle()

    def _transform(self) -> None:
        """A radix-4 FFT of `points`, in place. Its bins are at their `_digits_reversed`."""
        span = self.half
        while span > 1:
            gap = span // 4
            for offset in self.code.rolled_loop(0, gap):
                turns = [self.turns[offset * (n * self.size // span)] for n in range(4)]
                for at in self.code.rolled_loop(offset, self.half, span):
                    a, b, c, d = (self.points[at + n * gap] for n in range(4))
                    even, odd, low, high = a + c, b + d, a - c, (b - d).over_i()
                    for n, z in enumerate([even + odd, low + high, even - odd, low - high]):
                        self.points[at + n * gap] = z * turns[n] if n and gap > 1 else z
            span = gap

    def _untangle(self) -> None:
        """Even and odd samples were real and imaginary parts; part them, and join their spectra."""
        code, half = self.code, self.half
        places = code.table(INTEGER, [_digits_reversed(n % half, half) for n in range(half + 1)])
        for at in code.rolled_loop(0, half + 1):
            own, mirror = self.points[places[at]], self.points[places[half - at]].conjugate()
            twice = own + mirror + (own - mirror).over_i() * self.turns[at]
            self.powers[at] = (twice.real * twice.real + twice.imag * twice.imag) * 0.25


def _digits_reversed(number: int, count: int) -> int:
    """In base 4, with as many digits as the numbers below `count` need."""
    if count == 1:
        return 0
    return number % 4 * (count // 4) + _digits_reversed(number // 4, count // 4)
