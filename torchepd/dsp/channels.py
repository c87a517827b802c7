"""From several channels to one.

Two stand-ins must change with `mix_down`: `io.audio.samples` mixes a pair as it is decoded, and
`streaming.mixer`, which cannot know a whole recording, takes the mean.
"""

import torch
from torch import Tensor

from torchepd.dsp.precision import beyond_autocast


def mix_down(channels: Tensor) -> Tensor:
    """Floating-point `(channels, time)` to `(time,)`: the mean, but no channel cancels another.

    A channel in opposite phase to the loudest is turned over first; a dead one only lowers the
    level. Offsets are ignored in finding both.
    """
    if channels.dim() != 2 or channels.shape[0] == 0:
        raise ValueError(f"audio must be (channels, time), not {list(channels.shape)}")
    if not channels.is_floating_point():
        raise ValueError("audio must be floating point")
    if channels.shape[0] == 1:
        return channels[0]
    wide = beyond_autocast(channels.detach().float())
    centred = wide - wide.mean(1, keepdim=True)
    products = centred @ centred.t()
    agreement = products.index_select(1, products.diagonal().argmax().unsqueeze(0))
    return (channels * torch.where(agreement < 0, -1.0, 1.0).to(channels.dtype)).mean(0)
