"""What we ask of torch by names that are private to it.

Where a torch lacks one, the answer keeps a call in plain torch, or is the nearest public thing.
"""

from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any

import torch
from torch.autograd import forward_ad, profiler


def _found(module: str, name: str, otherwise: Any) -> Any:
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        return otherwise


_is_functorch_active = _found("torch._C", "_are_functorch_transforms_active", lambda: True)
_is_tracing = _found("torch._C", "_is_tracing", torch.jit.is_tracing)
_dispatch_modes = _found("torch._C", "_len_torch_dispatch_stack", lambda: 1)
_function_modes = _found("torch._C", "_len_torch_function_stack", lambda: 2)
_function_mode = _found("torch._C", "_get_function_stack_at", lambda _: None)
_DefaultDevice = _found("torch.utils._device", "DeviceContext", ())
_hooks = _found("torch.nn.modules.module", "_global_forward_hooks", True)
_pre_hooks = _found("torch.nn.modules.module", "_global_forward_pre_hooks", True)
fused_linear: Any = getattr(torch.ops.mkldnn, "_linear_pointwise", None)
FakeTensor = _found("torch._subclasses", "FakeTensor", torch.Tensor)
assume = _found("torch", "_check", lambda _: None)
assert_in_graph = _found("torch", "_assert_async", lambda *_: None)
set_apart = _found("torch.jit", "_awaitable", torch.jit.fork)
result_of = _found("torch.jit", "_awaitable_wait", torch.jit.wait)


def is_transformed() -> bool:
    """Whether `vmap`, a forward-mode derivative or a trace is under way."""
    is_forward_mode = getattr(forward_ad, "_current_level", 0) >= 0
    return is_forward_mode or _is_functorch_active() or _is_tracing()


def has_mode() -> bool:
    """Whether a mode, other than a default device, wants to see each operator."""
    count = _function_modes()
    is_harmless = count == 0 or (count == 1 and isinstance(_function_mode(0), _DefaultDevice))
    return not is_harmless or _dispatch_modes() > 0


def has_global_hooks() -> bool:
    """Whether a hook runs around every module."""
    return bool(_hooks or _pre_hooks)


def is_profiled() -> bool:
    """Whether the profiler is on."""
    return getattr(profiler, "_is_profiler_enabled", True)


def any_size() -> AbstractContextManager[Any]:
    """Keep a capture from assuming that no size is 0 or 1."""
    rules, name = "torch.fx.experimental._config", "backed_size_oblivious"
    is_known = _found(rules, name, None) is not None
    return import_module(rules).patch({name: True}) if is_known else nullcontext()


def dictionaries(parts: list[Any]) -> tuple[list[Any], list[Any]]:
    """Those that hold these modules' tensors, and the others that `contents` reads."""
    weights = [vars(part)[name] for part in parts for name in ("_parameters", "_buffers")]
    names = "_forward_hooks", "_forward_pre_hooks", "_modules"
    others = [vars(part)[name] for part in parts for name in names]
    return weights, [_hooks, _pre_hooks, *map(vars, parts), *others]


def contents(module: torch.nn.Module) -> tuple[list[Any], list[Any]]:
    """It and the modules within it, and their tensors; nothing if a hook runs around any."""
    modules, tensors = [module], []
    try:
        for part in modules:
            own = part.__dict__
            if own["_forward_hooks"] or own["_forward_pre_hooks"] or _hooks or _pre_hooks:
                return [], []
            tensors += own["_parameters"].values()
            tensors += own["_buffers"].values()
            modules += own["_modules"].values()
    except (KeyError, AttributeError):
        return [], []
    return modules, tensors
