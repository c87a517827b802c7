"""Running code outside PyTorch: when that is safe, and the kernels that this process has loaded.

`code` writes a kernel, and `compiler` makes machine code of it. Both come with llvmlite, so
neither installing nor running needs a compiler.
"""

import os
import struct
import threading
import warnings
from collections.abc import Callable, Hashable
from functools import cache

import torch
from torch import Tensor
from torch._C import _are_functorch_transforms_active, _is_tracing, _len_torch_dispatch_stack
from torch.autograd import forward_ad, profiler
from torch.compiler import is_compiling

from torchepd.kernels.llvm import compiler

ORDINARY = frozenset({Tensor, torch.nn.Parameter})
Kernel = Callable[[bytes], int]
loaded: dict[Hashable, Kernel] = {}
_failed: set[Hashable] = set()
_compiling = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child must not inherit a compiler that is half way
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


class Unavailable(Exception):
    """Compiled kernels cannot be used on this machine."""


def load(key: Hashable, write: Callable[[], str]) -> Kernel:
    """The kernel `loaded[key]`, compiled from the text that `write` gives if it is not there."""
    with _compiling:
        if key not in loaded:
            text = write()
            try:
                loaded[key] = compiler.compiled(text)
            except (ImportError, OSError, RuntimeError) as error:
                raise Unavailable(str(error)) from error
        return loaded[key]


def optional(key: Hashable, write: Callable[[int], str]) -> Kernel | None:
    """`load`, where `write` takes the `lanes`; or None if the kernel cannot be had."""
    if key not in loaded and key not in _failed and (count := lanes()):
        try:
            load(key, lambda: write(count))
        except Unavailable as error:
            _failed.add(key)
            message = f"a kernel of torchepd does not compile ({error}); using plain torch instead"
            warnings.warn(message, RuntimeWarning, 2)
    return loaded.get(key)


def run(
    kernel: Kernel,
    numbers: tuple[int, ...],
    inputs: tuple[Tensor | None, ...],
    outputs: tuple[Tensor, ...],
) -> None:
    """Call a kernel that takes these in turn, and returns 0 unless it lacked memory.

    It gets contiguous inputs, and the address 0 for None. The outputs must be contiguous.
    """
    tensors = [x if x is None else x.contiguous() for x in inputs]  # alive during the call
    addresses = [0 if x is None else x.data_ptr() for x in (*tensors, *outputs)]
    if kernel(struct.pack(f"{len(numbers)}q{len(addresses)}Q", *numbers, *addresses)):
        raise MemoryError(f"no memory to compute a tensor of shape {list(outputs[0].shape)}")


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
    for x in tensors:
        if type(x) not in ORDINARY or not x.is_cpu or (records and x.requires_grad):
            return False
    return True


def are_bare_floats(*tensors: Tensor) -> bool:
    """Whether they `are_bare`, and float32."""
    return are_bare(*tensors) and {x.dtype for x in tensors} == {torch.float32}
