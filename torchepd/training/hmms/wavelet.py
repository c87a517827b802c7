"""Keeps learned filters a true wavelet, by ptwt's losses."""

import torch
from ptwt.wavelets_learnable import WaveletFilter
from torch import Tensor


class _Bank(WaveletFilter):
    """Shows ptwt a `DWT`'s `(4, taps)` filters."""

    def __init__(self, filters: Tensor) -> None:
        self.filters = filters

    @property
    def filter_bank(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        low, high, inverse_low, inverse_high = self.filters
        return low, high, inverse_low, inverse_high

    def wavelet_loss(self) -> Tensor:
        return super().wavelet_loss()

    def __len__(self) -> int:
        return self.filters.shape[1]


def wavelet_loss(filters: Tensor) -> Tensor:
    """How far `(4, taps)` filters, in PyWavelets' order, are from a wavelet's; 0 for a true one.

    ptwt's two losses ask that the inverse transform undo the transform. A wavelet's high-pass
    filters also block a constant, and its low-pass filters have a gain of sqrt(2).
    """
    gains = filters.sum(1) - filters.new_tensor([2**0.5, 0.0, 2**0.5, 0.0])
    return _Bank(filters).wavelet_loss() + gains.square().sum()


@torch.enable_grad()
def nearest_wavelet(filters: Tensor) -> Tensor:
    """`(4, taps)` filters that a penalty kept near a wavelet, moved the rest of the way."""
    exact = filters.detach().cpu().double().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [exact], max_iter=200, tolerance_grad=1e-3, line_search_fn="strong_wolfe"
    )

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = 1e6 * wavelet_loss(exact)  # L-BFGS ignores curvature under a fixed size
        value.backward()
        return value

    optimizer.step(loss)
    return exact.detach().to(filters)
