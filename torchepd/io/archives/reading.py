"""Listing an archive of any kind, and fetching its members."""

import itertools
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import lru_cache
from pathlib import Path
from typing import Self

from torchepd.io import names
from torchepd.io.archives.member import Archive, Member, check_size
from torchepd.io.archives.parquet import Parquet
from torchepd.io.archives.tar import Tar
from torchepd.io.archives.zip import Zip
from torchepd.io.remote import Remote

_KINDS: dict[str, Callable[[str | Remote], Archive]] = {".zip": Zip, ".parquet": Parquet}
_HIDDEN_FOLDER = re.compile(r"(?i)(^|/)(\.(?!\.?/)[^/]*|\$recycle\.bin)/")
_TRASH = re.compile(r"(?i)(^|/)(\.trash[^/]*|\$recycle\.bin)/")
_FRESH = 600  # seconds for which the list of a remote archive is believed
Source = str | os.PathLike[str] | Remote


def members(path: Source, column: str = "audio") -> Iterator[Member]:
    """An archive's recordings, in stored order. Whatever is wrong comes as a member's `error`.

    Args:
        column: the one that holds a Parquet file's audio.
    """
    for member in _through(path, column, lambda archive, listed: listed):
        yield member if member.data is None else member._replace(data=None)


def streamed(path: Source, column: str = "audio") -> Iterator[Member]:
    """`members`, each with its bytes, from one pass over the archive. A tar's links come last."""
    return _through(path, column, _fetched)


def member_at(path: Source, column: str = "audio") -> Member | None:
    """The member whose `path` this is; None unless the path leads through an archive."""
    if isinstance(path, Remote):
        archive, name = path.in_archive() or (None, "")
        listed = _by_name(archive, column, int(time.monotonic() // _FRESH)) if archive else None
    else:
        path = Path(path)
        file = next(
            (p for p in path.parents if names.is_archive_name(p.name) and p.is_file()), None
        )
        name = path.relative_to(file).as_posix() if file else ""
        listed = _by_name(str(file), column, file.stat().st_mtime_ns) if file else None
    if not listed:
        return None
    missing = Member(next(iter(listed.values())).archive, name).failed("no such member")
    return listed.get(name) or listed.get(names.composed(name)) or listed.get("") or missing


class Reader:
    """Fetches members' bytes, fastest in their stored order. Give each thread its own."""

    def __init__(self) -> None:
        self._archive: Archive | None = None
        self._key = ("", 0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def read(self, member: Member) -> bytes:
        """The bytes of a member's audio file.

        Raises:
            ValueError: the message starts with the member's path.
        """
        if member.error:
            raise ValueError(member.error)
        if member.data is not None:
            return member.data
        key = (member.archive, os.getpid())  # after a fork, the file's position would be shared
        try:
            if self._archive is None or key != self._key:
                self.close()
                self._archive, self._key = _opened(member.remote or member.archive), key
            return self._archive.read(member)
        except (OSError, ValueError) as error:
            raise ValueError(member.failed(_cause(error, member)).error) from None

    def carrying(self, member: Member) -> Member:
        """An `in_order` member with its bytes, to spare a worker unpacking all before it."""
        try:
            return member._replace(data=self.read(member)) if member.in_order else member
        except ValueError as error:
            return member._replace(error=str(error))

    def close(self) -> None:
        """Release the archive that was read last."""
        if self._archive is not None:
            self._archive.close()
        self._archive = None


def _opened(source: str | Remote) -> Archive:
    file = source if isinstance(source, Remote) else Path(source)
    if isinstance(file, Path) and not file.is_file():
        raise ValueError("is a pipe or a folder" if file.exists() else "no such file")
    return _KINDS.get(file.suffix.lower(), Tar)(source)


def _through(
    path: Source, column: str, step: Callable[[Archive, Iterator[Member]], Iterator[Member]]
) -> Iterator[Member]:
    """What `step` makes of the open archive and its members, and then what stopped it."""
    remote = path if isinstance(path, Remote) else None
    whole = Member(str(path) if isinstance(path, Remote) else os.fspath(path), remote=remote)
    counts: dict[str, int] = {}
    try:
        with closing(_opened(remote or whole.archive)) as archive:
            listed = _visible(archive.members(column))
            listed = (_checked(member, counts) if member.name else member for member in listed)
            yield from step(
                archive, (m._replace(remote=remote) for m in listed) if remote else listed
            )
    except (OSError, ValueError) as error:
        yield whole.failed(_cause(error, whole))


def _visible(listed: Iterator[Member]) -> Iterator[Member]:
    """Hidden folders are passed over, as on a disk, unless all was packed from inside one."""
    hidden, has_others, is_empty = [], False, True
    for member in listed:
        if not (member.key and _HIDDEN_FOLDER.search(member.name)):
            has_others, is_empty = has_others or bool(member.name), False
            yield member
        elif not (has_others or _TRASH.search(member.name)):
            hidden.append(member._replace(data=None))
    if is_empty and not hidden:
        raise ValueError("no recordings found")
    yield from () if has_others else hidden


def _fetched(archive: Archive, listed: Iterator[Member]) -> Iterator[Member]:
    def fetched(member: Member) -> Member:
        try:
            return member._replace(data=archive.read(member))
        except (OSError, ValueError) as error:
            return member.failed(_cause(error, member))

    passed = []  # whose bytes lie behind, so that one more pass serves them all
    for member in listed if isinstance(archive, Tar) else list(listed):  # their index lies apart
        if member.error or member.data is not None:
            yield member
        elif isinstance(archive, Tar) and member.remote:
            passed.append(member)
        else:
            yield fetched(member)
    for _, alike in itertools.groupby(sorted(passed, key=lambda m: m.place), lambda m: m.place):
        data = None
        for member in alike:
            member = fetched(member) if data is None else member._replace(data=data)
            data = member.data
            yield member


def _checked(member: Member, counts: dict[str, int]) -> Member:
    """`member` under a name that is safe and not yet in `counts`; refused if it is too large."""
    cause = member.error.removeprefix(f"{member.path}: ")
    name = names.inside_folder("/".join(part for part in member.name.split("/") if part != "."))
    stem = names.without_suffix(name) if names.is_audio_name(name) else name
    wanted, suffix, chosen = name, name[len(stem) :], stem
    while name in counts:
        counts[wanted] += 1
        chosen = f"{stem}-{counts[wanted]}"
        name = chosen + suffix
    counts[name] = 1
    member = member._replace(name=name, id=names.inside_folder(member.id) if member.id else chosen)
    try:
        check_size(member.size)
    except ValueError as error:
        cause = cause or str(error)
    return member.failed(cause) if cause else member


@lru_cache(maxsize=4)
def _by_name(archive: str | Remote, column: str, version: int) -> dict[str, Member]:
    listed = {member.name: member for member in members(archive, column)}
    return {names.composed(name): member for name, member in listed.items()} | listed


def _cause(error: Exception, member: Member) -> str:
    return (getattr(error, "strerror", None) or str(error)).removeprefix(f"{member.archive}: ")
