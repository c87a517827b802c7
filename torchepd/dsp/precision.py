"""Keeping signal processing out of half precision."""

import torch
from torch import Tensor


def autocasting(x: Tensor) -> bool:
    """Whether autocast is on for `x`'s device."""
    if torch.jit.is_scripting():
        return torch.is_autocast_cpu_enabled() if x.is_cpu else torch.is_autocast_enabled()
    else:  # TorchScript skips only a branch, not what follows a return
        kind = x.device.type
        return torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)


def beyond_autocast(x: Tensor) -> Tensor:
    """`x`, as float64 under autocast: scripted code cannot turn that off, but doubles escape it."""
    return x.double() if autocasting(x) and not x.is_mps else x
