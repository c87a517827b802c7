"""Where encoded audio comes from: a local file, bytes in memory, or an open binary file."""

import io
import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

from torchepd.io.names import is_url

_SPOOLED_IN_MEMORY = 2**26  # bytes


class NamedBytes(NamedTuple):
    """A file's content, and what messages call it."""

    name: str
    data: bytes


AudioSource = str | os.PathLike[str] | NamedBytes | IO[bytes]


def name_of(source: AudioSource) -> str:
    """What messages call `source`."""
    if isinstance(source, str | os.PathLike):
        return os.fsdecode(source)
    name = getattr(source, "name", None)
    return os.fsdecode(name) if name and isinstance(name, str | bytes | Path) else "<file object>"


@contextmanager
def opened(source: AudioSource) -> Iterator[IO[bytes]]:
    """`source` as a seekable file. A caller's own stays open; one that cannot seek is copied."""
    if isinstance(source, NamedBytes):
        yield io.BytesIO(source.data)
    elif isinstance(source, str | os.PathLike):
        with _open(os.fsdecode(source)) as file:
            yield file
    elif isinstance(source, io.TextIOBase):
        raise TypeError(f'{name_of(source)}: is open as text; open it with "rb"')
    elif getattr(source, "closed", False):
        raise ValueError(f"{name_of(source)}: the file is closed")
    elif _rewinds(source):
        yield source
    else:
        with tempfile.SpooledTemporaryFile(_SPOOLED_IN_MEMORY) as copy:
            shutil.copyfileobj(source, copy)
            copy.seek(0)
            yield copy


def _rewinds(file: IO[bytes]) -> bool:
    try:
        return file.seekable() and file.seek(0) in (0, None)
    except (AttributeError, OSError):
        return False


def _open(path: str) -> IO[bytes]:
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
