"""The one recursion behind forward, backward and Viterbi, as a loop or as a two-level scan.

A step adds a frame's emissions to the scores and moves them along the arcs. `best` picks the
semiring: the best path, or the sum over paths. States are the leading axes and rows the last, so
that each operator runs over long contiguous vectors.

The scan cuts each row into chunks and steps through all chunks at once, from every start state,
which gives a transfer matrix a chunk. A binary tree of products then joins the chunks.
"""

import torch
from torch import Tensor


def wide(x: Tensor) -> Tensor:
    """`x` in the precision that sums over hours of frames need, where the device has it."""
    return x.float() if x.is_mps else x.double()


def combine(paths: Tensor, best: bool) -> Tensor:
    """Maximum or log-sum-exp over the first axis. It overwrites `paths`."""
    if best:
        return paths.amax(0)
    peak = paths.detach().amax(0)
    if not paths.requires_grad:  # one fused operator does most of the work
        return peak - paths.clamp_(min=-3e38).log_softmax(0).amax(0)
    # The clamps keep -inf out of the gradient.
    shares = paths.sub_(peak.clamp(min=-3e38)).clamp_(min=-80.0).exp_()
    return shares.sum(0).log_().add_(peak)


def chunk_count(rows: int, steps: int, states: int, on_cpu: bool) -> int:
    """Chunks to cut each row into, a power of two; one means a plain loop.

    The scan does `states` times the arithmetic in far fewer operators. On a CPU that pays while a
    step of the loop is too small to outweigh its dispatch; elsewhere it nearly always does.
    """
    cube = states * states * states
    if steps < 16 or (rows * cube > 12_000 if on_cpu else states > 64):
        return 1
    chunks = 2
    while chunks * chunks < steps and (not on_cpu or rows * chunks * cube < 250_000):
        chunks *= 2
    if on_cpu:
        while chunks * 8 <= steps and rows * chunks * cube < 60_000:
            chunks *= 2
    elif states <= 16:
        while chunks * 16 < steps:
            chunks *= 2
    return chunks


def last_scores(emissions: Tensor, arcs: Tensor, start: Tensor, live: Tensor | None) -> Tensor:
    """Log-sums over the paths through all steps.

    Args:
        emissions: `(rows, steps, states)`.
        arcs: `(states, states, 1 or rows)`, from and to.
        start: `(states, rows)`.
        live: `(rows, steps)` bool; a step that is not live changes nothing.

    Returns:
        `(states, rows)`, wide.
    """
    rows, steps, states = emissions.shape
    chunks = chunk_count(rows, steps, states, emissions.is_cpu)
    emissions, arcs, live = _cut(emissions, arcs, live, chunks)
    if chunks == 1:
        return _sweep(emissions, arcs, start, live, False, False, steps > 2048)[0]
    whole = _tree(emissions, arcs, live, chunks, False)[-1]
    return combine(wide(start).unsqueeze(1) + whole, False)


