"""Reading any format gives `Entry`s, and its writer is given `Labels`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchepd.io.labels.records import Label

Span = tuple[float, float]


@dataclass(frozen=True, slots=True)
class Entry:
    """One recording.

    Attributes:
        audio_filepath: an absolute `Path`, or from a `Reader` a `Remote`. It need not exist.
        segments: speech in seconds, sorted and apart; None where the recording has no labels.
        extra: the manifest's other fields, such as `split`, `speaker`, `text` and `channel`.
        track: the audio track that the labels are for, if they say.
        labels: where they were read to cut by, those that make up `segments`, sorted.
        clock: the one of `CLOCKS` that they are on, or `MIXED`.
    """

    id: str
    audio_filepath: Any
    duration: float | None = None
    segments: list[Span] | None = None
    extra: dict[str, Any] = field(default_factory=dict)
    track: int | None = None
    labels: Sequence[Label] = ()
    clock: str = "samples"


MIXED = "mixed"


class Labels(NamedTuple):
    """The speech found in a recording, or in one channel of it. Times are seconds.

    Attributes:
        text: what each segment is called, in a format that names them.
        track: the audio track, if one was chosen.
        has_namesake: whether `id`, which ends in the channel's mark, is another recording's too.
    """

    id: str
    audio_filepath: str
    sample_rate: int
    frames: int
    channels: int
    channel: int | None
    segments: list[tuple[float, float]]
    extra: Mapping[str, Any] = {}
    text: str = "speech"
    track: int | None = None
    has_namesake: bool = False

    @property
    def duration(self) -> float:
        """The recording's length."""
        return self.frames / self.sample_rate

    def segment_id(self, index: int) -> str:
        """A segment's name, which sorts in order of time."""
        return f"{self.id}-{index + 1:06d}"


def joined(spans: Iterable[Span], gap: float = 0.0) -> list[Span]:
    """Sorted, and made one where they overlap, touch, or lie at most `gap` apart."""
    found: list[Span] = []
    for start, end in sorted(spans):
        if found and start <= found[-1][1] + gap:
            found[-1] = (found[-1][0], max(end, found[-1][1]))
        else:
            found.append((start, end))
    return found


def apart(labels: Iterable[Label]) -> list[Span]:
    """The spans of sorted labels. Those that overlap are made one, but not those that touch."""
    spans: list[Span] = []
    for start, end, *_ in labels:
        if spans and start < spans[-1][1] - 1e-6:
            spans[-1] = (spans[-1][0], max(end, spans[-1][1]))
        elif end > (start := max(start, spans[-1][1]) if spans else start):
            spans.append((start, end))
    return spans


def shared(first: Mapping[str, Any], *others: Mapping[str, Any]) -> dict[str, Any]:
    """The fields on which all agree."""
    return {
        key: value
        for key, value in first.items()
        if all(key in other and other[key] == value for other in others)
    }
