"""Recordings inside tar, zip and Parquet files, read without unpacking them to disk.

`reading` lists and fetches them. Each kind of archive is a module with a `member.Archive`.
"""

from torchepd.io.archives.member import Member
from torchepd.io.archives.reading import Reader, member_at, members, streamed
from torchepd.io.names import is_archive_name

__all__ = ["Member", "Reader", "is_archive_name", "member_at", "members", "streamed"]
