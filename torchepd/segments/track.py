"""The segment rules: bridge short pauses, drop short speech, pad, and cut what is too long.

This is their one definition. Recordings and streams run it in Python, TorchScript compiles it, and
`export/translate.py` turns it into ONNX; so keep to the little of Python that the last one knows.
All positions and options are samples.
"""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from torchepd.segments import options as table
from torchepd.segments.chunks import cut_guard


class Rules(NamedTuple):
    """The frame step and the segment options; `pad_end` takes the place of `pad` at an end."""

    hop: int
    min_speech: int
    min_silence: int
    pad: int
    max_speech: int
    pad_end: int | None = None


class Track:
    """Follows one row's decisions, and gives each edge as soon as no later frame can change it.

    An edge is `[row, 1 for a start or 0 for an end, position]`. A *run* is speech with its short
    pauses bridged; it may yet prove too short.

    Args:
        index: the row.
        probs: `(rows, frames)` from frame `first` on; cuts go where they are lowest.
    """

    def __init__(self, index: int, rules: Rules, probs: Tensor, first: int) -> None:
        self.index, self.probs, self.first = index, probs, first
        self.rules, self.shortest, self.after, self.guard = rules, 0, 0, 0
        self.adopt(rules)
        self.speaking = False
        self.run_start, self.run_end = table.NEVER, 0
        self.start = table.NEVER  # of the open segment, padded
        self.end = 0  # of its speech so far, not padded
        self.free = 0  # no start lies before: a pad that has grown could reach back so far

    def adopt(self, rules: Rules) -> None:
        """Follow these rules from now on."""
        pad_end = rules.pad_end
        self.rules, self.shortest = rules, max(rules.min_speech, 1)
        self.after = rules.pad if pad_end is None else pad_end
        self.guard = max(cut_guard(rules.hop, self.after, rules.max_speech), 2)

    def flip(self, at: int, edges: list[list[int]]) -> None:
        """The decision changes `at` this position."""
        self.settle(at, edges)
        self.speaking = not self.speaking
        if self.speaking and self.run_start == table.NEVER:
            self.run_start = at

    def settle(self, now: int, edges: list[list[int]]) -> None:
        """Give what is certain, all decisions before `now` being known."""
        rules = self.rules
        if self.speaking:
            self.run_end = now
            if now - self.run_start >= self.shortest or self.end > self.run_start:
                self.end = now
                if self.start == table.NEVER:
                    self.open(max(self.run_start - rules.pad, self.free), edges)
        elif now - self.run_end >= rules.min_silence:
            self.run_start = table.NEVER
        if self.start < table.NEVER:
            if min(self.run_start, now) - self.end > self.after + rules.pad:
                self.close(self.end + self.after, edges)
            elif now - self.start > rules.max_speech:
                at_least = min(self.end + self.after, now)
                # From there on, the true end can no longer move the cut.
                while at_least - self.start >= rules.max_speech + self.guard:
                    self.cut(at_least, edges)

    def finish(self, length: int, edges: list[list[int]]) -> None:
        """The row ends at `length`."""
        self.settle(length, edges)
        if self.start < table.NEVER:
            self.close(min(self.end + self.after, length), edges)

    def open(self, start: int, edges: list[list[int]]) -> None:
        self.start = start
        edges.append([self.index, 1, start])

    def close(self, end: int, edges: list[list[int]]) -> None:
        while end - self.start > self.rules.max_speech:
            self.cut(end, edges)
        end = max(end, self.start + 1)  # a pad that has shrunk can leave it behind a cut
        edges.append([self.index, 0, end])
        self.start, self.free = table.NEVER, end + 1

    def cut(self, end: int, edges: list[list[int]]) -> None:
        """At the least speech-like frame; the latest among equals, for the fewest cuts."""
        hop, longest = self.rules.hop, self.rules.max_speech
        last = min(self.start + longest, end - self.guard) // hop
        first = min((self.start + longest // 4) // hop + 1, last)
        frame = last - int(self.between(first, last + 1).flip(0).argmin())
        cut = max(frame * hop, self.start + 2)
        edges.append([self.index, 0, cut - 1])  # one sample keeps the pieces apart
        self.open(cut, edges)

    def between(self, first: int, stop: int) -> Tensor:
        """The probabilities of these frames."""
        return self.probs[self.index][first - self.first : stop - self.first]


def changes(speech: Tensor) -> Tensor:
    """`(n, 2)` row and frame at which `(batch, frames)` decisions change, from and to false."""
    wide = pad(speech, [1, 1])
    return (wide[:, 1:] != wide[:, :-1]).nonzero()


def edges_of(
    rows: list[int], frames: list[int], probs: Tensor, lengths: list[int], rules: Rules
) -> list[list[int]]:
    """The edges of whole rows, from their `changes`."""
    edges: list[list[int]] = []
    at = 0
    while at < len(rows):
        row = rows[at]
        track, length, is_own = Track(row, rules, probs, 0), lengths[row], True
        while is_own:
            track.flip(min(frames[at] * rules.hop, length), edges)
            at = at + 1
            is_own = rows[at] == row if at < len(rows) else False
        track.finish(length, edges)
    return edges


def paired(edges: list[list[int]]) -> list[list[int]]:
    """The segments, `[row, start, end]`, between `edges`."""
    segments: list[list[int]] = []
    start = 0
    for row, is_start, at in edges:
        if is_start == 1:
            start = at
        elif at > start:
            segments.append([row, start, at])
    return segments
