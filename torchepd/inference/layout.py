"""What a caller's samples are: which axis is time, and at what rate."""

import numbers
from typing import Any

import numpy as np
from torch import Tensor

from torchepd.io.audio.file import check_rate

MOST_CHANNELS = 32  # of `(time, channels)`; more columns are likelier features than audio


def is_time_first(rows: int, columns: int, usual_channels: int = 8) -> bool:
    """Whether samples of this shape are `(time, channels)`, as soundfile and sounddevice give."""
    return columns > 0 and (rows == 0 or rows > max(columns, usual_channels))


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
    """A sample rate, of whatever numeric type, as an `int`."""
    if not isinstance(rate, numbers.Real) or not float(rate).is_integer():
        raise ValueError(f"samples need their sample_rate, a whole number of Hz, not {rate!r}")
    check_rate(whole := int(float(rate)))
    return whole


def checked_index(name: str, value: Any) -> int | None:
    """A track's or a channel's number, of whatever integer type, as an `int`; or None."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if value is not None and not (is_whole and value >= 0):
        raise ValueError(f"{name} must be an index from 0, not {value!r}")
    return None if value is None else int(value)
