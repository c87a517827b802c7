"""`LogMel.forward` in one pass. Each lane of a vector holds a frame of its own."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchepd import kernels as native
from torchepd.kernels.cpu.spectra import Spectra
from torchepd.kernels.llvm.code import FLOAT, INTEGER, Array, Code, Value, Variable, transposed

if TYPE_CHECKING:
    from torchepd.detectors.neural.front_end import LogMel


def log_mel(
    module: LogMel, waveforms: Tensor, lengths: Tensor, frames: int
) -> tuple[Tensor, Tensor] | None:
    """What `module` gives for these arguments."""
    if not (native.are_bare_floats(waveforms) and native.are_bare(lengths)):
        return None
    kernel = native.optional(__name__, lambda lanes: _Kernel(module, lanes).finished())
    rows, time = waveforms.shape
    if kernel is None or lengths.shape != (rows,) or lengths.dtype is not torch.int64:
        return None
    bands = waveforms.new_empty(rows, frames, module.whole.shape[1] - 1)
    heard = waveforms.new_empty(rows, frames, 1)
    native.run(
        kernel, (rows, time, frames, module.hop), (waveforms, lengths), outputs=(bands, heard)
    )
    return bands, heard


class _Kernel:
    """The window and the filters are the same in every `LogMel`, and are compiled in."""

    def __init__(self, module: LogMel, lanes: int) -> None:
        self.code = code = Code()
        self.size, self.overhang = module.size, module.overhang
        self.rows, self.time, self.frames, self.hop = code.integers(4)
        self.waveforms, self.lengths = code.array(FLOAT), code.array(INTEGER)
        self.bands, self.heard = code.array(FLOAT), code.array(FLOAT)
        self.window = code.table(FLOAT, module.window.tolist())
        self.filters = module.whole[::2, :-1].T.cpu().numpy()
        self.spectra = Spectra(code, self.size, lanes)
        self.vector, self.powers = self.spectra.vector, self.spectra.powers
        self.lanes = self.vector.lanes
        self.band_powers = code.on_stack(self.vector, len(self.filters))

    def finished(self) -> str:
        code, lanes = self.code, self.lanes
        with code.when(code.has_memory):
            for row in code.rolled_loop(0, self.rows):
                length = self.lengths[row].at_most(self.time)
                for first in code.rolled_loop(0, self.frames, lanes):
                    self._write_logs(row, first, self._find_powers(row, first, length))
        return code.finished(code.has_memory.pick(code.value(0, INTEGER), 1))

    def _find_powers(self, row: Value, first: Value, length: Value) -> Value:
        """Of the frames from `first` on; gives flags of those within the row."""
        code, lanes = self.code, self.lanes

        def is_inside(start: Value) -> Value:
            return (start > -1) & (start < length - (self.size - 1))

        sources = []
        for lane in range(lanes):
            start = (first + lane) * self.hop - self.overhang
            own = self.waveforms.at(row * self.time + start).start
            # A frame that is not heard can be made of any numbers that there are.
            sources.append(Array(is_inside(start).pick(own, self.window.start), FLOAT))
        self.spectra.find(sources, self.window)
        return is_inside((code.counting(lanes) + first) * self.hop - self.overhang)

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
