"""The discrete wavelet transform, as PyWavelets computes it in its default "symmetric" mode."""

import numpy as np
import pywt
import torch
from torch import Tensor, nn

from torchepd.dsp.framing import windows
from torchepd.dsp.padding import crop, fill_padding, row_lengths
from torchepd.dsp.precision import FullPrecision


class DWT(FullPrecision):
    """The transform and its inverse for one of PyWavelets' discrete wavelets, such as "db8".

    The filters are laid out as banded matrices that give `block` coefficients at a time: a matrix
    product is several times faster than a one-channel convolution.

    Args:
        wavelet: the name.
        learnable: make the filters a parameter, which starts as that wavelet's. Only a loss keeps
            them a wavelet, as in `torchepd train --learn-wavelet`.

    Attributes:
        taps: the length of the filters.
        filters: `(4, taps)`: the low and high pass of the transform, then those of its inverse.
    """

    def __init__(self, wavelet: str = "bior2.2", *, learnable: bool = False) -> None:
        super().__init__()
        if wavelet not in pywt.wavelist(kind="discrete"):
            raise ValueError(
                f"unknown wavelet {wavelet!r}; try haar, db8, sym4, coif2 or bior2.2, or another "
                'of pywt.wavelist(kind="discrete")'
            )
        filters = torch.tensor(pywt.Wavelet(wavelet).filter_bank, dtype=torch.float32)
        self.learnable = learnable
        self.taps = filters.shape[1]
        self.block = 16
        low, high, inverse_low, inverse_high = np.arange(1, 4 * self.taps + 1).reshape(4, -1)
        lag = np.arange(2 * self.block + self.taps - 2)[:, None] - 2 * np.arange(self.block)
        analysis = np.stack([_banded(taps[::-1], lag) for taps in (low, high)])
        reach = np.arange(self.block + self.taps // 2 - 1)[:, None]
        lag = np.arange(2 * self.block) + self.taps - 2 - 2 * reach
        synthesis = np.concatenate([_banded(taps, lag) for taps in (inverse_low, inverse_high)])
        self.filters = nn.Parameter(filters) if learnable else nn.Buffer(filters, persistent=False)
        # Each entry of the two matrices is a tap's number, from 1, or 0 for none.
        self.analysis = nn.Buffer(torch.tensor(analysis), persistent=False)
        self.synthesis = nn.Buffer(torch.tensor(synthesis), persistent=False)

    def forward(self, waveforms: Tensor, level: int, lengths: Tensor | None = None) -> list[Tensor]:
        """`[approximation, coarsest detail, ..., finest detail]` of `(batch, time)`.

        Each is `(batch, n)`, zero past the row's own count, which `sizes` gives.

        Args:
            waveforms: `(batch, time)`, float.
            level: how many levels of details to split off.
            lengths: `(batch,)` samples of each row; by default, all.
        """
        samples = row_lengths(waveforms, lengths)
        if level < 0:
            raise ValueError(f"level must be 0 or more, not {level}")
        if waveforms.shape[1] == 0:
            raise ValueError("waveforms must hold at least one sample")
        sizes = self.sizes(samples, level)
        bands = self.decompose(fill_padding(waveforms, samples), sizes)
        return [
            fill_padding(band, sizes[min(level + 1 - i, level)]) for i, band in enumerate(bands)
        ]

    @torch.jit.export
    def inverse(self, coefficients: list[Tensor], lengths: Tensor | None = None) -> Tensor:
        """The `(batch, time)` waveforms; as in PyWavelets, an odd `time` comes back one longer.

        Args:
            coefficients: a list of `(batch, n)`, as `forward` gives it.
            lengths: `(batch,)` samples of each row, past which the result is zero.
        """
        signal = coefficients[0]
        synthesis = self._matrix(self.synthesis, signal)
        for detail in coefficients[1:]:
            size = 2 * detail.shape[1] - self.taps + 2
            count = size // (2 * self.block) + 2  # never 1, which a graph would specialise on
            reach = self.block + self.taps // 2 - 1
            near = [windows(band, reach, self.block, count) for band in (signal, detail)]
            blocks = torch.cat(near, 2) @ synthesis
            signal = crop(blocks.flatten(1), 1, size)
        return fill_padding(signal, lengths)

    @torch.jit.export
    def sizes(self, lengths: Tensor, level: int) -> Tensor:
        """`(level + 1, batch)`: each row's samples, then its coefficients at levels 1, 2, ..."""
        scale = 2 ** torch.arange(level + 1, device=lengths.device).unsqueeze(1)
        return torch.div(lengths + (scale - 1) * (self.taps - 1), scale, rounding_mode="floor")

    def decompose(self, waveforms: Tensor, sizes: Tensor) -> list[Tensor]:
        """`forward` for finite padding, which leaves meaningless values past a row's `sizes`."""
        margin = self.taps - 2
        own = sizes[:-1].clamp(min=1).unsqueeze(2)
        edge = torch.arange(-margin, margin + 1, device=sizes.device)
        outside = edge + own * (edge >= 0)
        folded = outside % (2 * own)
        sources, targets = torch.minimum(folded, 2 * own - 1 - folded), outside + margin
        low, high = self._matrix(self.analysis, waveforms).unbind(0)
        signal = waveforms
        bands: list[Tensor] = []
        for level in range(sizes.shape[0] - 1):
            size = (signal.shape[1] + self.taps - 1) // 2
            count = (size + self.block - 1) // self.block
            after = 2 * self.block * (count + 1) - signal.shape[1]
            extended = nn.functional.pad(signal, [margin, after])
            extended.scatter_(1, targets[level], signal.gather(1, sources[level]))
            near = extended.unfold(1, low.shape[0], 2 * self.block).contiguous()
            bands.insert(0, crop((near @ high).flatten(1), 1, size))
            signal = crop((near @ low).flatten(1), 1, size)
        bands.insert(0, signal)
        return bands

    def _matrix(self, numbers: Tensor, like: Tensor) -> Tensor:
        taps = nn.functional.pad(self.filters.flatten(), [1, 0]).to(like.dtype)
        return taps.index_select(0, numbers.flatten()).view_as(numbers)


def _banded(taps: np.ndarray, lag: np.ndarray) -> np.ndarray:
    within = (lag >= 0) & (lag < len(taps))
    return np.where(within, np.take(taps, lag, mode="clip"), 0).astype(np.int64)
