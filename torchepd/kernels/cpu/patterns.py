"""The convolutions of `Patterns`, a kernel's call for each layer."""

from typing import Any

from torch import Tensor

from torchepd.kernels import require
from torchepd.kernels.cpu.parts.convolution import Shape, convolve


def patterns(module: Any, image: Tensor, inside: Tensor) -> Tensor:
    require(image.dim() == 4)
    layers = []
    for x in module.layers:
        require(type(x).__name__ == "_Layer")
        layers.append((x, Shape(x.taps, 1, x.taps // 2, span=3, stride=x.stride, relu_last=True)))
    return convolve(image, layers, inside)
