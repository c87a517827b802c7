"""Grouping segments into chunks of a length that a recogniser or a synthesiser wants.

Each way to cut a recording has a cost, and dynamic programming finds the cheapest. The costs rank
what is bad: a cut in a pause, the more so the shorter that is; a chunk that needs silence added; a
long pause inside a chunk; and last a chunk that stays too short.
"""

import math

import torch
from torch import Tensor


def cut_guard(hop: int, pad_end: int, max_speech: int) -> int:
    """Samples that a cut keeps from a segment's end, whose fading edge would else attract it."""
    return min(max_speech // 4, 20 * hop + pad_end)


def to_chunks(
    found: Tensor,
    probs: Tensor,
    lengths: Tensor,
    hop: int,
    rate: int,
    longest: float,
    shortest: float,
    max_pause: float = math.inf,
) -> Tensor:
    """Chunks that hold all of the segments, none over `longest` seconds, few under `shortest`.

    Args:
        found: `(n, 3)` segments: row, start, end, sorted and apart. The result is the like.
        probs: `(batch, frames)`; a segment over `longest` is cut where it is lowest.
        lengths: `(batch,)` samples.
        max_pause: seconds; a longer pause inside a chunk counts as this, as it will be shortened.
    """
    most = int(min(longest * rate, 1e17))
    # A sample to spare, or a widened chunk's end less its start could round to just too short.
    least = min(math.ceil(shortest * rate) + 1, most)
    sizes: list[int] = lengths.tolist()
    segments: list[list[int]] = found.tolist()
    rows = [torch.jit.annotate(list[list[int]], []) for _ in sizes]
    for segment in segments:
        rows[segment[0]].append(segment[1:])
    host = probs.cpu()
    chunks: list[list[int]] = []
    for row, spans in enumerate(rows):
        parts, costs = _parts(spans, host[row], hop, rate, most, least)
        skipped = _skipped(parts, int(min(max_pause * rate + 0.5, 1e17)))
        grouped = _cheapest(parts, costs, skipped, sizes[row], rate, most, least)
        for start, end in _widened(grouped, sizes[row], least):
            chunks.append([row, start, end])
    return torch.tensor(chunks, dtype=torch.int64, device=found.device).view(len(chunks), 3)


def _parts(
    spans: list[list[int]], probs: Tensor, hop: int, rate: int, most: int, least: int
) -> tuple[list[list[int]], list[float]]:
    """What chunks are made of, and the cost of a cut before each part."""
    parts: list[list[int]] = []
    costs: list[float] = []
    step = max(min(max((most - least) // 2, rate // 10), most // 4, rate // 2) // hop, 1)
    guard = cut_guard(hop, 0, most)
    for start, end in spans:
        pause = (start - parts[-1][1]) / rate if len(parts) > 0 else 0.0
        costs.append(1.0 + 0.5 / (pause + 0.05))
        if end - start > most:
            first, last = (start + guard) // hop + 1, (end - guard) // hop
            frames, weakness = _weak_frames(probs[first:last], step, rate // 20 // hop)
            for index, frame in enumerate(frames):
                cut = (first + frame) * hop
                parts.append([start, cut - 1])  # one sample keeps the parts apart
                costs.append(12.0 - 2.0 * math.log(max(weakness[index], 1e-7)))
                start = cut
        parts.append([start, end])
    return parts, costs


def _weak_frames(probs: Tensor, step: int, reach: int) -> tuple[list[int], list[float]]:
    """The least speech-like of each `step` frames, and the mean of 1 - `probs` within `reach`."""
    doubt = (1.0 - probs.float()).view(1, 1, -1)
    smooth = torch.avg_pool1d(doubt, [2 * reach + 1], [1], [reach], False, False).flatten()
    cells = torch.nn.functional.pad(smooth, [0, -smooth.shape[0] % step], value=-1.0).view(-1, step)
    highest, places = cells.max(1)
    frames: list[int] = (places + step * torch.arange(len(cells), device=cells.device)).tolist()
    weakness: list[float] = highest.tolist()
    return frames, weakness


def _skipped(parts: list[list[int]], max_pause: int) -> list[int]:
    """For each part, the samples that the pauses before it have in excess of `max_pause`."""
    skipped = [0]
    for index in range(1, len(parts)):
        skipped.append(skipped[-1] + max(parts[index][0] - parts[index - 1][1] - max_pause, 0))
    return skipped


def _cheapest(
    parts: list[list[int]],
    costs: list[float],
    skipped: list[int],
    length: int,
    rate: int,
    most: int,
    least: int,
) -> list[list[int]]:
    """The start, the end and the skipped samples of each run of parts in the cheapest grouping."""
    count = len(parts)
    # A chunk can count on its half of the pause at either side.
    middles = [0] + [(parts[i - 1][1] + parts[i][0]) // 2 for i in range(1, count)] + [length]
    totals, firsts = [0.0], [0]
    for last in range(count):
        best, best_first, inside, first = math.inf, last, 0.0, last
        while first >= 0:
            lost = skipped[last] - skipped[first]
            size = parts[last][1] - parts[first][0] - lost
            if first < last and size > most:
                break
            if first < last and parts[first + 1][0] - parts[first][1] >= 3 * rate:
                inside += 20.0
            total = totals[first] + costs[first] + inside + 0.1 * (size / most) ** 2  # evens ties
            if size < least:
                room = middles[last + 1] - middles[first] - 1 - lost
                total += 2.0 + 4.0 * (1.0 - size / least)
                total += 100.0 * (2.0 - room / least) if room < least else 0.0
            if total < best:
                best, best_first = total, first
            first -= 1
        totals.append(best)
        firsts.append(best_first)
    runs: list[list[int]] = []
    while count > 0:
        lost = skipped[count - 1] - skipped[firsts[count]]
        runs.append([parts[firsts[count]][0], parts[count - 1][1], lost])
        count = firsts[count]
    runs.reverse()
    return runs


def _widened(chunks: list[list[int]], length: int, least: int) -> list[list[int]]:
    """Short chunks grown to `least` into the silence around them, evenly where there is room."""
    wide: list[list[int]] = []
    for index, chunk in enumerate(chunks):
        start, end, span = chunk[0], chunk[1], least + chunk[2]
        lowest, highest = wide[-1][1] + 1 if index > 0 else 0, length
        if index + 1 < len(chunks):
            following = chunks[index + 1]
            is_short = following[1] - following[0] - following[2] < least
            highest = max((end + following[0]) // 2 - 1, end) if is_short else following[0] - 1
        missing = span - (end - start)
        if missing > 0:
            start = max(min(start - missing // 2, highest - span), lowest)
            end = min(start + span, highest)
        wide.append([start, end])
    return wide
