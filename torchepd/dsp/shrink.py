"""Wave shrink: denoising by thresholding wavelet details."""

import torch
from torch import Tensor, nn

from torchepd.dsp.padding import crop, exporting, fill_padding, row_lengths
from torchepd.dsp.precision import FullPrecision
from torchepd.dsp.statistics import row_median
from torchepd.dsp.wavelets import DWT
from torchepd.kernels import offer
from torchepd.kernels.cpu.wave_shrink import wave_shrink


def soft_threshold(x: Tensor, threshold: Tensor) -> Tensor:
    """Pull `x` towards zero by `threshold`, and no further than zero."""
    return x - torch.clamp(x, -threshold, threshold)


def hard_threshold(x: Tensor, threshold: Tensor) -> Tensor:
    """Zero whatever does not exceed `threshold` in magnitude."""
    return x * (x.abs() > threshold)


class WaveShrink(FullPrecision):
    """Denoises `(batch, time)` with the threshold `scale * noise * sqrt(2 ln n)`.

    `n` is the row's length, and `noise` the median magnitude of its details over 0.6745.

    Args:
        wavelet: one of PyWavelets' names.
        level: the most levels; a row gets no more than `pywt.dwt_max_level` of its own length.
        mode: "soft" or "hard".
        per_level: estimate the noise at each level, which suits coloured noise, rather than once
            at the finest.
        scale: a factor on the thresholds; 0 gives the input back.
        learnable: train the factor (one a level, if `per_level`). A hard threshold has no slope,
            so it is trained with the soft one's.
        learn_wavelet: train the filters too, starting from those of `wavelet`.
    """

    def __init__(
        self,
        *,
        wavelet: str = "bior2.2",
        level: int = 16,
        mode: str = "soft",
        per_level: bool = False,
        scale: float = 1.0,
        learnable: bool = False,
        learn_wavelet: bool = False,
    ) -> None:
        super().__init__()
        if mode not in ("soft", "hard"):
            raise ValueError(f'mode must be "soft" or "hard", not {mode!r}')
        if not 1 <= level <= 30:
            raise ValueError(f"level must lie between 1 and 30, not {level}")
        if not 0.0 <= scale < float("inf"):
            raise ValueError(f"scale must be 0 or more, not {scale}")
        self.dwt = DWT(wavelet, learnable=learn_wavelet)
        self.level = level
        self.soft = mode == "soft"
        self.per_level = per_level
        self.scale = float(scale)
        gain = torch.zeros(level if per_level else 1)  # finest level first
        self.log_gain = nn.Parameter(gain) if learnable else nn.Buffer(gain, persistent=False)

    def forward(self, waveforms: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The denoised `(batch, time)`, zero past each row's length.

        Args:
            waveforms: `(batch, time)`, float.
            lengths: `(batch,)` samples of each row; by default, all.
        """
        samples = row_lengths(waveforms, lengths)
        waveforms = fill_padding(waveforms, samples)
        depth = self._depth(waveforms.shape[1])
        return waveforms if depth == 0 else self._denoised(waveforms, samples, depth)

    @offer(wave_shrink)
    def _denoised(self, waveforms: Tensor, samples: Tensor, depth: int) -> Tensor:
        sizes = self.dwt.sizes(samples, depth)
        bands = self.dwt.decompose(waveforms, sizes)

        # Past a row's own depth the threshold is zero, so those levels change nothing.
        levels = torch.arange(1, depth + 1, device=samples.device).unsqueeze(1)
        reached = samples >= (self.dwt.taps - 1) * 2**levels
        universal = (2.0 * samples.clamp(min=1).to(waveforms.dtype).log()).sqrt()
        gain = self.log_gain[:depth].to(waveforms.dtype).exp() * (self.scale / 0.6745)
        factors = (gain.unsqueeze(1) * universal * reached).unsqueeze(2)
        median = row_median(bands[depth].abs(), sizes[1])
        for level in range(1, depth + 1):
            detail = bands[depth + 1 - level]
            if self.per_level and level > 1:
                median = row_median(detail.abs(), sizes[level])
            bands[depth + 1 - level] = self._shrink(detail, median * factors[level - 1])
        return fill_padding(crop(self.dwt.inverse(bands), 1, waveforms.shape[1]), samples)

    def _depth(self, time: int) -> int:
        if exporting():
            return self.level
        depth = 0
        while depth < self.level and (self.dwt.taps - 1) << (depth + 1) <= time:
            depth += 1
        return depth

    def _shrink(self, detail: Tensor, threshold: Tensor) -> Tensor:
        if self.soft:
            return soft_threshold(detail, threshold)
        kept = hard_threshold(detail, threshold)
        if self.log_gain.requires_grad:
            kept = kept - kept.sign() * (threshold - threshold.detach())
        return kept
