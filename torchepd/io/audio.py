"""Reading audio files."""

import os

import numpy as np
import soundfile


def read_audio(path: str | os.PathLike[str]) -> tuple[np.ndarray, int]:
    """A file's samples, float32 `(channels, time)`, and their rate."""
    with open(path, "rb") as file:  # noqa: PTH123
        try:
            samples, rate = soundfile.read(file, dtype="float32", always_2d=True)
        except soundfile.LibsndfileError as error:
            raise ValueError(f"{path}: not readable as audio: {error.error_string}") from error
    return np.ascontiguousarray(samples.T), rate


def mix_down(channels: np.ndarray) -> np.ndarray:
    """`(channels, time)` to `(time,)`: the mean, once opposite-phase channels are turned over."""
    if len(channels) == 1:
        return channels[0]
    products = channels @ channels.T
    signs = np.where(products[products.diagonal().argmax()] < 0, -1, 1)
    return (signs / len(channels)).astype(channels.dtype) @ channels
