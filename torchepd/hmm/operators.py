"""The compiled back ends as the operators `torch.ops.torchepd.hmm_*`, and when to use them.

Each operator takes a `Trellis`'s fields. The dispatcher costs more than a short row does, so a call
that nothing watches goes straight to the back end.
"""

import warnings
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from torchepd.hmm import plain
from torchepd.hmm.trellis import (
    Trellis,
    checked,
    last_frames,
    room_for_expectations,
    wants_gradient,
)
from torchepd.internal.lengths import checked_lengths, inside
from torchepd.kernels import ORDINARY, Unavailable, is_transformed, is_watched
from torchepd.kernels.cpu import hmm as cpu

_COMPUTED = frozenset({torch.float32, torch.float64})
_FIELDS = ORDINARY | {type(None)}
_backends: dict[str, ModuleType] = {"cpu": cpu}


def infer(
    name: str,
    emissions: Tensor,
    transitions: Tensor,
    initial: Tensor,
    lengths: Tensor | None,
    final: Tensor | None,
) -> Any:
    """What `plain`'s function of that name gives for unchecked arguments, by the best back end."""
    if final is None and _is_simple(emissions, transitions, initial, lengths):
        found = cpu.at_once(name, emissions, transitions, initial, lengths)
        if found is not None:
            return found
    trellis = checked(emissions, transitions, initial, lengths, final)
    return call(name, trellis) if apply(trellis) else getattr(plain, name)(trellis)


def apply(trellis: Trellis) -> bool:
    """Whether to use the operators. What is stored must load without torchepd, so it gets none."""
    if not (trellis.emissions.is_cpu or trellis.emissions.is_cuda):
        return False
    return not (torch.compiler.is_exporting() if is_compiling() else is_transformed())


def call(name: str, trellis: Trellis, *options: Any) -> Any:
    """What `plain`'s function of that name gives, where the operators `apply`."""
    is_ordinary = not is_compiling() and _FIELDS.issuperset(map(type, trellis))
    if is_ordinary and not (wants_gradient(trellis) or is_watched()):
        return _compute("cpu" if trellis.emissions.is_cpu else "cuda", name, trellis, options)
    return getattr(torch.ops.torchepd, f"hmm_{name}")(*trellis, *options)


def _is_simple(
    emissions: Tensor, transitions: Tensor, initial: Tensor, lengths: Tensor | None
) -> bool:
    """Whether `checked`, `apply` and `call` would hand these to `cpu`, if their shapes fit."""
    return (
        not is_compiling()
        and type(emissions) is type(transitions) is type(initial) is Tensor
        and emissions.dtype is transitions.dtype is initial.dtype in _COMPUTED
        and (emissions.is_cpu and transitions.is_cpu and initial.is_cpu)
        and not (emissions.requires_grad or transitions.requires_grad or initial.requires_grad)
        and not (is_transformed() or is_watched())
        and (lengths is None or type(lengths) is Tensor)
        and _backends["cpu"] is cpu
    )


def _compute(kind: str, name: str, trellis: Trellis, options: tuple[Any, ...]) -> Any:
    try:
        if kind not in _backends:
            _backends[kind] = import_module("torchepd.kernels.triton")
        return getattr(_backends[kind], name)(trellis, *options)
    except Unavailable as error:
        _backends[kind] = plain
        message = f"torchepd's HMM kernels do not work on this {kind} device ({error})"
        warnings.warn(f"{message}; using plain torch, which is slower", RuntimeWarning, 2)
        return getattr(plain, name)(trellis, *options)


def _gradients(trellis: Trellis, states: Tensor, arcs: Tensor | None) -> list[Tensor | None]:
    """For each field of `trellis`, from those of each frame's states and each row's arcs."""
    emissions, transitions, initial, final, lengths = trellis
    ends = states if emissions.shape[1] else torch.nn.functional.pad(states, [0, 0, 0, 1])
    of_final = None
    if final is not None:
        lengths = checked_lengths(lengths, emissions, "frames")
        of_final = last_frames(ends, lengths).sum_to_size(final.shape)
    of_arcs = None if arcs is None else arcs.sum_to_size(transitions.shape)
    return [states, of_arcs, ends[:, 0].sum_to_size(initial.shape), of_final, None]


def _likelihoods_backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
    trellis, weights = Trellis(*ctx.saved_tensors[:5]), weights.view(-1, 1, 1)
    _, states, arcs = call("expectations", trellis, ctx.needs_input_grad[1])
    arcs = arcs * weights if ctx.needs_input_grad[1] else None
    return tuple(_gradients(trellis, states * weights, arcs))


