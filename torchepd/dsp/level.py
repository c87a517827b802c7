"""Which frames are loud enough, for a floor on the level of speech."""

import torch
from torch import Tensor

from torchepd.dsp.padding import ceil_div, fill_padding


def near_level(
    waveforms: Tensor, lengths: Tensor, hop: int, sample_rate: int, level: float
) -> Tensor:
    """`(batch, frames)` bool: whether some 0.1 s within 0.25 s has an RMS of `level` dBFS or more.

    Looking to either side keeps the soft start and end of a loud word. Each frame's mean is taken
    off, so an offset adds no level.

    Args:
        waveforms: `(batch, time)` float, with 1 as full scale.
        lengths: `(batch,)` samples.
    """
    whole = torch.nn.functional.pad(
        fill_padding(waveforms, lengths), [0, -waveforms.shape[1] % hop]
    )
    frames = whole.unflatten(1, [-1, hop])
    power = (frames - frames.mean(2, keepdim=True)).square().mean(2)
    # A last, partial frame is left out: its zeros would turn an offset into a step.
    power = fill_padding(power, ceil_div(lengths + 1, hop) - 1).unsqueeze(1)
    half, reach = sample_rate // 20 // hop, sample_rate // 4 // hop
    power = torch.avg_pool1d(power, [2 * half + 1], [1], [half])
    return torch.max_pool1d(power, [2 * reach + 1], [1], [reach]).squeeze(1) >= 10.0 ** (level / 10)
