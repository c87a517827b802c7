"""The back end in plain torch: the reference, and what scripts, exports and other devices run."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchepd.dsp.lengths import checked_lengths, inside
from torchepd.hmm.recursion import chunking, scan
from torchepd.hmm.steps import rescaled, total
from torchepd.hmm.trellis import last_frames, wants_gradient, wide
from torchepd.kernels.trellis import Expectations, Trellis


def likelihoods(trellis: Trellis) -> Tensor:
    """`(batch,)` log-likelihoods."""
    emissions, transitions, initial, final, lengths = _spelled_out(trellis)
    past, offsets = _sweep(emissions, transitions, initial, lengths, "log")
    return _scores(offsets + total(last_frames(past, lengths) + final, 1, "log"), lengths, trellis)


def expectations(trellis: Trellis, count_arcs: bool) -> Expectations:
    """Forward-backward."""
    emissions, transitions, initial, final, lengths = _spelled_out(trellis)
    past, offsets = _sweep(emissions, transitions, initial, lengths, "log")
    totals = offsets + total(last_frames(past, lengths) + final, 1, "log")
    backwards = _reversed(emissions, lengths)
    future = _reversed(_sweep(backwards, transitions.mT, final, lengths, "log")[0], lengths)

    counted = inside(emissions, lengths) & (totals != float("-inf")).view(-1, 1, 1)
    # Both sweeps hold the frame's own emissions.
    states = _shares(past + future - emissions.nan_to_num(neginf=0.0))
    # Denormal gradients would slow down the backward pass of whatever made the emissions.
    states = torch.where(counted, torch.nn.functional.threshold(states, 1e-26, 0.0), 0.0)
    batch, frames, _ = trellis.emissions.shape
    arcs = states.new_zeros(0)
    if count_arcs:
        arcs = _count_arcs(past[:, :-1], transitions, future[:, 1:], counted[:, 1:])[:batch]
    dtype = trellis.emissions.dtype
    states = states[:batch, :frames].to(dtype).contiguous()
    return Expectations(_scores(totals, lengths, trellis), states, arcs.to(dtype))


def best_paths(trellis: Trellis) -> tuple[Tensor, Tensor]:
    """Viterbi: `(batch, frames)` paths and their `(batch,)` scores."""
    emissions, transitions, initial, final, lengths = _spelled_out(trellis)
    arcs = transitions.detach()
    past, offsets = _sweep(emissions.detach(), arcs, initial.detach(), lengths, "best")
    best, last = (last_frames(past, lengths) + final.detach()).max(1)
    paths = _trace_back(past, arcs, last, lengths)
    scores = offsets + best
    if wants_gradient(trellis):
        again = _path_scores(emissions, transitions, initial, final, lengths, paths)
        scores = scores + torch.where(again.isfinite(), again - again.detach(), 0.0)
    batch, frames, _ = trellis.emissions.shape
    return paths[:batch, :frames].contiguous(), _scores(scores, lengths, trellis)


def beliefs(trellis: Trellis, best: bool) -> Tensor:
    """`(batch, frames, states)` given the frames so far, and zero in the padding.

    They are probabilities or, for `best`, each state's best path's score less the best of them.
    """
    emissions, transitions, initial, _, lengths = _spelled_out(trellis)
    past = _sweep(emissions, transitions, initial, lengths, "best" if best else "log")[0]
    found = past if best else _shares(past) * (past != float("-inf"))
    batch, frames, _ = trellis.emissions.shape
    found = torch.where(inside(found, lengths), found, 0.0)[:batch, :frames]
    return found.to(trellis.emissions.dtype).contiguous()


def slopes(trellis: Trellis, direction: Tensor) -> tuple[Tensor, Tensor]:
    """How the posteriors and the arcs' counts change as the emissions move along `direction`.

    Both are gradients, so this is also the gradient of the posteriors weighted by `direction`.
    """

    def weighted(emissions: Tensor, transitions: Tensor) -> Tensor:
        moved = trellis._replace(emissions=emissions, transitions=transitions)
        return (expectations(moved, False).states * direction).sum()

    batch, _, states = trellis.emissions.shape
    by_row = trellis.transitions.expand(batch, states, states)
    return torch.func.grad(weighted, (0, 1))(trellis.emissions, by_row)


def _spelled_out(trellis: Trellis) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Wide, with zero in the padding, at least a row and two frames, and nothing optional.

    Transitions are `(1 or batch, states, states)`; initial and final `(batch, states)`.
    """
    emissions, transitions, initial, final, given = trellis
    batch, frames, states = emissions.shape
    lengths = checked_lengths(None, emissions, "frames") if given is None else given
    if final is None:
        final = torch.zeros_like(initial)
    emissions = wide(torch.where(inside(emissions, lengths), emissions, 0.0))
    if frames < 2:
        emissions = pad(emissions, [0, 0, 0, 2])
    if batch == 0:  # one empty row stands in, and the caller drops it
        emissions = pad(emissions, [0, 0, 0, 0, 0, 1])
        row = emissions[:, 0]
        return emissions, row.diag_embed(), row, row, lengths.new_zeros(1)
    transitions = wide(transitions).reshape(-1, states, states)
    initial, final = wide(initial).expand(batch, states), wide(final).expand(batch, states)
    return emissions, transitions, initial, final, lengths


