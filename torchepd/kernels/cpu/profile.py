"""A quality profile straight from the decoder's samples, which are never copied."""

import operator
import struct
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchepd.kernels import require
from torchepd.kernels.cpu.parts.spectra import SIZES, Spectra
from torchepd.kernels.llvm.code import FLOAT, INTEGER, Array, Code, Type, Value, Variable
from torchepd.kernels.llvm.loading import address, load

_KINDS = {torch.float32: "float", torch.int16: "i16"}


def profile(waveforms: Tensor, layout: Any, piles: Any) -> tuple[Tensor, Tensor]:
    size, block, step, window, edges = layout
    require(waveforms.dim() == 2 and waveforms.dtype in _KINDS and len(window) in SIZES)
    batch, time = waveforms.shape
    count, bands = time // size, len(edges) - 1
    require(count * size >= len(window) and edges.numpy().max() <= len(window) // 2 + 1)
    is_woven = batch == 2 and waveforms.stride() == (1, 2)
    if not (is_woven or waveforms.stride(1) == 1):
        waveforms = waveforms.contiguous()
    by_frame = torch.empty(3, batch, count, dtype=torch.float32, device="cpu")
    spectra = by_frame.new_empty(batch, -(-count // block), bands)
    kernel = load((_write, _KINDS[waveforms.dtype], is_woven, len(window), block, step, piles))
    numbers = batch, waveforms.stride(0), count, size, bands
    arrays = address(window), address(edges, torch.int64), address(by_frame), address(spectra)
    if kernel.call(struct.pack("5q5Q", *numbers, waveforms.data_ptr(), *arrays)):
        raise MemoryError("no memory to measure a recording's quality")
    return by_frame, spectra


class _Row:
    """One channel's samples as floats. A woven pair has the two channels' in turn."""

    def __init__(
        self, samples: Array, row: Value, stride: Value, is_woven: bool, lanes: int
    ) -> None:
        self.code, self.lanes = samples.code, lanes
        self._samples = samples if is_woven else samples.at(row * stride)
        self._row = row if is_woven else None

    def read(self, at: Value, width: int) -> Value:
        if self._row is None:
            own = self._samples.at(at).by(width)[0]
        elif width == 1:
            own = self._samples[at * 2 + self._row]
        else:
            both = self._samples.at(at * 2).by(2 * width)[0]
            left, right = (both.shuffled(list(range(side, 2 * width, 2))) for side in (0, 1))
            own = self.code.emit(left.type, f"select {self._row.equals(0)}, {left}, {right}")
        return own if own.type.is_real else _real(own) * 2.0**-15

    def runs(self, start: Value, size: Value) -> Iterator[tuple[int, Iterator[Value]]]:
        """`size` samples from `start`: a loop over vectors, and one over what is left."""
        whole = start + size // self.lanes * self.lanes
        for width, first, stop in [(self.lanes, start, whole), (1, whole, start + size)]:
            yield width, self._loop(first, stop, width)

    def _loop(self, first: Value, stop: Value, width: int) -> Iterator[Value]:
        return (self.read(at, width) for at in self.code.rolled_loop(first, stop, width))


def _write(
    lanes: int, kind: str, is_woven: bool, fft: int, block: int, step: int, piles: Any
) -> Code:
    code, lanes = Code(), min(lanes, 8)
    batch, stride, count, size, bands = code.integers(5)
    samples, window, edges = code.array(Type(kind)), code.array(FLOAT), code.array(INTEGER)
    by_frame, found = code.array(FLOAT), code.array(FLOAT)
    peaks, spectra = code.on_heap(FLOAT, count * 3), Spectra(code, fft, lanes)
    copies, blocks = code.on_stack(FLOAT, lanes * fft), (count + (block - 1)) // block
    with code.when(code.has_memory):
        found.clear(batch * blocks * bands)
        for index in code.rolled_loop(0, batch):
            row = _Row(samples, index, stride, is_woven, lanes)
            power, offset, clipped = (by_frame.at((batch * n + index) * count) for n in range(3))
            for frame in code.rolled_loop(0, count):
                high, low, total, squares = _moments(row, frame * size, size)
                peaks[frame], peaks[count + frame] = high, -low
                scale = (high > low).pick(code.value(1, FLOAT) / _real(size), 0)
                power[frame], offset[frame], clipped[frame] = squares * scale, total * scale, 0
            for side in code.rolled_loop(0, 2):
                own, sign = peaks.at(side * count), _real(1 - side * 2)
                _add_clipped(row, sign, own, count, size, piles, peaks.at(count * 2), clipped)
            for first in code.rolled_loop(0, blocks * block, lanes * step):
                for lane in code.rolled_loop(0, lanes):
                    start = ((first + lane * step) * size).at_most(count * size - fft)
                    for at in code.rolled_loop(0, fft, lanes):
                        copies.at(lane * fft + at).by(lanes)[0] = row.read(start + at, lanes)
                spectra.find([copies.at(lane * fft) for lane in range(lanes)], window)
                sums = found.at((index * blocks + first // block) * bands)
                for band in code.rolled_loop(0, bands):
                    powers = Variable(code.value(0, spectra.vector))
                    for at in code.rolled_loop(edges[band], edges[band + 1]):
                        powers.value += spectra.powers[at]
                    bins = _real(edges[band + 1] - edges[band])
                    sums[band] += powers.value.reduced(operator.add) / bins
    return code.finished()


def _moments(row: _Row, start: Value, size: Value) -> list[Value]:
    """A frame's greatest and least sample, its sum and its sum of squares."""
    joins = [Value.at_least, Value.at_most, operator.add, operator.add]
    found = [row.read(start, 1)] * 2 + [row.code.value(0, FLOAT)] * 2
    for width, samples in row.runs(start, size):
        totals = [Variable(row.code.value(own, Type("float", width))) for own in found]
        for x in samples:
            for total, join, term in zip(totals, joins, [x, x, x, x * x], strict=True):
                total.value = join(total.value, term)
        found = [
            own.value.reduced(join) if width > 1 else own.value
            for own, join in zip(totals, joins, strict=True)
        ]
    return found


def _add_clipped(
    row: _Row,
    sign: Value,
    peaks: Array,
    count: Value,
    size: Value,
    piles: Any,
    found: Array,
    shares: Array,
) -> None:
    """`clipping._at_upper_ceiling`, which looks only at the frames whose `peaks` reach so far."""
    code, top = row.code, Variable(row.code.value(1e-30, FLOAT))
    for frame in code.rolled_loop(0, count):
        top.value = peaks[frame].at_least(top.value)

    lowest, scale = top.value * piles.lowest, code.value(piles.bins / (1 - piles.lowest), FLOAT)
    scale /= top.value

    def place(x: Value) -> Value:
        return (x - lowest) * scale

    # Each lane has a bin of its own past the last, for the samples that are too low.
    counts, bins = (
        code.on_stack(FLOAT, piles.bins + row.lanes),
        code.on_stack(Type("i32"), row.lanes),
    )
    counts.clear(code.value(piles.bins + row.lanes, INTEGER))
    for frame in code.rolled_loop(0, count):
        with code.when(place(peaks[frame]) > 0):
            for width, samples in row.runs(frame * size, size):
                for x in samples:
                    inside = (own := place(x * sign)) > 0
                    with code.when(inside.any() if width > 1 else inside):
                        spare = _real(code.counting(width)) if width > 1 else code.value(0, FLOAT)
                        own = inside.pick(own.at_most(piles.bins - 1), spare + piles.bins)
                        whole = Type("i32", width)
                        bins.by(width)[0] = code.emit(whole, f"fptosi {own} to {whole}")
                        for lane in range(width):
                            counts[bins[lane].to("i64")] += 1

    is_flat, is_blurred, ceiling = _pile(counts, piles)
    with code.when(is_flat | is_blurred):
        found.clear(count)
        widest, reaching = Variable(code.value(0, FLOAT)), Variable(code.value(0, INTEGER))
        for frame in code.rolled_loop(0, count):
            with code.when(place(peaks[frame]) > ceiling):
                for width, samples in row.runs(frame * size, size):
                    for x in samples:
                        over = (place(x * sign) > ceiling).pick(code.value(1, FLOAT), 0)
                        found[frame] += over.reduced(operator.add) if width > 1 else over
                widest.value = found[frame].at_least(widest.value)
                reaching.value += 1
        with code.when(is_flat.pick(widest.value > 1, reaching.value > piles.least_frames - 1)):
            for frame in code.rolled_loop(0, count):
                shares[frame] += found[frame] / _real(size)


def _pile(counts: Array, piles: Any) -> tuple[Value, Value, Value]:
    """Whether a histogram has a flat top, whether a blurred one, and the place where it begins."""
    code, last = counts.code, piles.bins - 1

    def total(first: Value | int, width: int) -> Value:
        own = Variable(code.value(0, FLOAT))
        for at in code.rolled_loop(first, first + width):
            own.value += counts[at]
        return own.value

    under = total(last - piles.under, piles.under)
    is_flat = (counts[last] > piles.least_flat - 1) & (counts[last] > under)
    valley, start, rise, slope = (Variable(code.value(own, FLOAT)) for own in (1e30, 0, 0, 0))
    for first in code.rolled_loop(0, piles.bins - piles.width + 1, piles.step):
        with code.when(~((wide := total(first, piles.width)) > valley.value)):
            valley.value, start.value = wide, _real(first)
        own = wide - valley.value * piles.rise - wide.through("sqrt") * piles.chance
        with code.when(own > rise.value):
            rise.value, slope.value = own, (start.value + _real(first) + piles.width) * 0.5
    return is_flat, rise.value > 0, is_flat.pick(code.value(last, FLOAT), slope.value)


def _real(integers: Value) -> Value:
    floats = Type("float", integers.type.lanes)
    return integers.code.emit(floats, f"sitofp {integers} to {floats}")