def all_scores(
    emissions: Tensor, arcs: Tensor, start: Tensor, live: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The scores before each step, `(steps, states, rows)`, and `last_scores`.

    The former are each known only up to a constant a step and row.
    """
    rows, steps, states = emissions.shape
    chunks = chunk_count(rows, steps, states, emissions.is_cpu)
    emissions, arcs, live = _cut(emissions, arcs, live, chunks)
    if chunks > 1:
        start = wide(start)
        levels = _tree(emissions, arcs, live, chunks, False)
        for depth in range(len(levels) - 1):
            halves = levels[len(levels) - 2 - depth]
            middle = combine(start.unsqueeze(1) + halves[:, :, 0::2], False)
            start = torch.stack([start, middle], 2).flatten(1)
    last, history = _sweep(emissions, arcs, start, live, False, True, steps > 2048)
    scores = torch.stack(history).view(len(history), states, rows, chunks).permute(3, 0, 1, 2)
    return scores.flatten(0, 1)[:steps], last.view(states, rows, chunks)[:, :, -1]


def best_path(
    emissions: Tensor, arcs: Tensor, start: Tensor, end: Tensor, live: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The best path's states around the steps, `(rows, steps + 1)`, and its wide score, `(rows,)`.

    `end`, `(states, rows)`, is added after the last step. Steps that are not live keep the state.
    """
    rows, steps, states = emissions.shape
    chunks = chunk_count(rows, steps, states, emissions.is_cpu)
    emissions, arcs, live = _cut(emissions, arcs, live, chunks)
    if chunks == 1:
        scores, history = _sweep(emissions, arcs, start, live, True, True, steps > 2048)
        score, last = (scores + end).max(0)
    else:
        levels = _tree(emissions, arcs, live, chunks, True)
        score, pair = (levels[-1] + start.unsqueeze(1) + end).flatten(0, 1).max(0)
        first, last = _chunk_ends(levels, pair.div(states, rounding_mode="floor"), pair % states)
        start = _identity(emissions).index_select(1, first)
        history = _sweep(emissions, arcs, start, live, True, True, False)[1]
    path = _trace_back(history, last, live, states).t().contiguous()
    if chunks > 1:  # a chunk's last state is the next one's first
        path = torch.cat([path[:, :-1].reshape(rows, -1), path[chunks - 1 :: chunks, -1:]], 1)
    return path[:, : steps + 1].long(), score


def _cut(
    emissions: Tensor, arcs: Tensor, live: Tensor | None, chunks: int
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Make each chunk a row: `(steps, states, rows)` emissions, arcs, `(steps, rows)` live."""
    rows, steps, states = emissions.shape
    size = (steps + chunks - 1) // chunks
    spare = size * chunks - steps
    if spare > 0:
        emissions = torch.nn.functional.pad(emissions, [0, 0, 0, spare])
        if live is None:
            live = torch.ones([rows, steps], dtype=torch.bool, device=emissions.device)
        live = torch.cat([live, live.new_zeros(rows, spare)], 1)
    if live is not None:
        live = live.reshape(rows * chunks, size).t().contiguous()
    if arcs.shape[2] > 1:
        arcs = arcs.unsqueeze(3).expand(states, states, rows, chunks).flatten(2)
    emissions = emissions.reshape(rows * chunks, size, states).permute(1, 2, 0)
    return emissions, arcs.contiguous(), live


def _identity(emissions: Tensor) -> Tensor:
    """The `(states, states)` transfer matrix of no steps."""
    return torch.eye(emissions.shape[1], dtype=emissions.dtype, device=emissions.device).log()


def _sweep(
    emissions: Tensor,
    arcs: Tensor,
    start: Tensor,
    live: Tensor | None,
    best: bool,
    keep: bool,
    precise: bool,
) -> tuple[Tensor, list[Tensor]]:
    """Step from `start`, `(states, ..., rows)`: the wide last scores, and a history to `keep`.

    That holds the scores before each step or, for the `best` path, where each state came from.
    A long row needs `precise` steps: the path that wins in the end may trail by millions.
    """
    offset = wide(start.detach().amax(0).clamp(min=-3e38))
    scores = (start - offset).contiguous()
    if not precise:
        scores = scores.to(emissions.dtype)
    if start.dim() == 3:
        emissions, arcs = emissions.unsqueeze(2), arcs.unsqueeze(2)
    history: list[Tensor] = []
    for step, frame in enumerate(emissions.unbind(0)):
        paths = (scores + frame).unsqueeze(1) + arcs
        moved = combine(paths, best)
        if keep:
            history.append(_first_winner(paths, moved) if best else scores)
        scores = moved if live is None else torch.where(live[step], moved, scores)
        if step % 12 == 11:  # small scores keep their digits
            peak = scores.detach().amax(0).clamp(min=-3e38)
            scores, offset = scores - peak, offset + peak
    return scores + offset, history


def _first_winner(paths: Tensor, peak: Tensor) -> Tensor:
    """`paths.argmax(0)` in a small integer type, several times faster. It overwrites `paths`."""
    states = paths.shape[0]
    losers = paths.lt_(peak)
    if states > 4:
        order = torch.arange(states, dtype=paths.dtype, device=paths.device).view(-1, 1, 1)
        return torch.add(order, losers, alpha=states).amin(0).to(torch.int16)
    count = losers[max(states - 2, 0)]  # of the losers before the first winner, by Horner's rule
    for state in range(states - 3, -1, -1):
        lost = losers[state]
        count = lost.addcmul_(lost, count)
    return count.to(torch.int8)


def _tree(
    emissions: Tensor, arcs: Tensor, live: Tensor | None, chunks: int, best: bool
) -> list[Tensor]:
    """Wide transfer matrices `(from, to, spans)`: of chunks, of pairs of them... of whole rows."""
    start = _identity(emissions).unsqueeze(2).expand(-1, -1, emissions.shape[2])
    levels = [_sweep(emissions, arcs, start, live, best, False, False)[0].transpose(0, 1)]
    while chunks > 1:
        left = levels[-1][:, :, 0::2].transpose(0, 1).contiguous()
        right = levels[-1][:, :, 1::2].contiguous()
        levels.append(combine(left.unsqueeze(2) + right.unsqueeze(1), best))
        chunks = chunks // 2
    return levels


def _chunk_ends(levels: list[Tensor], first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """The best path's states at both ends of each chunk, from those at both ends of each row."""
    states = levels[0].shape[0]
    for depth in range(len(levels) - 1):
        halves = levels[len(levels) - 2 - depth]
        there = halves[:, :, 0::2].gather(0, first.expand(1, states, -1)).squeeze(0)
        onward = halves[:, :, 1::2].gather(1, last.expand(states, 1, -1)).squeeze(1)
        middle = (there + onward).max(0)[1]
        first = torch.stack([first, middle], 1).flatten()
        last = torch.stack([middle, last], 1).flatten()
    return first, last


def _trace_back(sources: list[Tensor], last: Tensor, live: Tensor | None, states: int) -> Tensor:
    """`(steps + 1, rows)` states, in a small integer type."""
    state = last.to(torch.int16 if states > 4 else torch.int8).unsqueeze(0)
    path = [state]
    for step in range(len(sources) - 1, -1, -1):
        before = sources[step].gather(0, state.long())
        state = before if live is None else torch.where(live[step], before, state)
        path.append(state)
    path.reverse()
    return torch.cat(path)
