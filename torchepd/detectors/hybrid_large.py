"""`hybrid-large` and `hybrid-xl`: `Hybrid`, with a pretrained speech encoder beside its network."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchepd.detectors.hybrid import Hybrid
from torchepd.detectors.neural.durations import SCORES
from torchepd.detectors.neural.network import Network
from torchepd.detectors.neural.whisper import STRIDE, Encoder, Spectrum, levelled
from torchepd.detectors.neural.whisper_weights import encoder_weights
from torchepd.dsp.lengths import exporting, inside, like_lengths, on_host
from torchepd.dsp.padding import ceil_div

LAYERS = tuple((3, dilation) for dilation in (1, 1, 2, 4, 8, 16, 32, 6, 2, 1))
LISTENER = tuple((3, dilation) for dilation in (1, 2, 4, 8, 16, 1))
HEAD = tuple((3, dilation) for dilation in (1, 2, 5, 1))
SETTLING = 400  # frames after which the HMM has forgotten a change in its scores
NOTES = 48  # what each of the two networks hands to the head at each step; its scores come first


class HybridLarge(Hybrid):
    """`Hybrid`'s network knows where a word ends, and Whisper's encoder knows what a word is.

    A second network, the listener, reads the frozen encoder. Both score each frame, and a head
    corrects the mean of their scores. All three work in steps of 40 ms.

    Args:
        encoder: the Whisper whose weights are fetched. No checkpoint holds them.
        strides, read, cut_last: as for `Encoder`.
        window, overlap: the steps that the encoder hears at once, and those over which one such
            window fades into the next.
        width: the listener's channels.
        layers, listener, head: taps and dilation of each layer of the three networks.

    Attributes:
        half_encoder: run the encoder in float16 on a GPU, and in bfloat16 on the CPU.
        bytes_per_sample: the most memory that a batch takes on a GPU, for each of its samples.
    """

    def __init__(
        self,
        *,
        encoder: str = "openai/whisper-base",
        strides: Sequence[int] = (4, 8, 8),
        read: Sequence[int] | None = None,
        cut_last: bool = True,
        window: int = 168,
        overlap: int = 8,
        width: int = 96,
        layers: Sequence[Sequence[int]] = LAYERS,
        listener: Sequence[Sequence[int]] = LISTENER,
        head: Sequence[Sequence[int]] = HEAD,
    ) -> None:
        super().__init__(stride=STRIDE, layers=layers)
        self.window, self.overlap = window, overlap
        self.half_encoder = False
        self.together = 3 * window  # steps that the CPU encodes at once
        self.spectrum = Spectrum()
        self.encoder = Encoder(encoder_weights(encoder), strides, window * STRIDE, read, cut_last)
        # The first layer holds the most: its channels, for each of its steps.
        self.bytes_per_sample = max(140, round(self.encoder.positions.shape[1] / strides[0] * 0.9))
        self.network = Network(self.patterns.width, 64, layers, NOTES, causal=False)
        self.listener = Network(self.encoder.width, width, listener, NOTES, causal=False)
        self.head = Network(2 * NOTES, 64, head, STRIDE * SCORES, causal=False)
        # A few of Whisper's channels are hundreds of times as large as the rest.
        self.centre: Tensor
        self.spread: Tensor
        self.register_buffer("centre", torch.zeros(self.encoder.width))
        self.register_buffer("spread", torch.ones(self.encoder.width))
        self.rise: Tensor
        self.register_buffer("rise", (torch.arange(overlap) + 0.5) / overlap, False)

        step = STRIDE * self.hop
        self.alignment = math.lcm(self.alignment, (window - overlap) * step)
        heard = (window + (self.listener.reach + self.head.reach) // 2) * step
        context = max(self.context, heard + SETTLING * self.hop)
        self.context = math.ceil(context / self.alignment) * self.alignment

    def score(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        features = self.features(waveforms, lengths)
        powers = self.spectrum(waveforms, lengths, features.shape[1] * self.stride)
        steps = ceil_div(lengths, self.stride * self.hop)
        scores = self.verdicts(features, self.encoded(powers, steps), steps)[0]
        return scores.narrow(1, 0, (waveforms.shape[1] + self.hop - 1) // self.hop)

    def verdicts(self, features: Tensor, encoded: Tensor, steps: Tensor) -> list[Tensor]:
        """The head's scores, the network's and the listener's, each `(batch, frames, 3)`."""
        within = inside(features, steps).to(features.dtype)
        notes = [
            self.network(self.patterns(features, within), within),
            self.listener(encoded, within),
        ]
        correction = self.head(torch.cat(notes, 2), within)
        own = [x.narrow(2, 0, correction.shape[2]) for x in notes]
        scores = [correction + (own[0] + own[1]) / 2, own[0], own[1]]
        return [x.unflatten(2, [self.stride, -1]).flatten(1, 2) for x in scores]

    def encoded(self, powers: Tensor, steps: Tensor) -> Tensor:
        """The listener's input, `(batch, steps, any)`, from `Spectrum`'s powers.

        The windows lie on a grid from the row's start, whatever its length or its batch.
        """
        rows, total = powers.shape[0], powers.shape[1] // self.stride
        if not exporting() and total <= self.window:
            return self._encoded_windows(powers, steps)
        gap = self.window - self.overlap
        count = (total + gap - 1) // gap
        hops = pad(powers, [0, 0, 0, ((count + 1) * gap - total) * self.stride])
        hops = hops.view(rows, count + 1, gap * self.stride, powers.shape[2])
        windows = torch.cat([hops[:, :-1], hops[:, 1:, : self.overlap * self.stride]], 2)
        starts = torch.arange(count, device=steps.device) * gap
        sizes = (steps.unsqueeze(1) - starts).clamp(0, self.window)
        is_needed = (sizes > self.overlap) | (starts == 0)  # or the one before it covers the end
        found = self._encoded_windows(windows.flatten(0, 1), (sizes * is_needed).flatten())
        shares = torch.where(starts[:, None] == 0, 1.0, self.rise) * is_needed.unsqueeze(2)
        return self._joined(found.unflatten(0, [rows, count]), shares).narrow(1, 0, total)

    def _joined(self, windows: Tensor, shares: Tensor) -> Tensor:
        """`(batch, count, window, any)` as rows. Each starts with `shares` of its own steps."""
        gap, share = self.window - self.overlap, shares.unsqueeze(3)
        earlier = pad(windows[:, :, gap:], [0, 0, 0, 0, 1, 0]).narrow(1, 0, windows.shape[1])
        faded = windows[:, :, : self.overlap] * share + earlier * (1 - share)
        return torch.cat([faded, windows[:, :, self.overlap : gap]], 2).flatten(1, 2)

    def _encoded_windows(self, powers: Tensor, sizes: Tensor) -> Tensor:
        """On the CPU, a few windows of like size at a time, so that none is encoded in vain."""
        if not on_host(powers):
            return self._standardised(powers, sizes)
        found = powers.new_zeros(len(powers), powers.shape[1] // self.stride, self.encoder.width)
        for group in like_lengths(sizes, self.together)[0]:
            group = group[sizes[group] > 0]
            if len(group) > 0:
                size = int(sizes[group[0]])
                part = self._standardised(powers[group, : size * self.stride], sizes[group])
                found[:, :size].index_copy_(0, group, part)
        return found

    def _standardised(self, powers: Tensor, sizes: Tensor) -> Tensor:
        spectra = levelled(pad(powers, [0, 0, 0, -powers.shape[1] % self.encoder.strides[-1]]))
        if self.half_encoder:
            spectra = spectra.to(torch.bfloat16 if spectra.is_cpu else torch.float16)
        found = self.encoder(spectra, sizes.clamp(min=1) * self.stride).to(powers.dtype)
        found = found.narrow(1, 0, powers.shape[1] // self.stride)
        return (found - self.centre).div_(self.spread).clamp(-5.0, 5.0)
