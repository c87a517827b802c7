"""Short-time spectra: band energies and the DFT cepstrum."""

import math

import torch
from torch import Tensor, nn

from torchepd.dsp.framing import windows
from torchepd.dsp.padding import ceil_div, exporting, fill_padding, row_lengths
from torchepd.dsp.precision import FullPrecision
from torchepd.kernels import offer
from torchepd.kernels.cpu.power_spectrum import power_spectrum


def fft_size(size: int) -> int:
    """The least power of two that holds `size` samples."""
    return 1 << max(size - 1, 1).bit_length()


class PowerSpectrum(FullPrecision):
    """Each windowed frame's squared DFT magnitudes, or their weighted sums.

    Args:
        window: `(size,)`; frames are padded with zeros to `fft_size(size)`.
        hop: samples a frame.
        bank: `(fft_size(size) // 2 + 1, bands)` weights; without it, every bin is a band.
    """

    def __init__(self, window: Tensor, hop: int, bank: Tensor | None = None) -> None:
        super().__init__()
        size = window.shape[0]
        if not 1 <= hop <= size:
            raise ValueError(f"frames need 1 <= hop <= size, not hop {hop} and size {size}")
        self.hop = hop
        self.before = (size - hop) // 2
        self.bank: Tensor | None
        padded = nn.functional.pad(window, [0, fft_size(size) - size])
        self.window = nn.Buffer(padded, persistent=False)
        self.bands = fft_size(size) // 2 + 1 if bank is None else bank.shape[1]
        if bank is not None:  # a product runs fastest on whole SIMD registers
            bank = nn.functional.pad(bank, [0, -self.bands % 16])
        self.register_buffer("bank", bank, persistent=False)

    def forward(self, waveforms: Tensor, lengths: Tensor | None = None) -> Tensor:
        """`(batch, time)` to `(batch, frames, bands)`; frames past a row's end are not cleared."""
        batch, count = waveforms.shape[0], (waveforms.shape[1] + self.hop - 1) // self.hop
        if batch == 0 or count == 0:
            return waveforms.new_zeros(batch, count, self.bands)
        return self._powers(fill_padding(waveforms, lengths), count)

    @offer(power_spectrum)
    def _powers(self, waveforms: Tensor, count: int) -> Tensor:
        batch, size = waveforms.shape[0], self.window.shape[0]
        frames = windows(waveforms, size, self.hop, count, self.before)
        tile = max((1 << 17) // size, 1)  # frames that stay in the cache
        if exporting() or not frames.is_cpu or frames.requires_grad:
            return self._power(frames)
        parts: list[Tensor] = []
        for rows in frames.split(max(tile // count, 1)):
            for part in rows.chunk((count + tile - 1) // tile, 1):
                parts.append(self._power(part).flatten(0, 1))
        return torch.cat(parts).unflatten(0, [batch, count])

    def _power(self, frames: Tensor) -> Tensor:
        parts = torch.view_as_real(torch.fft.rfft(frames * self.window.to(frames.dtype)))
        squares = parts * parts if parts.requires_grad else parts.mul_(parts)
        power = squares.select(-1, 0) + squares.select(-1, 1)
        bank = self.bank
        if bank is None:
            return power
        return (power @ bank.to(power.dtype)).narrow(-1, 0, self.bands)


class Cepstrum(FullPrecision):
    """The first `coefficients` of the real cepstrum (c0 included) of Hann-windowed frames.

    Args:
        size, hop: in samples.
        floor: added to each bin's power before the logarithm.
    """

    def __init__(self, size: int, hop: int, *, coefficients: int = 5, floor: float = 1e-10) -> None:
        super().__init__()
        n_fft = fft_size(size)
        if not 1 <= coefficients <= n_fft // 2 + 1:
            raise ValueError(f"coefficients must lie between 1 and {n_fft // 2 + 1}")
        self.hop = hop
        self.floor = floor
        self.spectrum = PowerSpectrum(torch.hann_window(size), hop)
        turns = torch.outer(torch.arange(n_fft // 2 + 1), torch.arange(coefficients)) % n_fft
        cosines = torch.cos(turns * (2 * math.pi / n_fft)) / n_fft
        cosines[[0, -1]] /= 2  # the other bins stand for their mirror images too
        self.cosines = nn.Buffer(cosines, persistent=False)

    def forward(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`(batch, frames, coefficients)`, zero past each row's frames, and their `(batch,)`."""
        samples = row_lengths(waveforms, lengths)
        logs = (self.spectrum(waveforms, samples) + self.floor).log()
        frames = ceil_div(samples, self.hop)
        return fill_padding(logs @ self.cosines.to(logs.dtype), frames), frames
