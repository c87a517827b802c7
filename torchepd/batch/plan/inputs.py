"""From what a user names (files, folders, globs, manifests, archives, standard input) to jobs."""

import codecs
import glob
import os
import re
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from torchepd.batch.plan.jobs import Job, unpacked_path
from torchepd.batch.plan.options import Options
from torchepd.io import archives, names
from torchepd.io.folders import walk
from torchepd.io.labels.entries import Collector
from torchepd.io.labels.manifests import collect, is_manifest_name
from torchepd.io.labels.text_files import encoding_of

_STDIN = ("-", "/dev/stdin")
_NO_STAMP = (0, 0)


class Inputs:
    """The recordings behind some inputs, in order, each once. Close it after the run.

    Args:
        output: a folder whose contents are passed over when it lies inside an input folder.

    Attributes:
        folders, lists: the folders, and the manifests and archives, as absolute paths.
    """

    def __init__(
        self,
        sources: Iterable[str | os.PathLike[str]],
        options: Options,
        output: Path | None = None,
    ) -> None:
        self.folders: list[str] = []
        self.lists: list[str] = []
        self._options = options
        self._output = output
        self.passed_over: list[Path] | None = None  # None unless the output is inside an input
        self._jobs: list[Job] = []
        self._named: set[int] = set()  # the jobs whose id a manifest gave
        self._scratch = ExitStack()
        for source in dict.fromkeys(os.fspath(source) for source in sources):
            try:
                self._add(source)
            except (OSError, ValueError) as error:
                self._refuse(_message(error))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._scratch.close()

    def jobs(
        self, safe: Callable[[str], str] = names.printable, key: Callable[[str], str] = str
    ) -> list[Job]:
        """The jobs, with ids that `safe` leaves as they are and whose `key`s are unique."""
        readable = [index for index, job in enumerate(self._jobs) if not job.error]
        listed = {self._jobs[index].path for index in self._named}
        firsts: dict[object, int] = {}
        for index in readable:
            job = self._jobs[index]
            if index in self._named or job.path not in listed:
                firsts.setdefault((job.path, job.channel, index in self._named and job.id), index)
        ids = {index: self._jobs[index].id for index in firsts.values()}
        # Where file names repeat, their folders tell them apart, and failing that their extensions.
        for spell in (names.without_suffix, str):
            counts = Counter(ids.values())
            clashing = [i for i, name in ids.items() if counts[name] > 1 and i not in self._named]
            paths = [unpacked_path(self._jobs[index]) for index in clashing]
            places = names.below_common_folder(paths, self.folders)
            ids.update(zip(clashing, map(spell, places), strict=True))
        ids = dict(zip(ids, names.made_unique(list(map(safe, ids.values())), key), strict=True))
        return [
            job if job.error else job._replace(id=ids[index])
            for index, job in enumerate(self._jobs)
            if job.error or index in ids
        ]

    def _add(self, source: str) -> None:
        path, count = _absolute(source), len(self._jobs)
        if source in _STDIN:
            self._add_stdin()
        elif names.is_url(source):
            raise ValueError(f"{source}: is a URL; only local files are read")
        elif not source:
            raise ValueError("an input's name is empty")
        elif path.is_dir():
            self._add_folder(path)
        elif not path.exists() and re.search(r"[*?[]", source):
            self._add_matches(source)
        elif path.is_file() and is_manifest_name(path.name):
            self._add_manifest(path, path.parent)
        else:
            self._add_file(path.stem, path)
        if len(self._jobs) == count:
            raise ValueError(f"{source}: no recordings found")

    def _add_folder(self, folder: Path) -> None:
        self.folders.append(str(folder))
        files = walk(folder, _holds_audio, onerror=lambda error: self._refuse(_message(error)))
        loose, packed = _by_kind(self._outside_output(files, folder))
        prefix = len(str(folder).rstrip(os.sep)) + 1
        if not loose and (folder / "wav.scp").is_file():
            self.folders.pop()
            self._add_manifest(folder / "wav.scp", folder)
            return
        for path in loose or packed:  # an archive beside audio is mostly a copy of it
            self._add_file(names.without_suffix(str(path)[prefix:].replace(os.sep, "/")), path)

    def _add_matches(self, pattern: str) -> None:
        root = _absolute(re.split(r"[*?[]", pattern)[0] + "_").parent
        matches = list(map(_absolute, sorted(glob.glob(pattern, recursive=True))))  # noqa: PTH207
        if not matches:
            raise FileNotFoundError(f"{pattern}: no such file, and none matches it")
        any_kind = pattern.endswith("*")
        matches = list(self._outside_output(matches, root))
        has_audio = any(names.is_audio_name(path.name) for path in matches)
        is_wanted = names.is_audio_name if has_audio else archives.is_archive_name
        for path in matches:
            if path.is_dir() or (is_manifest_name(path.name) and not any_kind):
                self._add(str(path))
            elif is_wanted(path.name) or not any_kind:
                self._add_file(path.stem, path)

    def _outside_output(self, paths: Iterable[Path], root: Path) -> Iterator[Path]:
        """Else a second run would take the first one's output for input."""
        if self._output is None or root.resolve() not in self._output.resolve().parents:
            return iter(paths)
        inner = f"{root / self._output.resolve().relative_to(root.resolve())}{os.sep}"
        outside: list[Path] = []
        self.passed_over = self.passed_over or []
        for path in paths:
            (self.passed_over if f"{path}{os.sep}".startswith(inner) else outside).append(path)
        return iter(outside)

    def _add_manifest(self, path: Path, folder: Path, shown: str = "") -> None:
        def refuse(message: str) -> None:
            self._refuse(message.replace(str(path), shown) if shown else message)

        self.lists.append(str(path))
        try:
            entries = collect(path, Collector(folder, labels=False, on_error=refuse))
        except (OSError, ValueError) as error:
            refuse(_message(error))
            return
        for entry in entries:
            if entry.id != entry.audio_filepath.stem or entry.extra:
                self._named.add(len(self._jobs))
            self._add_file(entry.id, entry.audio_filepath, entry.extra)

    def _add_stdin(self) -> None:
        if sys.stdin is None or sys.stdin.isatty():
            raise ValueError("standard input: pipe audio, a manifest or a list of files into it")
        copy = Path(self._scratch.enter_context(tempfile.TemporaryDirectory())) / "stdin"
        with copy.open("w+b") as file:
            shutil.copyfileobj(sys.stdin.buffer, file)
            file.seek(0)
            head = file.read(4096)
        first, separator, _ = head.partition(b"\0")
        if separator and os.path.isfile(first):  # noqa: PTH113 (from `find -print0`)
            for name in filter(None, copy.read_bytes().split(b"\0")):
                path = _absolute(os.fsdecode(name))
                self._add_file(path.stem, path)
        elif _is_text(head):
            self._add_manifest(copy, Path.cwd(), "standard input")
        else:
            self._jobs.append(Job("stdin", "-", str(copy), self._channel_for({})))

    def _add_file(self, name: str, path: Path, extra: dict[str, object] | None = None) -> None:
        extra = extra or {}
        job = Job(name, str(path), "", self._channel_for(extra), _stamp(path), extra)
        if isinstance(extra.get("channel"), int):
            del extra["channel"]
        if archives.is_archive_name(job.path):
            self._named.discard(len(self._jobs))
            self.lists.append(job.path)
            for member in archives.members(path, self._options.column):
                self._add_member(job._replace(id=member.id), member)
        elif job.stamp == _NO_STAMP and (inside := archives.member_at(path, self._options.column)):
            if self.lists[-1:] != [inside.archive]:
                self.lists.append(inside.archive)
            self._add_member(job._replace(stamp=_stamp(Path(inside.archive))), inside)
        else:
            self._jobs.append(job)

    def _add_member(self, job: Job, member: archives.Member) -> None:
        self._jobs.append(job._replace(path=member.path, error=member.error, member=member))

    def _channel_for(self, extra: dict[str, object]) -> int | str | None:
        own, chosen = extra.get("channel"), self._options.channel
        if chosen is None:
            return own if isinstance(own, int) else None
        return None if chosen == "mix" else chosen

    def _refuse(self, message: str) -> None:
        self._jobs.append(Job("", "", error=message))


def _absolute(source: str) -> Path:
    path = Path(source).absolute()
    return path.parent.resolve() / path.name if ".." in path.parts[:-1] else path


def _stamp(path: Path) -> tuple[int, int]:
    try:
        status = path.stat()
    except (OSError, ValueError):  # named when its turn comes
        return _NO_STAMP
    return status.st_size, status.st_mtime_ns


def _holds_audio(name: str) -> bool:
    return names.is_audio_name(name) or archives.is_archive_name(name)


def _by_kind(paths: Iterable[Path]) -> tuple[list[Path], list[Path]]:
    """The audio files, and the archives."""
    loose: list[Path] = []
    packed: list[Path] = []
    for path in paths:
        (loose if names.is_audio_name(path.name) else packed).append(path)
    return loose, packed


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error)


def _is_text(head: bytes) -> bool:
    try:
        text = codecs.getincrementaldecoder(encoding_of(head))().decode(head)
    except UnicodeError:
        return False
    is_audio_header = text.startswith(("NIST_1A", "#!AMR", "#EXTM3U"))
    return bool(text) and not is_audio_header and not re.search("[\x00-\x08\x0e-\x19]", text)
