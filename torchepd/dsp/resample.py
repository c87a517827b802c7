"""Resampling between any two whole rates, with a Kaiser-windowed sinc.

Output sample `n` lies at input position `n * orig_rate / new_rate`, and depends only on the input
within `Resample.support` samples of there. Outside the recording the input counts as zero.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor, nn

from torchepd.dsp.framing import windows
from torchepd.dsp.padding import ceil_div, exporting, fill_padding, on_host, row_lengths
from torchepd.dsp.precision import FullPrecision

ZERO_CROSSINGS = 16  # of the sinc, to either side
ROLLOFF = 0.945  # the cutoff, as a share of the lower rate's Nyquist frequency
KAISER_BETA = 7.5
LARGEST_TABLE = 400_000  # weights; past it, a polynomial in the phase stands in for the table
POLYNOMIAL_TERMS = 8
BAND = 16  # output samples that share a window of the input


class Resample(FullPrecision):
    """Changes the rate of `(..., time)` to give `ceil(time * new_rate / orig_rate)` samples.

    For a stream or a long file, `block` gives any run of output samples from just the input that
    `span` names; the result is that of the whole, to rounding.

    Attributes:
        support: input samples to either side that an output sample depends on.
    """

    def __init__(self, orig_rate: int, new_rate: int) -> None:
        super().__init__()
        for rate in (orig_rate, new_rate):
            if not (1 <= rate < math.inf and rate == int(rate)):
                raise ValueError(f"a sample rate must be a positive whole number, not {rate}")
        self.orig_rate, self.new_rate = int(orig_rate), int(new_rate)
        self.down, self.up, self.support, self.tabled, kernel = _design(
            self.orig_rate, self.new_rate
        )
        self.kernel = nn.Buffer(torch.tensor(kernel), persistent=False)
        self.band_step, bands = _bands(self.orig_rate, self.new_rate)
        self.bands = nn.Buffer(torch.tensor(bands), persistent=False)

    def forward(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The new waveforms, zero past their new lengths, and those; both lengths are `(...)`."""
        if waveforms.dim() == 0:
            raise ValueError("waveforms must be (..., time), not a scalar")
        shape = list(waveforms.shape[:-1])
        rows = waveforms.unsqueeze(0).flatten(0, -2)
        samples = row_lengths(rows, None if lengths is None else lengths.flatten())
        new_lengths = ceil_div(samples * self.up, self.down)
        if lengths is not None:
            rows = fill_padding(rows, samples)
        count = (rows.shape[1] * self.up + self.down - 1) // self.down
        rows = self._outputs(rows, 0, 0, count)
        if lengths is not None:
            rows = fill_padding(rows, new_lengths)
        return rows.reshape(shape + [count]), new_lengths.reshape(shape)  # noqa: RUF005

    @torch.jit.export
    def span(self, first: int, count: int) -> tuple[int, int]:
        """The input samples (half-open) that `count` output samples from `first` depend on."""
        start = first * self.down // self.up - self.support
        return max(start, 0), (first + count - 1) * self.down // self.up + self.support + 1

    @torch.jit.export
    def ready(self, received: int) -> int:
        """How many output samples the first `received` input samples settle for good."""
        return max(((received - self.support) * self.up + self.down - 1) // self.down, 0)

    @torch.jit.export
    def block(self, samples: Tensor, offset: int, first: int, count: int) -> Tensor:
        """Output samples `[first, first + count)`, `(..., count)`.

        Args:
            samples: `(..., time)`, the input from sample `offset` on; all else counts as zero.
        """
        rows = self._outputs(samples.unsqueeze(0).flatten(0, -2), offset, first, count)
        return rows.reshape(list(samples.shape[:-1]) + [count])  # noqa: RUF005

    def _outputs(self, rows: Tensor, offset: int, first: int, count: int) -> Tensor:
        if exporting():
            return self._filter(rows, offset, first, count)
        if count == 0 or rows.shape[0] == 0:
            return rows.new_zeros(rows.shape[0], count)
        is_banded = self.band_step > 0 and count >= 1024 and on_host(rows)  # fewer: not worth it
        # Tiles bound the memory that the overlapping windows take, and on a CPU stay in its cache.
        floats = 1 << (18 if rows.device.type == "cpu" else 26)
        each = 2 if is_banded else self.kernel.shape[0] // (self.up if self.tabled else 1) + 1
        step = max(floats // (each * rows.shape[0]), 1024)
        if self.tabled:
            step = (step + self.up - 1) // self.up * self.up
        parts: list[Tensor] = []
        for at in range(first, first + count, step):
            size = min(step, first + count - at)
            start, stop = self.span(at, size)
            start = max(start, offset)
            part = rows[:, start - offset : max(stop - offset, 0)]
            if part.shape[1] == 0:
                parts.append(rows.new_zeros(rows.shape[0], size))
            elif is_banded:
                parts.append(self._by_bands(rows, offset, at, size))
            else:
                parts.append(self._filter(part, start, at, size))
        return parts[0].contiguous() if len(parts) == 1 else torch.cat(parts, 1)

    def _filter(self, rows: Tensor, offset: int, first: int, count: int) -> Tensor:
        if self.support == 0:
            return nn.functional.pad(rows, [offset - first, first + count - offset - rows.shape[1]])
        if self.tabled:
            return self._by_table(rows, offset, first, count)
        return self._by_polynomial(rows, offset, first, count)

    def _by_table(self, rows: Tensor, offset: int, first: int, count: int) -> Tensor:
        """Each `down` input samples give `up` output samples, through one matrix."""
        kernel = self.kernel.to(rows.dtype)
        skipped = first % self.up
        periods = (skipped + count + self.up - 1) // self.up
        before = offset + self.support - first // self.up * self.down
        if exporting():  # other runtimes are fastest at a convolution
            after = (periods + 1) * self.down + kernel.shape[0] - before - rows.shape[1]
            padded = nn.functional.pad(rows, [before, after]).unsqueeze(1)
            out = torch.conv1d(padded, kernel.t().unsqueeze(1), stride=self.down).transpose(1, 2)
            return out.flatten(1).index_select(1, torch.arange(count, device=rows.device) + skipped)
        out = windows(rows, kernel.shape[0], self.down, periods, before).contiguous() @ kernel
        return out.flatten(1).narrow(1, skipped, count)

    def _by_bands(self, rows: Tensor, offset: int, first: int, count: int) -> Tensor:
        """`_by_table` without most of the table's zeros, and without a copy of each window.

        A period is so long that a band's windows do not overlap, so BLAS reads them in place.
        """
        bands, taps, width = self.bands.shape
        up = bands * width
        down, skipped = up * self.down // self.up, first % up
        periods = (skipped + count + up - 1) // up + 1  # the last keeps the rows apart
        before = offset + self.support - first // up * down
        after = periods * down - before - rows.shape[1]
        if before > 0 or after > 0:
            rows = nn.functional.pad(rows, [before, after])
        else:
            rows = rows.narrow(1, -before, periods * down)
        near = rows.flatten().unfold(0, (bands - 1) * self.band_step + taps, down)
        near = near.unfold(1, taps, self.band_step).transpose(0, 1)
        out = torch.bmm(near, self.bands.to(rows.dtype)).transpose(0, 1).flatten()
        return out[skipped:].unfold(0, count, periods * up)

    def _by_polynomial(self, rows: Tensor, offset: int, first: int, count: int) -> Tensor:
        """Farrow's structure: each weight is a polynomial in the output's fractional position."""
        kernel = self.kernel.to(rows.dtype)
        ticks = torch.arange(count, device=rows.device) * self.down + first * self.down % self.up
        whole = torch.div(ticks, self.up, rounding_mode="floor")
        phase = (ticks - whole * self.up).to(rows.dtype) * (2.0 / self.up) - 1.0
        before = offset + self.support - first * self.down // self.up
        starts = count * self.down // self.up + 2
        if exporting():
            after = starts + kernel.shape[0] - before - rows.shape[1]
            padded = nn.functional.pad(rows, [before, after]).unsqueeze(1)
            terms = torch.conv1d(padded, kernel.t().unsqueeze(1)).index_select(2, whole)
        else:
            near = windows(rows, kernel.shape[0], 1, starts, before)[:, whole]
            terms = kernel.t() @ near.transpose(1, 2)
        out = terms[:, -1]
        for power in range(kernel.shape[1] - 2, -1, -1):
            out = torch.addcmul(terms[:, power], out, phase)
        return out


def resample(waveforms: Tensor, orig_rate: int, new_rate: int) -> Tensor:
    """`(..., time)` at another rate. Scripted code takes `Resample`."""
    resampler = Resample(orig_rate, new_rate)
    if orig_rate == new_rate:
        return waveforms
    return resampler.to(waveforms.device)(waveforms)[0]


@functools.lru_cache(maxsize=16)
def _design(orig_rate: int, new_rate: int) -> tuple[int, int, int, bool, np.ndarray]:
    """Samples in and out a period, the support, whether the kernel is a table, and the kernel."""
    if orig_rate == new_rate:
        return 1, 1, 0, True, np.ones((1, 1), np.float32)
    down, up, cutoff, support = _ratio(orig_rate, new_rate)
    if up * (down + 2 * support) <= LARGEST_TABLE:
        periods = max(32 // up, 1)  # a matrix product wants some width
        down, up = down * periods, up * periods
        table = _weights(down + 2 * support, np.arange(up) * down / up, cutoff, support)
        return down, up, support, True, table.astype(np.float32)
    phases = np.cos(np.pi * (np.arange(32) + 0.5) / 32)
    samples = _weights(2 * support + 1, (phases + 1.0) / 2.0, cutoff, support)
    terms = np.polynomial.polynomial.polyfit(phases, samples.T, POLYNOMIAL_TERMS - 1)
    return down, up, support, False, np.ascontiguousarray(terms.T, np.float32)


@functools.lru_cache(maxsize=16)
def _bands(orig_rate: int, new_rate: int) -> tuple[int, np.ndarray]:
    """Input samples from band to band, or 0 if the rates allow none; and `(bands, taps, BAND)`."""
    down, up, cutoff, support = _ratio(orig_rate, new_rate)
    step, least = BAND * down // up, up // math.gcd(up, BAND)
    for count in range(least, 65, least) if down != up else ():
        positions = np.arange(count * BAND).reshape(count, BAND) * down / up
        positions -= step * np.arange(count)[:, None]
        taps = int(positions.max()) + 2 * support + 1
        if taps <= count * BAND * down // up and count * taps * BAND <= LARGEST_TABLE:
            tables = [_weights(taps, own, cutoff, support) for own in positions]
            return step, np.array(tables, np.float32)
    return 0, np.zeros((1, 1, 1), np.float32)


def _ratio(orig_rate: int, new_rate: int) -> tuple[int, int, float, int]:
    """Samples in and out in lowest terms, the cutoff as a share of Nyquist's, and the support."""
    common = math.gcd(orig_rate, new_rate)
    down, up = orig_rate // common, new_rate // common
    cutoff = ROLLOFF * min(1.0, up / down)
    return down, up, cutoff, math.ceil(ZERO_CROSSINGS / cutoff)


def _weights(taps: int, positions: np.ndarray, cutoff: float, support: int) -> np.ndarray:
    """`(taps, positions)`, for outputs at input positions counted from tap `support`."""
    distance = (np.arange(taps)[:, None] - support - positions) * cutoff
    height = np.maximum(1.0 - (distance / ZERO_CROSSINGS) ** 2, 0.0)
    sinc = np.sinc(distance) * (np.i0(KAISER_BETA * np.sqrt(height)) - 1.0)
    return sinc / sinc.sum(0)
