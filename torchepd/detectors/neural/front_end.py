"""Log-mel features that depend on neither gain nor DC offset, nor on distant audio."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchepd.compat import Upgradable
from torchepd.dsp.padding import on_host
from torchepd.kernels import offer
from torchepd.kernels.cpu.contrast import contrast
from torchepd.kernels.cpu.log_mel import log_mel

SAMPLE_RATE = 16000
HOP = 160
WINDOW = 512
BANDS = 64
SHAPE_BANDS = 12


def step_count(waveforms: Tensor, step: int) -> int:
    """Steps of `step` samples that cover `(batch, time)`, with a few to spare on the CPU.

    The CPU's convolutions compile a kernel for each new shape, so shapes are kept few.
    """
    grain = 5120 // step if on_host(waveforms) and step <= 5120 else 1
    return (waveforms.shape[1] + grain * step - 1) // (grain * step) * grain


def mel_triangles(low: float, high: float) -> Tensor:
    """`(bins, BANDS)` filters from `low` to `high` Hz, evenly spaced on HTK's mel scale.

    They are torchaudio's, made here so that the hybrids work where it does not fit the torch.
    """
    first, last = (2595.0 * math.log10(1.0 + hertz / 700.0) for hertz in (low, high))
    corners = 700.0 * (10.0 ** (torch.linspace(first, last, BANDS + 2) / 2595.0) - 1.0)
    return triangles(corners, WINDOW)


def triangles(corners: Tensor, size: int) -> Tensor:
    """`(bins, bands)` filters for spectra of `size` samples, each on three `corners` in Hz."""
    bins = torch.linspace(0, SAMPLE_RATE // 2, size // 2 + 1).unsqueeze(1)
    gaps = corners.diff()
    rising, falling = (bins - corners[:-2]) / gaps[:-1], (corners[2:] - bins) / gaps[1:]
    return torch.minimum(rising, falling).clamp(min=0.0)


def framed(samples: Tensor, size: int, hop: int, frames: int) -> Tensor:
    """The first `(batch, frames, size)` of `(batch, time)`; a graph gives none to spare."""
    if not torch.jit.is_scripting():  # noqa: SIM102
        if torch.compiler.is_exporting():  # `unfold` would fix the length in the graph
            span = -(-size // hop)
            hops = pad(samples, [0, span * hop - size]).unflatten(1, [-1, hop])
            shifted = [hops.narrow(1, shift, frames) for shift in range(span)]
            return torch.cat(shifted, 2).narrow(2, 0, size)
    return samples.unfold(1, size, hop).narrow(1, 0, frames)


class LogMel(Upgradable, nn.Module):
    """Frames of 32 ms every `hop` to 64 log band powers, each at most 70 dB under their sum."""

    def __init__(self, hop: int = HOP) -> None:
        super().__init__()
        self.hop, self.size, self.overhang = hop, WINDOW, (WINDOW - HOP) // 2
        self.beyond = self.size - self.overhang - hop  # samples that a window takes past its hop
        # The window leaks DC into two bins only, and the lowest band starts above them.
        bank = mel_triangles(50.0, 7700.0)
        bank = (bank / bank.sum(0).sqrt()).repeat_interleave(2, 0)  # real and imaginary parts
        # The bank is banded: three blocks along its diagonal cost a third of the whole product.
        low, middle, high = bank.split([32, 16, 16], 1)
        self.first_bins = [int(b.sum(1).nonzero()[0]) for b in (low, middle, high)]
        self.low, self.middle, self.high = (
            nn.Buffer(block[block.sum(1) > 0], persistent=False) for block in (low, middle, high)
        )
        self.window = nn.Buffer(torch.hann_window(WINDOW), persistent=False)
        self.whole = nn.Buffer(torch.cat([bank, torch.eye(len(bank), 1)], 1), persistent=False)
        # A Python number as an operand would cost a short chunk more than the operator does.
        self.faint = nn.Buffer(torch.tensor([1e-20]), persistent=False)
        self.tiny = nn.Buffer(torch.tensor([1e-30]), persistent=False)

    @offer(log_mel)
    def forward(self, waveforms: Tensor, lengths: Tensor, frames: int) -> tuple[Tensor, Tensor]:
        """`logs` of the first `frames` frames; those that cross a row's edge are inaudible."""
        starts = torch.arange(frames, device=waveforms.device) * self.hop - self.overhang
        inside = (starts >= 0) & (starts + self.size <= lengths.unsqueeze(1))
        lead = (self.overhang + self.hop - 1) // self.hop  # frames that start before the row does
        first = lead * self.hop - self.overhang
        if not on_host(waveforms) or frames <= lead or waveforms.shape[1] < first + self.size:
            after = frames * self.hop + self.beyond - waveforms.shape[1]
            windows = framed(pad(waveforms, [self.overhang, after]), self.size, self.hop, frames)
            return self.logs(self.powers(windows), inside)
        # Spectra are the bulkiest data here: made a few at a time, they never leave the cache.
        whole = waveforms[:, first:].unfold(1, self.size, self.hop)[:, : frames - lead]
        batch, count, _ = whole.shape
        parts: list[Tensor] = []
        for rows in whole.split(max(768 // count, 1)):
            parts += [self.powers(part).flatten(0, 1) for part in rows.chunk(count // 769 + 1, 1)]
        powers = torch.cat(parts).view(batch, count, -1)
        return self.logs(pad(powers, [0, 0, lead, frames - lead - count], value=1.0), inside)

    def powers(self, windows: Tensor) -> Tensor:
        """`(batch, frames, size)` to `(batch, frames, 65)`: each band's power, and that of DC."""
        parts = torch.view_as_real(torch.fft.rfft(windows * self.window)).flatten(2)
        parts = parts * parts if parts.requires_grad else parts.mul_(parts)
        if on_host(parts) and parts.numel() < 10_000:  # one wasteful product beats three lean ones
            return parts @ self.whole
        blocks = [
            parts.narrow(2, first, block.shape[0]) @ block
            for first, block in zip(self.first_bins, [self.low, self.middle, self.high])  # noqa: B905
        ]
        blocks.append(parts.narrow(2, 0, 1))
        return torch.cat(blocks, 2)

    def logs(self, powers: Tensor, inside: Tensor | None) -> tuple[Tensor, Tensor]:
        """Log powers `(batch, frames, 64)`, and `(batch, frames, 1)`: 1 where a frame is audible.

        Digital silence has no level, so it is not audible either. Inaudible frames are zero.

        Args:
            inside: `(batch, frames)` bool, whether the window lies within the recording; or all do.
        """
        power, offset = powers.split_with_sizes([powers.shape[2] - 1, 1], 2)
        total = power.sum(2, keepdim=True)
        rounding_noise = torch.add(self.faint, offset, alpha=1e-11)
        audible = rounding_noise.detach().lt_(total.detach())
        if inside is not None:
            audible = audible * inside.unsqueeze(2)
        return (power + torch.add(self.tiny, total, alpha=1e-7)).log_().mul_(audible), audible


class Contrast(Upgradable, nn.Module):
    """Packs `stride` frames into a step: each band against its local mean, and that mean's shape.

    The mean spans `2 ** doublings` steps around each, or, with `decay` under 1, fades into the
    past from it.
    """

    def __init__(self, stride: int, doublings: int, decay: float = 1.0) -> None:
        super().__init__()
        self.stride, self.doublings, self.decay = stride, doublings, decay
        self.ahead = 2 ** (doublings - 1) if decay == 1.0 else 0
        self.width = stride * (BANDS + 1) + SHAPE_BANDS
        centres = torch.linspace(0, BANDS - 1, SHAPE_BANDS)
        near = (1 - (torch.arange(BANDS).unsqueeze(1) - centres).abs() / centres[1]).clamp(min=0)
        self.outline = nn.Buffer((near / near.sum(0) - 1 / BANDS) / 3, persistent=False)
        self.scale = nn.Buffer(torch.tensor([1 / 3]), persistent=False)

    @offer(contrast)
    def forward(self, bands: Tensor, audible: Tensor) -> Tensor:
        """`LogMel`'s outputs for a whole number of steps to `(batch, steps, width)`."""
        sums = pad(
            self.step_sums(bands, audible),
            [0, 0, (1 << self.doublings) - 1 - self.ahead, self.ahead],
        )
        reach = 1
        for _ in range(self.doublings):
            sums = torch.add(sums[:, reach:], sums[:, :-reach], alpha=self.decay**reach)
            reach *= 2
        return self.against(bands, audible, sums)

    def resume(self, bands: Tensor, audible: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
        """`forward` for streams, whose mean fades. It takes and gives `(batch, 65)` totals."""
        totals = self.step_sums(bands, audible)
        for step in range(totals.shape[1]):
            sums = totals.select(1, step).add_(sums, alpha=self.decay)
        return self.against(bands, audible, totals), sums

    def step_sums(self, bands: Tensor, audible: Tensor) -> Tensor:
        """`(batch, steps, 65)`: each step's summed bands, and its count of audible frames."""
        both = torch.cat([bands, audible], 2)
        return both if self.stride == 1 else both.unflatten(1, [-1, self.stride]).sum(2)

    def against(self, bands: Tensor, audible: Tensor, sums: Tensor) -> Tensor:
        """The features, given the local totals of `step_sums`."""
        audible = audible.unflatten(1, [-1, self.stride])
        levels, counts = sums.split_with_sizes([sums.shape[2] - 1, 1], 2)
        mean = levels / counts.clamp(min=1e-3)
        rise = (bands.unflatten(1, [-1, self.stride]) - mean.unsqueeze(2)) * (audible * self.scale)
        flags = audible.squeeze(3)
        shape = (mean @ self.outline) * flags.amax(2, keepdim=True)
        return torch.cat([rise.flatten(2).clamp(-5.0, 5.0), shape, flags], 2)
