"""`Network.forward` for whole rows, a kernel's call for each layer."""

from typing import Any

from torch import Tensor, nn

from torchepd.kernels import require
from torchepd.kernels.cpu.parts.convolution import Shape, convolve


def network(
    module: Any, features: Tensor, inside: Tensor | None = None, pasts: list[Tensor] | None = None
) -> Tensor:
    stem, head = module.stem, module.head
    require(pasts is None and features.dim() == 3 and type(stem) is type(head) is nn.Linear)
    layers = [(stem, Shape())]
    for x in module.layers:
        require(type(x).__name__ == "Taps")
        layers.append((x, Shape(x.taps, x.dilation, x.before, relu_first=True, residual=True)))
    return convolve(features, [*layers, (head, Shape(relu_first=True))], inside)
