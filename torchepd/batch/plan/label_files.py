"""Labels that are a file for each recording. People correct these, and no run may undo that."""

import hashlib
import json
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from torchepd.io.atomic import replacing
from torchepd.io.labels.entries import Labels
from torchepd.io.labels.writers import Format

RECORD = ".torchepd-labels"


class LabelFolder:
    """A folder with a hidden record of what torchepd wrote there, and for which audio.

    The record has a line for each version of a file, and is only ever appended to.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._digests: set[tuple[str, str]] = set()
        self._audio: dict[str, str] = {}
        text = (folder / RECORD).read_bytes() if (folder / RECORD).is_file() else b""
        self._is_torn = not text.endswith(b"\n") and bool(text)
        for line in text.splitlines():
            with suppress(ValueError, TypeError):
                name, digest, audio = map(str, json.loads(line))
                self._digests.add((name, digest))
                self._audio[name] = audio

    def audio_of(self, path: Path) -> str | None:
        """The recording for which a file was written; None if none was."""
        return self._audio.get(self._name(path)) or None

    def suffixes(self) -> list[str]:
        """The extensions of the files that were written and are still there."""
        kinds: dict[str, list[Path]] = {}
        for name in filter(self._audio.get, self._audio):
            kinds.setdefault(Path(name).suffix, []).append(self._folder / name)
        return sorted(suffix for suffix, paths in kinds.items() if any(map(Path.is_file, paths)))

    def give_up(self, path: Path) -> None:
        """Let another format have a file's name. Raises `ValueError` if it has been edited."""
        if self.audio_of(path):
            if path.is_file() and not self._is_as_written(path):
                raise ValueError(f"{path}: would be replaced, but has been edited")
            self._note(self._name(path), "", "")

    def refuse_replacing(self, files: Iterable[Path], form: Format, *, resume: bool) -> None:
        """Raise `ValueError` for a transcript or other labels; unless resuming, for edited ones."""
        for path in filter(Path.is_file, files):
            if self.audio_of(path) is None:
                refuse_foreign([path], form)
            elif not (resume or self._is_as_written(path)):
                raise ValueError(
                    f"{path}: would be replaced, but has been edited; --resume keeps it and "
                    "writes the rest"
                )

    def write(self, path: Path, form: Format, labels: Labels) -> bool:
        """Write a file, unless one is there that may be somebody's work; whether it is written."""
        assert form.render is not None
        text = form.render(labels).encode(errors="surrogateescape")
        if path.is_file() and path.read_bytes() != text and not self._is_as_written(path):
            return False
        name, digest, audio = self._name(path), _digest(text), labels.audio_filepath
        with replacing(path, sole_writer=True) as scratch:
            scratch.write_bytes(text)
            if (name, digest) not in self._digests or self._audio[name] != audio:
                self._note(name, digest, audio)  # first, in case of a kill
        return True

    def _note(self, *fields: str) -> None:
        with (self._folder / RECORD).open("a") as record:
            record.write("\n" * self._is_torn + json.dumps(fields) + "\n")
        self._is_torn = False

    def _is_as_written(self, path: Path) -> bool:
        if self.audio_of(path) is None:
            return not path.stat().st_size  # nothing to lose
        return (self._name(path), _digest(path.read_bytes())) in self._digests

    def _name(self, path: Path) -> str:
        return path.relative_to(self._folder).as_posix()


def refuse_foreign(files: Iterable[Path], form: Format) -> None:
    """Raise `ValueError` for a file that is unlike what torchepd writes, such as a transcript."""
    for path in files:
        if path.is_file() and not re.fullmatch(form.written, path.read_bytes()):
            raise ValueError(
                f"{path}: would be replaced, but torchepd did not write it; choose another output"
            )


def _digest(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()[:32]
