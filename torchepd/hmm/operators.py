"""The compiled back ends as the operators `torch.ops.torchepd.hmm_*`, with their gradients.

Each operator takes a `Trellis`'s fields. The dispatcher costs more than a short row does, so a call
that nothing watches goes straight to the back end.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from torchepd.dsp.lengths import checked_lengths, inside
from torchepd.hmm import plain
from torchepd.hmm.trellis import checked, last_frames, wants_gradient
from torchepd.kernels import ORDINARY, Declined, can_dispatch, can_dispatch_operator, require
from torchepd.kernels.cpu import hmm as cpu
from torchepd.kernels.torch_private import has_mode, is_profiled
from torchepd.kernels.trellis import Trellis, room_for_expectations
from torchepd.kernels.triton import hmm as triton

_FIELDS = ORDINARY | {type(None)}


def infer(
    name: str,
    emissions: Tensor,
    transitions: Tensor,
    initial: Tensor,
    lengths: Tensor | None,
    final: Tensor | None,
) -> Any:
    """What `plain`'s function of that name gives for unchecked arguments, by the best back end."""
    if (
        final is None
        and can_dispatch(emissions, transitions, initial, lengths)
        and not is_profiled()
    ):
        found = cpu.at_once(name, emissions, transitions, initial, lengths)
        if found is not None:
            return found
    return call(name, checked(emissions, transitions, initial, lengths, final))


def call(name: str, trellis: Trellis, *options: Any) -> Any:
    """What `plain`'s function of that name gives, by the best back end."""
    try:
        if can_dispatch_operator(trellis.emissions):
            return _operate(name, trellis, *options)
    except Declined:
        pass
    return getattr(plain, name)(trellis, *options)


def has_kernels(x: Tensor, *_: Any) -> bool:
    """The condition of `windowed`, whose own way is cheaper than what an operator falls back on."""
    return can_dispatch_operator(x) and (x.is_cpu or triton.works_on(x.device))


def filtered(log_emissions: Tensor, log_transitions: Tensor) -> Tensor:
    """Stands in for that of `windowed`, as the next two do."""
    trellis = _from_anywhere(log_emissions, log_transitions, None)
    require(not wants_gradient(trellis))
    return _operate("beliefs", trellis, False)


def smoothed(log_emissions: Tensor, log_transitions: Tensor, lengths: Tensor) -> Tensor:
    trellis = _from_anywhere(log_emissions, log_transitions, lengths)
    require(log_emissions.is_cpu or not wants_gradient(trellis))
    return _operate("expectations", trellis, False)[1]


def best_scores(start: Tensor, moves: Tensor) -> Tensor:
    # For the kernel each arc is a state, which emits its move and leads to the arcs after it.
    states = moves.shape[2]
    joins = torch.eye(states, dtype=moves.dtype, device=moves.device).log()
    joins = joins[None, :, :, None].expand(states, -1, -1, states).reshape(states**2, -1)
    trellis = checked(moves.flatten(2), joins, start.repeat_interleave(states, 1), None, None)
    require(not wants_gradient(trellis))
    return _operate("beliefs", trellis, True).view(moves.shape).amax(2)


def _from_anywhere(emissions: Tensor, transitions: Tensor, lengths: Tensor | None) -> Trellis:
    return checked(emissions, transitions, transitions.exp().sum(0).log(), lengths, None)


def _operate(name: str, trellis: Trellis, *options: Any) -> Any:
    is_ordinary = not is_compiling() and _FIELDS.issuperset(map(type, trellis))
    if is_ordinary and not (wants_gradient(trellis) or has_mode() or is_profiled()):
        return _compute(name, trellis, *options)
    return getattr(torch.ops.torchepd, f"hmm_{name}")(*trellis, *options)


def _compute(name: str, trellis: Trellis, *options: Any) -> Any:
    if trellis.emissions.is_cpu:
        return getattr(cpu, name)(trellis, *options)
    return triton.stand_in(getattr(plain, name), trellis, *options)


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
    is_usual = of_totals is None and of_arcs is None and not torch.is_grad_enabled()
    if trellis.emissions.is_cpu and is_usual and of_states is not None:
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
        for x in options:
            if isinstance(x, Tensor) and (x.shape, x.device) != (emissions.shape, emissions.device):
                raise ValueError("direction must have the shape and the device of log_emissions")
        try:
            found = _compute(name, trellis, *options)
        except Declined:
            found = getattr(plain, name)(trellis, *options)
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
