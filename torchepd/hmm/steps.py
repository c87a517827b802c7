"""The forward recursion, frame by frame, in plain torch: it scripts, and exports to ONNX.

A belief is `(..., states, rows)`, so that each operator runs along the long last axis. Arcs are
given as `into`, `(..., to, from)`. The `semiring` says what the numbers are:

    "sum"   probabilities, summed over paths
    "log"   their logarithms, summed over paths
    "best"  logarithms, of the best path alone
"""

from torch import Tensor


def walk(
    belief: Tensor, into: Tensor, frames: list[Tensor], semiring: str, every: int = 1
) -> tuple[list[Tensor], list[Tensor]]:
    """The belief after each frame, whose emissions have its shape; and what `rescaled` took out.

    That is done at the last frame, and at `every` so many before it; for 0, never.
    """
    beliefs: list[Tensor] = []
    scales: list[Tensor] = []
    for index, emissions in enumerate(frames):
        belief = times(move(belief, into, semiring), emissions, semiring)
        if every > 0 and (len(frames) - 1 - index) % every == 0:
            belief, scale = rescaled(belief, [belief.dim() - 2], semiring)
            scales.append(scale)
        beliefs.append(belief)
    return beliefs, scales


def move(belief: Tensor, into: Tensor, semiring: str) -> Tensor:
    """The matrix product of `into` and `belief`."""
    if semiring == "sum":
        return into @ belief
    return total(into.unsqueeze(-1) + belief.unsqueeze(-3), -2, semiring)


def times(left: Tensor, right: Tensor, semiring: str) -> Tensor:
    """The score of two stretches of a path, one after the other."""
    return left * right if semiring == "sum" else left + right


def total(paths: Tensor, dim: int, semiring: str) -> Tensor:
    """The score of the alternatives along `dim`."""
    if semiring == "sum":
        return paths.sum(dim)
    if semiring == "best":
        return paths.amax(dim)
    # Unlike `logsumexp`, this has a gradient where every path is -inf.
    peak = paths.detach().amax(dim, keepdim=True)
    shares = (paths - peak.nan_to_num(0.0, 0.0, 0.0)).clamp(min=-80.0).exp()
    return shares.sum(dim).log() + peak.squeeze(dim)


def rescaled(scores: Tensor, dims: list[int], semiring: str) -> tuple[Tensor, Tensor]:
    """`scores` that sum to 1 over `dims`, or logarithms that peak at 0; and what was taken out."""
    if semiring == "sum":
        scale = scores.sum(dims, keepdim=True)
        return scores / scale, scale
    scale = scores.detach().amax(dims, keepdim=True).clamp(min=-3e38)
    return scores - scale, scale
