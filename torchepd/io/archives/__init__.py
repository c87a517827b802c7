"""Recordings inside tar, zip and Parquet files, read without unpacking them to disk.

`reading` lists and fetches them. Each kind of archive is a module with a `member.Archive`.
"""

from torchepd.io.archives.member import Member
from torchepd.io.archives.reading import Reader, member_at, members, streamed

__all__ = ["Member", "Reader", "member_at", "members", "streamed"]
