"""How periodic each frame is: a cepstral pitch, then the likeness of consecutive periods."""

import torch
from torch import Tensor, nn

from torchepd.dsp.precision import FullPrecision
from torchepd.dsp.robust import Analysis, wiener_filter
from torchepd.dsp.spectra import PowerSpectrum, fft_size
from torchepd.dsp.statistics import masked_mean


def period_correlation(
    waveforms: Tensor, periods: Tensor, hop: int, longest: int, count: int = 5
) -> Tensor:
    """The mean correlation coefficient of neighbours among `count` periods around each frame.

    Args:
        waveforms: `(batch, time)`, zero past each row's end.
        periods: `(batch, frames)` int64 samples, from 1 to `longest`.
    """
    margin = count * longest + hop
    padded = torch.nn.functional.pad(waveforms, [margin, margin])
    offsets = torch.arange(longest, device=periods.device)
    centres = torch.arange(periods.shape[1], device=periods.device) * hop + hop // 2 + margin
    first = centres - torch.div(count * periods, 2, rounding_mode="floor")
    own = (offsets < periods.unsqueeze(2)).to(waveforms.dtype)
    total, before = torch.zeros_like(own[:, :, 0]), own
    for index in range(count):
        at = (first + index * periods).unsqueeze(2) + offsets
        cycle = padded.gather(1, at.flatten(1)).view_as(own) * own
        cycle = cycle - own * (cycle.sum(2) / periods).unsqueeze(2)
        cycle = cycle * (cycle.square().sum(2, keepdim=True) + 1e-10).rsqrt()
        if index > 0:
            total = total + (cycle * before).sum(2)
        before = cycle
    return total / (count - 1)


class Voicing(FullPrecision):
    """Pitch from 65 to 400 Hz, and a voicing from -1 to 1, for frames `hop` samples apart.

    The pitch comes from `window` seconds; 25 ms would not resolve a low voice's harmonics.
    """

    def __init__(self, sample_rate: int, hop: int, *, window: float = 0.05) -> None:
        super().__init__()
        size = round(window * sample_rate)
        n_fft = fft_size(size)
        self.hop = hop
        self.shortest, self.longest = round(sample_rate / 400), round(sample_rate / 65)
        self.spectrum = PowerSpectrum(torch.hamming_window(size, periodic=False), hop)
        # The inverse transform at the periods in question. It fades out towards 2.5 kHz, where
        # harmonics give way to noise.
        bins = torch.arange(round(2500 * n_fft / sample_rate))
        turns = torch.outer(bins, torch.arange(self.shortest, self.longest + 1)) % n_fft
        fade = torch.cos(0.5 * torch.pi * bins / len(bins)).unsqueeze(1)
        self.cosines = nn.Buffer(fade * torch.cos(2 * torch.pi * turns / n_fft), persistent=False)

    def forward(self, analysis: Analysis) -> tuple[Tensor, Tensor]:
        """Each frame's voicing and its period in samples, both `(batch, frames)`."""
        power = self.spectrum(analysis.waveforms)[:, :, : self.cosines.shape[0]]
        noise = masked_mean(power, analysis.background.unsqueeze(2))
        power = wiener_filter(power, noise, analysis.lengths)
        logs = (power / (power.mean(2, keepdim=True) + 1e-12) + 0.01).log()
        cepstrum = (logs - logs.mean(2, keepdim=True)) @ self.cosines
        periods = cepstrum.argmax(2) + self.shortest
        return period_correlation(analysis.waveforms, periods, self.hop, self.longest), periods