def _expectations_backward(
    ctx: Any, of_totals: Tensor | None, of_states: Tensor | None, of_arcs: Tensor | None
) -> tuple[Tensor | None, ...]:
    *fields, _, states, arcs = ctx.saved_tensors
    trellis = Trellis(*fields)
    has_kernel = trellis.emissions.is_cpu and _backends["cpu"] is cpu
    is_usual = of_totals is None and of_arcs is None and not torch.is_grad_enabled()
    if has_kernel and is_usual and of_states is not None:
        # Posteriors are a gradient, so their Jacobian is symmetric: it can be applied forwards.
        direction = torch.where(states == 0, 0.0, of_states)
        return (*_gradients(trellis, *call("slopes", trellis, direction)), None)
    return (*_through_plain(ctx, trellis, arcs.dim() == 3, [of_totals, of_states, of_arcs]), None)


def _through_plain(
    ctx: Any, trellis: Trellis, count_arcs: bool, weights: list[Tensor | None]
) -> list[Tensor | None]:
    """Differentiate `plain.expectations`, which has derivatives of every order."""
    needed, is_nested = ctx.needs_input_grad[:5], torch.is_grad_enabled()
    given: list[Any] = list(trellis)
    with torch.enable_grad():
        # Views, lest one tensor that is given twice get its gradient twice.
        fields = [x.view_as(x) if n else x for x, n in zip(given, needed, strict=True)]
        outputs = plain.expectations(Trellis(*fields), count_arcs)
        terms = [(x * w).sum() for x, w in zip(outputs, weights, strict=True) if w is not None]
        total = sum(terms, outputs.states.sum() * 0.0)
    wanted = [x for x, is_needed in zip(fields, needed, strict=True) if is_needed]
    found = iter(torch.autograd.grad(total, wanted, create_graph=is_nested, materialize_grads=True))
    return [next(found) if is_needed else None for is_needed in needed]


def _best_paths_backward(ctx: Any, _: None, weights: Tensor | None) -> tuple[Tensor | None, ...]:
    if weights is None:
        return (None,) * 5
    *fields, paths, scores = ctx.saved_tensors
    trellis = Trellis(*fields)
    batch, _frames, count = trellis.emissions.shape
    lengths = checked_lengths(trellis.lengths, trellis.emissions, "frames")
    live = inside(paths, lengths) & scores.isfinite().unsqueeze(1)
    weights = torch.where(live, weights.unsqueeze(1), 0.0)
    states = torch.zeros_like(trellis.emissions).scatter(2, paths[..., None], weights[..., None])
    arcs = None
    if ctx.needs_input_grad[1]:
        taken = paths[:, :-1] * count + paths[:, 1:]
        arcs = weights.new_zeros(batch, count * count).scatter_add(1, taken, weights[:, 1:])
        arcs = arcs.view(batch, count, count)
    return tuple(_gradients(trellis, states, arcs))


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    is_single = isinstance(output, Tensor)
    ctx.set_materialize_grads(is_single)
    ctx.save_for_backward(*inputs[:5], *([] if is_single else output))


def _register(
    name: str, rest: str, fake: Callable[..., Any], backward: Callable[..., Any] | None = None
) -> None:
    def run(*arguments: Any) -> Any:
        emissions, transitions, initial, final, lengths, *options = arguments
        # Anybody can call an operator, and a kernel trusts its shapes.
        trellis = checked(emissions, transitions, initial, lengths, final)
        found = _compute(emissions.device.type, name, trellis, tuple(options))
        return found if isinstance(found, Tensor) else tuple(found)

    fields = "Tensor emissions, Tensor transitions, Tensor initial, Tensor? final, Tensor? lengths"
    operator = f"torchepd::{_library.define(f'hmm_{name}({fields}{rest}')}"
    for key in ("CPU", "CUDA"):
        _library.impl(f"hmm_{name}", run, key)
    torch.library.register_fake(operator, lambda e, *others: fake(e, *others[4:]), lib=_library)
    if backward:
        torch.library.register_autograd(operator, backward, setup_context=_save, lib=_library)


_library = torch.library.Library("torchepd", "FRAGMENT")
_register("likelihoods", ") -> Tensor", lambda e: e.new_empty(e.shape[0]), _likelihoods_backward)
_register(
    "expectations",
    ", bool count_arcs) -> (Tensor, Tensor, Tensor)",
    lambda e, count_arcs: tuple(room_for_expectations(e, count_arcs)),
    _expectations_backward,
)
_register(
    "best_paths",
    ") -> (Tensor, Tensor)",
    lambda e: (e.new_empty(e.shape[:2], dtype=torch.int64), e.new_empty(e.shape[0])),
    _best_paths_backward,
)
_register("beliefs", ", bool best) -> Tensor", lambda e, _: e.new_empty(e.shape))
_register(
    "slopes",
    ", Tensor direction) -> (Tensor, Tensor)",
    lambda e, _: room_for_expectations(e, True)[1:],
)
