"""Finding clipped samples at any level, by how they pile up at a ceiling.

In sound speech, each level is rarer than those under it. Clipping moves all that lay over a ceiling
onto it: exactly, or thereabouts once the audio has been resampled or compressed.
"""

import torch
from torch import Tensor

from torchepd.kernels import offer
from torchepd.kernels.cpu.level_counts import level_counts

_BINS, _LOWEST = 300, 0.4  # a histogram from this share of the peak up; a bin holds any dither
_UNDER = 25  # bins that a flat top must outnumber
_LEAST_FLAT = 3  # samples
_STEP, _WIDTH = 12, 36  # bins, of the coarser histogram that shows a blurred ceiling
_RISE = 1.5  # from its valley to its pile
_LEAST_FRAMES = 12  # that reach a blurred ceiling; one held vowel is none


def clipped_shares(frames: Tensor, peaks: Tensor) -> Tensor:
    """`(batch, frames)` shares of the samples that lie at their row's upper or lower ceiling.

    Args:
        frames: `(batch, frames, size)` float.
        peaks: `(batch, 2, frames)`: each frame's greatest sample, and its least one negated.
    """
    counts = _level_counts(frames, peaks, _BINS, _LOWEST)
    is_flat = counts[:, :, -1] >= counts[:, :, -_UNDER:-1].sum(2).add_(1).clamp_(min=_LEAST_FLAT)
    coarse = counts.unfold(2, _WIDTH, _STEP).sum(3)
    valleys, starts = coarse.cummin(2)
    rise, piles = coarse.sub(valleys, alpha=_RISE).sub_(coarse.sqrt(), alpha=7).max(2, keepdim=True)
    is_blurred = rise[:, :, 0] > 0
    if not (is_flat | is_blurred).any():
        return frames.new_zeros(frames.shape[:2])

    slope = ((starts.gather(2, piles) + piles) * _STEP + _WIDTH) / 2
    first_bin = slope.masked_fill(is_flat[:, :, None], _BINS - 1)
    ceilings = (_LOWEST + (1 - _LOWEST) * first_bin / _BINS) * peaks.amax(2, keepdim=True)
    at_ceiling = torch.stack([frames > ceilings[:, :1], frames < -ceilings[:, 1:]], 1).sum(3)
    is_clipped = torch.where(
        is_flat,
        at_ceiling.amax(2) > 1,  # else it is one peak, in audio that repeats
        is_blurred & ((at_ceiling > 0).sum(2) >= _LEAST_FRAMES),
    )
    return (at_ceiling * is_clipped[:, :, None]).sum(1).to(frames.dtype) / frames.shape[2]


@offer(level_counts)
def _level_counts(frames: Tensor, peaks: Tensor, bins: int, lowest: float) -> Tensor:
    """`(batch, 2, bins)`: for each sign, the samples from `lowest` of its peak up to that peak."""
    signed = torch.stack([frames, -frames], 1).flatten(2)
    shares = signed / peaks.amax(2, keepdim=True).clamp(min=1e-30)
    places = ((shares - lowest) * (bins / (1 - lowest))).nan_to_num()
    counts = frames.new_zeros(len(frames), 2, bins)
    return counts.scatter_add_(2, places.clamp(0, bins - 1).long(), (places > 0).to(counts.dtype))
