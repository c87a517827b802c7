"""Where encoded audio comes from: a local file, or bytes in memory."""

import io
import os
import stat
from pathlib import Path
from typing import BinaryIO, NamedTuple

from torchepd.io.names import is_url


class NamedBytes(NamedTuple):
    """A file's content, and what messages call it."""

    name: str
    data: bytes


AudioSource = str | os.PathLike[str] | NamedBytes


def name_of(source: AudioSource) -> str:
    """What messages call `source`."""
    return source.name if isinstance(source, NamedBytes) else os.fspath(source)


def open_source(source: AudioSource) -> BinaryIO:
    """`source` as a seekable file. Errors name it."""
    if isinstance(source, NamedBytes):
        return io.BytesIO(source.data)
    path = os.fspath(source)
    if is_url(path):
        raise ValueError(f"{path}: is a URL; only local files are read")
    try:
        file = Path(path)
        mode = file.stat().st_mode
        if stat.S_ISREG(mode):
            return file.open("rb", buffering=0)
    except FileNotFoundError:
        raise FileNotFoundError(f"{path}: no such file") from None
    except OSError as error:
        raise type(error)(f"{path}: {error.strerror}") from None
    if stat.S_ISDIR(mode):
        raise IsADirectoryError(f"{path}: is a folder, not an audio file")
    raise ValueError(f"{path}: is a pipe or a device, not a file")
