"""Copying stretches of a recording into files of their own."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchepd.io.audio import encoder
from torchepd.io.audio.conversion import Conversion, as_mono, frames_at, resampled
from torchepd.io.audio.file import AudioFile
from torchepd.io.audio.metadata import Metadata
from torchepd.io.audio.samples import PART
from torchepd.io.audio.sources import AudioSource
from torchepd.segments.joining import fade_in

_AS_IT_IS = Conversion()


class Excerpt(NamedTuple):
    """A new file, and the source's `[start, end]` frames that are joined to make it.

    Attributes:
        whole: the source's length, if the spans are to stay in their places, with silence between.
    """

    path: Path
    spans: list[list[int]]
    whole: int = 0

    @property
    def frames(self) -> int:
        """Its length, at the source's rate."""
        return self.whole or sum(end - start for start, end in self.spans)

    def duration(self, rate: int, conversion: Conversion) -> float:
        """The seconds that are written, from a source at `rate`."""
        new_rate = conversion.rate(rate, self.path)
        return frames_at(self.frames, rate, new_rate) / new_rate


def write_excerpts(
    source: AudioSource,
    excerpts: Sequence[Excerpt],
    channel: int | None = None,
    track: int | None = None,
    conversion: Conversion = _AS_IT_IS,
) -> None:
    """Write sorted excerpts of one format that do not overlap; all channels, or one.

    Raises:
        ValueError: the source is damaged, or does not fit the target's format.
        OSError: a target cannot be written.
    """
    with AudioFile(source, track) as audio:
        is_mixed = conversion.mono and channel is None and audio.channels > 1
        channels = 1 if is_mixed or channel is not None else audio.channels
        encoding = encoder.encoding_for(audio, excerpts[0].path, channels, conversion)
        metadata = Metadata(audio.tags, audio.speakers if channels > 1 else [])
        is_copied = not is_mixed and encoding.rate == audio.rate
        dtype = (
            "int32" if is_copied and audio.decoder.subtype not in encoder.FLOATING else "float64"
        )
        pieces = audio.pieces(dtype)
        if is_mixed:
            pieces = as_mono(pieces, audio.centre)
        elif channel is not None:
            pieces = (piece[channel : channel + 1] for piece in pieces)
        tape, rise = _Tape(pieces), fade_in(audio.rate).numpy()
        for excerpt in excerpts:
            if excerpt.whole:
                parts = tape.muted(excerpt, rise, np.zeros((channels, PART), dtype))
            else:
                parts = tape.joined(excerpt.spans, rise)
            if encoding.rate != audio.rate:
                parts = resampled(parts, audio.rate, encoding.rate)
            frames = frames_at(excerpt.frames, audio.rate, encoding.rate)
            try:
                encoder.write(excerpt.path, parts, frames, encoding, metadata)
            except encoder.UnfitError as error:
                raise ValueError(f"{audio.path}: {error}") from None


class _Tape:
    """Hands out stretches of `(channels, time)` pieces, moving forward only."""

    def __init__(self, pieces: Iterator[np.ndarray]) -> None:
        self._pieces = pieces
        self._piece = np.zeros((0, 0))
        self._start = 0

    def joined(self, spans: list[list[int]], rise: np.ndarray) -> Iterator[np.ndarray]:
        """One span after another, under the gains `rise` after each joint and reversed before."""
        for index, (first, last) in enumerate(spans):
            yield from self._span(first, last, rise, index > 0, index < len(spans) - 1)

    def muted(
        self, excerpt: Excerpt, rise: np.ndarray, silence: np.ndarray
    ) -> Iterator[np.ndarray]:
        """The spans in their places, faded where they meet the `(channels, time)` `silence`."""
        done, end = 0, excerpt.frames
        for (first, last), (following, _) in itertools.pairwise([*excerpt.spans, [end, end]]):
            yield from _repeated(silence, first - done)
            yield from self._span(first, last, rise, first > done, last < following)
            done = last
        yield from _repeated(silence, end - done)

    def _span(
        self, first: int, last: int, rise: np.ndarray, fades_in: bool, fades_out: bool
    ) -> Iterator[np.ndarray]:
        size = min(len(rise), (last - first) // 2)
        after, before = size * fades_in, size * fades_out
        yield from self._faded(first, rise[:after])
        yield from self._between(first + after, last - before)
        yield from self._faded(last - before, rise[:before][::-1])

    def _faded(self, first: int, gains: np.ndarray) -> Iterator[np.ndarray]:
        if parts := list(self._between(first, first + len(gains))):
            part = np.concatenate(parts, 1)
            yield (part * gains[: part.shape[1]].astype(np.float64)).astype(part.dtype)

    def _between(self, first: int, last: int) -> Iterator[np.ndarray]:
        while first < last:
            part = self._piece[:, first - self._start : last - self._start][:, :PART]
            if part.size:
                first += part.shape[1]
                yield part
            elif (following := next(self._pieces, None)) is None:
                return
            else:
                self._start += self._piece.shape[1]
                self._piece = following


def _repeated(silence: np.ndarray, frames: int) -> Iterator[np.ndarray]:
    return (silence[:, :left] for left in range(frames, 0, -silence.shape[1]))
