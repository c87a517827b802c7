"""The lengths of a padded batch's rows: their one check, and when they may be read."""

import torch
from torch import Tensor

from torchepd.kernels.torch_private import FakeTensor


def exporting() -> bool:
    """Whether a graph is being captured, so that nothing may branch on a shape or a value."""
    if not torch.jit.is_scripting():
        return torch.compiler.is_compiling()
    return False


def on_host(x: Tensor) -> bool:
    """Whether reading `x`'s values neither stalls a device nor breaks a graph capture."""
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips only this exact form)
        if exporting() or isinstance(x, FakeTensor):
            return False
    return x.is_cpu


def require_tensor(audio: Tensor) -> None:
    """Raise `TypeError` for an array or a list, which a script's signature refuses by itself."""
    if not torch.jit.is_scripting():  # noqa: SIM102
        if not isinstance(audio, Tensor):
            raise TypeError(f"audio must be a tensor, not {type(audio).__name__}; use torch.tensor")


def checked_lengths(lengths: Tensor | None, rows: Tensor, unit: str) -> Tensor:
    """The steps of each of `(batch, steps, ...)` rows, as int64 on their device; all by default.

    Off the host, a length out of range is clamped, since raising would wait for the device.

    Args:
        unit: what an error calls the steps, such as "samples".
    """
    batch, steps = rows.shape[0], rows.shape[1]
    if lengths is None:
        return torch.full([batch], steps, dtype=torch.int64, device=rows.device)
    if lengths.dim() != 1 or lengths.shape[0] != batch:
        raise ValueError(f"lengths must have shape [{batch}], not {list(lengths.shape)}")
    if lengths.is_floating_point() or lengths.is_complex() or lengths.dtype == torch.bool:
        raise ValueError(f"lengths must be integers: the {unit} of each row")
    lengths = lengths.long()
    if not on_host(lengths):
        return lengths.to(rows.device, non_blocking=rows.is_cuda).clamp(0, steps)
    sizes: list[int] = lengths.tolist()
    if batch > 0 and (min(sizes) < 0 or max(sizes) > steps):
        raise ValueError(f"lengths must lie between 0 and the {steps} {unit} given")
    if rows.is_cuda:  # a blocking copy waits for the whole queue; the caller may reuse `lengths`
        return lengths.clone().pin_memory().to(rows.device, non_blocking=True)
    return lengths if rows.is_cpu else lengths.to(rows.device)


def inside(x: Tensor, lengths: Tensor) -> Tensor:
    """Which steps of `(batch, steps, ...)` lie within `lengths`: bool `(batch, steps, 1, ...)`."""
    mask = torch.arange(x.shape[1], device=x.device) < lengths.unsqueeze(1)
    for _ in range(x.dim() - 2):
        mask = mask.unsqueeze(-1)
    return mask


def like_lengths(lengths: Tensor, budget: int) -> tuple[list[Tensor], Tensor]:
    """Groups of rows of like length, each within `budget` once padded; and how to undo their order.

    It reads `lengths`, so it is for the host only.
    """
    ordered, order = lengths.sort(stable=True, descending=True)
    sizes: list[int] = ordered.tolist()
    groups: list[Tensor] = []
    first = 0
    while first < len(sizes):
        count = max(budget // max(sizes[first], 1), 1)
        groups.append(order[first : first + count])
        first += count
    return groups, order.argsort()
