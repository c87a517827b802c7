"""Copying stretches of a recording into files of their own, at its rate, depth and channels."""

import errno
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from torchepd.io.atomic import replacing
from torchepd.io.audio.file import AudioFile
from torchepd.io.audio.sources import AudioSource
from torchepd.segments.joining import fade_in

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
_FLOATING = ("FLOAT", "DOUBLE", "VORBIS", "OPUS", "MPEG_LAYER_III")
_DEEP = ("PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ALAC_20", "ALAC_24", "ALAC_32")
_SYSTEM_ERROR = 2  # libsndfile's code
_LARGEST_WAV = 2**32 - 2**16  # bytes
_WRITE_FRAMES = 16384  # libsndfile's Vorbis encoder overflows its stack on long writes


class Excerpt(NamedTuple):
    """A new file, and the `[start, end]` frames that are joined to make it."""

    path: Path
    spans: list[list[int]]

    @property
    def frames(self) -> int:
        """Its length."""
        return sum(end - start for start, end in self.spans)


def writable_suffix(source: Path) -> str:
    """The extension of `source` if such files can be written, else ".wav"."""
    return source.suffix if source.suffix.lower() in CONTAINERS else ".wav"


def write_excerpts(
    source: AudioSource,
    excerpts: Sequence[Excerpt],
    channel: int | None = None,
    track: int | None = None,
) -> None:
    """Write excerpts that are sorted and do not overlap; all channels, or one. Joints are faded.

    Raises:
        ValueError: the source is damaged, or does not fit the target's format.
        OSError: a target cannot be written.
    """
    with AudioFile(source, track) as audio:
        floating = audio.decoder.subtype in _FLOATING
        tape = _Tape(audio.pieces("float64" if floating else "int32"))
        rows = slice(None) if channel is None else slice(channel, channel + 1)
        rise = fade_in(audio.rate).numpy()
        for excerpt in excerpts:
            parts, target = tape.joined(excerpt.spans, rise), excerpt.path
            with replacing(target, sole_writer=True) as scratch:
                scratch.touch()  # says why, should the folder not be writable
                channels = len(range(audio.channels)[rows])
                with _writer(scratch, target, audio, channels, excerpt.frames) as sound:
                    _write(sound, (part[rows] for part in parts), target)


class _Tape:
    """Hands out stretches of `(channels, time)` pieces, moving forward only."""

    def __init__(self, pieces: Iterator[np.ndarray]) -> None:
        self._pieces = pieces
        self._piece = np.zeros((0, 0))
        self._start = 0

    def joined(self, spans: list[list[int]], rise: np.ndarray) -> Iterator[np.ndarray]:
        """One span after another, under the gains `rise` after each joint and reversed before."""
        for index, (first, last) in enumerate(spans):
            size = min(len(rise), (last - first) // 2)
            after, before = size * (index > 0), size * (index < len(spans) - 1)
            yield from self._faded(first, rise[:after])
            yield from self._between(first + after, last - before)
            yield from self._faded(last - before, rise[:before][::-1])

    def _faded(self, first: int, gains: np.ndarray) -> Iterator[np.ndarray]:
        if parts := list(self._between(first, first + len(gains))):
            part = np.concatenate(parts, 1)
            yield (part * gains[: part.shape[1]].astype(np.float64)).astype(part.dtype)

    def _between(self, first: int, last: int) -> Iterator[np.ndarray]:
        while first < last:
            part = self._piece[:, first - self._start : last - self._start][:, :_WRITE_FRAMES]
            if part.size:
                first += part.shape[1]
                yield part
            elif (following := next(self._pieces, None)) is None:
                return
            else:
                self._start += self._piece.shape[1]
                self._piece = following


def _writer(
    scratch: Path, target: Path, audio: AudioFile, channels: int, frames: int
) -> soundfile.SoundFile:
    """Open with the source's encoding, or the nearest one that the target's format has."""
    suffix, own = target.suffix.lower(), audio.decoder.subtype
    container = CONTAINERS[suffix]
    if container == "WAV" and audio.decoder.container in ("WAVEX", "RF64"):
        container = audio.decoder.container
    width = {"PCM_16": 2, "PCM_24": 3, "DOUBLE": 8}.get(own, 4 if own in _DEEP else 2)
    if container.startswith("WAV") and frames * channels * width > _LARGEST_WAV:
        container = "RF64"
    nearest = ["PCM_24" if own in _DEEP else "PCM_16", soundfile.default_subtype(container)]
    for subtype in ["OPUS"] if suffix == ".opus" else [own, *nearest]:
        if soundfile.check_format(container, subtype):
            name = str(scratch) if os.name == "nt" else os.fsencode(scratch)
            try:
                return soundfile.SoundFile(
                    name, "w", audio.rate, channels, subtype, None, container
                )
            except soundfile.LibsndfileError as error:
                if error.code == _SYSTEM_ERROR:
                    raise _disk_error(target) from error
    raise ValueError(
        f"{audio.path}: {suffix} cannot hold {channels} channel(s) at {audio.rate} Hz; try .wav"
    )


def _write(sound: soundfile.SoundFile, parts: Iterable[np.ndarray], target: Path) -> None:
    for part in parts:
        if part.dtype == np.int32 and sound.subtype in _FLOATING:
            part = part / 2.0**31
        try:
            sound.write(np.ascontiguousarray(part.T))
        except (soundfile.LibsndfileError, AssertionError) as error:  # it asserts on a short write
            raise _disk_error(target) from error


def _disk_error(target: Path) -> OSError:
    return OSError(errno.EIO, "could not be written; is the disk full?", str(target))
