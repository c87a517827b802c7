"""Finding clipped samples at any level, by how they pile up at a ceiling.

In sound speech, each level is rarer than those under it. Clipping moves all that lay over a ceiling
onto it: exactly, or thereabouts once the audio has been resampled or compressed.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Piles(NamedTuple):
    """What counts as a pile in the histogram of one sign's samples."""

    lowest: float = 0.4  # share of the peak at which the histogram begins
    bins: int = 300  # one is wide enough for dither
    under: int = 24  # bins that a flat top must outnumber
    least_flat: int = 3  # samples
    step: int = 12  # bins between the wider ones, which show a blurred ceiling
    width: int = 36
    rise: float = 1.5  # from their valley to their pile
    chance: float = 7.0  # and then this many roots of the pile's count
    least_frames: int = 12  # that reach a blurred ceiling; one held vowel is none


def clipped_counts(frames: Tensor, piles: Piles) -> Tensor:
    """`(batch, frames, size)` samples to `(batch, frames)` counts of those at a row's ceilings."""
    return _at_upper_ceiling(frames, piles) + _at_upper_ceiling(-frames, piles)


def _at_upper_ceiling(frames: Tensor, piles: Piles) -> Tensor:
    peaks = frames.amax([1, 2], keepdim=True).clamp(min=1e-30)
    places = ((frames / peaks - piles.lowest) * (piles.bins / (1 - piles.lowest))).nan_to_num()
    counts = frames.new_zeros(len(frames), piles.bins)
    bins = places.flatten(1).clamp(0, piles.bins - 1).long()
    counts.scatter_add_(1, bins, (places.flatten(1) > 0).to(counts.dtype))

    top, under = counts[:, -1], counts[:, -1 - piles.under : -1].sum(1)
    is_flat = (top >= piles.least_flat) & (top > under)
    wide = counts.unfold(1, piles.width, piles.step).sum(2)
    valleys, starts = wide.cummin(1)
    rise, pile = (wide - piles.rise * valleys - piles.chance * wide.sqrt()).max(1)
    slope = ((starts.gather(1, pile[:, None])[:, 0] + pile) * piles.step + piles.width) / 2

    found = (places > torch.where(is_flat, piles.bins - 1, slope)[:, None, None]).sum(2)
    is_blurred = (rise > 0) & ((found > 0).sum(1) >= piles.least_frames)
    # A flat top that is never two samples wide is one peak, in audio that repeats.
    return found * torch.where(is_flat, found.amax(1) > 1, is_blurred)[:, None]
