"""Peaks of `(batch, frames)` contours and the regions around them, without a loop over frames."""

import torch
from torch import Tensor

from torchepd.dsp.runs import count_near, next_true, previous_true


def running_max(contour: Tensor, reach: int) -> Tensor:
    """The most within `reach` frames to either side."""
    return torch.max_pool1d(contour.unsqueeze(1), [2 * reach + 1], [1], [reach]).squeeze(1)


def find_peaks(contour: Tensor, allowed: Tensor, reach: int) -> Tensor:
    """The `allowed` frames that no such frame within `reach` tops; of equals, the first."""
    held = torch.where(allowed, contour, -1e30)
    peaks = allowed & (held >= running_max(held, reach))
    return peaks & (count_near(peaks, reach, 0) == 1)


def regions_around(contour: Tensor, peaks: Tensor, floors: Tensor) -> Tensor:
    """The frames that can be reached from a peak without falling below its value of `floors`.

    A region that reaches the next peak goes on by that peak's floor.
    """
    backward = _onward(contour.flip(1), peaks.flip(1), floors.flip(1)).flip(1)
    return backward | _onward(contour, peaks, floors)


def prominent(contour: Tensor, peaks: Tensor, dip: float) -> Tensor:
    """`peaks` less those joined to a higher neighbour by a valley no deeper than `dip`."""
    backward = _topped(contour.flip(1), peaks.flip(1), dip).flip(1)
    return peaks & ~backward & ~_topped(contour, peaks, dip)


def _onward(contour: Tensor, peaks: Tensor, floors: Tensor) -> Tensor:
    latest = previous_true(peaks)
    return previous_true(contour < floors.gather(1, latest.clamp(min=0))) < latest


def _topped(contour: Tensor, peaks: Tensor, dip: float) -> Tensor:
    """Where the next peak is higher, and lies in the region of this one."""
    frames = contour.shape[1]
    following = torch.nn.functional.pad(next_true(peaks)[:, 1:], [0, 1], value=float(frames))
    at = following.clamp(max=frames - 1)
    joined = _onward(contour, peaks, contour - dip).gather(1, (at - 1).clamp(min=0))
    return (following < frames) & joined & (contour.gather(1, at) > contour)
