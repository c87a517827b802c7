"""The first layers of Whisper's encoder, frozen, and a spectrum for them that no gain changes."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import (
    gelu,
    layer_norm,
    linear,
    pad,
    scaled_dot_product_attention,
)

from torchepd.compat import Upgradable
from torchepd.detectors.neural.front_end import HOP, SAMPLE_RATE, framed, triangles
from torchepd.dsp.padding import exporting, inside
from torchepd.kernels import offer
from torchepd.kernels.cpu.frozen import frozen

WINDOW = 400
BANDS = 80
STRIDE = 4  # frames in a step of the encoder's output


def slaney_triangles() -> Tensor:
    """Whisper's `(bins, BANDS)` filters: of equal area, spaced evenly below 1 kHz, then wider."""
    growth = 6.4 ** (1 / 27)  # from one mel to the next, above the 15 mels of 1 kHz
    top = 15 + torch.tensor(SAMPLE_RATE / 2000).log() / torch.tensor(growth).log()
    mels = torch.linspace(0, float(top), BANDS + 2)
    corners = torch.where(mels < 15, mels * 200 / 3, 1000 * growth ** (mels - 15))
    return triangles(corners, WINDOW) * 2 / (corners[2:] - corners[:-2])


class Spectrum(nn.Module):
    """Whisper's mel powers, without what a DC offset or a row's edge would add to them."""

    def __init__(self) -> None:
        super().__init__()
        self.hop, self.size, self.overhang = HOP, WINDOW, (WINDOW - HOP) // 2
        self.window: Tensor
        self.bank: Tensor
        self.register_buffer("window", torch.hann_window(WINDOW), persistent=False)
        self.register_buffer("bank", slaney_triangles().repeat_interleave(2, 0), persistent=False)

    def forward(self, waveforms: Tensor, lengths: Tensor, frames: int) -> Tensor:
        """`(batch, frames, 80)`; zero in digital silence and where a frame crosses an edge."""
        after = frames * self.hop + self.overhang - waveforms.shape[1]
        windows = framed(pad(waveforms, [self.overhang, after]), self.size, self.hop, frames)
        offset = windows.mean(2, keepdim=True)
        parts = torch.view_as_real(torch.fft.rfft((windows - offset) * self.window)).flatten(2)
        powers = (parts * parts) @ self.bank
        starts = torch.arange(frames, device=lengths.device) * self.hop - self.overhang
        within = ((starts >= 0) & (starts + self.size <= lengths.unsqueeze(1))).unsqueeze(2)
        return powers * (within & (powers.sum(2, keepdim=True) > 1e-20 + 1e-10 * offset * offset))


def levelled(powers: Tensor) -> Tensor:
    """`Spectrum`'s powers as the logarithms that Whisper takes, each row at a usual level.

    Whisper keeps the recording's gain, and sets its floor by the loudest frame. Here both follow a
    mean of the frames' powers to the 0.3, which one loud click hardly moves.
    """
    total = powers.detach().sum(2, keepdim=True)
    audible = (total > 0).to(total.dtype).sum(1, keepdim=True).clamp(min=1.0)
    level = (total.pow(0.3).sum(1, keepdim=True) / audible).pow(1 / 0.3)
    return (powers / level.clamp(min=1e-30)).clamp(min=3e-8).log10() / 4 + 1


class Frozen(nn.Module):
    """A layer's weight and bias, as buffers that no checkpoint holds and no optimiser sees."""

    def __init__(self, weight: Tensor, bias: Tensor, activated: bool = False) -> None:
        super().__init__()
        self.activated = activated
        self.weight: Tensor
        self.bias: Tensor
        self.register_buffer("weight", weight, persistent=False)
        self.register_buffer("bias", bias, persistent=False)

    @offer(frozen)
    def forward(self, x: Tensor) -> Tensor:
        """The product with `(batch, steps, inputs)` in the type of `x`, and GELU if `activated`."""
        y = linear(x, self.weight.to(x.dtype), self.bias.to(x.dtype))
        return gelu(y) if self.activated else y


