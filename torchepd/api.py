"""`detect`: one recording in, its segments out."""

import numbers
import os
import warnings
from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchepd import blocks
from torchepd.checkpoints import load
from torchepd.detectors import DEFAULT, METHODS
from torchepd.detectors.base import Detector, to_float
from torchepd.io.audio import AudioFile, check_rate, piece_length
from torchepd.segments import Segment, check_options

_shipped = cache(load)


def detect(
    audio: str | os.PathLike[str] | Tensor | np.ndarray,
    sample_rate: int | None = None,
    *,
    detector: str | os.PathLike[str] | Detector = DEFAULT,
    threshold: float | None = None,
    min_speech: float | None = None,
    min_silence: float | None = None,
    pad: float | None = None,
    max_speech: float | None = None,
) -> list[Segment]:
    """Find the speech in one recording. An option left out takes the detector's default.

    Args:
        audio: a file, or `(time,)` or `(channels, time)` samples, float or integer PCM.
        sample_rate: in Hz; for samples only, since a file states its own.
        detector: a name, a checkpoint's path or a loaded detector.
        threshold: between 0 and 1; higher finds less speech.
        min_speech: seconds; shorter speech is dropped.
        min_silence: seconds; shorter pauses are bridged.
        pad: seconds added at both ends of each segment.
        max_speech: seconds; longer segments are cut where they are least speech-like.

    Raises:
        OSError, ValueError: the message names the cause, and the file if there is one.
    """
    if not isinstance(detector, Detector):
        is_name = isinstance(detector, str) and detector in METHODS
        detector = _shipped(str(detector)) if is_name else load(detector)
    given = {"min_speech": min_speech, "min_silence": min_silence, "pad": pad}
    given |= {"max_speech": max_speech}
    options = {k: getattr(detector, k) if v is None else v for k, v in given.items()}
    check_options(detector.threshold if threshold is None else threshold, **options)
    if isinstance(audio, str | os.PathLike):
        with AudioFile(audio) as file:
            if sample_rate not in (None, file.rate):
                raise ValueError(f"{file.path}: is at {file.rate} Hz; leave sample_rate out")
            try:
                pieces = blocks.file_pieces(file, detector)
                found, lengths = blocks.judge(detector, pieces, threshold=threshold)
            except ValueError as error:
                raise ValueError(blocks.named(error, file.path)) from None
        if file.warning:
            warnings.warn(f"{file.path}: {file.warning}", stacklevel=2)
        duration = file.frames / file.rate
    else:
        channels, rate = checked_channels(audio), checked_rate(sample_rate)
        duration = channels.shape[1] / rate
        blocks.check_length(detector, duration)
        pieces = blocks.resampled(_mixed_pieces(channels), rate, detector.sample_rate)
        found, lengths = blocks.judge(detector, pieces, threshold=threshold)
    return blocks.to_segments(detector, found, lengths, [duration], **options)[0]


def checked_channels(audio: Tensor | np.ndarray) -> Tensor | np.ndarray:
    if not isinstance(audio, Tensor | np.ndarray):
        raise TypeError(f"audio must be a path, a tensor or an array, not {type(audio).__name__}")
    shape = list(audio.shape)
    if len(shape) not in (1, 2) or shape[:-1] == [0]:
        raise ValueError(f"audio must be (time,) or (channels, time), not {shape}")
    if len(shape) == 2 and shape[0] > max(shape[1], 8):
        raise ValueError(f"audio must be (channels, time), but {shape} looks like its transpose")
    if isinstance(audio, np.ndarray) and audio.dtype.kind not in "fiu":
        raise ValueError(f"audio must be real floating point or integer PCM, not {audio.dtype}")
    return audio if len(shape) == 2 else audio[None]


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
        yield blocks.mixed(to_float(piece.detach(), torch.float32))
