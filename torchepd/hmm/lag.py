"""Fixed-lag smoothing in plain torch, for whole rows and for streams.

The arithmetic is on probabilities: keep a frame's emissions within e^12 of each other.
"""

import torch
from torch import Tensor
from torch.nn.functional import linear

from torchepd.hmm.steps import walk


def looking_ahead(beliefs: Tensor, emissions: Tensor, transitions: Tensor, lag: int) -> Tensor:
    """`beliefs` once `lag` more frames are known, each frame only up to a factor.

    The frames of several streams may be interleaved; `emissions` then goes on for `lag` of each.

    Args:
        beliefs: `(..., frames, states)` given the frames so far.
        emissions: `(..., frames + lag, states)`.
        transitions: `(states, states)`, [from, to].
    """
    frames = beliefs.shape[-2]
    future: Tensor | None = None
    for ahead in range(lag, 0, -1):
        coming = emissions.narrow(-2, ahead * (emissions.shape[-2] - frames) // lag, frames)
        future = linear(coming if future is None else coming * future, transitions)
    return beliefs if future is None else beliefs * future


def resume(
    belief: Tensor, emissions: Tensor, transitions: Tensor, lag: int, frames: int, every: int = 4
) -> tuple[Tensor, Tensor]:
    """The next `(frames * batch, states)` of `looking_ahead` for streams, and the next `belief`.

    Args:
        belief: `(batch, states)` at the frame before; ones at first.
        emissions: `((frames + lag) * batch, states)`, the streams interleaved.
        every: frames between rescalings; within e^12 a frame, no belief overflows sooner.
    """
    batch, columns = belief.shape[0], emissions.t()
    own = [columns.narrow(1, frame * batch, batch) for frame in range(frames)]
    beliefs = walk(belief.t(), transitions.t(), own, "sum", every)[0]
    return looking_ahead(torch.cat(beliefs, 1).t(), emissions, transitions, lag), beliefs[-1].t()
