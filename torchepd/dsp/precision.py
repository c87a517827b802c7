"""Keeping signal processing out of half precision, which cannot hold spectra or likelihoods."""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchepd.compat import Upgradable

HALVES = (torch.float16, torch.bfloat16)


class FullPrecision(Upgradable, nn.Module):
    """A module that stays float32 where it is asked for less.

    That may be by `.half()` or `.bfloat16()` on a model that contains it, scripted or not, or by
    the default dtype or autocast while it is built. Devices and float64 work as usual.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if build := vars(cls).get("__init__"):

            @functools.wraps(build)
            def build_in_full_precision(self: nn.Module, *args: Any, **kwargs: Any) -> None:
                with full_precision():
                    build(self, *args, **kwargs)

            cls.__init__ = build_in_full_precision  # type: ignore[method-assign]

    @torch.jit.unused  # which hands it on to a scripted copy
    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            if converted.dtype in HALVES:
                return tensor.to(torch.float32).to(converted.device)
            return converted

        return nn.Module._apply(self, convert, recurse)


@contextmanager
def full_precision() -> Iterator[None]:
    """Set aside a default dtype of half precision, and the CPU's autocast."""
    default = torch.get_default_dtype()
    with no_autocast(torch.device("cpu")):
        if default not in HALVES:
            yield
            return
        torch.set_default_dtype(torch.float32)
        try:
            yield
        finally:
            torch.set_default_dtype(default)


def no_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """A context in which autocast is off on `device`, which need not have any."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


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
