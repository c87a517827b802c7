"""Mel-frequency cepstral coefficients, their deltas and mean normalisation."""

import torch
from torch import Tensor, nn

from torchepd.dsp.filter_banks import dct_matrix, mel_bank
from torchepd.dsp.framing import pre_emphasis
from torchepd.dsp.padding import ceil_div, fill_padding, inside, repeat_edges, row_lengths
from torchepd.dsp.precision import FullPrecision
from torchepd.dsp.spectra import PowerSpectrum, fft_size
from torchepd.dsp.statistics import masked_mean


def deltas(features: Tensor, lengths: Tensor | None = None, reach: int = 2) -> Tensor:
    """The regression slope of `(batch, frames, n)` over `reach` frames to either side."""
    if reach < 1:
        raise ValueError(f"reach must be 1 frame or more, not {reach}")
    count = features.shape[1]
    if count == 0:
        return features
    wide = repeat_edges(features, lengths, reach, reach)
    slope = torch.zeros_like(features)
    for lag in range(1, reach + 1):
        rise = wide.narrow(1, reach + lag, count) - wide.narrow(1, reach - lag, count)
        slope = slope + rise * (3.0 * lag / (reach * (reach + 1) * (2 * reach + 1)))
    return fill_padding(slope, lengths)


class MFCC(FullPrecision):
    """Pre-emphasis, Hamming window, mel filters, natural logarithm and orthonormal DCT.

    Args:
        sample_rate: in Hz.
        frame_length, frame_step: in seconds.
        coefficients: how many static ones, the first included.
        mels, low, high: the filters, and their range in Hz (by default up to half the rate).
        emphasis: the pre-emphasis coefficient; 0 for none.
        energy: the first coefficient is the windowed frame's log energy, rather than c0.
        normalise: subtract each row's mean from the static coefficients.
        delta_order: 1 appends deltas, 2 their deltas too.
        floor: added to each energy before the logarithm.

    Attributes:
        hop: samples a frame.
        width: features a frame.
    """

    def __init__(
        self,
        sample_rate: int = 16000,
        *,
        frame_length: float = 0.025,
        frame_step: float = 0.01,
        coefficients: int = 13,
        mels: int = 26,
        low: float = 0.0,
        high: float | None = None,
        emphasis: float = 0.97,
        energy: bool = True,
        normalise: bool = False,
        delta_order: int = 0,
        floor: float = 1e-10,
    ) -> None:
        super().__init__()
        size, self.hop = round(frame_length * sample_rate), round(frame_step * sample_rate)
        if not 1 <= self.hop <= size:
            raise ValueError("frame_step must be at least a sample, and at most frame_length")
        if not 1 <= coefficients <= mels:
            raise ValueError(f"coefficients must lie between 1 and mels ({mels})")
        if not 0 <= low < (sample_rate / 2 if high is None else high) <= sample_rate / 2:
            raise ValueError(f"the filters need 0 <= low < high <= {sample_rate / 2:g} Hz")
        if delta_order not in (0, 1, 2):
            raise ValueError(f"delta_order must be 0, 1 or 2, not {delta_order}")
        if not floor > 0:
            raise ValueError(f"floor must be positive, not {floor}")
        self.sample_rate = sample_rate
        self.width = coefficients * (1 + delta_order)
        self.emphasis = float(emphasis)
        self.normalise = normalise
        self.delta_order = delta_order
        self.floor = float(floor)
        n_fft = fft_size(size)
        bank = mel_bank(sample_rate, n_fft, mels, low, high)
        dct = dct_matrix(coefficients, mels)
        if energy:  # by Parseval's theorem it is one more band, which the DCT passes through
            whole = torch.full([n_fft // 2 + 1, 1], 2.0 / n_fft)
            whole[[0, -1]] /= 2
            bank = torch.cat([whole, bank], 1)
            dct = torch.block_diag(torch.ones(1, 1), dct[:, 1:])
        self.spectrum = PowerSpectrum(torch.hamming_window(size, periodic=False), self.hop, bank)
        self.dct = nn.Buffer(dct.contiguous(), persistent=False)

    def forward(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The features `(batch, frames, width)`, zero past each row's frames, and those `(batch,)`.

        Args:
            waveforms: `(batch, time)`, float.
            lengths: `(batch,)` samples of each row; by default, all.
        """
        samples = row_lengths(waveforms, lengths)
        frames = ceil_div(samples, self.hop)
        return self.from_energies(self.energies(waveforms, samples), frames), frames

    @torch.jit.export
    def energies(self, waveforms: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The first half of `forward`: `(batch, frames, bands)`, after the energy if it is used."""
        return self.spectrum(pre_emphasis(waveforms, self.emphasis), lengths)

    @torch.jit.export
    def from_energies(self, energies: Tensor, frames: Tensor) -> Tensor:
        """The second half of `forward`, for energies that may have been filtered or floored."""
        static = (energies + self.floor).log() @ self.dct.to(energies.dtype)
        if self.normalise:
            static = static - masked_mean(static, inside(static, frames))
        parts = [fill_padding(static, frames)]
        for _ in range(self.delta_order):
            parts.append(deltas(parts[-1], frames))
        return torch.cat(parts, 2)
