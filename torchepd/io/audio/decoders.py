"""What a decoder offers, and the one that uses libsndfile. `ffmpeg` has the other."""

import io
import os
from collections.abc import Iterator
from typing import Any, Protocol

import soundfile

from torchepd.io.audio.samples import PART, Part
from torchepd.io.audio.sources import View

_HEADERLESS = {".vox": "VOX_ADPCM", ".gsm": "GSM610"}
# libsndfile takes ten times as long as NumPy to turn these into floats.
_INTEGERS = {"PCM_16": "int16", "PCM_24": "int32", "PCM_32": "int32"}


class UndecodableError(ValueError):
    """A decoder's complaint, which does not yet name the file."""


class NoSuchTrackError(ValueError):
    """It does not yet name the file either."""


class Decoder(Protocol):
    """Reads a file once, from start to end.

    Attributes:
        decoded_rate: what the codec gives, where that is not `rate`.
        frames: the length that the header declares; 0 where it declares none.
        tracks: how many audio tracks the file has.
        container, subtype: in libsndfile's terms, to write the like.
        steps: as in `Clock`, so far.
        warnings: once all is read, the damage that was met with.
    """

    rate: int
    decoded_rate: int
    channels: int
    frames: int
    tracks: int
    container: str
    subtype: str
    steps: list[tuple[float, float]]
    warnings: list[str]

    def read(self, dtype: str, rate: int) -> Iterator[Part]:
        """The samples at either rate, as `dtype` or as a type that is cheaper and as exact."""

    def close(self) -> None:
        """Release the decoder."""


def check_track(index: int | None, count: int) -> None:
    """Raise `NoSuchTrackError` unless `index` is None or one of `count` tracks."""
    if index is not None and not 0 <= index < count:
        raise NoSuchTrackError(f"has no audio track {index}: it has {count}, counted from 0")


class _Forward(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Else soundfile seeks after each read, which is slow and upsets compressed streams."""
        return False


class _Nameless:
    """soundfile takes a file whose name ends in ".raw" for one without a header."""

    def __init__(self, view: View) -> None:
        self.read, self.seek, self.tell = view.read, view.seek, view.tell


class Libsndfile:
    """A `Decoder` for PCM, FLAC and the simple codecs."""

    def __init__(self, view: View) -> None:
        try:
            self._sound = _Forward(_handle(view))
        except soundfile.LibsndfileError as error:
            if not (subtype := _HEADERLESS.get(view.name[-4:].lower())):
                raise UndecodableError(error.error_string) from error
            self._sound = _Forward(_handle(view), "r", 8000, 1, subtype, format="RAW")
        self.rate = self.decoded_rate = int(self._sound.samplerate)
        self.channels: int = self._sound.channels
        self.frames: int = self._sound.frames if self._sound.frames < 2**62 else 0
        self.tracks = 1
        self.container: str = self._sound.format
        self.subtype: str = self._sound.subtype
        self.is_empty: bool = self._sound.frames == 0
        self.steps: list[tuple[float, float]] = []
        self.warnings: list[str] = []

    def read(self, dtype: str, rate: int) -> Iterator[Part]:
        left = self._sound.frames
        size = 8 * PART if self.channels == 1 else max(2 * PART // self.channels, 1)
        dtype = _INTEGERS.get(self.subtype, dtype)
        try:
            while left > 0 and len(part := self._sound.read(min(size, left), dtype, True)):
                left -= len(part)
                yield part.T
        except soundfile.LibsndfileError as error:
            raise UndecodableError(error.error_string.removeprefix("Error : ")) from error

    def close(self) -> None:
        self._sound.close()


def _handle(view: View) -> Any:
    if view.is_whole and type(view.file) is io.FileIO:
        view.file.seek(0)
        return os.dup(view.file.fileno())
    view.seek(0)
    return _Nameless(view)
