"""Running code outside PyTorch: when that is safe, and the kernels that this process has loaded.

`code` writes a kernel, and `compiler` makes machine code of it. Both come with llvmlite, so
neither installing nor running needs a compiler.
"""

import os
import threading
from collections.abc import Callable, Hashable
from functools import cache

import torch
from torch import Tensor
from torch._C import _are_functorch_transforms_active, _is_tracing, _len_torch_dispatch_stack
from torch.autograd import forward_ad, profiler
from torch.compiler import is_compiling

from torchepd.native import compiler

ORDINARY = frozenset({Tensor, torch.nn.Parameter, type(None)})
loaded: dict[Hashable, Callable[[bytes], int]] = {}
_compiling = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child must not inherit a compiler that is half way
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


class Unavailable(Exception):
    """Compiled kernels cannot be used on this machine."""


def load(key: Hashable, write: Callable[[], str]) -> Callable[[bytes], int]:
    """The kernel `loaded[key]`, compiled from the text that `write` gives if it is not there."""
    with _compiling:
        if key not in loaded:
            text = write()
            try:
                loaded[key] = compiler.compiled(text)
            except (ImportError, OSError, RuntimeError) as error:
                raise Unavailable(str(error)) from error
        return loaded[key]


@cache
def lanes() -> int:
    """The floats in one of this processor's vectors; 0 where no kernel can be compiled."""
    with _compiling:
        try:
            features = compiler.target().features.split(",")
        except (ImportError, OSError, RuntimeError):
            return 0
    return 16 if "+avx512f" in features else 8 if "+avx" in features else 4


def is_transformed() -> bool:
    """Whether `vmap`, a forward-mode derivative or a trace is under way."""
    return _are_functorch_transforms_active() or forward_ad._current_level >= 0 or _is_tracing()


def is_watched() -> bool:
    """Whether a dispatch mode or the profiler wants to see each operator."""
    return _len_torch_dispatch_stack() > 0 or profiler._is_profiler_enabled


def are_bare(*tensors: Tensor) -> bool:
    """Whether these are mere numbers in the CPU's memory, whose use nothing has to record."""
    if is_compiling() or is_transformed() or _len_torch_dispatch_stack() > 0:
        return False
    records = torch.is_grad_enabled()
    return all(
        type(x) in ORDINARY and x.is_cpu and not (records and x.requires_grad) for x in tensors
    )
