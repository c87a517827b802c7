"""Forward, posteriors and Viterbi over padded batches, in the log domain.

All take the same arguments:
    log_emissions: `(batch, frames, states)`. What lies past a row's length is ignored, even NaN.
    log_transitions: `(states, states)` or `(batch, states, states)`, [from, to]; -inf forbids.
    log_initial: `(states,)` or `(batch, states)`.
    lengths: `(batch,)` frames of each row; all of them by default.
    log_final: like `log_initial`, added at each row's last frame; by default any state may end it.

Nothing needs to be normalised. A row that no path explains scores -inf, with zero posteriors and
zero gradient; a row of no frames scores 0. Half precision is computed and returned as float32.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchepd.hmm.recursion import all_scores, best_path, combine, last_scores


class Trellis(NamedTuple):
    """Checked arguments of one dtype, with at least one row and one frame.

    Attributes:
        emissions: `(batch, frames, states)`, zero in the padding.
        transitions: `(1 or batch, states, states)`.
        initial, final: `(batch, states)`.
        lengths: `(batch,)` int64.
    """

    emissions: Tensor
    transitions: Tensor
    initial: Tensor
    final: Tensor
    lengths: Tensor


class Expectations(NamedTuple):
    """What Baum-Welch counts, which is also the gradient of `forward`.

    Attributes:
        log_likelihood: `(batch,)`.
        states: `(batch, frames, states)` posteriors.
        arcs: `(batch, states, states)`, how often each arc is taken; zero unless asked for.
    """

    log_likelihood: Tensor
    states: Tensor
    arcs: Tensor


def forward(
    log_emissions: Tensor,
    log_transitions: Tensor,
    log_initial: Tensor,
    lengths: Tensor | None = None,
    log_final: Tensor | None = None,
) -> Tensor:
    """Each row's log-likelihood, summed over all paths: `(batch,)`."""
    trellis = checked(log_emissions, log_transitions, log_initial, lengths, log_final)
    batch = log_emissions.shape[0]
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips only this exact form)
        if _wants_gradient(trellis):
            return _Forward.apply(*trellis)[:batch]
    live = None if lengths is None else _moves(trellis)
    scores = last_scores(trellis.emissions[:, :-1], _arcs(trellis), trellis.initial.t(), live)
    return _finish(combine(scores + _ending(trellis), False), trellis)[:batch]


def posteriors(
    log_emissions: Tensor,
    log_transitions: Tensor,
    log_initial: Tensor,
    lengths: Tensor | None = None,
    log_final: Tensor | None = None,
) -> Tensor:
    """Each state's probability given the whole row: `(batch, frames, states)`, zero in padding."""
    trellis = checked(log_emissions, log_transitions, log_initial, lengths, log_final)
    return expectations(trellis, False).states[: log_emissions.shape[0], : log_emissions.shape[1]]


