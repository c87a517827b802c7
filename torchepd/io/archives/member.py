"""A recording inside an archive, and the rules that all kinds of archive share."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from torchepd.io import names

LARGEST_MEMBER = 10**9  # bytes, unpacked; a member is held in memory while it is decoded


class Member(NamedTuple):
    """Where a recording lies in an archive: all that another process needs to read it.

    Attributes:
        name: a relative path that cannot leave a folder, unique in its archive.
        id: as safe as `name`, but it may repeat.
        size: in bytes; for Parquet, the mean of the row's group.
        error: why there is nothing to read, starting with `path`.
        in_order: whether it is reached only by unpacking much that comes before it.
        place: for its kind of archive to find it by.
        data: its bytes, once `Reader.carrying` has fetched them.
    """

    archive: str
    name: str = ""
    id: str = ""
    size: int = 0
    error: str = ""
    in_order: bool = False
    place: tuple[int | str, ...] = ()
    data: bytes | None = None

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


def check_size(size: int) -> None:
    """Raise `ValueError` for more bytes than a member may have."""
    if size > LARGEST_MEMBER:
        raise ValueError(
            f"holds {size:,} bytes, over the limit of {LARGEST_MEMBER:,} for a member; unpack it"
        )
