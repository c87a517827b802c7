"""`PowerSpectrum.forward` with a bank of filters, in one pass."""

from typing import Any

import torch
from torch import Tensor

from torchepd.kernels import require
from torchepd.kernels.cpu.parts.spectra import SIZES, Bank, Spectra
from torchepd.kernels.llvm.code import FLOAT, Code, transposed
from torchepd.kernels.llvm.loading import run


def power_spectrum(module: Any, waveforms: Tensor, count: int) -> Tensor:
    window, bank, hop = module.window, module.bank, module.hop
    require(bank is not None and waveforms.dtype is torch.float32)
    require((waveforms.dim(), window.dim(), bank.dim()) == (2, 1, 2))
    size, (bins, bands) = window.numel(), bank.shape
    require(size in SIZES and bins == size // 2 + 1 and bands % 8 == 0)
    padded = torch.nn.functional.pad(waveforms, [module.before, size])
    rows, time = padded.shape
    require(0 <= (count - 1) * hop <= time - size)
    found = waveforms.new_empty(rows, count, bands)
    run((_write, size), (rows, time, count, hop, bands), (padded, window, bank), (found,))
    return found.narrow(2, 0, module.bands)


def _write(lanes: int, size: int) -> Code:
    code = Code()
    rows, time, frames, hop, bands = code.integers(5)
    waveforms, window, weights, found = (code.array(FLOAT) for _ in range(4))
    spectra, bank = Spectra(code, size, lanes), Bank(weights, size // 2 + 1, bands, bands)
    lanes, block = spectra.vector.lanes, code.on_stack(spectra.vector, spectra.vector.lanes)
    with code.when(code.has_memory):
        for row in code.rolled_loop(0, rows):
            for first in code.rolled_loop(0, frames, lanes):
                some = [(first + lane).at_most(frames - 1) for lane in range(lanes)]
                spectra.find([waveforms.at(row * time + frame * hop) for frame in some], window)
                for lowest in code.rolled_loop(0, bands, lanes):
                    for band in code.rolled_loop(lowest, lowest + lanes):
                        block[band - lowest] = bank.power(spectra.powers, band)
                    by_frame = transposed([block[band] for band in range(lanes)])
                    for frame, powers in zip(some, by_frame, strict=True):
                        found.at((row * frames + frame) * bands + lowest).by(lanes)[0] = powers
    return code.finished()
