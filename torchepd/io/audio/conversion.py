"""What a user can ask of the audio that is written: its format, rate, channels and bit rate."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchepd.io.audio.samples import HIGHEST_RATE, LOWEST_RATE

CONTAINERS = {
    ".aif": "AIFF",
    ".aifc": "AIFF",
    ".aiff": "AIFF",
    ".au": "AU",
    ".caf": "CAF",
    ".flac": "FLAC",
    ".mp3": "MP3",
    ".oga": "OGG",
    ".ogg": "OGG",
    ".opus": "OGG",
    ".rf64": "RF64",
    ".sph": "NIST",
    ".w64": "W64",
    ".wav": "WAV",
}
FORMATS = [suffix[1:] for suffix in CONTAINERS]
LOSSY = (".mp3", ".oga", ".ogg", ".opus")
_RATES = {
    ".mp3": (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000),
    ".opus": (8000, 12000, 16000, 24000, 48000),
}
_LEAST_KBITS, _MOST_KBITS = 6, 2000
_OPPOSITE = -0.5  # the correlation of two channels that would cancel each other


@dataclass(frozen=True, kw_only=True)
class Conversion:
    """The flags of these names. By default, everything stays as it is in the source.

    Attributes:
        audio_format: one of `FORMATS`.
        bit_rate: kbit/s, for lossy formats.
    """

    audio_format: str | None = None
    sample_rate: int | None = None
    mono: bool = False
    bit_rate: float | None = None

    def __post_init__(self) -> None:
        rate, kbits = self.sample_rate, self.bit_rate
        if self.audio_format not in (None, *FORMATS):
            raise ValueError(
                f"audio_format must be one of {', '.join(FORMATS)}, not {self.audio_format!r}"
            )
        if rate is not None and not (LOWEST_RATE <= rate <= HIGHEST_RATE and rate == int(rate)):
            raise ValueError(
                f"sample_rate must be whole Hz, {LOWEST_RATE:,} to {HIGHEST_RATE:,}, not {rate!r}"
            )
        if kbits is not None and not _LEAST_KBITS <= kbits <= _MOST_KBITS:
            raise ValueError(
                f"bit_rate must be {_LEAST_KBITS} to {_MOST_KBITS} kbit/s, not {kbits:g}"
            )
        # As plain numbers, since a journal knows its run by how they are spelled.
        vars(self).update(sample_rate=rate and int(rate), bit_rate=kbits and float(kbits))
        if self.audio_format:
            self.check_suffix(f".{self.audio_format}")

    def check_suffix(self, suffix: str) -> None:
        """Raise `ValueError` unless all that is asked for fits files with that extension."""
        suffix = suffix.lower()
        if suffix not in CONTAINERS:
            raise ValueError(f"can write only {', '.join(CONTAINERS)}")
        if self.audio_format not in (None, suffix[1:]):
            raise ValueError(f"is not named like the audio format {self.audio_format}")
        if self.bit_rate is not None and suffix not in LOSSY:
            raise ValueError(f"{suffix[1:]} is lossless, so it takes no bit rate")
        if self.sample_rate and self.sample_rate not in _RATES.get(suffix, [self.sample_rate]):
            rates = ", ".join(map(str, _RATES[suffix]))
            raise ValueError(f"{suffix[1:]} has no rate of {self.sample_rate} Hz, only {rates}")

    def suffix(self, source: str) -> str:
        """The extension of what is written for a file of that name."""
        own = f".{self.audio_format}" if self.audio_format else Path(source).suffix
        return own if own.lower() in CONTAINERS else ".wav"

    def rate(self, own: int, target: Path) -> int:
        """The rate asked for; else the source's `own`, or the next up that the format has."""
        rates = _RATES.get(target.suffix.lower(), [own])
        return self.sample_rate or next((rate for rate in rates if rate >= own), rates[-1])


def frames_at(frames: int, rate: int, new_rate: int) -> int:
    """How many `frames` become; some stay some."""
    return max(round(frames * new_rate / rate), min(frames, 1))


def resampled(parts: Iterable[np.ndarray], rate: int, new_rate: int) -> Iterator[np.ndarray]:
    """Float64 `(channels, time)` parts at another rate, exactly as long as `frames_at` says."""
    import soxr

    stream, read, written = None, 0, 0
    for part in parts:
        stream = stream or soxr.ResampleStream(rate, new_rate, len(part), "float64")
        new = stream.resample_chunk(np.ascontiguousarray(part.T)).T
        read, written = read + part.shape[1], written + new.shape[1]
        yield new
    if stream:
        beyond = np.zeros((rate // new_rate + 1, len(part)))  # so that rounding leaves enough
        rest = stream.resample_chunk(beyond, last=True)
        yield rest[: frames_at(read, rate, new_rate) - written].T


def as_mono(pieces: Iterable[np.ndarray], centre: int | None) -> Iterator[np.ndarray]:
    """The mean of float `(channels, time)` pieces; half of surround sound's is its `centre`.

    A channel that plainly cancels the loudest is turned over. Unlike a detector, an ear hears each
    change of mind as a click, so all the audio so far decides.
    """
    products = np.zeros((1, 1))
    for piece in pieces:
        centred = piece - piece.mean(1, keepdims=True)
        products = products + centred @ centred.T
        powers = products.diagonal()
        is_opposite = products[powers.argmax()] < _OPPOSITE * np.sqrt(powers * powers.max())
        weights = np.where(is_opposite == is_opposite[centre or 0], 1.0, -1.0) / len(piece)
        if centre is not None:
            weights = (weights + np.eye(len(piece))[centre]) / 2
        yield weights[None] @ piece
