"""`detect`: one recording in, its segments out."""

import numbers
import os
import warnings
from collections.abc import Iterator, Mapping
from functools import cache
from typing import IO, Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchepd.checkpoints import load
from torchepd.detectors import DEFAULT, NAMED
from torchepd.detectors.base import Detector, to_float
from torchepd.detectors.model import uncompiled
from torchepd.inference import blocks
from torchepd.inference.configure import with_floor_and_chunks
from torchepd.io.audio.clock import check_clock
from torchepd.io.audio.file import AudioFile, check_rate, piece_length
from torchepd.io.audio.sources import AudioSource, NamedBytes, name_of
from torchepd.segments import Segment
from torchepd.segments.options import check_options

MOST_CHANNELS = 32  # of `(time, channels)`; more columns are likelier features than audio
USUAL_CHANNELS = 8  # more rows, and a short chunk is likelier `(time, channels)`

_shipped = cache(load)


class _AudioDecoder(Protocol):
    def get_all_samples(self) -> Any: ...


_Encoded = str | os.PathLike[str] | bytes | bytearray | memoryview | IO[bytes]
Audio = _Encoded | Tensor | np.ndarray | Mapping[str, Any] | _AudioDecoder


def detect(
    audio: Audio,
    sample_rate: int | None = None,
    *,
    detector: str | os.PathLike[str] | Detector = DEFAULT,
    threshold: float | None = None,
    min_speech: float | None = None,
    min_silence: float | None = None,
    pad: float | None = None,
    pad_end: float | None = None,
    max_speech: float | None = None,
    min_level: float | None = None,
    max_chunk: float | None = None,
    min_chunk: float | None = None,
    clock: str = "samples",
    track: int | None = None,
) -> list[Segment]:
    """Find the speech in one recording. An option left out takes the detector's default.

    Args:
        audio: a file, by its path, as bytes or open in binary mode; float or integer samples, as
            `(time,)`, `(channels, time)` or `(time, channels)`; or an audio value of `datasets`.
        sample_rate: in Hz; for samples only, since a file states its own.
        detector: a name, a checkpoint's path or a loaded detector.
        threshold: between 0 and 1; higher finds less speech.
        min_speech: seconds; shorter speech is dropped.
        min_silence: seconds; shorter pauses are bridged.
        pad: seconds added at both ends of each segment.
        pad_end: seconds added at the end, in place of `pad`.
        max_speech: seconds; longer segments are cut where they are least speech-like.
        min_level: dBFS, such as -40; quieter speech, such as echo, is left out.
        max_chunk: seconds; segments are grouped into chunks up to this long, cut at good pauses.
        min_chunk: seconds; the least length of a chunk, where the recording allows it.
        clock: "samples" counts the decoded samples; "player" follows the file's timestamps.
        track: which of a file's audio tracks, from 0; by default the one that a player plays.

    Returns:
        The stretches of speech, in order and apart, with times in seconds.

    Raises:
        OSError, ValueError: the message names the cause, and the file if there is one.

    Example:
        >>> import torchepd
        >>> segments = torchepd.detect("examples/sample.wav")
        >>> [round(segment.start) for segment in segments]
        [1, 4, 5]
    """
    detector = uncompiled(detector)
    if not isinstance(detector, Detector):
        is_name = isinstance(detector, str) and detector in NAMED
        detector = _shipped(str(detector)) if is_name else load(detector)
    detector = with_floor_and_chunks(detector, min_level, max_chunk, min_chunk)
    options = {"min_speech": min_speech, "min_silence": min_silence, "pad": pad}
    options |= {"max_speech": max_speech, "pad_end": pad_end}
    chosen = {k: getattr(detector, k) if v is None else v for k, v in options.items()}
    check_options(detector.threshold if threshold is None else threshold, **chosen)
    check_clock(clock)
    if track is not None and (isinstance(track, bool) or not isinstance(track, numbers.Integral)):
        raise ValueError(f"track must be an index from 0, not {track!r}")
    if clock == "player" and hasattr(audio, "get_all_samples"):
        raise ValueError('clock="player" needs the file itself: use Audio(decode=False)')
    source, sample_rate = _unwrapped(audio, sample_rate)
    if isinstance(source, Tensor | np.ndarray):
        if track:
            raise ValueError(f"samples have no track {track}; only files have several")
        channels, rate = checked_channels(source), checked_rate(sample_rate)
        duration = channels.shape[1] / rate
        blocks.check_length(detector, duration)
        pieces = blocks.resampled(_mixed_pieces(channels), rate, detector.sample_rate)
        found, lengths = blocks.judge(detector, pieces, threshold=threshold)
        return blocks.to_segments(detector, found, lengths, [duration], **options)[0]

    with AudioFile(source, None if track is None else int(track)) as file:
        if sample_rate not in (None, file.rate):
            raise ValueError(f"{file.path}: is at {file.rate} Hz; leave sample_rate out")
        try:
            pieces = blocks.file_pieces(file, detector)
            found, lengths = blocks.judge(detector, pieces, threshold=threshold)
        except ValueError as error:
            raise ValueError(blocks.named(error, file.path)) from None
    found, lengths = blocks.in_any_row(found), lengths[:1]
    [segments] = blocks.to_segments(detector, found, lengths, [file.frames / file.rate], **options)
    for warning in (file.warning_on(clock), "" if segments else file.no_speech_warning):
        if warning:
            warnings.warn(f"{file.path}: {warning}", stacklevel=2)
    return file.clock.segments(segments) if clock == "player" else segments


