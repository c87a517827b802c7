"""From frame decisions to segments. Every detector shares these rules."""

from typing import NamedTuple

import torch
from torch import Tensor


class Segment(NamedTuple):
    """Speech from `start` to `end`, in seconds; `score` is its frames' mean probability."""

    start: float
    end: float
    score: float


def to_samples(seconds: float, sample_rate: int) -> int:
    """The nearest sample count; infinity becomes one that no recording reaches."""
    return int(min(seconds * sample_rate + 0.5, 1e17))


def check_options(
    threshold: float, min_speech: float, min_silence: float, pad: float, max_speech: float
) -> None:
    """Raise `ValueError` for an option out of range, NaN included."""
    if not (threshold > 0.0 and threshold < 1.0):
        raise ValueError(f"threshold must lie strictly between 0 and 1, not {threshold}")
    for name, value in [("min_speech", min_speech), ("min_silence", min_silence), ("pad", pad)]:
        if not value >= 0.0:
            raise ValueError(f"{name} must be 0 seconds or more, not {value}")
    if not max_speech >= 0.05:
        raise ValueError(f"max_speech must be 0.05 seconds or more, not {max_speech}")


def frames_to_segments(
    speech: Tensor,
    probs: Tensor,
    lengths: Tensor,
    hop: int,
    min_speech: int,
    min_silence: int,
    pad: int,
    max_speech: int,
) -> Tensor:
    """Bridge short pauses, drop short speech, pad, then cut what is too long.

    Args:
        speech: `(batch, frames)` bool, false past each row's end.
        probs: `(batch, frames)`; cuts go where it is lowest.
        lengths: `(batch,)`. Like `hop` and the four options, in samples.

    Returns:
        `(n, 3)` int64: row, start, end (half-open), sorted, with at least a sample between two.
    """
    fenced = torch.nn.functional.pad(speech, [1, 1])
    edges = (fenced[:, 1:] != fenced[:, :-1]).nonzero()
    rows = edges[0::2, 0]
    ends = torch.minimum(edges[1::2, 1] * hop, lengths[rows])
    found = _join(torch.stack([rows, edges[0::2, 1] * hop, ends], 1), min_silence)
    found = found[found[:, 2] - found[:, 1] >= max(min_speech, 1)]
    rows = found[:, 0]
    starts, ends = (found[:, 1] - pad).clamp(min=0), torch.minimum(found[:, 2] + pad, lengths[rows])
    found = _join(torch.stack([rows, starts, ends], 1), 1)
    if bool((found[:, 2] - found[:, 1] > max_speech).any()):
        found = _cut(found.cpu(), probs.cpu(), hop, pad, max_speech).to(found.device)
    return found


def cut_guard(hop: int, pad: int, max_speech: int) -> int:
    """Samples that a cut keeps from a segment's end, whose fading edge would else attract it."""
    return min(max_speech // 4, 20 * hop + pad)


def cut_range(start: int, end: int, hop: int, pad: int, max_speech: int) -> tuple[int, int]:
    """The frames (half-open, never empty) at whose start an overlong segment may be cut."""
    last = min(start + max_speech, end - max(cut_guard(hop, pad, max_speech), 2)) // hop
    first = (start + max_speech // 4) // hop + 1
    return min(first, last), last + 1


def cut_frame(probs: Tensor) -> int:
    """The least speech-like of `(frames,)`; the latest among equals, for the fewest cuts."""
    return probs.shape[0] - 1 - int(probs.flip(0).argmin())


def mean_probs(found: Tensor, probs: Tensor, hop: int) -> Tensor:
    """`(n,)` mean of `(batch, frames)` over each of `(n, 3)` segments."""
    totals = torch.nn.functional.pad(probs.cpu().double().cumsum(1), [1, 0])
    rows, starts, ends = found.cpu().unbind(1)
    first, last = starts // hop, (ends + hop - 1) // hop
    return ((totals[rows, last] - totals[rows, first]) / (last - first)).clamp(0.0, 1.0)


def _join(found: Tensor, gap: int) -> Tensor:
    """Merge neighbours in a row that lie less than `gap` samples apart."""
    if found.shape[0] < 2:
        return found
    apart = (found[1:, 0] != found[:-1, 0]) | (found[1:, 1] - found[:-1, 2] >= gap)
    always = apart.new_ones(1)
    opening, closing = found[torch.cat([always, apart])], found[torch.cat([apart, always])]
    return torch.cat([opening[:, :2], closing[:, 2:]], 1)


def _cut(found: Tensor, probs: Tensor, hop: int, pad: int, max_speech: int) -> Tensor:
    whole: list[list[int]] = found.tolist()
    pieces: list[list[int]] = []
    for row, start, end in whole:
        own = probs[row]  # inside the next loop, this trips TorchScript's interpreter
        while end - start > max_speech:
            first, last = cut_range(start, end, hop, pad, max_speech)
            cut = max((first + cut_frame(own[first:last])) * hop, start + 2)
            pieces.append([row, start, cut - 1])  # one sample keeps the pieces apart
            start = cut
        pieces.append([row, start, end])
    return torch.tensor(pieces, dtype=torch.int64)
