"""The emission model: residual convolutions over time."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, linear, pad

from torchepd.compat import Upgradable
from torchepd.dsp.padding import exporting, on_host
from torchepd.kernels import offer
from torchepd.kernels.cpu.network import network


def _extended(past: Tensor, x: Tensor) -> Tensor:
    """`x` after `past`. To copy the past of many streams at each step would take most of the time.

    So a large one lives in a buffer of twice its size, and creeps along it. One that is no such
    view, like a first or a copied one, is known by its offset of zero.
    """
    if exporting() or past.numel() < 16_384 or x.shape[0] > past.shape[0]:
        return torch.cat([past, x])
    (kept, width), rows = past.shape, x.shape[0]
    if not 0 < past.storage_offset() <= (kept - rows) * width:
        past = past.new_empty(2 * kept, width)[:kept].copy_(past)
    wide = past.as_strided([kept + rows, width], [width, 1])
    wide[kept:] = x
    return wide


class Taps(Upgradable, nn.Module):
    """A convolution over `(batch, steps, width)`, centred or looking back only.

    Its weight is a matrix, `(width, taps * width)`: a stream applies it as one product, and the
    optimiser treats it as one.
    """

    def __init__(self, width: int, taps: int, dilation: int, causal: bool) -> None:
        super().__init__()
        self.taps, self.dilation, self.causal = taps, dilation, causal
        self.reach = (taps - 1) * dilation
        self.before = self.reach if causal else self.reach // 2
        self.weight = nn.Parameter(torch.randn(width, taps * width) * 0.4 / (taps * width) ** 0.5)
        self.bias = nn.Parameter(torch.zeros(width))

    def forward(self, x: Tensor) -> Tensor:
        if on_host(x) and x.numel() <= 24_000:  # too little to pay for a convolution's set-up
            wide = pad(x, [0, 0, self.before, self.reach - self.before])
            taps = [wide.narrow(1, tap * self.dilation, x.shape[1]) for tap in range(self.taps)]
            return linear(torch.cat(taps, 2), self.weight, self.bias)
        if self.causal:
            x = pad(x, [0, 0, self.reach, 0])
        # Time-major data is a channels-last image of height 1, the CPU's fastest layout.
        kernel = self.weight.unflatten(1, [1, self.taps, -1]).permute(0, 3, 1, 2)
        image = x.unsqueeze(1).permute(0, 3, 1, 2)
        margin = 0 if self.causal else self.reach // 2
        y = conv2d(image, kernel, self.bias, [1, 1], [0, margin], [1, self.dilation])
        return y.permute(0, 2, 3, 1).squeeze(1)

    def resume(self, x: Tensor, past: Tensor) -> tuple[Tensor, Tensor]:
        """`forward` for interleaved streams, `(steps * batch, width)`, and the next `past`."""
        wide, (rows, width) = _extended(past, x), x.shape
        gap = past.shape[0] // max(self.taps - 1, 1)
        if exporting():
            taps = torch.cat([wide.narrow(0, tap * gap, rows) for tap in range(self.taps)], 1)
        else:  # the same in fewer operators
            taps = wide.as_strided([rows, self.taps, width], [width, gap * width, 1]).flatten(1)
        return torch.addmm(self.bias, taps, self.weight.t()), wide[rows:]


class Network(nn.Module):
    """`(batch, steps, inputs)` to `(batch, steps, outputs)`; `layers` holds (taps, dilation)."""

    def __init__(
        self, inputs: int, width: int, layers: Sequence[Sequence[int]], outputs: int, causal: bool
    ) -> None:
        super().__init__()
        self.stem = nn.Linear(inputs, width)
        self.layers = nn.ModuleList(Taps(width, taps, step, causal) for taps, step in layers)
        self.head = nn.Linear(width, outputs)
        self.reach = sum((taps - 1) * step for taps, step in layers)

    @offer(network)
    def forward(
        self, features: Tensor, inside: Tensor | None = None, pasts: list[Tensor] | None = None
    ) -> Tensor:
        """Score whole rows, or go on with streams.

        Args:
            features: with `pasts`, the streams' next steps interleaved: `(steps * batch, inputs)`.
            inside: `(batch, steps, 1)`, 0 in a row's padding, which then reaches no layer.
            pasts: for a causal network, each layer's latest inputs, `(reach * batch, width)`, zero
                at first. The list is brought up to date.
        """
        hidden = self.stem(features)
        inside = None if inside is None else inside.to(hidden.dtype)
        for index, layer in enumerate(self.layers):
            active = hidden.relu() if inside is None else (hidden * inside).relu_()
            if pasts is None:
                change = layer(active)
            else:
                change, pasts[index] = layer.resume(active, pasts[index])  # type: ignore[operator]
            hidden = change.add_(hidden)
        return self.head(hidden.relu())
