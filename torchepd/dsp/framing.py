"""Frames, and what is measured on their samples.

Frame `i` is centred on samples `[i * hop, (i + 1) * hop)`, and there are `ceil(time / hop)`.
"""

import torch
from torch import Tensor

from torchepd.dsp.padding import fill_padding


def windows(x: Tensor, size: int, step: int, count: int, before: int = 0) -> Tensor:
    """`(..., count, size)` view; window `i` starts at `i * step - before`, with zeros outside."""
    needed = count * step + size  # one to spare, which keeps a count of 0 or 1 no special case
    padded = torch.nn.functional.pad(x, [before, needed - before - x.shape[-1]])
    return padded.unfold(-1, size, step).narrow(-2, 0, count)


def frame(waveforms: Tensor, size: int, hop: int, lengths: Tensor | None = None) -> Tensor:
    """`(batch, time)` to a `(batch, frames, size)` view, with zeros outside each row."""
    if hop < 1 or size < hop:
        raise ValueError(f"frames need 1 <= hop <= size, not hop {hop} and size {size}")
    count = (waveforms.shape[-1] + hop - 1) // hop
    return windows(fill_padding(waveforms, lengths), size, hop, count, (size - hop) // 2)


def frame_energy(waveforms: Tensor, size: int, hop: int) -> Tensor:
    """`(batch, frames)` sums of squared samples."""
    return frame(waveforms.square(), size, hop).sum(-1)


def zero_crossings(waveforms: Tensor, size: int, hop: int, lengths: Tensor | None = None) -> Tensor:
    """`(batch, frames)` counts of samples whose sign is opposite to that of the one before."""
    signs = fill_padding(waveforms.detach(), lengths).sign()
    crossed = (signs * torch.nn.functional.pad(signs, [1, -1])).neg().relu()
    return frame(crossed, size, hop).sum(-1)


def pre_emphasis(
    waveforms: Tensor, coefficient: float = 0.97, lengths: Tensor | None = None
) -> Tensor:
    """`y[n] = x[n] - coefficient * x[n - 1]` along the last axis; zero past `lengths`."""
    if waveforms.shape[-1] == 0:
        return waveforms
    delayed = torch.nn.functional.pad(waveforms, [1, -1])
    return fill_padding(torch.add(waveforms, delayed, alpha=-coefficient), lengths)
