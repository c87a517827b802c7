"""Reading local audio files, whole or piece by piece. No header decides an allocation."""

import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import IO, Self

import numpy as np

from torchepd.io.clock import Clock
from torchepd.io.decoders import FFmpeg, Libsndfile, UndecodableError
from torchepd.io.sources import AudioSource, name_of, opened

LOWEST_RATE, HIGHEST_RATE = 1_000, 1_536_000
_PLAYLISTS = (b"#EXTM3U", b"ffconcat", b"[playlist]", b"v=0")


def read_audio(path: AudioSource) -> tuple[np.ndarray, int]:
    """A file's samples, float32 `(channels, time)`, and their rate.

    Raises:
        OSError, ValueError: the message names the file and the cause.
    """
    with AudioFile(path) as audio:
        nothing = np.zeros((audio.channels, 0), np.float32)
        return np.ascontiguousarray(np.concatenate([nothing, *audio.pieces()], 1)), audio.rate


def read_mono(path: str | os.PathLike[str], channel: object = None) -> tuple[np.ndarray, int]:
    """Finite `(time,)` samples and their rate: `channel` if the file has it, else the mix."""
    channels, rate = read_audio(path)
    if not np.isfinite(channels).all():
        raise ValueError(f"{path}: holds NaN or infinity")
    if isinstance(channel, int) and 0 <= channel < len(channels):
        return channels[channel], rate
    return mix_down(channels), rate


def mix_down(channels: np.ndarray) -> np.ndarray:
    """`(channels, time)` to `(time,)`, safe for a dead or an opposite-phase channel."""
    if len(channels) == 1:
        return channels[0]
    import torch

    from torchepd.dsp import channels as tensors

    return tensors.mix_down(torch.tensor(np.ascontiguousarray(channels))).numpy()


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

    Attributes:
        rate, channels: as the header declares them.
        frames: how many have been read so far.
        warning: what was wrong with a file that could be read nonetheless, else "".
    """

    def __init__(self, source: AudioSource, track: int | None = None) -> None:
        self.path = name_of(source)
        self.track = track
        self.frames = 0
        self.warning = ""
        with ExitStack() as stack:
            self.decoder = self._decoder(stack.enter_context(opened(source)))
            stack.callback(self.decoder.close)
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

    def warning_on(self, clock: str) -> str:
        """All that a user should know who gets times on that clock, one of `CLOCKS`."""
        notes = [self.warning, self.clock.warning if clock == "samples" else ""]
        return "; ".join(filter(None, notes))

    def pieces(self, dtype: str = "float32") -> Iterator[np.ndarray]:
        """`(channels, time)` arrays, of `piece_length` but for the last."""
        size = piece_length(self.channels)
        try:
            for piece in _regrouped(self.decoder.read(size, dtype), size):
                self.frames += len(piece)
                yield piece.T
        except UndecodableError as error:
            raise ValueError(f"{self.path}: damaged, or in an unsupported codec: {error}") from None
        is_estimate = isinstance(self.decoder, FFmpeg)
        if is_estimate and self.frames == 0:
            raise ValueError(f"{self.path}: holds no audio that can be decoded")
        if not is_estimate or self.decoder.frames > 1.1 * self.frames + self.rate:
            self._compare_lengths(self.decoder.frames, self.frames, "samples")
        if self.decoder.skipped:
            self.warning = f"{self.decoder.skipped} damaged packet(s) count as silence"

    def _decoder(self, file: IO[bytes]) -> Libsndfile | FFmpeg:
        head = file.read(4096)
        if not head:
            raise ValueError(f"{self.path}: the file is empty")
        if head.removeprefix(b"\xef\xbb\xbf").startswith(_PLAYLISTS):
            raise ValueError(f"{self.path}: is a playlist, not audio; playlists are not followed")
        # libsndfile guesses the length of an MP3 that declares none, and stops reading there.
        is_mpeg = head.startswith(b"ID3") or head[:2] >= b"\xff\xe0"
        kinds: list[type[Libsndfile | FFmpeg]] = [Libsndfile, FFmpeg]
        size = file.seek(0, os.SEEK_END)
        if (
            self.track
            or is_mpeg
            or self._is_unfinished_wav(head, size)
            or _is_chained_ogg(file, head, size)
        ):
            kinds = [FFmpeg]
        cause = "format not recognised"
        for kind in kinds:
            file.seek(0)
            try:
                return FFmpeg(file, self.path, self.track) if kind is FFmpeg else Libsndfile(file)
            except UndecodableError as error:
                cause = str(error).rstrip(".") or cause
        raise ValueError(f"{self.path}: not readable as audio: {cause[0].lower()}{cause[1:]}")

    def _is_unfinished_wav(self, head: bytes, size: int) -> bool:
        """Check a WAV header's length. A recorder that died left it at 0, which FFmpeg reads."""
        start = 12
        while head.startswith(b"RIFF") and start + 8 <= len(head):
            name, declared = struct.unpack_from("<4sI", head, start)
            start += 8
            if name == b"data":
                held, whole = size - start, int.from_bytes(head[4:8], "little")
                if declared == 0:
                    return held > 0 and whole <= start
                if size > 2 * whole + 2**16 and held > 2 * declared:
                    raise self._wrong_length(declared, held, "bytes")
                # Programs that write to a pipe cannot know the length, and put one of these.
                if not (0x7FFF0000 <= declared <= 0x80000000 or declared == 0xFFFFFFFF):
                    self._compare_lengths(declared, held, "bytes")
                break
            start += declared + declared % 2
        return False

    def _compare_lengths(self, declared: int, held: int, unit: str) -> None:
        if declared > 100 * held:
            raise self._wrong_length(declared, held, unit)
        if declared > 1.01 * held:
            self.warning = f"seems cut short: it holds {held:,} of {declared:,} {unit}"

    def _wrong_length(self, declared: int, held: int, unit: str) -> ValueError:
        return ValueError(
            f"{self.path}: its header declares {declared:,} {unit} of audio, but it holds {held:,}"
        )


def _is_chained_ogg(file: IO[bytes], head: bytes, size: int) -> bool:
    """Whether the last page has another stream's number; libsndfile stops after the first."""
    if not head.startswith(b"OggS"):
        return False
    file.seek(max(size - 2**16, 0))
    _, found, page = file.read().rpartition(b"OggS\0")
    return bool(found) and page[9:13] != head[14:18]


def _regrouped(parts: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """The rows of `parts`, `size` at a time."""
    held: list[np.ndarray] = []
    count = 0
    for part in parts:
        held.append(part)
        count += len(part)
        while count >= size:
            joined = held[0] if len(held) == 1 else np.concatenate(held)
            count -= size
            held = [joined[size:]] if count else []
            yield joined[:size]
    if count:
        yield held[0] if len(held) == 1 and held[0].flags.owndata else np.concatenate(held)
