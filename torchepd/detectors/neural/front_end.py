"""Log-mel features that depend on neither gain nor DC offset, nor on distant audio."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchepd.dsp.padding import on_host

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


class LogMel(nn.Module):
    """Frames of 32 ms every `hop` to 64 log band powers, each at most 70 dB under their sum."""

    def __init__(self, hop: int = HOP) -> None:
        super().__init__()
        from torchaudio.functional import melscale_fbanks

        self.hop, self.size, self.overhang = hop, WINDOW, (WINDOW - HOP) // 2
        self.beyond = self.size - self.overhang - hop  # samples that a window takes past its hop
        # The window leaks DC into two bins only, and the lowest band starts above them.
        bank = melscale_fbanks(WINDOW // 2 + 1, 50.0, 7700.0, BANDS, SAMPLE_RATE)
        bank = (bank / bank.sum(0).sqrt()).repeat_interleave(2, 0)  # real and imaginary parts
        # The bank is banded: three blocks along its diagonal cost a third of the whole product.
        low, middle, high = bank.split([32, 16, 16], 1)
        self.first_bins = [int(b.sum(1).nonzero()[0]) for b in (low, middle, high)]
        self.low: Tensor
        self.middle: Tensor
        self.high: Tensor
        self.window: Tensor
        for name, block in (("low", low), ("middle", middle), ("high", high)):
            self.register_buffer(name, block[block.sum(1) > 0].clone(), persistent=False)
        self.register_buffer("window", torch.hann_window(WINDOW), persistent=False)

    def forward(self, waveforms: Tensor, lengths: Tensor, frames: int) -> tuple[Tensor, Tensor]:
        """`logs` of the first `frames` frames; those that cross a row's edge are not heard."""
        starts = torch.arange(frames, device=waveforms.device) * self.hop - self.overhang
        inside = (starts >= 0) & (starts + self.size <= lengths.unsqueeze(1))
        if not on_host(waveforms):
            after = frames * self.hop + self.beyond - waveforms.shape[1]
            windows = self.windows(pad(waveforms, [self.overhang, after]), frames)
            return self.logs(self.powers(windows), inside)
        # Spectra are the bulkiest data here: made a few at a time, they never leave the cache.
        pieces: list[Tensor] = []
        cuts = frames // 769 + 1
        for rows in waveforms.split(max(768 // frames, 1)):
            for cut in range(cuts):
                first = cut * frames // cuts * self.hop - self.overhang
                last = (cut + 1) * frames // cuts * self.hop + self.beyond
                part, before = rows[:, max(first, 0) : last], max(-first, 0)
                part = pad(part, [before, last - first - before - part.shape[1]])
                pieces.append(self.powers(part.unfold(1, self.size, self.hop)))
        return self.logs(torch.cat(pieces), inside)

    def windows(self, samples: Tensor, frames: int) -> Tensor:
        """`(batch, (frames - 1) * hop + size)` to `(batch, frames, size)`."""
        if not torch.jit.is_scripting():  # noqa: SIM102
            if torch.compiler.is_exporting():  # `unfold` would fix the length in the graph
                span = -(-self.size // self.hop)
                hops = pad(samples, [0, span * self.hop - self.size]).unflatten(1, [-1, self.hop])
                shifted = [hops.narrow(1, shift, frames) for shift in range(span)]
                return torch.cat(shifted, 2).narrow(2, 0, self.size)
        return samples.unfold(1, self.size, self.hop)

    def powers(self, windows: Tensor) -> Tensor:
        """`(batch, frames, size)` to `(batch * frames, 65)`: each band's power, and that of DC."""
        parts = torch.view_as_real(torch.fft.rfft(windows * self.window)).flatten(2).flatten(0, 1)
        parts = parts * parts if parts.requires_grad else parts.mul_(parts)
        blocks = [
            parts.narrow(1, first, block.shape[0]) @ block
            for first, block in zip(self.first_bins, [self.low, self.middle, self.high])  # noqa: B905
        ]
        blocks.append(parts[:, :1])
        return torch.cat(blocks, 1)

    def logs(self, powers: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
        """Log powers `(batch, frames, 64)`, and `(batch, frames, 1)`: 1 where a frame is heard.

        Digital silence has no level, so it is not heard either. Unheard frames are zero.

        Args:
            inside: `(batch, frames)` bool, whether the window lies within the recording.
        """
        powers = powers.unflatten(0, [inside.shape[0], inside.shape[1]])
        power, rounding_noise = powers[:, :, :-1], powers[:, :, -1:] * 1e-11 + 1e-20
        total = power.sum(2, keepdim=True)
        heard = ((total > rounding_noise) & inside.unsqueeze(2)).to(power.dtype)
        return (power + (total * 1e-7 + 1e-30)).log_().mul_(heard), heard


class Contrast(nn.Module):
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
        self.outline: Tensor
        self.register_buffer("outline", (near / near.sum(0) - 1 / BANDS) / 3, persistent=False)

    def forward(self, bands: Tensor, heard: Tensor) -> Tensor:
        """`LogMel`'s outputs for a whole number of steps to `(batch, steps, width)`."""
        sums = pad(
            self.step_sums(bands, heard), [0, 0, (1 << self.doublings) - 1 - self.ahead, self.ahead]
        )
        reach = 1
        for _ in range(self.doublings):
            sums = torch.add(sums[:, reach:], sums[:, :-reach], alpha=self.decay**reach)
            reach *= 2
        return self.against(bands, heard, sums)

    def step_sums(self, bands: Tensor, heard: Tensor) -> Tensor:
        """`(batch, steps, 65)`: each step's summed bands, and its count of heard frames."""
        return torch.cat([bands, heard], 2).unflatten(1, [-1, self.stride]).sum(2)

    def against(self, bands: Tensor, heard: Tensor, sums: Tensor) -> Tensor:
        """The features, given the local totals of `step_sums`."""
        heard = heard.unflatten(1, [-1, self.stride])
        mean = sums[:, :, :-1] / sums[:, :, -1:].clamp(min=1e-3)
        rise = (bands.unflatten(1, [-1, self.stride]) - mean.unsqueeze(2)) * (heard / 3)
        flags = heard.squeeze(3)
        shape = (mean @ self.outline) * flags.amax(2, keepdim=True)
        return torch.cat([rise.flatten(2).clamp(-5.0, 5.0), shape, flags], 2)
