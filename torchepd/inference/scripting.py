"""TorchScript without its noise."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn


@contextmanager
def no_deprecation_notice() -> Iterator[None]:
    """Hide that `torch.jit` is deprecated, about which our callers can do nothing."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.*")
        yield


def script(module: nn.Module) -> torch.jit.ScriptModule:
    """`torch.jit.script`, quietly."""
    with no_deprecation_notice():
        return torch.jit.script(module)


def computing_in_float64(module: nn.Module) -> nn.Module:
    """A twin to script, which widens each float weight as it reads it. Autocast spares float64.

    It stores no float64, which Apple's GPUs refuse, and adds nothing to a `state_dict`. It holds
    the very same weights, in memory, in a saved script and after a move. It cannot be pickled.
    """
    twin = copy.copy(module)
    own = module._parameters | module._buffers
    floats = {k: v for k, v in own.items() if v is not None and v.is_floating_point()}
    twin._parameters = {k: v for k, v in module._parameters.items() if k not in floats}
    twin._buffers = {k: v for k, v in module._buffers.items() if k not in floats}
    twin._non_persistent_buffers_set = set(twin._buffers)
    twin._modules = {
        k: computing_in_float64(v) for k, v in module._modules.items() if v is not None
    }
    if floats:
        twin.stored = nn.ModuleDict({name: _Widening(value) for name, value in floats.items()})
        twin.__class__ = _with_properties(type(module), tuple(floats))  # type: ignore[arg-type]
    return twin


class _Widening(nn.Module):
    def __init__(self, value: Tensor) -> None:
        super().__init__()
        self.value: Tensor
        self.register_buffer("value", value, persistent=False)

    def forward(self) -> Tensor:
        return self.value.double()


@cache
def _with_properties(kind: Any, names: tuple[str, ...]) -> type:
    def reader(name: str) -> property:
        key: Any = ModuleType("key")  # a script takes a Python module's attribute for a constant
        key.name = name

        def read(self) -> Tensor:  # type: ignore[no-untyped-def]
            return self.stored[key.name]()

        return property(read)

    return type(f"Wide{kind.__name__}", (kind,), {name: reader(name) for name in names})
