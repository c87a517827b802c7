"""From several channels to one."""

import torch
from torch import Tensor

from torchepd.dsp.padding import on_host
from torchepd.dsp.precision import beyond_autocast


def mix_down(channels: Tensor) -> Tensor:
    """Floating-point `(channels, time)` to `(time,)`: the mean, but no channel cancels another.

    A channel in opposite phase to the loudest is turned over first; a dead one only lowers the
    level. Offsets are ignored in judging both.
    """
    if channels.dim() != 2 or channels.shape[0] == 0:
        raise ValueError(f"audio must be (channels, time), not {list(channels.shape)}")
    if not channels.is_floating_point():
        raise ValueError("audio must be floating point")
    if channels.shape[0] == 1:
        return channels[0]
    if channels.shape[0] == 2 and channels.dtype == torch.float32 and on_host(channels):
        mixed = _mix_pair(channels[0], channels[1])
        if mixed is not None:
            return mixed
    wide = beyond_autocast(channels.detach().float())
    centred = wide - wide.mean(1, keepdim=True)
    products = centred @ centred.t()
    agreement = products.index_select(1, products.diagonal().argmax().unsqueeze(0))
    return (channels * torch.where(agreement < 0, -1.0, 1.0).to(channels.dtype)).mean(0)


def _mix_pair(left: Tensor, right: Tensor) -> Tensor | None:
    """The same without a centred copy; None where offsets leave the phase in doubt."""
    first, second, count = left.detach(), right.detach(), max(left.shape[0], 1)
    first_sum, second_sum = float(first.sum()), float(second.sum())
    offsets = first_sum * second_sum / count
    agreement = float(torch.dot(first, second)) - offsets
    if agreement >= 0.01 * abs(offsets):
        return (left + right).mul_(0.5)
    if not agreement <= -0.01 * abs(offsets):
        return None
    first_energy = float(torch.dot(first, first)) - first_sum * first_sum / count
    second_energy = float(torch.dot(second, second)) - second_sum * second_sum / count
    return (left - right).mul_(0.5 if first_energy >= second_energy else -0.5)
