"""Filters along axis 1 of `(batch, steps, ...)`, none with a loop over steps."""

import torch
from torch import Tensor

from torchepd.dsp.padding import exporting, fill_padding, repeat_edges


def neighbours(x: Tensor, size: int, lengths: Tensor | None = None) -> Tensor:
    """`(batch, steps, ..., size)`: the steps around each, a row's own ends being repeated."""
    if size < 1 or size % 2 == 0:
        raise ValueError(f"a filter's size must be odd and positive, not {size}")
    return repeat_edges(x, lengths, size // 2, size // 2).unfold(1, size, 1)


def moving_average(x: Tensor, size: int, lengths: Tensor | None = None) -> Tensor:
    """The mean of the odd number `size` of steps around each; zero past `lengths`."""
    return fill_padding(neighbours(x, size, lengths).mean(-1), lengths)


def median_filter(x: Tensor, size: int, lengths: Tensor | None = None) -> Tensor:
    """The median (for bool, the majority) of the odd number `size` of steps around each."""
    near = neighbours(x, size, lengths)
    if x.dtype == torch.bool:
        return fill_padding(near.sum(-1), lengths) > size // 2
    middle = near.sort(-1)[0].select(-1, size // 2) if exporting() else near.median(-1)[0]
    return fill_padding(middle, lengths)


def linear_scan(decay: Tensor, drive: Tensor) -> Tensor:
    """`y[t] = decay[t] * y[t - 1] + drive[t]` from `y[-1] = 0`, in `log2(steps)` passes.

    `decay` has as many axes and steps as `drive`, and broadcasts against it. No step depends on
    a later one, so padding needs no mask.
    """
    shift = 1
    for _ in range(24 if exporting() else 62):  # a graph is unrolled for 2 ** 24 steps
        if not exporting() and shift >= drive.shape[1]:
            break
        drive = torch.addcmul(drive, decay, delay(drive, shift))
        decay = decay * delay(decay, shift)
        shift *= 2
    return drive


def exponential_average(x: Tensor, memory: float, initial: Tensor | None = None) -> Tensor:
    """`y[t] = memory * y[t - 1] + (1 - memory) * x[t]`.

    `initial` is `y[-1]`, `(batch, 1, ...)`; by default the first step of `x`.
    """
    start = x[:, :1] if initial is None else initial
    average = (1.0 - memory) * (x - start)
    shift, weight = 1, memory
    while weight > 1e-16 and shift < 1 << 40:  # `linear_scan`, until what is left has faded
        average = average.add(delay(average, shift), alpha=weight)
        shift, weight = 2 * shift, weight * weight
    return start + average


def delay(x: Tensor, steps: int) -> Tensor:
    """`y[t] = x[t - steps]`, zero outside; negative `steps` look ahead."""
    if exporting():  # the shift may exceed a length that is not known yet
        fenced = torch.nn.functional.pad(x, [0, 0] * (x.dim() - 2) + [1, 1])
        source = torch.arange(x.shape[1], device=x.device) + (1 - steps)
        return fenced.index_select(1, source.clamp(0, x.shape[1] + 1))
    if abs(steps) >= x.shape[1]:
        return torch.zeros_like(x)
    return torch.nn.functional.pad(x, [0, 0] * (x.dim() - 2) + [steps, -steps])


def weighted_median(values: list[Tensor], weights: list[Tensor]) -> Tensor:
    """Element by element, the median of `values`, each repeated as often as its weight says.

    The weights broadcast against the values. If their total is even, the lower middle counts.
    """
    # A value's surplus is half the total weight less the weight ranked above it. It starts as if
    # the list were descending, and each pair found the other way round corrects it.
    left = weights[0] / 2.0
    for weight in weights[1:]:
        left = left + weight / 2.0
    surplus: list[Tensor] = []
    for weight in weights:
        surplus.append(left.expand_as(values[0]).clone())
        left = left - weight
    median = torch.full_like(values[0], float("inf"))
    for i, value in enumerate(values):
        for j in range(i + 1, len(values)):
            # Arithmetic rather than a comparison, which is several times slower on a CPU.
            swapped = (values[j].detach() - value.detach()).sign_().relu_()
            surplus[i].addcmul_(swapped, weights[j], value=-1.0)
            surplus[j].addcmul_(swapped, weights[i])
        median = torch.minimum(median, value.add(surplus[i].clamp_(max=0.0), alpha=-1e30))
    return median