class Block(nn.Module):
    """Self-attention and a feed-forward layer, from the `weights` whose names start with `name`.

    A block that `is_cut` ends after its attention. What follows that costs twice as much, and works
    on each step alone, as the network that reads the encoder can.
    """

    def __init__(self, weights: Mapping[str, Tensor], name: str, is_cut: bool) -> None:
        super().__init__()

        def pair(part: str) -> tuple[Tensor, Tensor]:
            weight = weights[f"{name}.{part}.weight"]
            return weight, weights.get(f"{name}.{part}.bias", torch.zeros(len(weight)))

        def after(norm: str, *parts: str) -> tuple[Tensor, Tensor]:
            """The `parts` side by side, with the scale and shift of the norm before them."""
            weight, bias = (torch.cat(x) for x in zip(*map(pair, parts), strict=True))
            scale, shift = pair(norm)
            return weight * scale, bias + weight @ shift

        self.ask = Frozen(*after("self_attn_layer_norm", *(f"self_attn.{x}_proj" for x in "qkv")))
        self.answer = Frozen(*pair("self_attn.out_proj"))
        widen = Frozen(*after("final_layer_norm", "fc1"), activated=True)
        self.feed_forward = None if is_cut else nn.Sequential(widen, Frozen(*pair("fc2")))

    def forward(self, x: Tensor, mask: Tensor) -> Tensor:
        """From and to `(batch, steps, width)`; `mask` `(batch, 1, 1, steps)` hides the padding."""
        asked = self.ask(normalised(x)).unflatten(2, [3, -1, 64]).permute(2, 0, 3, 1, 4)
        x = x + self.answer(
            attention(asked[0], asked[1], asked[2], mask).transpose(1, 2).flatten(2)
        )
        if self.feed_forward is not None:
            x = x + self.feed_forward(normalised(x))
        return x


def attention(queries: Tensor, keys: Tensor, values: Tensor, mask: Tensor) -> Tensor:
    """From and to `(batch, heads, steps, 64)`."""
    # On Apple's GPUs, the fused kernel for so few steps is wrong before torch 2.12.
    if not exporting() and queries.shape[2] <= 8:
        logits = (queries / 8) @ keys.transpose(2, 3)
        return logits.masked_fill(~mask, float("-inf")).softmax(3) @ values
    return scaled_dot_product_attention(queries, keys, values, mask)


def normalised(x: Tensor) -> Tensor:
    """With a mean of 0 and a variance of 1 in each step."""
    return layer_norm(x, [x.shape[2]])


def restepped(x: Tensor, old: int, new: int) -> Tensor:
    """`(batch, steps, width)` in steps of `new` frames, not `old`: averaged, or repeated."""
    if new > old:
        return x.unflatten(1, [-1, new // old]).mean(2)
    return x if new == old else x.unsqueeze(2).expand(-1, -1, old // new, -1).flatten(1, 2)


class Encoder(Upgradable, nn.Module):
    """The outputs of Whisper's first layers side by side, at a row's true length.

    Args:
        weights: the encoder's, by the names that `transformers` gives them.
        strides: the frames in a step of each layer: a power of 2, and never fewer than before.
            Whisper has 2 throughout. Longer steps lose less than leaving out layers does.
        frames: the most frames in a row.
        read: the layers whose outputs are given, counted from 1; by default all.
        cut_last: whether the last layer ends after its attention.
    """

    def __init__(
        self,
        weights: Mapping[str, Tensor],
        strides: Sequence[int],
        frames: int,
        read: Sequence[int] | None = None,
        cut_last: bool = True,
    ) -> None:
        super().__init__()
        self.is_read = [read is None or layer in read for layer in range(1, len(strides) + 1)]
        self.strides, self.stride = list(strides), STRIDE
        self.first, self.second = (
            Frozen(
                weights[f"{name}.weight"].transpose(1, 2).flatten(1), weights[f"{name}.bias"], True
            )
            for name in ("conv1", "conv2")
        )
        self.positions: Tensor
        positions = weights["embed_positions.weight"][: frames // 2 : strides[0] // 2].clone()
        self.register_buffer("positions", positions, persistent=False)
        last = len(strides) - 1
        self.blocks = nn.ModuleList(
            Block(weights, f"layers.{i}", cut_last and i == last) for i in range(last + 1)
        )
        self.width = positions.shape[1] * sum(self.is_read)

    def forward(self, spectra: Tensor, frames: Tensor) -> Tensor:
        """`(batch, frames / 4, width)`, in the spectra's type; past a row's end it means nothing.

        Args:
            spectra: `(batch, frames, 80)` from `levelled`, in whole steps of every layer.
            frames: `(batch,)` of each row, at least 1.
        """
        within = inside(spectra, frames)
        x = self.first(_neighbours(spectra * within, 1)) * within
        stride, kept = self.strides[0], []
        x = self.second(_neighbours(x, stride))
        x = x + self.positions.narrow(0, 0, x.shape[1]).to(x.dtype)
        for index, block in enumerate(self.blocks):
            x, stride = restepped(x, stride, self.strides[index]), self.strides[index]
            x = block(x, inside(x, (frames + stride - 1) // stride)[:, None, None, :, 0])
            if self.is_read[index]:
                kept.append(restepped(normalised(x), stride, self.stride))
        return torch.cat(kept, 2)


def _neighbours(x: Tensor, stride: int) -> Tensor:
    """Every `stride`-th of `(batch, steps, width)`, between the steps before and after it."""
    wide, steps = pad(x, [0, 0, 1, 1]), x.shape[1]
    return torch.cat([wide.narrow(1, tap, steps)[:, ::stride] for tap in range(3)], 2)
