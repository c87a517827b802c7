"""The few seconds of a row's audio that the page plays."""

import bisect
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from torchepd.api import detect
from torchepd.io.labels.entries import Span
from torchepd.report.picks import Extremes
from torchepd.report.rows import Manifest, Row

LONGEST = 15.0  # seconds
_LEAD = 1.0  # before the speech
_SEARCHED = 60.0  # for the loudest part
_FURTHEST = 600.0  # past the first speech, as a file can be decoded only from its start
_LOUD = -45.0  # dBFS, of the loudest second
_MOST_DECODED = 5400.0  # seconds, in the search for loud recordings


class Excerpt(NamedTuple):
    """Mono samples from `start` seconds on, and the segments that reach into them."""

    samples: np.ndarray
    rate: int
    start: float
    segments: list[Span]

    @property
    def end(self) -> float:
        """In the recording's seconds."""
        return self.start + len(self.samples) / self.rate


def excerpt_of(manifest: Manifest, row: Row, reason: str) -> Excerpt:
    """The part that best shows why a row was picked. One without labels gets the default's.

    Raises:
        OSError, ValueError: the message names the file and the cause.
    """
    start, length = _start(row, reason), LONGEST
    if row.reasons and row.segments:  # a clip that was never written
        length = min(length, row.segments[-1][1] + _LEAD - start)
    is_searched = reason in ("clipped", "loud")
    samples, rate = _read(manifest, row, start, _SEARCHED if is_searched else length)
    if is_searched:
        skipped = _loudest(samples, rate, length)[0]
        samples, start = samples[skipped:][: round(length * rate)], start + skipped / rate
    spans, end = row.segments, start + len(samples) / rate
    if spans is None:
        spans = [(start + own.start, start + own.end) for own in detect(samples, rate)]
    return Excerpt(samples, rate, start, [own for own in spans if own[0] < end and own[1] > start])


def loud_ones(manifest: Manifest, rows: list[Row]) -> list[Row]:
    """Those whose first minute is loud, the loudest first."""
    loud, decoded = Extremes(), 0.0
    for row in rows:
        with suppress(OSError, ValueError):  # missing files are counted elsewhere
            samples, rate = _read(manifest, row, 0.0, _SEARCHED)
            if (level := _loudest(samples, rate, 1.0)[1]) > _LOUD:
                loud.add(level, row)
            decoded += len(samples) / rate
        if decoded > _MOST_DECODED:
            break
    return loud.rows()


def _start(row: Row, reason: str) -> float:
    if not row.segments:
        return 0.0
    starts = [start for start, _ in row.segments if start < row.segments[0][0] + _FURTHEST]
    first = 0
    if reason == "doubt":  # where the detector changes its mind most often
        counts = [bisect.bisect(starts, own + LONGEST) - n for n, own in enumerate(starts)]
        first = counts.index(max(counts))
    start = starts[first] - _LEAD
    if row.record.duration and not row.reasons:
        start = min(start, row.record.duration - LONGEST)
    return max(start, 0.0)


def _read(manifest: Manifest, row: Row, start: float, seconds: float) -> tuple[np.ndarray, int]:
    source = manifest.source(row.record)
    with manifest.open(source) as audio:
        rate, parts, done = audio.decoder.decoded_rate, [np.zeros(0, np.float32)], 0
        first, last = round(start * rate), round((start + seconds) * rate)
        channel = next((own for own in range(audio.channels) if own == source.channel), None)
        for piece in audio.rows(channel):
            parts.append(piece[0, max(first - done, 0) : last - done].copy())
            if (done := done + piece.shape[1]) >= last:
                break
    samples = np.concatenate(parts)
    if not len(samples):
        raise ValueError(f"{audio.path}: ends after {done / rate:.2f} s")
    if not np.isfinite(samples).all():
        raise ValueError(f"{audio.path}: holds NaN or infinity")
    return samples, rate


def _loudest(samples: np.ndarray, rate: int, seconds: float) -> tuple[int, float]:
    """The first sample of the loudest stretch, and its dBFS."""
    size = min(max(round(seconds * rate), 1), len(samples))
    sums = np.concatenate([[0], np.square(samples - samples.mean(), dtype=np.float64).cumsum()])
    powers = (sums[size:] - sums[:-size]) / size
    return int(powers.argmax()), float(10 * np.log10(powers.max() + 1e-20))
