"""Runs of true frames in bool `(batch, frames)`, without a loop over frames."""

import torch
from torch import Tensor

from torchepd.dsp.padding import exporting


def previous_true(flags: Tensor) -> Tensor:
    """For each frame, the latest true frame at or before it; -1 where there is none."""
    steps = torch.arange(flags.shape[1], device=flags.device)
    if exporting():  # ONNX has no running maximum: list the true frames, and look up by count
        count = flags.long().cumsum(1)
        listed = torch.nn.functional.pad(torch.zeros_like(count), [0, 1])
        return listed.scatter(1, count * flags, (steps + 1) * flags).gather(1, count) - 1
    return torch.where(flags, steps, -1).cummax(1)[0]


def next_true(flags: Tensor) -> Tensor:
    """For each frame, the first true frame at or after it; `frames` where there is none."""
    return flags.shape[1] - 1 - previous_true(flags.flip(1)).flip(1)


def run_lengths(flags: Tensor) -> Tensor:
    """For each frame, the length of the run that it is in; 0 for a false frame."""
    return (next_true(~flags) - previous_true(~flags) - 1).clamp(min=0)


def run_sums(values: Tensor, flags: Tensor) -> Tensor:
    """For each frame, the sum of `values` over the run that it is in; 0 for a false frame."""
    run = (~flags).long().cumsum(1)
    totals = torch.nn.functional.pad(torch.zeros_like(values), [0, 1])
    return totals.scatter_add(1, run, values * flags).gather(1, run) * flags


def run_maxima(values: Tensor, flags: Tensor) -> Tensor:
    """For each true frame, the most of `values` in the run that it is in."""
    run, own = (~flags).long().cumsum(1), values.masked_fill(~flags, float("-inf"))
    most = torch.nn.functional.pad(torch.full_like(own, float("-inf")), [0, 1])
    return most.scatter_reduce(1, run, own, "amax", include_self=False).gather(1, run)


def hysteresis(above_lower: Tensor, above_upper: Tensor) -> Tensor:
    """The runs of `above_lower` in which some frame is `above_upper` too."""
    return run_sums(above_upper.long(), above_lower) > 0


def bridge(flags: Tensor, longest: int) -> Tensor:
    """`flags` with every gap of up to `longest` frames between two runs filled."""
    before, after = previous_true(flags), next_true(flags)
    return (before >= 0) & (after < flags.shape[1]) & (after - before <= longest + 1)


def count_near(flags: Tensor, before: int, after: int) -> Tensor:
    """For each frame `t`, the true frames in `[t - before, t + after]`."""
    totals = torch.nn.functional.pad(flags.long(), [before + 1, after]).cumsum(1)
    return totals[:, before + after + 1 :] - totals[:, : flags.shape[1]]
