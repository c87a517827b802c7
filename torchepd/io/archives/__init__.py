"""Recordings inside tar, zip and Parquet files, read without unpacking them to disk."""

from torchepd.io.archives.member import Member
from torchepd.io.archives.reading import Reader, is_archive_name, member_at, members

__all__ = ["Member", "Reader", "is_archive_name", "member_at", "members"]
