"""Listing an archive of any kind, and fetching its members."""

import os
from collections.abc import Iterator
from contextlib import closing
from functools import lru_cache
from pathlib import Path
from typing import Self

from torchepd.io import names
from torchepd.io.archives.member import Archive, Member, check_size
from torchepd.io.archives.parquet import Parquet
from torchepd.io.archives.tar import Tar
from torchepd.io.archives.zip import Zip

_TAR_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz", ".tar.zst")


def is_archive_name(name: str) -> bool:
    """Whether `name` ends as tar, zip and Parquet files do, in any letter case."""
    return name.lower().endswith((*_TAR_SUFFIXES, ".zip", ".parquet"))


def members(path: str | os.PathLike[str], column: str = "audio") -> Iterator[Member]:
    """An archive's recordings, in stored order. Whatever is wrong comes as a member's `error`.

    Args:
        column: the one that holds a Parquet file's audio.
    """
    whole, empty = Member(os.fspath(path)), True
    counts: dict[str, int] = {}
    try:
        with closing(_opened(whole.archive)) as archive:
            for member in archive.members(column):
                empty = False
                yield _checked(member, counts) if member.name else member
        if empty:
            raise ValueError("no recordings found")
    except (OSError, ValueError) as error:
        yield whole.failed(_cause(error))


def member_at(path: str | os.PathLike[str], column: str = "audio") -> Member | None:
    """The member whose `path` this is; None unless the path leads through an archive."""
    path = Path(path)
    for archive in path.parents:
        if is_archive_name(archive.name) and archive.is_file():
            name = path.relative_to(archive).as_posix()
            listed = _by_name(str(archive), column, archive.stat().st_mtime_ns)
            if name not in listed and "" in listed:
                return listed[""]
            return listed.get(name) or Member(str(archive), name).failed("no such member")
    return None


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
                self._archive, self._key = _opened(member.archive), key
            return self._archive.read(member)
        except (OSError, ValueError) as error:
            raise ValueError(member.failed(_cause(error)).error) from None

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


def _opened(path: str) -> Archive:
    file = Path(path)
    if not file.is_file():
        raise ValueError("is a pipe or a folder" if file.exists() else "no such file")
    return {".zip": Zip, ".parquet": Parquet}.get(file.suffix.lower(), Tar)(path)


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
def _by_name(archive: str, column: str, changed: int) -> dict[str, Member]:
    return {member.name: member for member in members(archive, column)}


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
