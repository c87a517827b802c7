"""Noise-robust MFCC: a Wiener filter on the spectrum and a blind equaliser on the cepstrum."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchepd.dsp.background import find_background, standardise, to_decibels
from torchepd.dsp.filter_banks import dct_matrix, mel_bank
from torchepd.dsp.mfcc import deltas
from torchepd.dsp.padding import ceil_div, fill_padding, row_lengths
from torchepd.dsp.peaks import running_max
from torchepd.dsp.precision import FullPrecision
from torchepd.dsp.smoothing import delay, linear_scan, moving_average
from torchepd.dsp.spectra import PowerSpectrum, fft_size
from torchepd.dsp.statistics import masked_mean


class Analysis(NamedTuple):
    """What `RobustMFCC` finds.

    Attributes:
        features: `(batch, frames, 39)`: log energy and c1 to c12, their deltas, and theirs.
        lengths: `(batch,)` frames of each row.
        level: `(batch, frames)` filtered energy, in dB over the loudest frame nearby.
        snr: `(batch, frames)` energy before filtering, in dB over the background's.
        background: `(batch, frames)` bool, where the noise was measured.
        waveforms: `(batch, time)`, without offset and with a peak of about 1.
    """

    features: Tensor
    lengths: Tensor
    level: Tensor
    snr: Tensor
    background: Tensor
    waveforms: Tensor


def wiener_filter(power: Tensor, noise: Tensor, frames: Tensor, least_gain: float = 0.03) -> Tensor:
    """`(batch, frames, bins)` power under the gain `1 - 2 * noise / power`.

    Taking the `(batch, 1, bins)` noise twice, and the power as the mean of seven frames and three
    bins, keeps the noise's chance peaks from passing as tones.
    """
    smooth = moving_average(power, 7, frames)
    smooth = torch.cat([smooth[:, :, :1], smooth, smooth[:, :, -1:]], 2)
    smooth = (smooth[:, :, :-2] + smooth[:, :, 1:-1] + smooth[:, :, 2:]) / 3.0
    return power * (1.0 - 2.0 * noise / (smooth + 1e-20)).clamp(min=least_gain).square()


def equalise(cepstra: Tensor, steps: Tensor) -> Tensor:
    """`(batch, frames, n)` less a bias that least mean squares steers towards a flat spectrum.

    After each frame the bias moves by that frame's share, `(batch, frames, 1)`, of the output.
    """
    return cepstra - delay(linear_scan(1.0 - steps, steps * cepstra), 1)


class RobustMFCC(FullPrecision):
    """39 features from 25 ms every 10 ms, which depend little on level, noise and microphone.

    Args:
        dynamic_range: dB below the loudest frame nearby at which the mel bands are floored, so
            that clean valleys look like those which the filter leaves of noise.
        equaliser_step: the share by which a loud frame moves the equaliser's bias.
    """

    def __init__(
        self, sample_rate: int = 8000, *, dynamic_range: float = 27.0, equaliser_step: float = 0.02
    ) -> None:
        super().__init__()
        if sample_rate < 8000:
            raise ValueError(f"sample_rate must be 8000 Hz or more, not {sample_rate}")
        if not (dynamic_range > 0 and 0 <= equaliser_step < 1):
            raise ValueError("dynamic_range must be positive, and equaliser_step from 0 to under 1")
        size, self.hop = round(0.025 * sample_rate), round(0.01 * sample_rate)
        self.width = 39
        self.floor = 10.0 ** (-dynamic_range / 10.0)
        self.equaliser_step = float(equaliser_step)
        self.spectrum = PowerSpectrum(torch.hamming_window(size, periodic=False), self.hop)
        n_fft = fft_size(size)
        hertz = torch.linspace(0, sample_rate / 2, n_fft // 2 + 1)
        bank = mel_bank(sample_rate, n_fft, 24, 64.0)
        # A gentle high-pass. The bands widen as they rise, which is all the tilt that speech needs.
        emphasis = (hertz.square() / (hertz.square() + 300.0**2)).unsqueeze(1)
        self.bank = nn.Buffer(bank * emphasis, persistent=False)
        self.passband = nn.Buffer((hertz > 200).float().unsqueeze(1), persistent=False)
        self.dct = nn.Buffer(dct_matrix(13, 24)[:, 1:].clone(), persistent=False)

    def forward(self, waveforms: Tensor, lengths: Tensor | None = None) -> Analysis:
        """Analyse `(batch, time)`, of one sample or more; `features` are zero past a row's end."""
        samples = row_lengths(waveforms, lengths).clamp(min=1)
        frames = ceil_div(samples, self.hop)
        waveforms = standardise(fill_padding(waveforms, samples), samples, self.hop)
        background = find_background(waveforms, samples, self.hop, 9)[0]
        power = self.spectrum(waveforms)
        noise = masked_mean(power, background.unsqueeze(2))
        snr = to_decibels((power @ self.passband + 1e-6) / (noise @ self.passband + 1e-6))
        power = wiener_filter(power, noise, frames)

        energy, bands = power @ self.passband, power @ self.bank
        energy = energy / self._nearby_peak(energy, frames)
        bands = bands / self._nearby_peak(bands.mean(2, keepdim=True), frames)
        level = to_decibels(energy + 1e-8)
        steps = self.equaliser_step * (level / 10.0 + 2.5).clamp(0.0, 1.0)  # pauses teach nothing
        cepstra = equalise((bands + self.floor).log() @ self.dct, steps)
        static = fill_padding(torch.cat([(energy + self.floor).log(), cepstra], 2), frames)
        slopes = deltas(static, frames)
        features = torch.cat([static, slopes, deltas(slopes, frames)], 2)
        return Analysis(features, frames, level[:, :, 0], snr[:, :, 0], background, waveforms)

    def _nearby_peak(self, energy: Tensor, frames: Tensor) -> Tensor:
        """The most of `(batch, frames, 1)` within a second, but at least 30 dB below the row's."""
        contour = fill_padding(energy[:, :, 0], frames)
        least = 1e-3 * contour.amax(1, keepdim=True) + 1e-12
        return torch.maximum(running_max(contour, 100), least).unsqueeze(2)
