"""`Patterns.forward`: a kernel's call to cut the patches, and one for each layer."""

from typing import Any

import torch
from torch import Tensor

from torchepd.kernels import require
from torchepd.kernels.cpu.parts.convolution import Shape, convolve
from torchepd.kernels.llvm.code import FLOAT, Code
from torchepd.kernels.llvm.loading import Key, run


def patterns(module: Any, features: Tensor, inside: Tensor | None) -> Tensor:
    require(features.dim() == 3 and features.dtype is torch.float32)
    (rows, steps, width), (key, *shape), banded = features.shape, cutting(module), module.banded
    require(banded <= width)
    image = features.new_empty(rows, steps, *shape)
    run(key, (rows * steps, width), (features,), (image,))
    found = convolve(image, layers_of(module), inside)
    return torch.cat([found.flatten(2), features[:, :, banded:]], 2)


def layers_of(module: Any) -> list[tuple[Any, Shape]]:
    require(all(type(x).__name__ == "_Layer" for x in module.layers))
    return [(x, Shape(x.taps, 1, x.taps // 2, 3, x.stride, relu_last=True)) for x in module.layers]


def cutting(module: Any) -> tuple[Key, int, int]:
    """The kernel that cuts the patches, and the places and channels of their image."""
    spectra, group, banded = module.stride, module.group, module.banded
    places = banded // (spectra * group)
    require(group == 4 and min(spectra, places) > 0 and places * spectra * group == banded)
    return (_write, spectra, places, group), places, spectra * group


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
