"""Writing files so that no reader ever sees half of one."""

import hashlib
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

_NO_LABELS = (".json", ".safetensors", ".png", ".svg", ".pdf")  # may be replaced within an input


@contextmanager
def replacing(path: str | os.PathLike[str], *, sole_writer: bool = False) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place once the block has succeeded.

    A `sole_writer` always gets the same scratch path, so it clears up after a killed attempt.
    """
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"{target}: is a folder, not a file")
    if target.exists() and not target.is_file():
        raise OSError(f"{target}: is a device or a pipe, not a file")
    target.parent.mkdir(parents=True, exist_ok=True)
    mark = hashlib.sha256(os.fsencode(target.name)).hexdigest() if sole_writer else uuid.uuid4().hex
    scratch = target.with_name(f".partial-{mark[:12]}{target.suffix}")
    try:
        scratch.unlink(missing_ok=True)
        yield scratch
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def refuse_input(output: Path | None, inputs: Iterable[str | os.PathLike[str] | None]) -> None:
    """Raise if writing `output` would replace a folder, one of `inputs`, or labels within one."""
    if output is None or not output.exists():
        return
    if output.is_dir():
        raise ValueError(f"{output}: is a folder; name the file to write")
    folders = () if output.suffix in _NO_LABELS else output.resolve().parents
    for path in map(Path, filter(None, inputs)):
        if path.exists() and any(map(path.samefile, (output, *folders))):
            raise ValueError(f"{output}: is an input of this run; choose another output")
