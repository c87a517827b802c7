"""Inference on rows of any length for the detectors, in graphs that ONNX can hold.

Where the kernels cannot run, these use a number of operators that no length changes: a frame then
sees 512 to 576 frames to either side. An HMM that can move between all its states has forgotten
anything further off, so both ways give the same. The plain way multiplies probabilities: keep a
frame's emissions within e^12 of each other.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchepd.dsp.lengths import exporting, like_lengths, on_host
from torchepd.hmm import operators
from torchepd.hmm.lag import looking_ahead
from torchepd.hmm.recursion import chunk_starts, doublings_for, scan
from torchepd.hmm.steps import move, rescaled, times, walk
from torchepd.kernels import offer

# A script reads no global number, so these reach the functions below as their defaults.
CHUNK, DOUBLINGS = 16, 5
MEMORY = CHUNK << DOUBLINGS


@offer(operators.filtered, operators.has_kernels)
def filtered(log_emissions: Tensor, log_transitions: Tensor) -> Tensor:
    """Each state's probability given the frames up to and including this one.

    Args:
        log_emissions: `(batch, frames, states)`.
        log_transitions: `(states, states)`, [from, to], normalised. The state before the first
            frame is uniform.

    Returns:
        `(batch, frames, states)`.
    """
    return _filter(log_emissions.exp().unsqueeze(0), log_transitions.exp().unsqueeze(0))[0]


def fixed_lag(log_emissions: Tensor, log_transitions: Tensor, lag: int) -> Tensor:
    """Like `filtered`, given `lag` more frames, and each frame only up to a factor."""
    coming, beliefs = pad(log_emissions, [0, 0, 0, lag]), filtered(log_emissions, log_transitions)
    return looking_ahead(beliefs, coming.exp(), log_transitions.exp(), lag)


@offer(operators.smoothed, operators.has_kernels)
def smoothed(log_emissions: Tensor, log_transitions: Tensor, lengths: Tensor) -> Tensor:
    """Like `filtered`, given the frames on both sides.

    Past `lengths`, the emissions must be zero, and the result means nothing.
    """
    transitions = log_transitions.exp()
    if not on_host(log_emissions):
        return _smooth(log_emissions.exp(), transitions)
    groups, back = like_lengths(lengths, 20_000)  # to skip the padding and stay in the cache
    parts: list[Tensor] = []
    for group in groups:
        emissions = log_emissions[group, : int(lengths[group[0]])].exp()
        is_large = emissions.shape[0] * emissions.shape[1] > 5000  # then fewer products pay
        part = _smooth(emissions, transitions, 2 if is_large else 0)
        parts.append(pad(part, [0, 0, 0, log_emissions.shape[1] - part.shape[1]]))
    return torch.cat(parts)[back]


@offer(operators.best_scores, operators.has_kernels)
def best_scores(start: Tensor, moves: Tensor) -> Tensor:
    """The best path's score into each state after each move, less the best of them.

    Only a captured graph forgets, and only after 16,384 moves.

    Args:
        start: `(batch, states)`.
        moves: `(batch, frames, states, states)` log-scores, [from, to].

    Returns:
        `(batch, frames, states)`.
    """
    frames = moves.shape[1]
    transfers = pad(moves.permute(3, 2, 0, 1), [0, 1]).unsqueeze(0)
    doublings = 14 if exporting() else doublings_for(frames + 1)
    scores = chunk_starts(start.T.unsqueeze(0), transfers, "best", doublings)
    return scores[0].narrow(2, 1, frames).permute(1, 2, 0)


def sliding_forward(
    log_emissions: Tensor, transitions: Tensor, initial: Tensor, window: int
) -> tuple[Tensor, Tensor]:
    """The forward procedure on every `window` (odd) neighbouring frames.

    No state's emission counts as less than e^-40 of the frame's best.

    Args:
        log_emissions: `(batch, frames + window - 1, states)`.
        transitions, initial: probabilities, not their logarithms.

    Returns:
        Each window's log-likelihood a frame, `(batch, frames)`, and the posteriors of its middle
        frame, `(batch, states, frames)`.
    """
    scores = log_emissions.transpose(1, 2).contiguous()
    peak = scores.amax(1, keepdim=True)
    emitted = (scores - peak).clamp(min=-40.0).exp()
    past, later, scales = meet(emitted, transitions, initial.unsqueeze(1), window, "sum")
    both = past * move(later, transitions, "sum") if window > 1 else past
    middle, mass = rescaled(both, [1], "sum")
    total = peak.unfold(2, window, 1).sum(3) + mass.log()
    for scale in scales:
        total = total + scale.log()
    return total.squeeze(1) / window, middle


def meet(
    emissions: Tensor, transitions: Tensor, initial: Tensor, window: int, semiring: str
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Walk from both ends of every `window` (odd) frames of `(batch, states, frames)`.

    Returns:
        The paths up to each window's middle frame, those from the next frame on, and what was taken
        out of both. In a window of one frame, the second means nothing.
    """
    count, middle = emissions.shape[2] - window + 1, window // 2
    frames = [emissions.narrow(2, at, count) for at in range(window)]
    first, last = times(initial, frames[0], semiring), frames[-1]
    every = 1 if semiring == "sum" else 0  # logarithms need no rescaling over a few frames
    past, before = walk(first, transitions.mT, frames[1 : middle + 1], semiring, every)
    later, after = walk(last, transitions, frames[middle + 1 : -1][::-1], semiring, every)
    return past[-1] if window > 1 else first, later[-1] if window > 3 else last, before + after


def _smooth(
    emissions: Tensor,
    transitions: Tensor,
    merged: int = 0,
    chunk: int = CHUNK,
    doublings: int = DOUBLINGS,
) -> Tensor:
    """`merged` of the `doublings` go into the size of a chunk."""
    frames, size = emissions.shape[1], chunk << merged
    # Whole chunks before the flip keep both directions on one grid, whatever the row's length.
    whole = pad(emissions, [0, 0, 0, (frames + size - 1) // size * size - frames], value=1.0)
    both = _filter(
        torch.stack([whole, whole.flip(1)]),
        torch.stack([transitions, transitions.T]),
        size,
        doublings - merged,
    )
    return rescaled((both[0] * both[1].flip(1) / whole).narrow(1, 0, frames), [2], "sum")[0]


def _filter(
    emissions: Tensor, transitions: Tensor, size: int = CHUNK, doublings: int = DOUBLINGS
) -> Tensor:
    """`filtered` for `(models, batch, frames, states)` and `(models, states, states)`."""
    models, batch, _, states = emissions.shape
    start = emissions.new_ones(models, batch, states)
    return scan(start, transitions, emissions, "sum", size, doublings)[0]
