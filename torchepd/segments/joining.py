"""Putting the speech of a recording end to end."""

import math

import torch
from torch import Tensor

from torchepd.segments.rules import to_samples


def with_short_pauses(spans: list[list[int]], max_pause: int) -> list[list[int]]:
    """What to keep of a recording so that no pause between its `spans` exceeds `max_pause`.

    A longer pause loses its middle. Spans are `[start, end]`, sorted and apart; all is in samples.
    """
    kept: list[list[int]] = []
    for start, end in spans:
        if len(kept) == 0:
            kept.append([start, end])
        elif start - kept[-1][1] <= max_pause:
            kept[-1][1] = end
        else:
            kept[-1][1] += max_pause - max_pause // 2
            kept.append([start - max_pause // 2, end])
    return kept


def silence(samples: Tensor) -> float:
    """The value at rest: 0, but for unsigned PCM the middle of its range."""
    return 0.0 if samples.is_signed() else 2.0 ** (8 * samples.element_size() - 1)


def fade_in(sample_rate: int) -> Tensor:
    """The gains of the 5 ms after a joint, `(samples,)` float32; reversed, of those before it."""
    count = to_samples(0.005, sample_rate)
    places = torch.arange(count, dtype=torch.float32, device="cpu") + 0.5
    return (places * (math.pi / 2 / count)).sin().square()


def fade_joints(joined: Tensor, spans: list[list[int]], sample_rate: int) -> None:
    """Fade `(..., time)`, made of `spans`, in place. Nothing overlaps, so times map back."""
    rise = fade_in(sample_rate).to(joined.device)
    rest, joint = silence(joined), 0
    for start, end in spans[:-1]:
        joint += end - start
        before, after = min(len(rise), joint), min(len(rise), joined.shape[-1] - joint)
        near = joined.narrow(-1, joint - before, before + after)
        faded = (near - rest) * torch.cat([rise[:before].flip(0), rise[:after]]) + rest
        near.copy_(faded if joined.is_floating_point() else faded.round())
