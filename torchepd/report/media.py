"""An excerpt as what a page can hold: a waveform's outline, a spectrogram and an MP3."""

import base64
import io
import struct
import zlib
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

RATE = 24000
COLUMNS = 600
_FFT, _BINS_A_ROW = 512, 2
_RANGE = 75.0  # dB, of the spectrogram
_SHADES = 16
_COMPRESSION = 0.74  # libsndfile's scale: 48 kbit/s at this rate


class Media(NamedTuple):
    """`outline` is an SVG path within `COLUMNS` by -100 to 100; the others are data URLs."""

    outline: str
    spectrogram: str
    sound: str


def media_of(samples: np.ndarray, rate: int) -> Media:
    """The pictures fill their height whatever the level. The sound keeps its own."""
    sound = np.pad(soxr.resample(samples, rate, RATE), (0, 1))
    sound /= max(float(abs(sound).max()), 1.0)
    file = io.BytesIO()
    soundfile.write(
        file, sound, RATE, format="MP3", bitrate_mode="CONSTANT", compression_level=_COMPRESSION
    )
    picture = _png(_shades(sound))
    return Media(_outline(samples), _url("image/png", picture), _url("audio/mpeg", file.getvalue()))


def _outline(samples: np.ndarray) -> str:
    starts = np.arange(COLUMNS) * len(samples) // COLUMNS
    scale = -95 / max(float(abs(samples).max()), 1e-9)
    tops = (np.maximum.reduceat(samples, starts) * scale - 1).round().astype(int)
    bottoms = (np.minimum.reduceat(samples, starts) * scale + 1).round().astype(int)
    points = [*enumerate(tops), (COLUMNS, 0), *reversed([*enumerate(bottoms)])]
    return "M" + " ".join(f"{x},{y}" for x, y in points) + "Z"


def _shades(samples: np.ndarray) -> np.ndarray:
    """`(rows, COLUMNS)` from 0 for silence to `_SHADES - 1`, with the highest frequency first."""
    starts = (np.arange(COLUMNS) + 0.5) * len(samples) // COLUMNS
    frames = np.pad(samples, _FFT // 2)[starts.astype(int)[:, None] + np.arange(_FFT)]
    power = abs(np.fft.rfft(frames * np.hanning(_FFT))[:, 1:]) ** 2
    levels = 10 * np.log10(power.reshape(COLUMNS, -1, _BINS_A_ROW).sum(2).T[::-1] + 1e-20)
    shares = (1 + (levels - max(levels.max(), -40.0)) / _RANGE).clip(0, 1)
    return (shares**1.5 * (_SHADES - 1)).round().astype(np.uint8)


def _png(shades: np.ndarray) -> bytes:
    """Black of sixteen opacities, four bits a pixel. The style sheet gives it its colour."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(f">I{len(data) + 4}sI", len(data), kind + data, zlib.crc32(kind + data))

    height, width = shades.shape
    lines = np.pad(shades[:, ::2] << 4 | shades[:, 1::2], [(0, 0), (1, 0)])  # each without a filter
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        [
            chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 4, 3, 0, 0, 0)),
            chunk(b"PLTE", bytes(3 * _SHADES)),
            chunk(b"tRNS", bytes(range(0, 256, 255 // (_SHADES - 1)))),
            chunk(b"IDAT", zlib.compress(lines.tobytes(), 9)),
            chunk(b"IEND", b""),
        ]
    )


def _url(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"
