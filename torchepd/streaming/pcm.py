"""Raw PCM from a pipe, as it arrives."""

from collections.abc import Iterator
from io import BufferedIOBase

import numpy as np

_HEADERS = (b"RIFF", b"RF64", b"FORM", b"fLaC", b"OggS", b"ID3", b"NIST_1A", b"\x1aE\xdf\xa3")


def read_chunks(source: BufferedIOBase, dtype: str, channels: int) -> Iterator[np.ndarray]:
    """`(channels, time)` for whatever each read brings; it never waits for a buffer to fill.

    Raises:
        ValueError: the input is a file with a header, or stops in the middle of a sample.
    """
    frame = np.dtype(dtype).itemsize * channels
    data = source.read(12)
    if data.startswith(_HEADERS) or data[4:8] == b"ftyp":
        raise ValueError(
            "the input is an audio file, not raw PCM; use `torchepd detect`, or decode it first"
        )
    while True:
        whole = len(data) // frame * frame
        yield np.frombuffer(data[:whole], dtype).reshape(-1, channels).T
        if not (more := source.read1(1 << 16)):
            break
        data = data[whole:] + more
    if whole < len(data):
        raise ValueError("the input stops in the middle of a sample; is its format as given?")
