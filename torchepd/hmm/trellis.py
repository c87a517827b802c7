"""From a caller's arguments to a checked `Trellis`, and what is asked of one."""

import torch
from torch import Tensor

from torchepd.dsp.lengths import checked_lengths
from torchepd.kernels.trellis import Trellis


def checked(
    log_emissions: Tensor,
    log_transitions: Tensor,
    log_initial: Tensor,
    lengths: Tensor | None,
    log_final: Tensor | None,
) -> Trellis:
    """The arguments as a `Trellis`, or a `ValueError` that says which is wrong."""
    shape = log_emissions.shape
    if len(shape) != 3 or shape[2] == 0:
        raise ValueError(f"log_emissions must be (batch, frames, states), not {list(shape)}")
    emissions, dtype = log_emissions, log_emissions.dtype
    if dtype != torch.float32 and dtype != torch.float64:
        if not emissions.is_floating_point():
            raise ValueError("log_emissions must be floating point")
        emissions, dtype = emissions.float(), torch.float32
    batch, states, device = shape[0], shape[2], emissions.device
    arcs = _like("log_transitions", log_transitions, batch, [states, states], dtype, device)
    initial = _like("log_initial", log_initial, batch, [states], dtype, device)
    if log_final is not None:
        log_final = _like("log_final", log_final, batch, [states], dtype, device)
    if lengths is not None:
        lengths = checked_lengths(lengths, emissions, "frames")
    return Trellis(emissions, arcs, initial, log_final, lengths)


def _like(
    name: str,
    values: Tensor,
    batch: int,
    shape: list[int],
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    given = list(values.shape)
    if len(given) != len(shape) or given != shape:  # ranks first: a graph would guard on a size
        batched = [batch] + shape  # noqa: RUF005 (TorchScript)
        if given != batched:
            raise ValueError(f"{name} must have shape {shape} or {batched}, not {given}")
    if values.device != device:
        raise ValueError(f"{name} is on {values.device}, log_emissions on {device}")
    return values if values.dtype == dtype else values.to(dtype)


def wants_gradient(trellis: Trellis) -> bool:
    """Whether autograd is to record what is computed from `trellis`."""
    emissions, transitions, initial, final, _ = trellis
    is_wanted = emissions.requires_grad or transitions.requires_grad or initial.requires_grad
    return (is_wanted or (final is not None and final.requires_grad)) and torch.is_grad_enabled()


def last_frames(rows: Tensor, lengths: Tensor) -> Tensor:
    """`(batch, n)`: each row's last frame of `(batch, frames, n)`; an empty row's first."""
    last = (lengths - 1).clamp(min=0).view(-1, 1, 1).expand(-1, 1, rows.shape[2])
    return rows.gather(1, last).squeeze(1)


def wide(x: Tensor) -> Tensor:
    """`x` in the precision that sums over hours of frames need, where the device has it."""
    return x.float() if x.is_mps else x.double()
