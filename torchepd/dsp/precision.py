"""Keeping signal processing out of half precision."""

import torch
from torch import Tensor


def autocasting(x: Tensor) -> bool:
    """Whether autocast is on for `x`'s device."""
    if torch.jit.is_scripting():
        # Asking outright crashes TorchScript's autocast pass, so see what a product gives.
        probe = torch.empty([0, 0], dtype=torch.float32, device=x.device)
        return torch.mm(probe, probe).dtype != torch.float32
    else:  # TorchScript skips only a branch, not what follows a return
        kind = x.device.type
        return torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)


def beyond_autocast(x: Tensor) -> Tensor:
    """`x`, as float64 under autocast: scripted code cannot turn that off, but doubles escape it."""
    return x.double() if autocasting(x) and not x.is_mps else x
