"""Finding files on a disk."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any


def walk(folder: Path, wanted: Callable[[str], bool], **options: Any) -> Iterator[Path]:
    """The `wanted` files under `folder`, sorted. Links are followed, hidden names skipped."""
    above: dict[str, tuple[str, ...]] = {}
    for parent, folders, files in os.walk(folder, followlinks=True, **options):
        real, ancestors = os.path.realpath(parent), above.pop(parent, ())
        if real in ancestors:  # a link that leads in a circle
            folders.clear()
            continue
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        above.update({os.path.join(parent, name): (*ancestors, real) for name in folders})  # noqa: PTH118
        base = Path(parent)
        yield from (base / name for name in sorted(files) if name[0] != "." and wanted(name))
