"""Reading audio files, whole or piece by piece. No header decides an allocation."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np

from torchepd.io.audio.clock import Clock
from torchepd.io.audio.decoders import (
    Decoder,
    Libsndfile,
    NoSuchTrackError,
    UndecodableError,
    check_track,
)
from torchepd.io.audio.headers import WavLength, completed, is_bare_wav, untagged, wav_length
from torchepd.io.audio.samples import (
    HIGHEST_RATE,
    LOWEST_RATE,
    SPEAKERS,
    Part,
    grouped,
    joined,
    mix_down,
    mixed,
)
from torchepd.io.audio.sources import AudioSource, View, name_of, opened

if TYPE_CHECKING:
    from torchepd.io.audio.ffmpeg.decoder import FFmpeg

_Answer = TypeVar("_Answer")
_PLAYLISTS = (b"#EXTM3U", b"ffconcat", b"[playlist]", b"v=0")
_STRAY_BYTES = 4096  # more than this after a WAV's audio is more audio


def read_audio(path: AudioSource, track: int | None = None) -> tuple[np.ndarray, int]:
    """A file's samples, float32 `(channels, time)`, and their rate.

    Raises:
        OSError, ValueError: the message names the file and the cause.
    """
    with AudioFile(path, track) as audio:
        nothing = np.zeros((audio.channels, 0), np.float32)
        return np.ascontiguousarray(np.concatenate([nothing, *audio.pieces()], 1)), audio.rate


def read_mono(
    path: AudioSource, channel: object = None, track: int | None = None
) -> tuple[np.ndarray, int]:
    """Finite `(time,)` samples and their rate: `channel` if the file has it, else the mix."""
    channels, rate = read_audio(path, track)
    if not np.isfinite(channels).all():
        raise ValueError(f"{name_of(path)}: holds NaN or infinity")
    if isinstance(channel, int) and 0 <= channel < len(channels):
        return channels[channel], rate
    return mix_down(channels), rate


def piece_length(channels: int) -> int:
    """The frames in each piece of a recording but its last."""
    return max(2**21 // channels, 1024)


def check_rate(rate: float) -> None:
    """Raise `ValueError` for a rate that no recording of speech has."""
    if not LOWEST_RATE <= rate <= HIGHEST_RATE:
        raise ValueError(
            f"a sample rate of {rate} Hz is outside {LOWEST_RATE:,} to {HIGHEST_RATE:,} Hz"
        )


class AudioFile:
    """An open recording, to be read once from start to end.

    Args:
        track: which audio track, counted from 0; by default the one that a player would play.

    Attributes:
        path: what messages call it.
        rate, channels: as the header declares them.
        frames: how many have been read so far.
        warning: what was wrong with a file that could be read nonetheless, else "".
        listener: if set, it also gets the decoder's parts for each piece that is read.
    """

    def __init__(self, source: AudioSource, track: int | None = None) -> None:
        self.path = name_of(source)
        self.track = track
        self.frames = 0
        self.warning = ""
        self.listener: Callable[[list[Part]], None] | None = None
        with ExitStack() as stack:
            self._view = View(stack.enter_context(opened(source)), self.path)
            with self._naming("not readable as audio"):
                self._view = untagged(self._view)
                self.decoder = self._decoder()
                stack.callback(lambda: self.decoder.close())
                check_track(track, self.decoder.tracks)
            self.rate, self.channels = self.decoder.rate, self.decoder.channels
            try:
                check_rate(self.rate)
            except ValueError as error:
                raise ValueError(f"{self.path}: its header is wrong: {error}") from None
            if self.channels < 1:
                raise ValueError(f"{self.path}: its header is wrong: it declares no channel")
            self._opened = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._opened.close()

    @property
    def clock(self) -> Clock:
        """The way to a player's times, for what has been read so far."""
        return Clock(tuple(self.decoder.steps))

    @cached_property
    def speakers(self) -> list[str]:
        """FFmpeg's name for each channel's speaker, if the file has a layout of three or more."""
        if self.channels < 3:
            return []
        names: list[str] = self._asked(lambda ffmpeg: ffmpeg.speakers(), [])
        return names if len(names) == self.channels and set(names) <= set(SPEAKERS) else []

    @property
    def centre(self) -> int | None:
        """The channel for dialogue, where `speakers` has one."""
        return self.speakers.index("FC") if "FC" in self.speakers else None

    @property
    def tags(self) -> dict[str, str]:
        """Its title, artist and so on, by FFmpeg's names."""
        if self.decoder.container == "WAV" and is_bare_wav(self._view):  # spares loading FFmpeg
            return {}
        return self._asked(lambda ffmpeg: ffmpeg.tags(), {})

    @property
    def bit_rate(self) -> float:
        """The codec's bits a second; 0 where they cannot be told."""
        return self._asked(lambda ffmpeg: ffmpeg.bit_rate(), 0.0)

    @property
    def no_speech_warning(self) -> str:
        """What to add if no speech is found: that it may be in another track. Else ""."""
        if self.track is not None or self.decoder.tracks == 1:
            return ""
        return f"no speech in the default one of its {self.decoder.tracks} audio tracks"

    def warning_on(self, clock: str) -> str:
        """All that a user should know who gets times on that clock, one of `CLOCKS`."""
        return _sentence(self.warning, self.clock.warning if clock == "samples" else "")

    def pieces(self, dtype: str = "float32") -> Iterator[np.ndarray]:
        """Contiguous `(channels, time)` arrays, of `piece_length` but for the last."""
        return self._pieces(partial(joined, dtype=dtype), dtype, self.rate)

    def rows(
        self, channel: int | str | None = None, *, keep_pcm: bool = False
    ) -> Iterator[np.ndarray]:
        """`pieces` at `decoder.decoded_rate`: mixed (None), one channel, or all (any name).

        A film's mix has its `centre` as a second row, since music can bury the dialogue in the
        mean. They are float32; with `keep_pcm`, int16 where that is what the file holds.
        """
        if isinstance(channel, int) and not 0 <= channel < self.channels:
            raise ValueError(f"has no channel {channel}: it has {self.channels}, counted from 0")
        centre = self.centre if channel is None else None
        kept = slice(channel, channel + 1) if isinstance(channel, int) else slice(None)
        is_pcm = isinstance(self.decoder, Libsndfile) and self.decoder.subtype == "PCM_16"
        dtype = "int16" if keep_pcm and is_pcm else "float32"

        def join(parts: Iterator[Part], size: int) -> np.ndarray:
            if centre is not None:
                whole = joined(parts, size)
                return np.concatenate([mixed([whole], size, self.channels), whole[[centre]]])
            if channel is None and self.channels > 1:
                return mixed(parts, size, self.channels)
            return joined((part[kept] for part in parts), size, dtype)

        return self._pieces(join, "float32", self.decoder.decoded_rate)

    def _pieces(
        self, join: Callable[[Iterator[Part], int], np.ndarray], dtype: str, rate: int
    ) -> Iterator[np.ndarray]:
        count, size = 0, piece_length(self.channels)
        with self._naming("damaged, or in an unsupported codec"):
            for parts in grouped(self._parts(dtype, rate), size):
                piece = join(self._shared(parts), size)
                count += piece.shape[1]
                self.frames = round(count * self.rate / rate)
                yield piece
                del piece  # so that the next one can have its memory
        if self.frames == 0 and self.decoder.container in ("", "MP3"):
            raise ValueError(f"{self.path}: holds no audio that can be decoded")
        self._compare_lengths(self.decoder.frames, self.frames, "samples")
        self.warning = _sentence(*self.decoder.warnings, self.warning)

    def _shared(self, parts: Iterator[Part]) -> Iterator[Part]:
        if self.listener is None:
            return parts
        self.listener(held := list(parts))
        return iter(held)

    def _parts(self, dtype: str, rate: int) -> Iterator[Part]:
        done = 0
        try:
            for part in self.decoder.read(dtype, rate):
                done += len(part[0])
                yield part
            return
        except UndecodableError as error:
            if self.decoder.container != "FLAC":
                raise
            failure = error
        # libsndfile gives up at a damaged FLAC frame; FFmpeg finds the next one.
        first, self.decoder = self.decoder, self._ffmpeg()
        first.close()
        seen = 0
        for part in self.decoder.read(dtype, rate):
            yield [row[max(done - seen, 0) :] for row in part]
            seen += len(part[0])
        if seen < 0.99 * first.frames:
            raise failure
        self.decoder.warnings = self.decoder.warnings or [f"damaged after {done / self.rate:.2f} s"]

    def _decoder(self) -> Decoder:
        head = self._view.at(0, 16)
        if not head:
            raise ValueError(f"{self.path}: the file is empty")
        if head.removeprefix(b"\xef\xbb\xbf").startswith(_PLAYLISTS):
            raise ValueError(f"{self.path}: is a playlist, not audio; playlists are not followed")
        length = wav_length(self._view)
        if length and self._is_unfinished(length):
            if length.mended:
                with suppress(UndecodableError):
                    return Libsndfile(self._view.patched(length.mended))
            return self._ffmpeg(to_the_end=True)
        # libsndfile guesses an MP3's length, is slow on Ogg, and skips damage in both unnoticed.
        if head.startswith((b"ID3", b"OggS")) or head[:2] >= b"\xff\xe0":
            return self._ffmpeg()
        try:
            decoder = Libsndfile(completed(self._view))
        except UndecodableError as error:
            return self._ffmpeg(cause=str(error))
        is_unfinished = decoder.is_empty and decoder.container in ("CAF", "W64")
        if decoder.subtype.startswith("MPEG") or (is_unfinished and self._view.size > 8192):
            decoder.close()
            return self._ffmpeg()
        return decoder

    def _asked(self, question: Callable[["FFmpeg"], _Answer], unknown: _Answer) -> _Answer:
        """Ask a decoder of its own about the file: libsndfile keeps most of a header to itself."""
        position = self._view.file.tell()  # which libsndfile may share
        try:
            with closing(self._ffmpeg()) as other:
                return question(other)
        except UndecodableError:
            return unknown
        finally:
            self._view.file.seek(position)

    def _ffmpeg(
        self, *, to_the_end: bool = False, cause: str = "format not recognised"
    ) -> "FFmpeg":
        from torchepd.io.audio.ffmpeg.decoder import FFmpeg

        try:
            return FFmpeg(self._view, self.track, to_the_end=to_the_end)
        except UndecodableError as error:
            cause = (str(error) or cause).rstrip(".")
            raise UndecodableError(cause[0].lower() + cause[1:]) from None

    def _is_unfinished(self, length: WavLength) -> bool:
        """Check a WAV header's length, which a recorder that died or wrote to a pipe left short."""
        declared, held, _ = length
        if declared is None:
            return held > 0
        if held > 2 * declared + 2**16:
            raise self._wrong_length(declared, held, "bytes")
        self._compare_lengths(declared, held, "bytes")
        if is_stale := held > declared + _STRAY_BYTES:
            self.warning = f"its header declares {declared:,} of {held:,} bytes; all were read"
        return is_stale

    @contextmanager
    def _naming(self, problem: str) -> Iterator[None]:
        """Put the file's name to errors. A failure to read comes first: it causes the others."""
        try:
            try:
                yield
            finally:
                self._view.check()
        except UndecodableError as error:
            raise ValueError(f"{self.path}: {problem}: {error}") from None
        except NoSuchTrackError as error:
            raise ValueError(f"{self.path}: {error}") from None
        except OSError as error:
            raise OSError(f"{self.path}: could not be read: {error.strerror or error}") from error

    def _compare_lengths(self, declared: int, held: int, unit: str) -> None:
        if declared > 100 * held:
            raise self._wrong_length(declared, held, unit)
        if declared > 1.01 * held:
            self.warning = f"seems cut short: it holds {held:,} of {declared:,} {unit}"

    def _wrong_length(self, declared: int, held: int, unit: str) -> ValueError:
        return ValueError(
            f"{self.path}: its header declares {declared:,} {unit} of audio, but it holds {held:,}"
        )


def _sentence(*notes: str) -> str:
    return "; ".join(filter(None, notes))
