"""What `mlr` and `hirsch` share: power by mel band, set against the noise in that band."""

import torch
from torch import Tensor

from torchepd.detectors.untrained import Untrained, require_positive
from torchepd.dsp.background import fill_silence, range_floor
from torchepd.dsp.filter_banks import mel_bank
from torchepd.dsp.spectra import PowerSpectrum, fft_size


class BandDetector(Untrained):
    """A method supplies `criterion`, which must pass two thresholds. The defaults are `mlr`'s.

    Args:
        frame_length, frame_step: in seconds.
        bands: mel filters, from 125 Hz up.
        lower, upper: speech passes `upper`, and reaches as far as it stays above `lower`.
        dynamic_range: dB below the loudest frame at which the bands are floored.
    """

    def __init__(
        self,
        *,
        sample_rate: int = 16000,
        frame_length: float = 0.032,
        frame_step: float = 0.01,
        bands: int = 16,
        lower: float = 0.08,
        upper: float = 1.5,
        smoothing: int = 3,
        dynamic_range: float = 35.0,
    ) -> None:
        super().__init__(sample_rate=sample_rate, frame_step=frame_step, smoothing=smoothing)
        require_positive(bands=bands, lower=lower, upper=upper, dynamic_range=dynamic_range)
        if upper < lower:
            raise ValueError(f"upper ({upper}) must not lie below lower ({lower})")
        size = round(frame_length * sample_rate)
        bank = mel_bank(sample_rate, fft_size(size), bands, 125.0)
        self.spectrum = PowerSpectrum(torch.hann_window(size), self.hop, bank)
        self.lower = float(lower)
        self.upper = float(upper)
        self.dynamic_range = float(dynamic_range)

    def criterion(self, power: Tensor, frames: Tensor, background: Tensor) -> Tensor:
        """`(batch, frames, 1)`, zero or more, from positive `(batch, frames, bands)`."""
        raise NotImplementedError

    def measure(
        self, waveforms: Tensor, lengths: Tensor, background: Tensor, silent: Tensor
    ) -> Tensor:
        frames = self.frame_count(lengths)
        power = self.spectrum(waveforms)
        power = power + range_floor(power, frames, self.dynamic_range)
        criterion = self.criterion(fill_silence(power, background, silent), frames, background)
        return 2.0 * (torch.cat([criterion / self.lower, criterion / self.upper], 2) + 1e-3).log()