def viterbi(
    log_emissions: Tensor,
    log_transitions: Tensor,
    log_initial: Tensor,
    lengths: Tensor | None = None,
    log_final: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The best paths, `(batch, frames)` int64 and zero in padding, and their scores, `(batch,)`."""
    trellis = checked(log_emissions, log_transitions, log_initial, lengths, log_final)
    paths, scores = best_path(
        trellis.emissions[:, :-1].detach(),
        _arcs(trellis).detach(),
        trellis.initial.t().detach(),
        _ending(trellis).detach(),
        None if lengths is None else _moves(trellis),
    )
    if lengths is not None:
        paths = paths * within(trellis.lengths, paths.shape[1])
    if _wants_gradient(trellis):
        again = _path_scores(trellis, paths)
        scores = scores + torch.where(again.isfinite(), again - again.detach(), 0.0)
    batch, frames = log_emissions.shape[0], log_emissions.shape[1]
    return paths[:batch, :frames], _finish(scores, trellis)[:batch]


def within(lengths: Tensor, frames: int) -> Tensor:
    """`(batch, frames)` bool: which frames are not padding."""
    return torch.arange(frames, device=lengths.device) < lengths.unsqueeze(1)


def checked(
    log_emissions: Tensor,
    log_transitions: Tensor,
    log_initial: Tensor,
    lengths: Tensor | None,
    log_final: Tensor | None,
) -> Trellis:
    """The arguments in one form, or a `ValueError` that says which is wrong."""
    if log_emissions.dim() != 3 or log_emissions.shape[2] == 0:
        shape = list(log_emissions.shape)
        raise ValueError(f"log_emissions must be (batch, frames, states), not {shape}")
    if not log_emissions.is_floating_point():
        raise ValueError("log_emissions must be floating point")
    emissions = log_emissions if log_emissions.dtype == torch.float64 else log_emissions.float()
    batch, frames, states = emissions.shape
    transitions = _per_row("log_transitions", log_transitions, [states, states], emissions)
    initial = _per_row("log_initial", log_initial, [states], emissions)
    final = torch.zeros_like(initial)
    if log_final is not None:
        final = _per_row("log_final", log_final, [states], emissions)
    counts = checked_lengths(lengths, emissions)
    if lengths is not None:
        emissions = torch.where(within(counts, frames).unsqueeze(2), emissions, 0.0)
    if frames == 0:
        emissions = torch.nn.functional.pad(emissions, [0, 0, 0, 1])
    if batch == 0:  # one empty row stands in, and the caller drops it
        emissions = torch.nn.functional.pad(emissions, [0, 0, 0, 0, 0, 1])
        row = emissions[:, 0]
        return Trellis(emissions, row.diag_embed(), row, row, counts.new_zeros(1))
    initial, final = initial.expand(batch, states), final.expand(batch, states)
    return Trellis(emissions, transitions, initial, final, counts)


def checked_lengths(lengths: Tensor | None, rows: Tensor) -> Tensor:
    """The frames of each of `(batch, frames, ...)` rows, as int64 on their device."""
    batch, frames = rows.shape[0], rows.shape[1]
    if lengths is None:
        return torch.full([batch], frames, dtype=torch.int64, device=rows.device)
    if lengths.dim() != 1 or lengths.shape[0] != batch:
        raise ValueError(f"lengths must have shape [{batch}], not {list(lengths.shape)}")
    if lengths.is_floating_point() or lengths.dtype == torch.bool:
        raise ValueError("lengths must be integers: the frames of each row")
    if readable(lengths) and bool(((lengths < 0) | (lengths > frames)).any()):
        raise ValueError(f"lengths must lie between 0 and the {frames} frames given")
    return lengths.to(rows.device, torch.int64).clamp(0, frames)


def expectations(trellis: Trellis, count_arcs: bool) -> Expectations:
    """Forward-backward. Backward is forward on reversed rows, so both share one loop."""
    emissions = trellis.emissions
    batch, frames, states = emissions.shape
    arcs = _arcs(trellis).expand(states, states, batch)
    inside, moves = within(trellis.lengths, frames), within(trellis.lengths - 1, frames)
    scores, last = all_scores(
        torch.cat([emissions, emissions.flip(1)]),
        torch.cat([arcs, arcs.transpose(0, 1)], 2),
        torch.cat([trellis.initial, trellis.final]).t(),
        torch.cat([moves, inside.flip(1)]),
    )
    total = combine(last[:, :batch] + _ending(trellis), False)
    possible = (total > float("-inf")).unsqueeze(1)
    emitted = emissions.transpose(1, 2).contiguous()  # from here on (batch, states, frames)
    past = scores[:, :, :batch].permute(2, 1, 0).contiguous() + emitted
    future = scores[:, :, batch:].flip(0).permute(2, 1, 0).contiguous()
    occupied = _finite(past + future).softmax(1).to(emissions.dtype)
    # Denormal gradients would slow down the backward pass of whatever made the emissions.
    occupied = torch.nn.functional.threshold(occupied, 1e-26, 0.0)
    occupied = (occupied * (inside & possible).unsqueeze(1)).transpose(1, 2).contiguous()
    taken = emissions.new_zeros(batch, states, states)
    if count_arcs:
        taken = _count_arcs(past, trellis.transitions, future + emitted, moves & possible)
    return Expectations(_finish(total, trellis), occupied, taken.to(emissions.dtype))


def _finite(scores: Tensor) -> Tensor:
    """Without -inf, of which a softmax over nothing else makes NaN. Its share stays exactly 0."""
    return scores.clamp(min=-1e37)


def _count_arcs(past: Tensor, transitions: Tensor, future: Tensor, moves: Tensor) -> Tensor:
    batch, states, frames = past.shape
    past, future, transitions = _finite(past), _finite(future), _finite(transitions).unsqueeze(3)
    block = max(130_000 // (batch * states * states), 32) if past.is_cpu else frames // 8 + 1
    counts = past.new_zeros(batch, states * states)
    for first in range(0, frames - 1, block):
        end = min(first + block, frames - 1)
        through = past[:, :, first:end].unsqueeze(2) + transitions
        through += future[:, :, first + 1 : end + 1].unsqueeze(1)
        shares = through.flatten(1, 2).softmax(1)
        counts = counts + (shares * moves[:, None, first:end].to(shares.dtype)).sum(2)
    return counts.view(batch, states, states)


class _Forward(torch.autograd.Function):
    """`forward`, its gradient taken from the posteriors rather than from a graph of every step."""

    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> Tensor:
        found = expectations(Trellis(*tensors), ctx.needs_input_grad[1])
        ctx.save_for_backward(found.states, found.arcs, *tensors)
        return found.log_likelihood

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        states, arcs, *tensors = ctx.saved_tensors
        trellis = Trellis(*tensors)
        if torch.is_grad_enabled():  # a second derivative needs the posteriors' own graph
            _, states, arcs = expectations(trellis, True)
        states, arcs = states * weights.view(-1, 1, 1), arcs * weights.view(-1, 1, 1)
        arcs = arcs.sum_to_size(trellis.transitions.shape)
        return states, arcs, states[:, 0], _last_frames(states, trellis.lengths), None


def _per_row(name: str, values: Tensor, shape: list[int], emissions: Tensor) -> Tensor:
    """`values` with a leading axis of 1 or `batch`, in the emissions' dtype."""
    given, batched = list(values.shape), [emissions.shape[0]] + shape  # noqa: RUF005 (TorchScript)
    if given != shape and given != batched:
        raise ValueError(f"{name} must have shape {shape} or {batched}, not {given}")
    if values.device != emissions.device:
        raise ValueError(f"{name} is on {values.device}, log_emissions on {emissions.device}")
    return (values.unsqueeze(0) if given == shape else values).to(emissions.dtype)


def readable(x: Tensor) -> bool:
    """Whether checking `x`'s values neither stalls a device nor breaks a graph capture."""
    if not torch.jit.is_scripting():  # noqa: SIM102
        if torch.compiler.is_compiling():
            return False
    return x.is_cpu


def _wants_gradient(trellis: Trellis) -> bool:
    tensors = [trellis.emissions, trellis.transitions, trellis.initial, trellis.final]
    return torch.is_grad_enabled() and any([x.requires_grad for x in tensors])  # noqa: C419


def _arcs(trellis: Trellis) -> Tensor:
    return trellis.transitions.permute(1, 2, 0)


def _moves(trellis: Trellis) -> Tensor:
    """Which frames have a successor: `(batch, frames - 1)`."""
    return within(trellis.lengths - 1, trellis.emissions.shape[1] - 1)


def _last_frames(rows: Tensor, lengths: Tensor) -> Tensor:
    last = (lengths - 1).clamp(min=0).view(-1, 1, 1).expand(-1, 1, rows.shape[2])
    return rows.gather(1, last).squeeze(1)


def _ending(trellis: Trellis) -> Tensor:
    """`(states, batch)`: what a path gains in its last frame, which no step follows."""
    return (_last_frames(trellis.emissions, trellis.lengths) + trellis.final).t()


def _finish(scores: Tensor, trellis: Trellis) -> Tensor:
    return torch.where(trellis.lengths > 0, scores, 0.0).to(trellis.emissions.dtype)


def _path_scores(trellis: Trellis, paths: Tensor) -> Tensor:
    batch, _, states = trellis.emissions.shape
    arcs = trellis.transitions.flatten(1).expand(batch, -1)
    taken = arcs.gather(1, paths[:, :-1] * states + paths[:, 1:])
    last = _last_frames(paths.unsqueeze(2), trellis.lengths)
    return (
        trellis.emissions.gather(2, paths.unsqueeze(2)).sum([1, 2])
        + torch.where(_moves(trellis), taken, 0.0).sum(1)
        + (trellis.initial.gather(1, paths[:, :1]) + trellis.final.gather(1, last)).squeeze(1)
    )
