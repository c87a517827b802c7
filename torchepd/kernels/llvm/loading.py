"""The kernels that this process has loaded, and how to call one."""

import os
import threading
import warnings
from array import array
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchepd.kernels import Declined, require
from torchepd.kernels.llvm import compiler

# A function that writes a kernel, then its arguments. It gets the `lanes` ahead of those.
Key = tuple[Any, ...]
_DTYPES = {"float": torch.float32, "double": torch.float64, "i64": torch.int64, "i8": torch.bool}


class Kernel(NamedTuple):
    """Machine code, and the types of the arrays that it takes."""

    call: Callable[[bytes], int]
    dtypes: tuple[torch.dtype | None, ...]


loaded: dict[Key, Kernel] = {}
_failed: set[Key] = set()
_compiling = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child must not inherit a compiler that is half way
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


def run(
    key: Key,
    numbers: tuple[int, ...],
    inputs: tuple[Tensor | None, ...],
    outputs: tuple[Tensor, ...],
) -> None:
    """Call a kernel that takes these in turn. The caller has checked their shapes.

    It gets contiguous inputs, and the address 0 for None. The outputs must be contiguous.
    """
    kernel, dtypes = load(key)
    tensors = [x if x is None else x.contiguous() for x in inputs]  # alive during the call
    found = [address(x, dtype) for x, dtype in zip((*tensors, *outputs), dtypes, strict=True)]
    call(kernel, *numbers, *found)


def call(kernel: Callable[[bytes], int], *fields: int) -> None:
    """Call it with its numbers and its arrays' addresses, none of which is checked."""
    if kernel(array("q", fields).tobytes()):
        raise MemoryError("no memory for a kernel's buffers")


def address(x: Tensor | None, dtype: torch.dtype | None = torch.float32) -> int:
    """Of a contiguous tensor of that type on the CPU, and 0 for None. Any other is declined."""
    if x is None:
        return 0
    if x.dtype is dtype and x.is_cpu and x.is_contiguous():
        return x.data_ptr()
    raise Declined


def load(key: Key) -> Kernel:
    """`loaded[key]`, compiled if it is not there. The call is declined if LLVM fails."""
    if kernel := loaded.get(key):
        return kernel
    with _compiling:
        require(key not in _failed)
        if key not in loaded:
            write, *variant = key
            code = write(_attempt(key, compiler.lanes), *variant)
            dtypes = tuple(_DTYPES.get(kind) for kind in code.kinds)
            loaded[key] = Kernel(_attempt(key, compiler.compiled, code.text), dtypes)
        return loaded[key]


def _attempt(key: Key, step: Callable[..., Any], *arguments: str) -> Any:
    try:
        return step(*arguments)
    except Exception as error:  # another version of llvmlite can fail in any way
        is_first = not _failed
        _failed.add(key)
        if is_first:
            message = f"torchepd's kernels do not compile ({type(error).__name__}: {error})"
            warnings.warn(f"{message}; using plain torch, which is slower", RuntimeWarning, 1)
        raise Declined from error
