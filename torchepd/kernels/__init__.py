"""All compiled code, and the dispatch to it: may a kernel stand in for this call?

A plain function says what is computed, and `@offer(kernel)` above it names its stand-in. Kernels
import nothing of the plain code. docs/contributing.md follows one from its function to its test.
"""

import functools
import os
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.compiler import is_compiling

from torchepd.kernels.torch_private import contents, dictionaries, has_mode, is_transformed

enabled = os.environ.get("TORCHEPD_NO_KERNELS", "") in ("", "0")
ORDINARY = frozenset({Tensor, nn.Parameter})
_WEIGHTS = ORDINARY | {type(None)}
_INERT = frozenset({int, float, bool, str, type(None), np.ndarray})
_methods: dict[type, dict[str, Any]] = {}  # of the classes that are as they were written
Plain = TypeVar("Plain", bound=Callable[..., Any])


class Declined(Exception):
    """A kernel does not take this call, and has changed nothing. The plain function runs."""


def require(condition: object) -> None:
    """Decline the call unless `condition` holds. If it is a wrong call, torch says why."""
    if not condition:
        raise Declined


def can_dispatch(*arguments: Any) -> bool:
    """Whether nothing could tell a kernel for the CPU from the plain function.

    No graph is being captured and no mode watches; the tensors are mere numbers in the CPU's
    memory, whose use autograd need not record; and the modules are just as we built them.
    """
    if not enabled or is_compiling() or is_transformed() or has_mode():
        return False
    return _are_bare(arguments, torch.is_grad_enabled())


def can_dispatch_operator(x: Tensor, *_: Any) -> bool:
    """Whether `torch.ops.torchepd` may take `x`. What is stored must load without torchepd."""
    if not (enabled and (x.is_cpu or x.is_cuda)):
        return False
    return not (torch.compiler.is_exporting() if is_compiling() else is_transformed())


def offer(
    kernel: Callable[..., Any], condition: Callable[..., bool] = can_dispatch
) -> Callable[[Plain], Plain]:
    """Let `kernel`, which takes the same arguments, stand in for the function or method below."""
    _kernel, _condition, _declined = kernel, condition, Declined

    def decorate(_plain: Plain) -> Plain:
        def either(*arguments: Any, **named: Any) -> Any:
            if _condition(*arguments, *named.values()):
                try:
                    return _kernel(*arguments, **named)
                except _declined:
                    pass
            return _plain(*arguments, **named)

        # TorchScript reads the source of `_plain`, but looks its names up in the wrapper's closure
        # and globals. So the former holds only odd names, and the latter are those of `_plain`.
        code = either.__code__.replace(co_name=_plain.__name__)
        wrapper = FunctionType(code, _plain.__globals__, closure=either.__closure__)
        return cast(Plain, functools.update_wrapper(wrapper, _plain))

    return decorate


class Snapshot:
    """A module that `can_dispatch` has passed, to see sooner that all within it is still the same.

    It keeps the tensors' memory alive, but not the module itself.
    """

    def __init__(self, module: nn.Module) -> None:
        require(can_dispatch(module))
        self._kind, self._parts = type(module), contents(module)[0][1:]
        self._weights, others = dictionaries(self._parts)
        self._dicts = [module._modules, *others, *self._weights]
        self._dicts += map(vars, {self._kind, *map(type, self._parts)})
        tensors = [x for own in self._weights for x in own.values() if x is not None]
        self._memory = [x.detach() for x in tensors]
        self._then = [dict(x) for x in self._dicts], *self._identities(tensors)

    def holds_for(self, module: nn.Module) -> bool:
        """Whether it passes still. `module` may be a shallow copy."""
        is_own = type(module) is self._kind and module._modules is self._dicts[0]
        if not (is_own and vars(module).keys().isdisjoint(_methods[self._kind])):
            return False
        tensors = [x for own in self._weights for x in own.values() if x is not None]
        try:
            is_same = (self._dicts, *self._identities(tensors)) == self._then
        except RuntimeError:  # a tensor was replaced, and so came to be compared
            return False
        return is_same and not (torch.is_grad_enabled() and any(x.requires_grad for x in tensors))

    def _identities(self, tensors: list[Tensor]) -> tuple[list[type], list[int]]:
        return list(map(type, self._parts)), list(map(Tensor.data_ptr, tensors))


def _are_bare(values: Any, records: bool) -> bool:
    for x in values:
        kind = type(x)
        if kind in ORDINARY:
            if not x.is_cpu or (records and x.requires_grad):
                return False
        elif isinstance(x, nn.Module):
            if not _is_as_built(x, records):
                return False
        elif kind not in _INERT and not (isinstance(x, list | tuple) and _are_bare(x, records)):
            return False
    return True


def _is_as_built(module: nn.Module, records: bool) -> bool:
    """Pruning is a hook, a parametrization is a subclass, and LoRA swaps or patches a layer."""
    modules, weights = contents(module)
    for kind in set(map(type, modules)):
        methods = _methods.get(kind) or _own_methods(kind)
        if not (methods and methods.items() <= kind.__dict__.items()):
            return False
    for part in modules:
        if not part.__dict__.keys().isdisjoint(_methods[type(part)].keys()):
            return False
    if records or not modules:
        return bool(modules) and _are_bare(weights, records)
    return _WEIGHTS.issuperset(map(type, weights))  # `run` sees to their device


def _own_methods(kind: type) -> dict[str, Any]:
    """The methods of a class that kernels know; none if it is foreign, derived or patched."""
    is_ours = kind.__module__.startswith("torchepd.")
    parents = [x for x in kind.__mro__[1:] if x is not nn.Module]
    is_derived = (
        parents and parents[0].__name__ != "Detector" and any("forward" in vars(x) for x in parents)
    )
    if is_derived or not (is_ours or kind in (nn.Linear, nn.ModuleList)):
        return {}
    methods = {name: x for name, x in vars(kind).items() if callable(x) and name != "__init__"}
    homes = {getattr(x, "__globals__", {}).get("__name__") for x in methods.values()}
    if not homes <= {x.__module__ for x in (kind, *parents)}:
        return {}
    return _methods.setdefault(kind, methods)
