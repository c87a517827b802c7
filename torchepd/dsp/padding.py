"""Rows of unequal length in one tensor."""

import torch
from torch import Tensor

from torchepd.dsp.lengths import checked_lengths, exporting, inside, on_host


def ceil_div(lengths: Tensor, step: int) -> Tensor:
    """How many steps cover each of `lengths`."""
    return torch.div(lengths + (step - 1), step, rounding_mode="floor")


def row_lengths(waveforms: Tensor, lengths: Tensor | None) -> Tensor:
    """`(batch,)` int64 samples of each row of floating-point `(batch, time)`; all, by default."""
    if waveforms.dim() != 2:
        raise ValueError(f"waveforms must be (batch, time), not {list(waveforms.shape)}")
    if not waveforms.is_floating_point():
        raise ValueError("waveforms must be floating point")
    return checked_lengths(lengths, waveforms, "samples")


def fill_padding(x: Tensor, lengths: Tensor | None, value: float = 0.0) -> Tensor:
    """`(batch, steps, ...)` with `value` past each row's length; may be `x` itself."""
    if lengths is None:
        return x
    if on_host(lengths):
        ends: list[int] = lengths.long().tolist()
        if len(ends) == 0 or min(ends) >= x.shape[1]:
            return x
        if x.shape[1] >= 4096 and not x.requires_grad:  # slices beat a mask on long rows
            filled = x.clone()
            for row, end in enumerate(ends):
                filled[row, end:].fill_(value)
            return filled
    return x.masked_fill(~inside(x, lengths), value)


def crop(x: Tensor, dim: int, size: int) -> Tensor:
    """The first `size` along `dim`."""
    if exporting():  # a view would tie the graph to whether anything was cut off
        return x.index_select(dim, torch.arange(size, device=x.device))
    return x.narrow(dim, 0, size)


def take_steps(x: Tensor, steps: Tensor) -> Tensor:
    """`x[row, steps[row, i]]` of `(batch, steps, ...)`, for int64 `steps` `(batch, n)`."""
    for _ in range(x.dim() - 2):
        steps = steps.unsqueeze(-1)
    return x.gather(1, steps.expand([-1, -1] + list(x.shape[2:])))  # noqa: RUF005 (TorchScript)


def repeat_edges(x: Tensor, lengths: Tensor | None, before: int, after: int) -> Tensor:
    """`(batch, before + steps + after, ...)`: each row's own first and last step repeated."""
    steps = torch.arange(-before, x.shape[1] + after, device=x.device)
    steps = steps.clamp(0, x.shape[1] - 1).unsqueeze(0).expand(x.shape[0], -1)
    if lengths is not None:
        steps = torch.minimum(steps, (lengths - 1).clamp(min=0).unsqueeze(1))
    return take_steps(x, steps)
