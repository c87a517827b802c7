"""`LogMel.forward` in one pass. Each lane of a vector holds a frame of its own."""

import math
from typing import Any

import torch
from torch import Tensor

from torchepd.kernels import require
from torchepd.kernels.cpu.parts.spectra import Bank, Spectra
from torchepd.kernels.llvm.code import FLOAT, INTEGER, Array, Code, Value, Variable, transposed
from torchepd.kernels.llvm.loading import run

SIZE, BINS, BANDS = 512, 257, 64


def log_mel(module: Any, waveforms: Tensor, lengths: Tensor, frames: int) -> tuple[Tensor, Tensor]:
    window, whole = module.window, module.whole
    require(module.size == SIZE == window.numel() and whole.shape == (2 * BINS, BANDS + 1))
    require(waveforms.dim() == 2 and waveforms.dtype is torch.float32)
    rows, time = waveforms.shape
    require(lengths.shape == (rows,))
    found = waveforms.new_empty(rows, frames, BANDS), waveforms.new_empty(rows, frames, 1)
    numbers = rows, time, frames, module.hop, module.overhang
    run((write,), numbers, (waveforms, lengths, window, whole), found)
    return found


def write(lanes: int) -> Code:
    code = Code()
    rows, time, frames, hop, overhang = code.integers(5)
    waveforms, lengths = code.array(FLOAT), code.array(INTEGER)
    window, whole, bands, audible = (code.array(FLOAT) for _ in range(4))
    spectra = Spectra(code, SIZE, lanes)
    bank = Bank(whole, BINS, code.value(BANDS, INTEGER), code.value(2 * (BANDS + 1), INTEGER))
    lanes = spectra.vector.lanes

    def is_inside(start: Value) -> Value:
        return (start > -1) & (start < length - (SIZE - 1))

    with code.when(code.has_memory):
        for row in code.rolled_loop(0, rows):
            length = lengths[row].at_least(0).at_most(time)
            for first in code.rolled_loop(0, frames, lanes):
                sources = []
                for start in [(first + lane) * hop - overhang for lane in range(lanes)]:
                    own = waveforms.at(row * time + start).start
                    # A frame that is not audible can be made of any numbers that there are.
                    sources.append(Array(is_inside(start).pick(own, window.start), FLOAT))
                spectra.find(sources, window)
                inside = is_inside((code.counting(lanes) + first) * hop - overhang)
                at, count = row * frames + first, frames - first
                write_logs(spectra, bank, inside, count, bands.at(at * BANDS), audible.at(at))
    return code.finished()


def write_logs(
    spectra: Spectra, bank: Bank, inside: Value, count: Value, bands: Array, audible: Array
) -> None:
    """`LogMel.logs` of the first `count` lanes."""
    code, lanes = spectra.code, spectra.vector.lanes
    powers, total = code.on_stack(spectra.vector, BANDS), Variable(code.value(0.0, spectra.vector))
    for band in code.rolled_loop(0, BANDS):
        powers[band] = bank.power(spectra.powers, band)
        total.value += powers[band]
    is_audible = inside & (total.value > spectra.powers[0] * 1e-11 + 1e-20)
    flags, floor = is_audible.pick(code.value(1.0, FLOAT), 0.0), total.value * 1e-7 + 1e-30
    audible.by(lanes).write_where(code.counting(lanes) < count, flags)
    for band in code.rolled_loop(0, BANDS, lanes):
        logs = [_log(powers[band + n] + floor) * flags for n in range(lanes)]
        for lane, of_frame in enumerate(transposed(logs)):
            with code.when(count > lane):
                bands.at(band + lane * BANDS).by(lanes)[0] = of_frame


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
