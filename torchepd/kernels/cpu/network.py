"""`Network.forward` for whole rows, a kernel's call for each layer."""

from typing import Any

from torch import Tensor, nn

from torchepd.kernels import require
from torchepd.kernels.cpu.parts.convolution import Shape, convolve


def network(
    module: Any, features: Tensor, inside: Tensor | None = None, pasts: list[Tensor] | None = None
) -> Tensor:
    require(pasts is None and features.dim() == 3)
    return convolve(features, layers_of(module), inside)


def layers_of(module: Any) -> list[tuple[Any, Shape]]:
    stem, head = module.stem, module.head
    require(type(stem) is type(head) is nn.Linear)
    require(all(type(x).__name__ == "Taps" for x in module.layers))
    taps = [
        (x, Shape(x.taps, x.dilation, x.before, relu_first=True, residual=True))
        for x in module.layers
    ]
    return [(stem, Shape()), *taps, (head, Shape(relu_first=True))]
