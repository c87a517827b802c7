"""Writing one file with libsndfile: in which encoding, at which bit rate, and whether all of it."""

import bisect
import errno
import io
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from torchepd.io.atomic import replacing
from torchepd.io.audio.conversion import CONTAINERS, Conversion
from torchepd.io.audio.file import AudioFile
from torchepd.io.audio.metadata import Metadata

DISK_FAILURES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO)
_LOSSY = ("VORBIS", "OPUS", "MPEG_LAYER_III")
FLOATING = ("FLOAT", "DOUBLE", *_LOSSY)
_LINEAR = ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")
_DEEP = ("PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ALAC_20", "ALAC_24", "ALAC_32")
_SYSTEM_ERROR = 2  # libsndfile's code
_LARGEST_WAV = 2**32 - 2**16  # bytes
_WRITE_FRAMES = 16384  # libsndfile's Vorbis encoder overflows its stack on long writes
_MP3_KBITS = (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)
_MP3_HEADER = 192  # bytes that the first frame needs to state the exact length


class Encoding(NamedTuple):
    """How a file is to be written.

    Attributes:
        container, subtypes: in libsndfile's terms. The first subtype that works is taken.
        bit_rate: bits a second of a lossy codec; 0 for its encoder's default.
    """

    container: str
    subtypes: list[str]
    rate: int
    channels: int
    bit_rate: float


def encoding_for(audio: AudioFile, target: Path, channels: int, wanted: Conversion) -> Encoding:
    """What is `wanted`; for the rest, the source's encoding or the nearest that the format has."""
    suffix, own = target.suffix.lower(), audio.decoder.subtype
    container, rate = CONTAINERS[suffix], wanted.rate(audio.rate, target)
    if container == "WAV" and channels > 2 and audio.speakers:
        container = "WAVEX"
    if suffix == ".wav" and audio.decoder.container in ("WAVEX", "RF64"):
        container = container if wanted.audio_format else audio.decoder.container
    # Once the samples change, a coarse encoding would only add its noise a second time.
    is_coarse = own not in _LINEAR and not (own in _LOSSY and not wanted.audio_format)
    is_changed = wanted.audio_format or rate != audio.rate or wanted.mono
    subtypes = [] if is_coarse and is_changed else [own]
    subtypes += ["PCM_24" if own in _DEEP else "PCM_16", soundfile.default_subtype(container)]
    subtypes = ["OPUS"] if suffix == ".opus" else subtypes
    subtypes = [subtype for subtype in subtypes if soundfile.check_format(container, subtype)]
    is_same_codec = own in _LOSSY and container in ("MP3", "OGG") and subtypes[0] == own
    bit_rate = 1000 * (wanted.bit_rate or 0) or (audio.bit_rate if is_same_codec else 0)
    return Encoding(container, subtypes, rate, channels, bit_rate)


class UnfitError(ValueError):
    """The format cannot hold the audio. It does not yet name the source."""


def write(
    target: Path, parts: Iterable[np.ndarray], frames: int, encoding: Encoding, metadata: Metadata
) -> None:
    """Write `(channels, time)` parts of int32 or float64, whole or not at all.

    Args:
        frames: their length, by which a WAV file may have to be RF64.
    """
    if encoding.container.startswith("WAV"):
        subtype = encoding.subtypes[0]
        width = {"PCM_24": 3, "DOUBLE": 8}.get(subtype, 4 if subtype in _DEEP else 2)
        if frames * encoding.channels * width > _LARGEST_WAV:
            encoding = encoding._replace(container="RF64")
    order = metadata.channel_order(encoding.container)
    with replacing(target, sole_writer=True) as scratch:
        scratch.touch()  # says why, should the folder not be writable
        with _opened(scratch, target, encoding) as sound:
            metadata.begin(sound)
            for part in parts:
                if part.dtype == np.int32 and sound.subtype in FLOATING:
                    part = part / 2.0**31
                with _watching_the_disk(target):
                    for start in range(0, part.shape[1], _WRITE_FRAMES):
                        sound.write(part[order, start : start + _WRITE_FRAMES].T)
            with _watching_the_disk(target):
                sound.close()
        try:
            metadata.finish(scratch, encoding.container)
        except OSError as error:
            raise _disk_error(target, error.errno) from error


def _opened(scratch: Path, target: Path, encoding: Encoding) -> soundfile.SoundFile:
    container, subtypes, rate, channels, bit_rate = encoding
    name = str(scratch) if os.name == "nt" else os.fsencode(scratch)
    for subtype in subtypes:
        try:
            level, mode = _compression(subtype, rate, channels, bit_rate)
            return soundfile.SoundFile(
                name, "w", rate, channels, subtype, None, container, True, level, mode
            )
        except soundfile.LibsndfileError as error:
            if error.code == _SYSTEM_ERROR:
                raise _disk_error(target, soundfile._ffi.errno) from error
    raise UnfitError(f"{target.suffix} cannot hold {channels} channel(s) at {rate} Hz; try .wav")


@contextmanager
def _watching_the_disk(target: Path) -> Iterator[None]:
    """libsndfile reports no write that fails while it closes a file. Only C's `errno` tells."""
    soundfile._ffi.errno = 0
    try:
        yield
    except (soundfile.LibsndfileError, AssertionError) as error:  # it asserts on a short write
        raise _disk_error(target, soundfile._ffi.errno) from error
    if (code := soundfile._ffi.errno) in DISK_FAILURES:
        raise _disk_error(target, code)


def _disk_error(target: Path, code: int | None) -> OSError:
    code = code if code and code in DISK_FAILURES else errno.EIO
    return OSError(
        code, f"could not be written ({os.strerror(code)}); is the disk full?", str(target)
    )


def _compression(
    subtype: str, rate: int, channels: int, bit_rate: float
) -> tuple[float | None, str | None]:
    """libsndfile's level, from 0 to 1, and mode that come nearest to a bit rate."""
    if not bit_rate or subtype not in _LOSSY:
        return None, None
    if subtype == "VORBIS":
        return _vorbis_level(rate, channels, round(bit_rate / 1000)), None
    if subtype == "OPUS":
        return float(np.interp(bit_rate / channels, [6000, 256_000], [1, 0])), None
    least, most = (32, 320) if rate >= 32000 else (8, 160) if rate >= 16000 else (8, 64)
    kbits = np.clip(round(bit_rate / 1000), least, most)
    steps = [own for own in _MP3_KBITS if least <= own <= most]
    constant = min(steps, key=lambda own: abs(own - kbits))
    fits = (144_000 if rate >= 32000 else 72_000) * constant >= _MP3_HEADER * rate
    fits &= abs(constant - kbits) <= 0.05 * kbits
    level = np.interp((constant if fits else kbits) + 0.5, [least, most], [1, 0])  # it rounds down
    return float(level), "CONSTANT" if fits else "AVERAGE"


@cache
def _vorbis_level(rate: int, channels: int, kbits: int) -> float:
    """Vorbis is set by quality, and tells the nominal bit rate of that only in its header."""

    def nominal(percent: int) -> int:
        file, level = io.BytesIO(), 1 - percent / 100
        with soundfile.SoundFile(
            file, "w", rate, channels, "VORBIS", format="OGG", compression_level=level
        ) as sound:
            sound.write(np.zeros((1, channels)))
        return round(int.from_bytes(file.getvalue()[48:52], "little", signed=True) / 1000)

    return 1 - min(bisect.bisect_left(range(101), kbits, key=nominal), 100) / 100
