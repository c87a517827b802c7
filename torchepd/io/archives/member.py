"""A recording inside an archive, and the rules that all kinds of archive share."""

import posixpath
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol

from torchepd.io import names
from torchepd.io.remote import Remote

LARGEST_MEMBER = 10**9  # bytes, unpacked; a member is held in memory while it is decoded
_MOST_LINKS = 40  # in a row, as Linux allows


class Member(NamedTuple):
    """Where a recording lies in an archive: all that another process needs to read it.

    Attributes:
        name: a relative path that cannot leave a folder, unique in its archive.
        id: as safe as `name`, but it may repeat.
        size: in bytes; for Parquet, the mean of the row's group.
        error: why there is nothing to read, starting with `path`.
        in_order: whether it is reached only by unpacking much that comes before it.
        place: for its kind of archive to find it by.
        data: its bytes, once they have been fetched.
        key: in a tar or zip file, what WebDataset calls the sample that it is part of.
        remote: where to fetch the archive, unless that is a local file.
    """

    archive: str
    name: str = ""
    id: str = ""
    size: int = 0
    error: str = ""
    in_order: bool = False
    place: tuple[int | str, ...] = ()
    data: bytes | None = None
    key: str = ""
    remote: Remote | None = None

    @property
    def path(self) -> str:
        """Its path, were the archive a folder."""
        return f"{self.archive}/{self.name}" if self.name else self.archive

    def failed(self, cause: object) -> "Member":
        """This member, with nothing to read."""
        return self._replace(error=f"{self.path}: {cause}")


class Archive(Protocol):
    """An open archive. Its errors need not name it."""

    def members(self, column: str) -> Iterator[Member]:
        """Its recordings, named as it names them. Only Parquet has columns."""

    def read(self, member: Member) -> bytes:
        """The bytes of one of `members`."""

    def close(self) -> None:
        """Release the file."""


def is_recording(name: str) -> bool:
    """Whether a member is audio, and no hidden file such as macOS puts beside each real one."""
    return names.is_audio_name(name) and not name.rpartition("/")[2].startswith(".")


def sample_key(name: str) -> str:
    """WebDataset's key: a member's name as it is stored, up to the first dot after any folders."""
    folder, slash, file = name.rpartition("/")
    return folder + slash + file.partition(".")[0]


def link_target(name: str, link: str) -> str:
    """The name that a symbolic link leads to."""
    return posixpath.normpath(posixpath.join(posixpath.dirname(name), link))


def followed(name: str, links: Mapping[str, str]) -> str:
    """The name that is left once `links`, of files or of folders, have been followed."""
    name = posixpath.normpath(name)
    for _ in range(_MOST_LINKS if links else 0):
        link = name
        while link and link not in links:
            link = link.rpartition("/")[0]
        if not link:
            break
        name = posixpath.normpath(links[link] + name[len(link) :])
    return name


def check_size(size: int) -> None:
    """Raise `ValueError` for more bytes than a member may have."""
    if size > LARGEST_MEMBER:
        raise ValueError(
            f"holds {size:,} bytes, over the limit of {LARGEST_MEMBER:,} for a member; unpack it"
        )
