"""`Patterns.forward`: a kernel's call to cut the patches, and one for each layer."""

from typing import Any

import torch
from torch import Tensor

from torchepd.kernels import require
from torchepd.kernels.cpu.parts.convolution import Shape, convolve
from torchepd.kernels.llvm.code import FLOAT, Code
from torchepd.kernels.llvm.loading import run


def patterns(module: Any, features: Tensor, inside: Tensor) -> Tensor:
    layers, spectra, group, banded = [], module.stride, module.group, module.banded
    for x in module.layers:
        require(type(x).__name__ == "_Layer")
        layers.append((x, Shape(x.taps, 1, x.taps // 2, span=3, stride=x.stride, relu_last=True)))
    require(features.dim() == 3 and features.dtype is torch.float32)
    (rows, steps, width), places = features.shape, banded // (spectra * group)
    require(group == 4 and min(spectra, places) > 0 and places * spectra * group == banded <= width)
    image = features.new_empty(rows, steps, places, spectra * group)
    run((_write, spectra, places, group), (rows * steps, width), (features,), (image,))
    return torch.cat([convolve(image, layers, inside).flatten(2), features[:, :, banded:]], 2)


def _write(_lanes: int, spectra: int, places: int, group: int) -> Code:
    """Each step's `(spectra, places, group)` as `(places, spectra, group)`."""
    code = Code()
    steps, width = code.integers(2)
    features, image = code.array(FLOAT), code.array(FLOAT).by(group)
    for step in code.rolled_loop(0, steps):
        bands = features.at(step * width).by(group)
        for place in code.rolled_loop(0, places):
            patch = image.at((step * places + place) * spectra)
            for spectrum in range(spectra):
                patch[spectrum] = bands[place + spectrum * places]
    return code.finished()
