"""A layer of Whisper's encoder by torch's own oneDNN, which is quicker than its usual product."""

from typing import Any

import torch
from torch import Tensor

from torchepd.internal.torch_private import fused_linear
from torchepd.kernels import require


def frozen(module: Any, x: Tensor) -> Tensor:
    weight, bias = module.weight, module.bias
    require(fused_linear and torch.backends.mkldnn.enabled and not torch.is_autocast_enabled("cpu"))
    require(x.dtype is weight.dtype is bias.dtype is torch.float32 and x.numel() > 0)
    require(weight.shape == (*bias.shape, x.shape[-1]))
    activation: tuple[str, list[float], str]
    activation = ("gelu", [], "none") if module.activated else ("none", [], "")
    return fused_linear(x.contiguous(), weight, bias, *activation)
