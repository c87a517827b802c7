"""Statistics along axis 1 of `(batch, steps, ...)`, over the steps that a mask selects.

Masks are bool and broadcast against the values; `padding.inside` makes one from lengths. Results
are `(batch, 1, ...)`, and zero where the mask selects nothing.
"""

import torch
from torch import Tensor

from torchepd.dsp.padding import fill_padding, on_host
from torchepd.kernels import offer
from torchepd.kernels.cpu import statistics


def masked_mean(x: Tensor, mask: Tensor) -> Tensor:
    """The mean."""
    return torch.where(mask, x, 0.0).sum(1, keepdim=True) / mask.sum(1, keepdim=True).clamp(min=1)


def masked_mean_std(x: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the (population) standard deviation, whose gradient stays finite at zero."""
    mean = masked_mean(x, mask)
    variance = masked_mean(torch.where(mask, x - mean, 0.0).square(), mask)
    return mean, variance.clamp(min=1e-36).sqrt()


@offer(statistics.masked_quantile)
def masked_quantile(x: Tensor, mask: Tensor, q: float) -> Tensor:
    """The quantile `q` (0 to 1), interpolated as NumPy does."""
    if not (q >= 0.0 and q <= 1.0):
        raise ValueError(f"a quantile must lie between 0 and 1, not {q}")
    ordered = ascending(torch.where(mask, x, float("inf")))
    return _quantile(ordered, mask.sum(1, keepdim=True), q)


@offer(statistics.row_median)
def row_median(x: Tensor, lengths: Tensor) -> Tensor:
    """`(batch, 1)` medians of the first `lengths` of `(batch, steps)`; quicker than with a mask."""
    count = lengths.unsqueeze(1)
    if torch.jit.is_scripting() and on_host(x):  # without NumPy, two selections beat a sort
        x = fill_padding(x, lengths, float("nan"))
        middle = (x.nanmedian(1, True)[0] - (-x).nanmedian(1, True)[0]) / 2.0
        return torch.where(count > 0, middle, 0.0)
    return _quantile(ascending(fill_padding(x, lengths, float("inf"))), count, 0.5)


def tail_means(x: Tensor, mask: Tensor, lowest: float, highest: float) -> tuple[Tensor, Tensor]:
    """The means of the `lowest` and of the `highest` share (0 to 1; at least one value each)."""
    ordered = ascending(torch.where(mask, x, float("inf")))
    count = mask.sum(1, keepdim=True)
    rank = torch.ones_like(mask, dtype=torch.int64).cumsum(1)
    low = (count * lowest + 0.5).long().clamp(min=1)
    high = (count * highest + 0.5).long().clamp(min=1)
    return (
        masked_mean(ordered, (rank <= low) & (rank <= count)),
        masked_mean(ordered, (rank > count - high) & (rank <= count)),
    )


def percentile_threshold(
    x: Tensor, mask: Tensor, lowest: float = 0.15, highest: float = 0.15, level: float = 0.2
) -> Tensor:
    """The point at `level` (0 to 1) of the way from the low to the high of `tail_means`."""
    low, high = tail_means(x, mask, lowest, highest)
    return low + level * (high - low)


@offer(statistics.ascending)
def ascending(x: Tensor) -> Tensor:
    """`x` sorted along axis 1."""
    return x.sort(1)[0]


def _quantile(ordered: Tensor, count: Tensor, q: float) -> Tensor:
    # In millionths, since float32 cannot hold a position in an hour of samples.
    position = ((count - 1).clamp(min=0) * int(q * 1e6 + 0.5)).expand_as(ordered[:, :1])
    below = torch.div(position, 1_000_000, rounding_mode="floor")
    beyond = position - below * 1_000_000
    pair = ordered.gather(1, torch.cat([below, below + (beyond > 0).long()], 1))
    pair = torch.where(count > 0, pair, 0.0)
    return torch.lerp(pair[:, :1], pair[:, 1:], beyond.to(pair.dtype) / 1e6)


def soft_histogram(positions: Tensor, weights: Tensor, bins: int) -> Tensor:
    """`(..., bins)` counts along the last axis, bin `i` being centred on position `i`.

    A value is shared between its two nearest bins, so the counts move smoothly with it.
    """
    positions = positions.nan_to_num(0.0).clamp(0.0, bins - 1.0)
    lower = positions.detach().floor().clamp(max=bins - 2.0)
    share = (positions - lower) * weights
    counts = positions.new_zeros(list(positions.shape[:-1]) + [bins])  # noqa: RUF005 (TorchScript)
    counts = counts.scatter_add(-1, lower.long(), weights - share)
    return counts.scatter_add(-1, lower.long() + 1, share)
