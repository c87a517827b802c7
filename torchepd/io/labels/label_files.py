"""Labels that are a file for each recording. People correct these, and no run may undo that."""

import hashlib
import json
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from torchepd.io.atomic import replacing
from torchepd.io.labels.entries import Labels
from torchepd.io.labels.writers import Format

RECORD = ".torchepd-labels"


class Origin(NamedTuple):
    """The audio for which a file was written. Earlier releases noted only its path.

    Attributes:
        channel: where the file's name has a channel's mark.
        size: in bytes, by which it is known again once it has moved; None unless it is a file.
    """

    audio: str
    channel: int | None = None
    track: int | None = None
    size: int | None = None


class LabelFolder:
    """A folder with a hidden record of what torchepd wrote there, and for which audio.

    The record has a line for each version of a file, and is only ever appended to.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._digests: set[tuple[str, str]] = set()
        self._origins: dict[str, Origin] = {}
        text = (folder / RECORD).read_bytes() if (folder / RECORD).is_file() else b""
        self._is_torn = not text.endswith(b"\n") and bool(text)
        for line in text.splitlines():
            with suppress(ValueError, TypeError):
                name, digest, audio, *more = json.loads(line)
                self._origins[str(name)] = Origin(str(audio), *more)
                self._digests.add((str(name), str(digest)))

    def origin_of(self, path: Path) -> Origin | None:
        """What a file was written for; None if none was."""
        origin = self._origins.get(self._name(path))
        return origin if origin and origin.audio else None

    def give_up(self, path: Path) -> None:
        """Let another format have a file's name. Raises `ValueError` if it has been edited."""
        if self.origin_of(path):
            if path.is_file() and not self.is_as_written(path):
                raise ValueError(f"{path}: would be replaced, but has been edited")
            self._note(self._name(path), "", "")

    def refuse_replacing(self, files: Iterable[Path], form: Format, *, resume: bool) -> None:
        """Raise `ValueError` for a transcript or other labels; unless resuming, for edited ones."""
        for path in filter(Path.is_file, files):
            if self.origin_of(path) is None:
                refuse_foreign([path], form)
            elif not (resume or self.is_as_written(path)):
                raise ValueError(
                    f"{path}: would be replaced, but has been edited; --resume keeps it and "
                    "writes the rest"
                )

    def write(self, path: Path, form: Format, labels: Labels) -> bool:
        """Write a file, unless one is there that may be somebody's work; whether it is written."""
        assert form.render is not None
        text = form.render(labels).encode(errors="surrogateescape")
        if path.is_file() and path.read_bytes() != text and not self.is_as_written(path):
            return False
        name, digest = self._name(path), _digest(text)
        audio = Path(labels.audio_filepath)
        origin = Origin(
            labels.audio_filepath,
            labels.channel if labels.id.endswith(f"-ch{labels.channel}") else None,
            labels.track,
            audio.stat().st_size if audio.is_file() else None,
        )
        with replacing(path, sole_writer=True) as scratch:
            scratch.write_bytes(text)
            if (name, digest) not in self._digests or self._origins[name] != origin:
                self._note(name, digest, *origin)  # first, in case of a kill
        return True

    def _note(self, *fields: object) -> None:
        with (self._folder / RECORD).open("a") as record:
            record.write("\n" * self._is_torn + json.dumps(fields) + "\n")
        self._is_torn = False

    def is_as_written(self, path: Path) -> bool:
        """Whether nobody has edited a file."""
        if self.origin_of(path) is None:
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
