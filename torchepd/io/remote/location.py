"""A URL that may be opened, and that shows no secret."""

import hashlib
import posixpath
import re
import shutil
import tempfile
import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from fnmatch import fnmatchcase
from typing import IO, cast
from urllib.parse import quote, unquote

from torchepd.io import names
from torchepd.io.remote.clients import PACKAGES
from torchepd.io.remote.download import Download, naming, patiently
from torchepd.io.remote.drivers import NO_STAMP, Bucket, Driver, Stamp, Web

_IN_MEMORY = 2**26  # bytes of a copy
_DEEPEST = 40  # folders; a web server's may lead in a circle


class Remote:
    """A file, a folder or a glob at a URL. As text, it lacks the URL's password and query.

    It has as much of `Path` as readers need, holds no connection, and can be pickled.

    Attributes:
        stamp: the size and time of change of one of `files`, where they are known.

    Raises:
        ValueError: no driver reads such a URL.
    """

    __slots__ = ("_host", "_login", "_path", "_query", "_scheme", "stamp")

    def __init__(self, url: str, stamp: Stamp = NO_STAMP) -> None:
        self._scheme, self._login, self._host, self._path, self._query = names.url_parts(url)
        self.stamp = stamp
        if self._scheme not in PACKAGES:
            raise ValueError(f"{self}: only s3://, gs://, https:// and http:// URLs are read")
        if not self._host or (not self._is_web and re.search(r"[*?[]", self._host)):
            raise ValueError(f"{self}: names no host or bucket")
        if not self._is_web and (self._login or self._query):
            raise ValueError(f"{self}: a bucket takes its credentials from the environment")

    def __str__(self) -> str:
        return f"{self._scheme}://{self._host}{self._path}"

    def __repr__(self) -> str:
        return f"Remote({str(self)!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Remote) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def __truediv__(self, relative: str) -> "Remote":
        """The file of that name, on the same host or in the same bucket."""
        name, query = names.split_query(relative)
        return self._at(f"{self._path.rstrip('/')}/{self._escaped(name)}", query)

    @property
    def identity(self) -> str:
        """Tells files apart that differ only in their query. It is safe to store."""
        fields = "&".join(
            field for field in self._query[1:].split("&") if not names.SIGNING.match(field)
        )
        digest = hashlib.sha256(fields.encode(errors="replace")).hexdigest()[:16]
        return f"{self}#{digest}" if fields else str(self)

    @property
    def name(self) -> str:
        """The last part of its path."""
        return self._plain(self._path.rstrip("/").rpartition("/")[2])

    @property
    def stem(self) -> str:
        """`name` less its extension."""
        return names.without_suffix(self.name)

    @property
    def suffix(self) -> str:
        """That extension."""
        return self.name[len(self.stem) :]

    @property
    def parent(self) -> "Remote":
        """Its folder. A query is the file's own, and is left out."""
        return self._at(self._path.rstrip("/").rpartition("/")[0] + "/")

    @property
    def is_glob(self) -> bool:
        """Whether its path has a wildcard."""
        return re.search(r"[*?[]", self._path) is not None

    def with_name(self, name: str) -> "Remote":
        """Another file in its folder."""
        return self.parent / name

    def in_archive(self) -> tuple["Remote", str] | None:
        """The archive that its path leads through, if any, and the rest of the path."""
        parts = self._path.split("/")
        for count, part in enumerate(parts[:-1], 1):
            if names.is_archive_name(part):
                archive = self._at("/".join(parts[:count]), self._query)
                return archive, self._plain("/".join(parts[count:]))
        return None

    def is_file(self) -> bool:
        """Whether it is there to be read. This asks the server."""
        try:
            self.open(in_order=False, copy=False).close()
        except (FileNotFoundError, PermissionError):
            return False
        return True

    def files(self) -> list[tuple[str, "Remote"]]:
        """The files of a folder or a glob, each with its path below the folder; or itself, with "".

        Raises:
            OSError: the message starts with the URL.
        """
        if self.is_glob:
            fixed = re.split(r"[*?[]", self._path)[0].rpartition("/")[0] + "/"
            pattern = self._plain(self._path[len(fixed) :]).rstrip("/").split("/")
            with suppress(FileNotFoundError, PermissionError):
                if found := list(self._at(fixed, self._query)._matching(pattern)):
                    return found
            if not self.is_file():
                raise FileNotFoundError(f"{self}: no such file, and none matches it")
        if not self._path.endswith("/"):
            driver = self._driver()
            stamp = patiently(driver, str(self), driver.stamp)
            if stamp or (self._is_web and names.is_audio_name(self.name)):
                return [("", self._at(self._path, self._query, stamp or NO_STAMP))]
        return list(self._at(self._path.rstrip("/") + "/", self._query)._matching([]))

    def open(self, *, in_order: bool = True, copy: bool = True) -> IO[bytes]:
        """A seekable file of its bytes.

        Args:
            in_order: whether it will be read from start to end.
            copy: otherwise, whether to copy it from a server that has no ranges.

        Raises:
            OSError: here or in reading. The message starts with the URL.
        """
        for spelling in self._spellings():
            with ExitStack() as stack:
                download = stack.enter_context(Download(spelling._driver(), str(self)))
                try:
                    is_cheap = bool(download.read(1)) if in_order else download.has_ranges()
                except FileNotFoundError:
                    continue
                download.seek(0)
                file = cast(IO[bytes], download)
                if copy and not is_cheap:
                    return seekable_copy(file)
                stack.pop_all()
                return file
        raise FileNotFoundError(f"{self}: no such file")

    def copy(self) -> IO[bytes]:
        """All of it in memory, or past 64 MiB in a temporary file, for a decoder to seek in."""
        with self.open() as download:
            return seekable_copy(download)

    @property
    def _is_web(self) -> bool:
        return self._scheme.startswith("http")

    def _driver(self) -> Driver:
        url = f"{self._scheme}://{self._login}{self._host}{self._path}{self._query}"
        with naming(str(self)):
            return (Web if self._is_web else Bucket)(self._scheme, url)

    def _at(self, path: str, query: str = "", stamp: Stamp = NO_STAMP) -> "Remote":
        if "/." in path:
            path = posixpath.normpath(path) + "/" * path.endswith("/")
        other = Remote.__new__(Remote)
        other._scheme, other._login, other._host = self._scheme, self._login, self._host
        other._path, other._query, other.stamp = path, query, stamp
        return other

    def _plain(self, path: str) -> str:
        return unquote(path) if self._is_web else path

    def _escaped(self, name: str) -> str:
        return quote(name, errors="surrogateescape") if self._is_web else name

    def _spellings(self) -> Iterator["Remote"]:
        """Itself, and then with its accents as other systems store them."""
        yield self
        own = self._plain(self._path)
        for other in {unicodedata.normalize(form, own) for form in ("NFC", "NFD")} - {own}:
            yield self._at(self._escaped(other), self._query)

    def _matching(self, pattern: list[str], above: str = "") -> Iterator[tuple[str, "Remote"]]:
        """The files in this folder that fit the parts of a glob, or lie in a folder that does."""
        if pattern[:1] == ["**"]:
            for name, file in self._matching([], above):
                if _fits(name[len(above) :].split("/"), pattern):
                    yield name, file
            return
        if above.count("/") > _DEEPEST:
            raise OSError(f"{self}: its folders seem to lead in a circle")
        driver = self._driver()
        listed = patiently(driver, str(self), lambda: driver.listing(deep=not pattern))
        for name in sorted(listed, key=_as_on_disk):
            if "/." in f"/{name}" or (pattern and not fnmatchcase(name.rstrip("/"), pattern[0])):
                continue
            child = self._at(self._path + self._escaped(name), self._query, listed[name])
            if name.endswith("/"):
                yield from child._matching(pattern[1:], above + name)
            elif not pattern[1:]:
                yield above + name, child


def _fits(parts: list[str], pattern: list[str]) -> bool:
    if not (parts and pattern):
        return not pattern
    if pattern[0] == "**":
        return _fits(parts, pattern[1:]) or _fits(parts[1:], pattern)
    return fnmatchcase(parts[0], pattern[0]) and _fits(parts[1:], pattern[1:])


def _as_on_disk(name: str) -> tuple[list[str], str]:
    """The order of `folders.walk`: a folder's files come before its folders."""
    *folders, file = name.split("/")
    return folders, file


def seekable_copy(file: IO[bytes]) -> IO[bytes]:
    """The rest of `file`, in memory or, if it is large, in a temporary file."""
    with ExitStack() as stack:
        copy = stack.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY))
        shutil.copyfileobj(file, copy, 2**20)
        copy.seek(0)
        stack.pop_all()
    return copy
