"""A compiled FFT for the CPU. Each lane of a vector holds a frame of its own."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchepd import kernels as native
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


def band_powers(
    waveforms: Tensor, window: Tensor, bank: Tensor, hop: int, before: int
) -> Tensor | None:
    """`(batch, ceil(time / hop), bands)`, as `PowerSpectrum`; None where no kernel applies.

    Args:
        window: `(size,)`; the first frame starts `before` samples ahead of the row.
        bank: `(size // 2 + 1, bands)`, with a multiple of 8 bands.
    """
    if not native.are_bare_floats(waveforms, window, bank):
        return None
    (rows, time), (bins, bands), size = waveforms.shape, bank.shape, len(window)
    if size not in SIZES or bins != size // 2 + 1 or bands % 8:
        return None
    if (kernel := native.optional((__name__, size), partial(_write, size))) is None:
        return None
    count = -(-time // hop)
    padded = torch.nn.functional.pad(waveforms, [before, size])
    found = waveforms.new_empty(rows, count, bands)
    numbers = rows, padded.shape[1], count, hop, bands
    native.run(kernel, numbers, (padded, window, bank), outputs=(found,))
    return found


def _write(size: int, lanes: int) -> str:
    code = Code()
    rows, time, frames, hop, bands = code.integers(5)
    waveforms, window, bank, found = (code.array(FLOAT) for _ in range(4))
    spectra, bins = Spectra(code, size, lanes), size // 2 + 1
    lanes, block = spectra.vector.lanes, code.on_stack(spectra.vector, spectra.vector.lanes)
    starts, stops = code.on_heap(INTEGER, bands), code.on_heap(INTEGER, bands)
    with code.when(code.has_memory):
        for band in code.rolled_loop(0, bands):  # most filters are zero outside a few bins
            starts[band], stops[band] = bins, 0
            for at in code.rolled_loop(0, bins):
                with code.when(~bank[at * bands + band].equals(0.0)):
                    starts[band], stops[band] = starts[band].at_most(at), at + 1
        for row in code.rolled_loop(0, rows):
            for first in code.rolled_loop(0, frames, lanes):
                some = [(first + lane).at_most(frames - 1) for lane in range(lanes)]
                spectra.find([waveforms.at(row * time + frame * hop) for frame in some], window)
                for lowest in code.rolled_loop(0, bands, lanes):
                    for band in code.rolled_loop(lowest, lowest + lanes):
                        power = Variable(code.value(0.0, spectra.vector))
                        for at in code.rolled_loop(starts[band], stops[band]):
                            power.value += spectra.powers[at] * bank[at * bands + band]
                        block[band - lowest] = power.value
                    by_frame = transposed([block[band] for band in range(lanes)])
                    for frame, powers in zip(some, by_frame, strict=True):
                        found.at((row * frames + frame) * bands + lowest).by(lanes)[0] = powers
    return code.finished(code.has_memory.pick(code.value(0, INTEGER), 1))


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