def _sweep(
    emissions: Tensor, transitions: Tensor, initial: Tensor, lengths: Tensor, semiring: str
) -> tuple[Tensor, Tensor]:
    """Each frame's rescaled scores, and `(batch,)` what was taken out up to each row's last."""
    models = transitions.shape[0]
    first, offsets = rescaled(initial + emissions[:, 0], [1], semiring)
    rest = emissions[:, 1:].unflatten(0, [models, -1])
    size, doublings = chunking(rest)
    start = first.unflatten(0, [models, -1])
    later, scales = scan(start, transitions, rest, semiring, size, doublings)
    scales = torch.cat([offsets, scales.flatten(0, 1)], 1)
    offsets = torch.where(inside(scales, lengths), scales, 0.0).sum(1)
    return torch.cat([first.unsqueeze(1), later.flatten(0, 1)], 1), offsets


def _reversed(rows: Tensor, lengths: Tensor) -> Tensor:
    """Each row's own frames backwards, then its first again and again."""
    order = lengths.unsqueeze(1) - 1 - torch.arange(rows.shape[1], device=rows.device)
    return rows.gather(1, order.clamp(min=0).unsqueeze(2).expand_as(rows))


def _scores(scores: Tensor, lengths: Tensor, trellis: Trellis) -> Tensor:
    emissions = trellis.emissions
    return torch.where(lengths > 0, scores, 0.0)[: emissions.shape[0]].to(emissions.dtype)


def _shares(scores: Tensor) -> Tensor:
    """A softmax over the last axis that makes no NaN where all are -inf."""
    return scores.nan_to_num(float("nan"), float("inf")).softmax(-1)


def _count_arcs(past: Tensor, transitions: Tensor, future: Tensor, counted: Tensor) -> Tensor:
    batch, frames, states = past.shape
    block = max((130_000 if past.is_cpu else 30_000_000) // (batch * states * states), 1)
    counts = past.new_zeros(batch, states * states)
    for first in range(0, frames, block):
        through = past[:, first : first + block].unsqueeze(3) + transitions.unsqueeze(1)
        shares = _shares((through + future[:, first : first + block].unsqueeze(2)).flatten(2))
        counts = counts + torch.where(counted[:, first : first + block], shares, 0.0).sum(1)
    return counts.view(batch, states, states)


def _trace_back(past: Tensor, transitions: Tensor, last: Tensor, lengths: Tensor) -> Tensor:
    """The paths that end in the states `last`, from the best paths' scores at each frame."""
    batch, frames, states = past.shape
    block = max((130_000 if past.is_cpu else 30_000_000) // (batch * states * states), 1)
    into = transitions.mT.unsqueeze(1)
    sources = torch.cat([(part.unsqueeze(2) + into).argmax(3) for part in past.split(block, 1)], 1)
    # [row, frame, state]: the path's state in this frame, if it is in that state `reach` later.
    earlier = torch.where(inside(past, lengths - 1), sources, last.view(-1, 1, 1))
    reach = 1
    while reach < frames:
        joined = earlier[:, :-reach].gather(2, earlier[:, reach:])
        earlier = torch.cat([joined, earlier[:, -reach:]], 1)
        reach *= 2
    paths = earlier[:, :, 0]
    return paths * inside(paths, lengths)


def _path_scores(
    emissions: Tensor,
    transitions: Tensor,
    initial: Tensor,
    final: Tensor,
    lengths: Tensor,
    paths: Tensor,
) -> Tensor:
    batch, _, states = emissions.shape
    arcs = transitions.flatten(1).expand(batch, -1)
    taken = arcs.gather(1, paths[:, :-1] * states + paths[:, 1:])
    last = last_frames(paths.unsqueeze(2), lengths)
    return (
        emissions.gather(2, paths.unsqueeze(2)).sum([1, 2])
        + torch.where(inside(taken, lengths - 1), taken, 0.0).sum(1)
        + (initial.gather(1, paths[:, :1]) + final.gather(1, last)).squeeze(1)
    )
