"""From what a user names (files, folders, globs, manifests, archives, URLs, a pipe) to jobs."""

import codecs
import glob
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from torchepd.batch.plan import labels, naming
from torchepd.batch.plan.jobs import Job, member_job
from torchepd.batch.plan.options import Options
from torchepd.io import archives, names
from torchepd.io.folders import walk
from torchepd.io.labels.entries import Entry
from torchepd.io.labels.label_files import RECORD
from torchepd.io.labels.manifests import Reader, is_manifest_name
from torchepd.io.labels.records import Location, Reading
from torchepd.io.labels.text_files import encoding_of
from torchepd.io.remote import Remote

_STDIN = ("-", "/dev/stdin")
_NO_STAMP = (0, 0)


class Inputs:
    """The recordings behind some inputs, in order, each once. Close it after the run.

    Args:
        output: a folder whose contents are passed over when it lies inside an input folder.

    Attributes:
        folders, lists: the folders, and the manifests and archives, as absolute paths.
        unused_labels: for `trim` and `split`, an input whose labels they were not told to use.
        reader: has the count of the labels, and the warnings about them.
        unlabelled: how many recordings lie among the labels to be used, and have none.

    Raises:
        ValueError: no label has a text of `options.speech_label`.
    """

    def __init__(
        self,
        sources: Iterable[str | os.PathLike[str]],
        options: Options,
        output: Path | None = None,
    ) -> None:
        self.folders: list[str] = []
        self.lists: list[str] = []
        self.unused_labels = ""
        self._options = options
        self._output = output
        self.passed_over: list[Path] | None = None  # None unless the output is inside an input
        self._jobs: list[Job] = []
        self._named: set[int] = set()  # the jobs whose id a manifest gave
        self._scratch = ExitStack()
        self._label_folders: list[Path] = []
        self._stdin_copy = ""
        self.unlabelled = 0
        reading = Reading(options.use_labels, options.use_labels or bool(options.cut), self._refuse)
        self.reader = Reader(
            reading, options.audio_dir, options.speech_label, urls=options.allow_urls
        )
        for source in dict.fromkeys(os.fspath(source) for source in sources):
            try:
                self._add(source)
            except (OSError, ValueError) as error:
                self._refuse(_message(error))
        if options.use_labels:
            self._close_labels()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._scratch.close()

    def jobs(
        self, safe: Callable[[str], str] = names.printable, key: Callable[[str], str] = str
    ) -> list[Job]:
        """The jobs, with ids that `safe` leaves as they are and whose `key`s are unique."""
        return naming.with_ids(self._jobs, self._named, self.folders, safe, key)

    def _add(self, source: str) -> None:
        path, count = _absolute(source), len(self._jobs)
        if source in _STDIN:
            self._add_stdin()
        elif names.is_url(source):
            self._add_remote(Remote(source))
        elif not source:
            raise ValueError("an input's name is empty")
        elif path.is_dir() and self._options.use_labels:
            self._add_label_folder(path)
        elif path.is_dir():
            self._add_folder(path)
        elif not path.exists() and re.search(r"[*?[]", source):
            self._add_matches(source)
        elif path.is_file() and is_manifest_name(path.name):
            self._add_manifest(path, path.parent)
        else:
            self._add_file(path.stem, path)
        if len(self._jobs) == count:
            raise ValueError(f"{names.without_secrets(source)}: no recordings found")

    def _add_folder(self, folder: Path) -> None:
        self.folders.append(str(folder))
        found = walk(folder, _holds_audio, onerror=lambda error: self._refuse(_message(error)))
        files = self._outside_output(found, folder)
        loose = [path for path in files if names.is_audio_name(path.name)]
        prefix = len(str(folder).rstrip(os.sep)) + 1
        if not loose and (folder / "wav.scp").is_file():
            self.folders.pop()
            self._add_manifest(folder / "wav.scp", folder)
            return
        if not files or (folder / RECORD).is_file():
            self._notice_labels(folder)
        for path in loose or files:  # an archive beside audio is mostly a copy of it
            self._add_file(names.without_suffix(str(path)[prefix:].replace(os.sep, "/")), path)

    def _add_label_folder(self, folder: Path) -> None:
        self._label_folders.append(folder)
        first = len(self._jobs)
        self._add_manifest(folder, folder)
        if any(job.path.startswith(f"{folder}{os.sep}") for job in self._jobs[first:]):
            self.folders.append(str(folder))
            self._outside_output(walk(folder, _holds_audio), folder)

    def _close_labels(self) -> None:
        """What can be told only from all inputs together."""
        reader, options = self.reader, self._options
        try:
            reader.tally.check()
        except ValueError:
            self._scratch.close()
            raise
        notes = reader.reading.notes
        self._jobs, self._named = labels.combined(self._jobs, self._named, options, notes)
        paths = [job.path for job in self._jobs if job.path]
        for folder in [options.audio_dir] if options.audio_dir else self._label_folders:
            self.unlabelled += reader.note_unlabelled(folder, paths, self._output) if paths else 0

    def _add_remote(self, source: Remote) -> None:
        try:
            files = dict(source.files())
        except OSError as error:  # with its path, so that resuming knows it for an input
            self._jobs.append(Job("", str(source), error=str(error), remote=source))
            return
        has_audio = any(map(names.is_audio_name, files))
        is_wanted = names.is_audio_name if has_audio else names.is_archive_name
        is_folder = "" not in files and not source.is_glob
        if is_folder and "wav.scp" in files and (self._options.use_labels or not has_audio):
            self._add_manifest(files["wav.scp"], files["wav.scp"].parent)
            return
        if is_folder:
            self.folders.append(naming.as_path(str(source)))
        any_kind = is_folder or source.name.endswith("*")
        for place, file in files.items():
            if is_manifest_name(file.name) and not any_kind:
                self._add_manifest(file, file.parent)
            elif is_wanted(file.name) or not any_kind:
                self._add_file(names.without_suffix(place) if is_folder else file.stem, file)

    def _add_matches(self, pattern: str) -> None:
        root = _absolute(re.split(r"[*?[]", pattern)[0] + "_").parent
        matches = list(map(_absolute, sorted(glob.glob(pattern, recursive=True))))  # noqa: PTH207
        if not matches:
            raise FileNotFoundError(f"{pattern}: no such file, and none matches it")
        any_kind = pattern.endswith("*")
        matches = self._outside_output(matches, root)
        has_audio = any(names.is_audio_name(path.name) for path in matches)
        is_wanted = names.is_audio_name if has_audio else names.is_archive_name
        for path in matches:
            if path.is_dir() or (is_manifest_name(path.name) and not any_kind):
                self._add(str(path))
            elif is_wanted(path.name) or not any_kind:
                self._add_file(path.stem, path)

    def _outside_output(self, paths: Iterable[Path], root: Path) -> list[Path]:
        """Else a second run would take the first one's output for input."""
        if self._output is None or root.resolve() not in self._output.resolve().parents:
            return list(paths)
        inner = f"{root / self._output.resolve().relative_to(root.resolve())}{os.sep}"
        outside: list[Path] = []
        self.passed_over = self.passed_over or []
        for path in paths:
            (self.passed_over if f"{path}{os.sep}".startswith(inner) else outside).append(path)
        return outside

    def _add_manifest(self, path: Location, folder: Location, shown: str = "") -> None:
        self.lists.append(str(path))
        try:
            entries = self.reader.entries(path, folder)
        except (OSError, ValueError) as error:
            self._refuse(_message(error))
            return
        self._notice_labels(path, shown)
        for entry in entries:
            if entry.id != entry.audio_filepath.stem or entry.extra or entry.track is not None:
                self._named.add(len(self._jobs))
            self._add_file(entry.id, entry.audio_filepath, entry)

    def _notice_labels(self, path: Location, shown: str = "") -> None:
        options = self._options
        may_overlook = options.cut and not (options.use_labels or self.unused_labels)
        if may_overlook and labels.has_labels(path):
            self.unused_labels = shown or str(path)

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
            self._stdin_copy = str(copy)
            self._add_manifest(copy, Path.cwd(), "standard input")
        elif self._options.use_labels:
            raise ValueError("standard input: is audio, and has no labels")
        else:
            self._jobs.append(Job("stdin", "-", str(copy), self._channel_for({})))

    def _add_file(self, name: str, path: Location, entry: Entry | None = None) -> None:
        extra = entry.extra if entry else {}
        job = Job(name, str(path), "", self._channel_for(extra), _stamp(path), extra)
        if isinstance(extra.get("channel"), int):
            del extra["channel"]
        if entry and self._options.track is None:
            job = job._replace(track=entry.track)
        if entry and self._options.use_labels and entry.segments is not None:
            clock = self._options.labels_clock or entry.clock
            job = job._replace(labels=entry.labels, labels_clock=clock)
        if isinstance(path, Remote):
            name, extra = _without_secrets([name, extra], job.path)
            job = job._replace(id=name, remote=path, extra=extra)
            if job.labels:
                own = [_without_secrets(label.fields, job.path) for label in job.labels]
                pairs = zip(job.labels, own, strict=True)
                job = job._replace(labels=[label._replace(fields=kept) for label, kept in pairs])
        if self._options.use_labels and job.labels is None:
            self._refuse(f"{path}: has no labels; name the manifest or the label files")
        elif job.is_shard:
            self._named.discard(len(self._jobs))
            self._jobs.append(job._replace(id=naming.archive_stem(path.name)))
        elif isinstance(path, Path) and names.is_archive_name(job.path):
            self._named.discard(len(self._jobs))
            self.lists.append(job.path)
            for member in archives.members(path, self._options.column):
                self._jobs.append(member_job(job._replace(id=member.id), member))
        elif job.stamp == _NO_STAMP and (inside := archives.member_at(path, self._options.column)):
            if self.lists[-1:] != [inside.archive]:
                self.lists.append(inside.archive)
            self._jobs.append(member_job(job._replace(stamp=_stamp(Path(inside.archive))), inside))
        else:
            self._jobs.append(job)

    def _channel_for(self, extra: dict[str, object]) -> int | str | None:
        own, chosen = extra.get("channel"), self._options.channel
        if chosen is None:
            return own if isinstance(own, int) else None
        return None if chosen == "mix" else chosen

    def warnings(self) -> list[str]:
        """What was left out of the manifests and labels, or looks wrong in them."""
        return list(map(self._shown, self.reader.reading.notes))

    def _shown(self, message: str) -> str:
        copy = self._stdin_copy
        return names.without_secrets(message.replace(copy, "standard input") if copy else message)

    def _refuse(self, message: str) -> None:
        self._jobs.append(Job("", "", error=self._shown(message)))


def _absolute(source: str) -> Path:
    path = Path(source).absolute()
    return path.parent.resolve() / path.name if ".." in path.parts[:-1] else path


def _without_secrets(value: Any, url: str) -> Any:
    """A row's other fields are written out again, and may repeat its `url` or be signed alike."""
    if isinstance(value, dict):
        return {key: _without_secrets(own, url) for key, own in value.items()}
    if isinstance(value, list):
        return [_without_secrets(own, url) for own in value]
    if isinstance(value, str) and (plain := names.without_secrets(value)) != value:
        return plain if plain == url or names.holds_secret(value) else value
    return value


def _stamp(path: Location) -> tuple[int, int]:
    if isinstance(path, Remote):
        return path.stamp
    try:
        status = path.stat()
    except (OSError, ValueError):  # named when its turn comes
        return _NO_STAMP
    return status.st_size, status.st_mtime_ns


def _holds_audio(name: str) -> bool:
    return names.is_audio_name(name) or names.is_archive_name(name)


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
