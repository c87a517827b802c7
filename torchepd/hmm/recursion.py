"""The forward recursion over whole rows, in plain torch. Backward is forward on reversed rows.

A loop over frames would take an operator a frame. So each row is cut into chunks, which are all
stepped through at once, twice: from every state, which gives each chunk's transfer matrix; and,
once products of those matrices have told how each chunk starts, from that start.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchepd.hmm.steps import move, rescaled, times, total, walk


def scan(
    start: Tensor, transitions: Tensor, emissions: Tensor, semiring: str, size: int, doublings: int
) -> tuple[Tensor, Tensor]:
    """The belief after each frame, `rescaled`, and what that took out of each frame.

    Args:
        start: `(models, rows, states)`, the rescaled belief before the first frame.
        transitions: `(models, states, states)`, [from, to].
        emissions: `(models, rows, frames, states)`.
        semiring: see `steps`.
        size: frames a chunk.
        doublings: a chunk depends on the `2 ** doublings` before it, and forgets the others. With
            0, `size` must cover the frames.

    Returns:
        `(models, rows, frames, states)` and `(models, rows, frames)`.
    """
    models, rows, frames, states = emissions.shape
    chunks = (frames + size - 1) // size
    whole = pad(emissions, [0, 0, 0, chunks * size - frames], value=_one(semiring))
    # (frame of a chunk, models, states, all chunks)
    steps = whole.reshape(models, rows * chunks, size, states).permute(2, 0, 3, 1).contiguous()
    into, belief = transitions.transpose(1, 2), start.transpose(1, 2)
    if doublings > 0:
        transfers = _transfers(into, steps, semiring).unflatten(3, [rows, chunks])
        belief = chunk_starts(belief, transfers, semiring, doublings).flatten(2)
    beliefs, scales = walk(belief, into, list(steps.unbind(0)), semiring)
    return _by_row(beliefs, rows, chunks, frames), _by_row(scales, rows, chunks, frames).squeeze(3)


def chunking(emissions: Tensor) -> tuple[int, int]:
    """A `size` and `doublings` with which `scan` forgets nothing of `(..., frames, states)`.

    Transfer matrices cost `states` times the arithmetic, so a wide batch is left as one chunk.
    """
    frames, states = emissions.shape[-2], emissions.shape[-1]
    affordable = 100_000 if emissions.is_cpu else 30_000_000  # numbers an operator
    chunks = min(affordable // max(emissions.numel() // frames * states * states, 1), frames // 4)
    if chunks < 8:
        return frames, 0
    return (frames + chunks - 1) // chunks, doublings_for(chunks)


def doublings_for(chunks: int) -> int:
    """So many that the last of `chunks` depends on the start."""
    doublings = 0
    while 1 << doublings < chunks:
        doublings += 1
    return doublings


def _one(semiring: str) -> float:
    return 1.0 if semiring == "sum" else 0.0


def _transfers(into: Tensor, steps: Tensor, semiring: str) -> Tensor:
    """`(models, to, from, all chunks)`: the paths across each chunk, up to a constant."""
    transfers = times(into.unsqueeze(3), steps[0].unsqueeze(2), semiring)
    for frame in range(1, steps.shape[0]):
        moved = move(transfers.flatten(2), into, semiring).view_as(transfers)
        transfers = times(moved, steps[frame].unsqueeze(2), semiring)
        if frame % 3 == 0:
            transfers = rescaled(transfers, [1, 2], semiring)[0]
    return transfers


def chunk_starts(start: Tensor, transfers: Tensor, semiring: str, doublings: int) -> Tensor:
    """The belief before each chunk, `(models, states, rows, chunks)`.

    Args:
        start: `(models, states, rows)`.
        transfers: `(models, to, from, rows, chunks)`, the paths across each chunk.
    """
    states, chunks = transfers.shape[1], transfers.shape[4]
    # A matrix that is the same from every state forgets what came before it, padding included.
    opening = start[:, :, None, :, None].expand(-1, -1, states, -1, -1)
    spans = torch.cat([opening, transfers], 4).narrow(4, 0, chunks)
    for doubling in range(doublings):
        earlier = pad(spans, [1 << doubling, 0], value=_one(semiring)).narrow(4, 0, chunks)
        spans = total(times(spans.unsqueeze(3), earlier.unsqueeze(1), semiring), 2, semiring)
        spans = rescaled(spans, [1, 2], semiring)[0]
    return rescaled(total(spans, 2, semiring), [1], semiring)[0]


def _by_row(parts: list[Tensor], rows: int, chunks: int, frames: int) -> Tensor:
    """`(models, n, all chunks)` for each frame of a chunk, as `(models, rows, frames, n)`."""
    ordered = torch.stack(parts).permute(1, 3, 0, 2)
    models, _, size, width = ordered.shape
    return ordered.reshape(models, rows, chunks * size, width).narrow(2, 0, frames)
