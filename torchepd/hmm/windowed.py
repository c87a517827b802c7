"""Posteriors with a bounded memory, in a number of operators that no length changes.

A frame sees 512 to 528 frames to either side. An HMM that can move between all its states has
forgotten anything further off, so the results are those of `hmm.posteriors`; but the graph has no
loop that depends on the input, which ONNX and `torch.export` require, and long rows can be done in
blocks. The arithmetic is on probabilities: keep a frame's emissions within e^12 of each other.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

CHUNK = 16
MEMORY = 32 * CHUNK


def filtered(emissions: Tensor, transitions: Tensor) -> Tensor:
    """Each state's probability given the frames up to and including this one.

    Args:
        emissions: `(batch, frames, states)` likelihoods, not their logarithms.
        transitions: `(states, states)` probabilities, [from, to]. The state before the first
            frame is uniform.

    Returns:
        `(batch, frames, states)`.
    """
    return _filter(emissions.unsqueeze(0), transitions.unsqueeze(0))[0]


def smoothed(emissions: Tensor, transitions: Tensor) -> Tensor:
    """Like `filtered`, given the frames on both sides. Pad short rows with emissions of 1."""
    frames = emissions.shape[1]
    # Whole chunks before the flip keep both directions on one grid, whatever the row's length.
    whole = pad(emissions, [0, 0, 0, (frames + 15) // 16 * 16 - frames], value=1.0)
    both = _filter(torch.stack([whole, whole.flip(1)]), torch.stack([transitions, transitions.T]))
    joint = (both[0] * both[1].flip(1) / whole).narrow(1, 0, frames)
    return joint / joint.sum(2, keepdim=True)


def _filter(emissions: Tensor, transitions: Tensor) -> Tensor:
    """`filtered` for `(models, batch, frames, states)`, with `(models, states, states)`."""
    models, batch, frames, states = emissions.shape
    chunks = (frames + 15) // 16
    whole = pad(emissions, [0, 0, 0, chunks * 16 - frames], value=1.0)
    # (step in chunk, models, states, all chunks): every operator runs along the long last axis.
    steps = whole.reshape(models, batch * chunks, 16, states).permute(2, 0, 3, 1).contiguous()
    into = transitions.transpose(1, 2)

    transfer = into.unsqueeze(3) * steps[0].unsqueeze(2)  # (models, to, from, all chunks)
    for step in range(1, 16):
        transfer = (into @ transfer.flatten(2)).view_as(transfer) * steps[step].unsqueeze(2)
        if step % 3 == 0:
            transfer = transfer / transfer.sum([1, 2], keepdim=True)
    transfer = transfer.unflatten(3, [batch, chunks])
    for reach in [1, 2, 4, 8, 16]:
        earlier = pad(transfer, [reach, 0], value=1.0).narrow(4, 0, chunks)
        transfer = (transfer.unsqueeze(3) * earlier.unsqueeze(1)).sum(2)
        transfer = transfer / transfer.sum([1, 2], keepdim=True)

    belief = pad(transfer.sum(2), [1, 0], value=1.0).narrow(3, 0, chunks).flatten(2)
    beliefs: list[Tensor] = []
    for step in range(16):
        belief = (into @ belief) * steps[step]
        belief = belief / belief.sum(1, keepdim=True)
        beliefs.append(belief)
    ordered = torch.stack(beliefs).permute(1, 3, 0, 2)
    return ordered.reshape(models, batch, chunks * 16, states).narrow(2, 0, frames)
