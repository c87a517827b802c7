"""Convolutions along frequency, which know a harmonic or a formant wherever it lies."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad

from torchepd.detectors.neural.front_end import BANDS
from torchepd.dsp.lengths import exporting
from torchepd.kernels import offer
from torchepd.kernels.cpu.patterns import patterns

GROUP = 4


class _Layer(nn.Module):
    def __init__(self, inputs: int, outputs: int, taps: int, stride: int) -> None:
        super().__init__()
        self.taps, self.stride = taps, stride
        fan_in = taps * 3 * inputs
        self.weight = nn.Parameter(torch.randn(outputs, fan_in) / fan_in**0.5)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, image: Tensor) -> Tensor:
        kernel = self.weight.unflatten(1, [self.taps, 3, -1]).permute(0, 3, 1, 2)
        return conv2d(image, kernel, self.bias, [1, self.stride], [self.taps // 2, 1]).relu_()


class Patterns(nn.Module):
    """Replaces the bands in `Contrast`'s features with the patterns found in them.

    A patch of four bands by one step is a pixel, so that even the first layer is wide enough to
    fill the CPU's vectors. `layers` holds channels, taps in time, and stride in frequency.
    """

    def __init__(self, stride: int, inputs: int, layers: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.stride, self.group, self.banded = stride, GROUP, stride * BANDS
        channels, places = stride * GROUP, BANDS // GROUP
        self.layers = nn.ModuleList()
        for outputs, taps, step in layers:
            self.layers.append(_Layer(channels, outputs, taps, step))
            channels, places = outputs, places // step
        self.width = channels * places + inputs - self.banded
        self.reach = sum(taps - 1 for _, taps, _ in layers)

    @offer(patterns)
    def forward(self, features: Tensor, inside: Tensor) -> Tensor:
        """`(batch, steps, inputs)` to `(batch, steps, width)`; `inside` is 0 in the padding."""
        patches = features[:, :, : self.banded].unflatten(2, [self.stride, -1, self.group])
        image = torch.cat(patches.unbind(2), 3).permute(0, 3, 1, 2)
        for index, layer in enumerate(self.layers):
            if index > 0:  # the features are zero in the padding already
                mask = inside.unsqueeze(1).to(image.dtype)
                image = image * mask if image.requires_grad or exporting() else image.mul_(mask)
            image = layer(image)
        found = image.permute(0, 2, 3, 1).flatten(2)
        return torch.cat([found, features[:, :, self.banded :].to(found.dtype)], 2)


class CausalPatterns(nn.Module):
    """Appends to `Contrast`'s features the patterns in each step and the `reach` before it."""

    def __init__(self, stride: int, channels: int) -> None:
        super().__init__()
        self.finder = Patterns(stride, stride * BANDS, [(channels, 3, 1), (channels, 1, 2)])
        self.banded, self.width, self.reach = stride * BANDS, self.finder.width, self.finder.reach

    def forward(self, features: Tensor, past: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`(batch, steps, inputs + width)`, and the next `past`.

        Args:
            past: `(batch, reach, banded)`, the bands of the steps before; zero at first.
        """
        new = features[:, :, : self.banded]
        bands = pad(new, [0, 0, self.reach, 0]) if past is None else torch.cat([past, new], 1)
        found = self.finder(bands, torch.ones_like(bands[:, :, :1]))
        found = found.narrow(1, self.reach // 2, features.shape[1])
        return torch.cat([features.to(found.dtype), found], 2), bands[:, -self.reach :]
