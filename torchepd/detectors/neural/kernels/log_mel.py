"""`LogMel.forward` in one pass. Each lane of a vector holds a frame of its own."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchepd import native
from torchepd.native.code import FLOAT, INTEGER, Array, Code, Index, Value, Variable, transposed

if TYPE_CHECKING:
    from torchepd.detectors.neural.front_end import LogMel


def log_mel(
    module: LogMel, waveforms: Tensor, lengths: Tensor, frames: int
) -> tuple[Tensor, Tensor] | None:
    """What `module` gives for these arguments."""
    if not (native.are_bare_floats(waveforms) and native.are_bare(lengths)):
        return None
    kernel = native.optional(__name__, lambda lanes: _Kernel(module, min(lanes, 8)).finished())
    rows, time = waveforms.shape
    if kernel is None or lengths.shape != (rows,) or lengths.dtype is not torch.int64:
        return None
    bands = waveforms.new_empty(rows, frames, module.whole.shape[1] - 1)
    heard = waveforms.new_empty(rows, frames, 1)
    native.run(
        kernel, (rows, time, frames, module.hop), (waveforms, lengths), outputs=(bands, heard)
    )
    return bands, heard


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


class _Kernel:
    """The window and the filters are the same in every `LogMel`, and are compiled in."""

    def __init__(self, module: LogMel, lanes: int) -> None:
        self.code = code = Code()
        self.lanes, self.size, self.overhang = lanes, module.size, module.overhang
        self.half = half = module.size // 2
        self.rows, self.time, self.frames, self.hop = code.integers(4)
        self.waveforms, self.lengths = code.array(FLOAT), code.array(INTEGER)
        self.bands, self.heard = code.array(FLOAT), code.array(FLOAT)
        self.window = code.table(FLOAT, module.window.tolist())
        self.filters = module.whole[::2, :-1].T.cpu().numpy()
        turns = [cmath.exp(-2j * math.pi * n / self.size) for n in range(self.size)]
        self.turns = _Complexes(code.table(FLOAT, [x for z in turns for x in (z.real, z.imag)]))
        self.vector = FLOAT._replace(lanes=lanes)
        self.points = _Complexes(code.on_heap(self.vector, code.value(self.size, INTEGER)))
        self.powers = code.on_heap(self.vector, code.value(half + len(self.filters), INTEGER))
        self.band_powers = self.powers.at(half)

    def finished(self) -> str:
        code, lanes = self.code, self.lanes
        with code.when(code.has_memory):
            for row in code.rolled_loop(0, self.rows):
                length = self.lengths[row].at_most(self.time)
                for first in code.rolled_loop(0, self.frames, lanes):
                    inside = self._read_windows(row, first, length)
                    self._transform()
                    self._find_powers()
                    self._write_logs(row, first, inside)
        return code.finished(code.has_memory.pick(code.value(0, INTEGER), 1))

    def _read_windows(self, row: Value, first: Value, length: Value) -> Value:
        """Fill `points` with the frames from `first` on; flags of those within the row."""
        code, lanes = self.code, self.lanes

        def is_inside(start: Value) -> Value:
            return (start > -1) & (start < length - (self.size - 1))

        sources = []
        for lane in range(lanes):
            start = (first + lane) * self.hop - self.overhang
            own = self.waveforms.at(row * self.time + start).start
            # A frame that is not heard can be made of any numbers that there are.
            sources.append(Array(is_inside(start).pick(own, self.window.start), self.vector))
        for part in code.rolled_loop(0, self.size // lanes):
            taper = self.window.by(lanes)[part]
            for at, samples in enumerate(transposed([source[part] * taper for source in sources])):
                self.points.parts[part * lanes + at] = samples
        return is_inside((code.counting(lanes) + first) * self.hop - self.overhang)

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

    def _find_powers(self) -> None:
        """Even and odd samples were real and imaginary parts; part them, and join their spectra."""
        code, half = self.code, self.half
        places = code.table(INTEGER, [_digits_reversed(n % half, half) for n in range(half + 1)])
        for at in code.rolled_loop(0, half):
            own, mirror = self.points[places[at]], self.points[places[-at + half]].conjugate()
            twice = own + mirror + (own - mirror).over_i() * self.turns[at]
            self.powers[at] = (twice.real * twice.real + twice.imag * twice.imag) * 0.25

    def _write_logs(self, row: Value, first: Value, inside: Value) -> None:
        """As `LogMel.logs`."""
        code, lanes, count = self.code, self.lanes, len(self.filters)
        bands, bins = self.filters.nonzero()
        bounds = code.table(INTEGER, bands.searchsorted(range(count + 1)).tolist())
        weights = code.table(FLOAT, self.filters[bands, bins].tolist())
        sources = code.table(INTEGER, bins.tolist())
        total = Variable(code.value(0.0, self.vector))
        for band in code.rolled_loop(0, count):
            power = Variable(code.value(0.0, self.vector))
            for entry in code.rolled_loop(bounds[band], bounds[band + 1]):
                power.value += self.powers[sources[entry]] * weights[entry]
            self.band_powers[band] = power.value
            total.value += power.value
        is_heard = inside & (total.value > self.powers[0] * 1e-11 + 1e-20)
        heard = is_heard.pick(code.value(1.0, FLOAT), 0.0)
        floor, own = total.value * 1e-7 + 1e-30, row * self.frames + first
        self.heard.at(own).by(lanes).write_where(code.counting(lanes) < self.frames - first, heard)
        for band in code.rolled_loop(0, count, lanes):
            logs = [_log(self.band_powers[band + n] + floor) * heard for n in range(lanes)]
            for lane, of_frame in enumerate(transposed(logs)):
                with code.when(first + lane < self.frames):
                    self.bands.at((own + lane) * count + band).by(lanes)[0] = of_frame


def _digits_reversed(number: int, count: int) -> int:
    """In base 4, with as many digits as the numbers below `count` need."""
    if count == 1:
        return 0
    return number % 4 * (count // 4) + _digits_reversed(number // 4, count // 4)


def _log(x: Value) -> Value:
    """Of positive, normal float32; NaN for infinity. LLVM's own takes a call for each lane."""
    root_half = 0x3F3504F3  # the bits of 1 / sqrt(2), where the mantissas begin
    bits = x.view("i32") + (0x3F800000 - root_half)
    exponent = (bits >> 23 | 0x4B000000).view("float") - (2.0**23 + 127)  # those bits are 2.0**23
    mantissa = ((bits & 0x7FFFFF) + root_half).view("float")
    ratio = (mantissa - 1.0) / (mantissa + 1.0)  # the logarithm is twice its artanh
    square = ratio * ratio
    series = ((square * (2 / 7) + 2 / 5) * square + 2 / 3) * square + 2.0
    return ratio * series + exponent * math.log(2) + x * 0.0
