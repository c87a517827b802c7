"""Order statistics by NumPy, whose sort is vectorised and keeps no indices: many times faster."""

import numpy as np
import torch
from torch import Tensor

from torchepd.kernels import require

_FEW_ROWS = 8  # up to these, or on long rows, a loop over `quantile` is quicker than a sort


def masked_quantile(x: Tensor, mask: Tensor, q: float) -> Tensor:
    require(x.dim() == 2 and x.shape == mask.shape and mask.dtype is torch.bool)
    require(0 < len(x) <= _FEW_ROWS and 0.0 <= q <= 1.0)
    rows = zip(_numbers(x), mask.numpy(), strict=True)
    return x.new_tensor([[quantile(row[chosen], q)] for row, chosen in rows])


def row_median(x: Tensor, lengths: Tensor) -> Tensor:
    require(0 < len(x) <= max(_FEW_ROWS, x.shape[1] // 100))
    rows = zip(_numbers(x), lengths.tolist(), strict=True)
    return x.new_tensor([[quantile(row[:length], 0.5)] for row, length in rows])


def ascending(x: Tensor) -> Tensor:
    return torch.from_numpy(np.sort(_numbers(x), axis=1))


def quantile(values: np.ndarray, q: float) -> float:
    """Of one row; 0 if it is empty."""
    if len(values) == 0:
        return 0.0
    below, beyond = divmod((len(values) - 1) * int(q * 1e6 + 0.5), 1_000_000)
    parted = np.partition(values, below)
    low = float(parted[below])
    high = float(np.fmin.reduce(parted[below + 1 :])) if beyond else low
    return low + (high - low) * beyond / 1e6


def _numbers(x: Tensor) -> np.ndarray:
    require(x.dtype in (torch.float32, torch.float64))
    return x.detach().numpy()