def _unwrapped(audio: Any, rate: Any) -> tuple[AudioSource | Tensor | np.ndarray, Any]:
    """Samples or a file, and the rate that came with them or from the caller."""
    if isinstance(audio, Tensor | np.ndarray | str | os.PathLike) or hasattr(audio, "read"):
        return audio, rate
    if isinstance(audio, bytes | bytearray | memoryview):
        return NamedBytes("<bytes>", bytes(audio)), rate
    if hasattr(audio, "get_all_samples"):  # torchcodec's decoder, which `datasets` hands out
        try:
            decoded = audio.get_all_samples()
        except RuntimeError as error:
            name = getattr(getattr(audio, "metadata", None), "path", None) or "<decoder>"
            raise ValueError(blocks.named(error, name_of(name))) from error
        samples, own_rate = decoded.data, decoded.sample_rate
    elif not isinstance(audio, Mapping):
        raise TypeError(
            "audio must be a path, bytes, a binary file, a tensor, an array or an audio value of "
            f"`datasets`, not {type(audio).__name__}"
        )
    elif audio.get("array") is not None:
        samples, own_rate = audio["array"], audio.get("sampling_rate", rate)
    elif audio.get("bytes") is not None:
        return NamedBytes(str(audio.get("path") or "<bytes>"), bytes(audio["bytes"])), rate
    elif audio.get("path"):
        return os.fspath(audio["path"]), rate
    else:
        raise ValueError(f'audio holds no "array", "bytes" or "path"; its keys are {list(audio)}')
    if getattr(own_rate, "ndim", None) == 0:  # as `with_format("torch")` gives it
        own_rate = own_rate.item()
    if rate not in (None, own_rate):
        raise ValueError(f"the audio is at {own_rate} Hz; leave sample_rate out")
    return samples if isinstance(samples, Tensor) else np.asarray(samples), own_rate


def is_time_first(rows: int, columns: int) -> bool:
    """Whether samples of this shape are `(time, channels)`, as soundfile and sounddevice give."""
    return columns > 0 and (rows == 0 or rows > max(columns, USUAL_CHANNELS))


def checked_channels(audio: Tensor | np.ndarray) -> Tensor | np.ndarray:
    """Samples as `(channels, time)`."""
    if not isinstance(audio, Tensor | np.ndarray):
        raise TypeError(f"audio must be a path, a tensor or an array, not {type(audio).__name__}")
    shape = list(audio.shape)
    is_turned = len(shape) == 2 and is_time_first(*shape)
    if len(shape) not in (1, 2) or shape == [0, 0] or (is_turned and shape[1] > MOST_CHANNELS):
        raise ValueError(
            f"audio must be (time,), (channels, time) or (time, channels), not {shape}"
        )
    if isinstance(audio, np.ndarray) and audio.dtype.kind not in "fiu":
        raise ValueError(f"audio must be real floating point or integer PCM, not {audio.dtype}")
    return audio[None] if len(shape) == 1 else audio.T if is_turned else audio


def checked_rate(rate: object) -> int:
    if not isinstance(rate, numbers.Real) or not float(rate).is_integer():
        raise ValueError(f"samples need their sample_rate, a whole number of Hz, not {rate!r}")
    check_rate(whole := int(float(rate)))
    return whole


def _mixed_pieces(channels: Tensor | np.ndarray) -> Iterator[Tensor]:
    """Cut where a file would be, so that samples and their file give the same result."""
    size = piece_length(len(channels))
    for start in range(0, channels.shape[1], size):
        piece = channels[:, start : start + size]
        if isinstance(piece, np.ndarray):
            native = piece.dtype.newbyteorder("=")
            is_usable = piece.flags.writeable and min(piece.strides) >= 0 and piece.dtype == native
            piece = torch.from_numpy(piece if is_usable else np.array(piece, native, order="C"))
        piece = to_float(piece.detach() if piece.requires_grad else piece, torch.float32)
        yield piece if len(channels) == 1 else blocks.mixed(piece)
