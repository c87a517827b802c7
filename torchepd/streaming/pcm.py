"""Raw audio: its encodings, and bytes that arrive in packets of any size."""

import contextlib
from collections.abc import Iterator
from io import BufferedIOBase
from typing import Any

import numpy as np
import torch
from torch import Tensor

DTYPES = {"s16le": "<i2", "s32le": "<i4", "f32le": "<f4", "u8": "u1", "mulaw": "u1", "alaw": "u1"}

_HEADERS = (
    *(b"RIFF", b"RF64", b"FORM", b".snd", b"NIST_1A"),
    *(b"fLaC", b"OggS", b"ID3", b"\x1aE\xdf\xa3"),
)


def _g711_tables() -> dict[str, np.ndarray]:
    """The sample that each byte stands for. Once some of its bits are inverted, a byte is a sign,
    three bits of exponent and four of mantissa.
    """
    codes = np.arange(256)
    sign = np.where(codes & 0x80, 1, -1) / 32768
    exponent, mantissa = np.divmod(~codes & 0x7F, 16)
    mulaw = ((8 * mantissa + 132) << exponent) - 132
    exponent, mantissa = np.divmod((codes ^ 0x55) & 0x7F, 16)
    alaw = np.where(exponent == 0, 16 * mantissa + 8, (8 * mantissa + 132) << exponent)
    return {"mulaw": (sign * mulaw).astype(np.float32), "alaw": (sign * alaw).astype(np.float32)}


G711 = _g711_tables()


def usual_rate(encoding: str) -> int:
    """The sample rate that audio in `encoding` has unless stated."""
    if encoding not in DTYPES:
        raise ValueError(f"unknown encoding {encoding!r}; choose one of: {', '.join(DTYPES)}")
    return 8000 if encoding in G711 else 16000


def as_samples(chunk: Tensor | np.ndarray, encoding: str) -> Tensor:
    """`chunk` as float or integer PCM. In µ-law or A-law, its 8-bit integers are the codes."""
    if isinstance(chunk, Tensor):
        if encoding in G711 and chunk.dtype in (torch.uint8, torch.int8):
            return torch.from_numpy(G711[encoding]).to(chunk.device)[chunk.long()]
        return chunk
    if not isinstance(chunk, np.ndarray):
        raise TypeError(f"audio must be a tensor or an array, not {type(chunk).__name__}")
    if encoding in G711 and chunk.dtype in (np.uint8, np.int8):
        chunk = np.asarray(G711[encoding][chunk])
    elif not (chunk.flags.writeable and chunk.flags.c_contiguous and chunk.dtype.isnative):
        chunk = chunk.astype(chunk.dtype.newbyteorder("="), order="C")
    elif min(chunk.strides, default=0) < 0:  # an axis of one may run backwards and still pass
        chunk = chunk.copy()
    return torch.from_numpy(chunk)


def as_bytes(chunk: Any) -> bytes:
    """What bytes or a buffer of them holds, such as one from sounddevice's raw streams."""
    if isinstance(chunk, bytes | bytearray | memoryview):
        return bytes(chunk)
    with contextlib.suppress(TypeError):
        if (view := memoryview(chunk)).itemsize == 1:
            return bytes(view)
    raise TypeError(f"audio must be a tensor, an array or bytes, not {type(chunk).__name__}")


class Packets:
    """Interleaved bytes to `(channels, time)`. Part of a sample waits in `rest` for the next."""

    def __init__(self, encoding: str, channels: int) -> None:
        if not isinstance(channels, int) or channels < 1:
            raise ValueError(f"channels must be a whole number, 1 or more, not {channels!r}")
        self.dtype, self.channels = np.dtype(DTYPES[encoding]), channels
        self.rest = b""

    def unpack(self, packet: bytes) -> tuple[np.ndarray, bytes]:
        """The whole samples, and what is to be the `rest` once they are taken."""
        data = self.rest + packet
        whole = len(data) - len(data) % (self.dtype.itemsize * self.channels)
        return np.frombuffer(data[:whole], self.dtype).reshape(-1, self.channels).T, data[whole:]


def read_packets(source: BufferedIOBase, encoding: str, channels: int) -> Iterator[bytes]:
    """Whatever each read of a pipe brings; it never waits for a buffer to fill.

    Raises:
        ValueError: the input is a file with a header, or stops in the middle of a sample.
    """
    data, total = source.read(12), 0
    if data.startswith(_HEADERS) or data[4:8] == b"ftyp":
        raise ValueError(
            "the input is an audio file, not raw PCM; use `torchepd detect`, or decode it first"
        )
    while data:
        yield data
        total += len(data)
        data = source.read1(1 << 16)
    if total % (np.dtype(DTYPES[encoding]).itemsize * channels):
        raise ValueError("the input stops in the middle of a sample; is its format as given?")
