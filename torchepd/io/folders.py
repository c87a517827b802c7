"""Finding files on a disk."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchepd.io.names import composed

OUTPUT_MARK = ".torchepd-output"  # in a folder of clips that lies among the inputs


class Speller:
    """Finds files whose accents the disk stores in another form. It lists each folder once."""

    def __init__(self) -> None:
        self._listed: dict[Path, dict[str, str]] = {}

    def on_disk(self, path: Path) -> Path:
        """An absolute `path`, with each of its parts that exists spelled as it is stored."""
        if str(path).isascii() or os.path.lexists(path):
            return path
        folder = self.on_disk(path.parent) if path.parent != path else path
        if os.path.lexists(folder / path.name):
            return folder / path.name
        if folder not in self._listed:
            self._listed[folder] = {}
            with suppress(OSError):
                self._listed[folder] = {composed(own.name): own.name for own in folder.iterdir()}
        return folder / self._listed[folder].get(composed(path.name), path.name)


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
