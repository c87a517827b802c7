"""From frame decisions to segments, by rules that every detector shares."""

import torch
from torch import Tensor

from torchepd.segments import options as table
from torchepd.segments.chunks import to_chunks
from torchepd.segments.track import Rules, changes, edges_of, paired


def check_options(options: dict[str, float | None]) -> None:
    """Raise `ValueError` for any of these options that is out of its range, NaN included."""
    for name, lowest, highest, wanted in table.RANGES:
        value = options.get(name)
        if value is not None and not (value >= lowest and value <= highest):
            raise ValueError(f"{name} must be {wanted}, not {value}")
    longest, shortest = options.get("max_chunk"), options.get("min_chunk")
    if longest is not None and shortest is not None:
        if shortest > longest:
            raise ValueError(f"min_chunk must not exceed max_chunk, but is {shortest}")
        if shortest > 0.0 and longest == float("inf"):
            raise ValueError("min_chunk needs a max_chunk")


def check_seconds(name: str, value: float | None) -> None:
    """Raise `ValueError` for a duration that is negative or NaN."""
    if value is not None and not value >= 0.0:
        raise ValueError(f"{name} must be 0 seconds or more, not {value}")


def to_samples(seconds: float, sample_rate: int) -> int:
    """The nearest sample count; infinity becomes one that no recording reaches."""
    return int(min(seconds * sample_rate + 0.5, 1e17))


def apply_rules(
    speech: Tensor,
    probs: Tensor,
    lengths: Tensor,
    hop: int,
    rate: int,
    options: dict[str, float | None],
) -> Tensor:
    """`frames_to_segments`, and then any chunks, by `options` in seconds as the table has them."""
    check_options(options)
    seconds: dict[str, float] = {}
    for name, value in options.items():
        if value is not None:
            seconds[name] = float(value)
    found = frames_to_segments(
        speech,
        probs,
        lengths,
        hop,
        to_samples(seconds["min_speech"], rate),
        to_samples(seconds["min_silence"], rate),
        to_samples(seconds["pad"], rate),
        to_samples(seconds["max_speech"], rate),
        to_samples(seconds.get("pad_end", seconds["pad"]), rate),
    )
    if seconds["max_chunk"] == float("inf"):
        return found
    return to_chunks(found, probs, lengths, hop, rate, seconds["max_chunk"], seconds["min_chunk"])


def frames_to_segments(
    speech: Tensor,
    probs: Tensor,
    lengths: Tensor,
    hop: int,
    min_speech: int,
    min_silence: int,
    pad: int,
    max_speech: int,
    pad_end: int | None = None,
) -> Tensor:
    """Bridge short pauses, drop short speech, pad, then cut what is too long, as `Track` does.

    Args:
        speech: `(batch, frames)` bool, false past each row's end.
        probs: `(batch, frames)`; cuts go where it is lowest.
        lengths: `(batch,)`. Like `hop` and the options, in samples.
        pad_end: takes the place of `pad` at a segment's end.

    Returns:
        `(n, 3)` int64: row, start, end (half-open), sorted, with at least a sample between two.
    """
    flips: list[list[int]] = changes(speech).t().tolist()
    sizes: list[int] = lengths.long().tolist()
    rules = Rules(hop, min_speech, min_silence, pad, max_speech, pad_end)
    probs = probs.cpu() if max_speech < probs.shape[1] * hop else probs  # only a cut reads them
    found = paired(edges_of(flips[0], flips[1], probs, sizes, rules))
    if len(found) == 0:
        return torch.zeros([0, 3], dtype=torch.int64, device=speech.device)
    return torch.tensor(found, dtype=torch.int64, device=speech.device)


def padded(runs: list[list[int]], sizes: list[int], before: int, after: int) -> list[list[int]]:
    """Sorted `[row, start, end]`, grown within their rows' `sizes`; those that meet become one."""
    found: list[list[int]] = []
    for row, start, end in runs:
        start, end = max(start - before, 0), min(end + after, sizes[row])
        if found and found[-1][0] == row and start <= found[-1][2]:
            found[-1][2] = end
        else:
            found.append([row, start, end])
    return found
