"""What every back end takes and gives, and the check of the arguments."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchepd.internal.lengths import checked_lengths


class Trellis(NamedTuple):
    """Checked arguments of one dtype, float32 or float64, on one device.

    Attributes:
        emissions: `(batch, frames, states)`; the padding may hold anything.
        transitions: `(states, states)` or `(batch, states, states)`.
        initial, final: `(states,)` or `(batch, states)`; without `final`, any state ends a row.
        lengths: `(batch,)` int64; without it, no row is padded.
    """

    emissions: Tensor
    transitions: Tensor
    initial: Tensor
    final: Tensor | None
    lengths: Tensor | None


class Expectations(NamedTuple):
    """What Baum-Welch counts, which is also the gradient of `forward`.

    Attributes:
        log_likelihood: `(batch,)`.
        states: `(batch, frames, states)` posteriors.
        arcs: `(batch, states, states)`, how often each arc is taken; empty unless asked for.
    """

    log_likelihood: Tensor
    states: Tensor
    arcs: Tensor


def room_for_expectations(emissions: Tensor, count_arcs: bool) -> Expectations:
    """For a kernel to fill. Only the arcs are set, to zero."""
    batch, _, states = shape = emissions.shape
    arcs = emissions.new_zeros(batch, states, states) if count_arcs else emissions.new_empty(0)
    return Expectations(emissions.new_empty(batch), emissions.new_empty(shape), arcs)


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
