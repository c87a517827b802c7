"""What an exported file does with the segment rules; it is scripted or translated with them."""

from torch import Tensor

from torchepd.segments.track import Rules, Track, edges_of, paired

MOST_REMEMBERED = 360_000  # frames


def segments_at_rate(
    rows: list[int],
    frames: list[int],
    probs: Tensor,
    lengths: list[int],
    received: list[int],
    rules: Rules,
    rates: tuple[int, int],
) -> list[list[int]]:
    """`[row, start, end]` of whole rows; see `edges_of` and `_at_rate`."""
    return paired(_at_rate(edges_of(rows, frames, probs, lengths, rules), received, rates))


def events_at_rate(
    saved: list[list[int]],
    speech: list[list[bool]],
    probs: Tensor,
    firsts: list[int],
    lengths: list[int],
    received: list[int],
    rules: Rules,
    rates: tuple[int, int],
) -> tuple[list[list[int]], list[list[int]]]:
    """The edges that the next frames of some streams settle, and what to save of their tracks.

    Args:
        saved: six numbers for each stream, as the last call gave them in two rows; see `fresh`.
        speech: each stream's next frames, from its frame in `firsts` on.
        probs: of those frames, and of the `remembered` frames before them.
        lengths: of each stream at the detector's rate, or `NEVER` while it goes on.
    """
    edges: list[list[int]] = []
    kept: list[list[int]] = []
    for row in range(len(speech)):
        flags, length = speech[row], lengths[row]
        stop = firsts[row] + len(flags)
        track = Track(row, rules, probs, stop - len(probs[row]))
        speaking, track.run_start, track.run_end, track.start, track.end, track.free = saved[row]
        track.speaking = speaking == 1
        for frame in range(len(flags)):
            if (flags[frame] and length >= rates[0] // 20) != track.speaking:  # as `Detector` asks
                track.flip(min((firsts[row] + frame) * rules.hop, length), edges)
        if stop * rules.hop < length:
            track.settle(stop * rules.hop, edges)
        else:
            track.finish(length, edges)
        kept.append([int(track.speaking), track.run_start, track.run_end])
        kept.append([track.start, track.end, track.free])
    return _at_rate(edges, received, rates), kept


def _at_rate(
    edges: list[list[int]], received: list[int], rates: tuple[int, int]
) -> list[list[int]]:
    """`edges` from the first of `rates` to the second, rounded inwards as `AtRate` does.

    None lies past its row's `received` samples.
    """
    moved: list[list[int]] = []
    for row, is_start, at in edges:
        inwards = (at * rates[1] + is_start * (rates[0] - 1)) // rates[0]
        moved.append([row, is_start, min(inwards, received[row])])
    return moved


def fresh(rules: Rules) -> list[int]:
    """What is saved of a stream that has not begun."""
    track = Track(0, rules, Tensor(), 0)
    return [0, track.run_start, track.run_end, track.start, track.end, track.free]


def remembered(rules: Rules) -> int:
    """How many frames back a cut can fall: it may wait for a pause, a short sound and a pause."""
    if rules.max_speech > 1e16:
        return 0
    track = Track(0, rules, Tensor(), 0)
    waits = rules.pad + track.after + rules.min_speech + 2 * rules.min_silence
    frames = (rules.max_speech + track.guard + waits) // rules.hop + 3
    if frames > MOST_REMEMBERED:
        raise ValueError(
            "with max_speech, a step must remember what it may still cut; "
            "the segment options must then add up to less than an hour"
        )
    return frames
