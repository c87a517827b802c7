"""Single requests to a web server or a bucket.

Their errors name no URL, since a library's own message may hold a signature. What is worth another
try is a `ConnectionError`.
"""

import html
import re
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from typing import Any, Protocol
from urllib.parse import quote, unquote, urljoin, urlsplit

from torchepd.io import names
from torchepd.io.remote import clients

Stamp = tuple[int, int]  # a file's size, and its time of change in nanoseconds
NO_STAMP = (0, 0)
LARGEST_BLOCK = 2**23  # bytes
_LARGEST_INDEX = 2**28  # bytes
_FAULTY = ("Bad Request", "Bucket is requester pays")  # as gcsfs begins what no retry mends
_LINK = re.compile(r"""(?i)<a\s[^<>]*?href\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s>]+))""")


class Driver(Protocol):
    """One file or folder.

    Attributes:
        size, has_ranges: what the answers so far have shown.
        tries: how often to ask in a row without getting a byte.
    """

    size: int | None
    has_ranges: bool
    tries: int

    def chunks(self, start: int, count: int | None) -> Generator[bytes, None, None]:
        """Bytes from `start` on: about `count`, or as many as suits it. Past the end, none."""

    def stamp(self) -> Stamp | None:
        """None for a folder."""

    def listing(self, deep: bool) -> dict[str, Stamp]:
        """A folder's files, and with a last "/" its folders, unless it can go `deep` at once."""


class Web:
    """A `Driver` for HTTP. fsspec's own files hide whether a server has honoured a range."""

    tries = 4

    def __init__(self, scheme: str, url: str) -> None:
        self.size: int | None = None
        self.has_ranges = False
        self._url, self._version = url, ""
        self._system = _file_system(scheme)

    def chunks(self, start: int, count: int | None) -> Generator[bytes, None, None]:
        wanted = {"Range": f"bytes={start}-{start + count - 1}"} if count else {}
        with self._answer("GET", wanted) as answer:
            if answer.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                self.size = start if self.size is None else self.size
                return
            position = self._note(answer, start)
            while chunk := self._wait(answer.content.readany):
                position += len(chunk)
                if position > start:
                    yield chunk[max(len(chunk) - (position - start), 0) :]
            if self.size is None and not self.has_ranges:
                self.size = position

    def stamp(self) -> Stamp | None:
        # A URL that is signed for GET refuses HEAD. Any real fault shows when the file is read.
        with suppress(OSError), self._answer("HEAD", {}) as answer:
            if answer.content_type == "text/html":
                return None
            changed = 0
            with suppress(ValueError):
                changed = _nanoseconds(parsedate_to_datetime(answer.headers.get("Last-Modified")))
            return answer.content_length or 0, changed
        return NO_STAMP

    def listing(self, deep: bool) -> dict[str, Stamp]:
        page = bytearray()
        for chunk in self.chunks(0, None):
            page += chunk
            if len(page) > _LARGEST_INDEX:
                raise OSError("is too large for a folder's index")
        base = names.without_secrets(self._url)
        folder, found = unquote(base), {}
        for link in _LINK.findall(page.decode(errors="replace")):
            with suppress(ValueError):
                target = urlsplit(urljoin(base, html.unescape("".join(link))))
                own = unquote(f"{target.scheme}://{target.netloc}{target.path}")
                if own.startswith(folder) and re.fullmatch("[^/]+/?", name := own[len(folder) :]):
                    found[name] = NO_STAMP
        return found

    def _note(self, answer: Any, start: int) -> int:
        """Take in an answer's headers, and return the position of its first byte."""
        first, size = 0, answer.content_length
        self.has_ranges = answer.status == HTTPStatus.PARTIAL_CONTENT
        if self.has_ranges:
            sent = re.match(r"bytes (\d+)-\d+/(\d*)", answer.headers.get("Content-Range", ""))
            if not sent or int(sent[1]) > start:
                raise OSError("the server sent another range than was asked for")
            first, size = int(sent[1]), int(sent[2]) if sent[2] else None
        version = answer.headers.get("ETag") or answer.headers.get("Last-Modified", "")
        if len({size, self.size} - {None}) > 1 or len({version, self._version} - {""}) > 1:
            raise OSError("it changed while it was being read")
        self.size, self._version = self.size if size is None else size, version or self._version
        return first

    @contextmanager
    def _answer(self, method: str, headers: dict[str, str]) -> Iterator[Any]:
        import aiohttp

        system = self._system
        options = {"allow_redirects": True} | system.kwargs  # which has the user's fsspec settings
        options["headers"] = options.get("headers", {}) | {"Accept-Encoding": "identity"} | headers

        async def ask() -> Any:
            # What is escaped already stays so: a signature covers the very spelling.
            url = system.encode_url(quote(self._url, safe="%/:?@!$&'()*+,;=[]~"))
            return await (await system.set_session()).request(method, url, **options)

        try:
            answer = self._wait(ask)
            try:
                _check_status(answer.status)
                yield answer
            finally:
                system.loop.call_soon_threadsafe(answer.release)
        except aiohttp.ClientSSLError:
            raise OSError("the server's certificate or encryption is not to be trusted") from None
        except aiohttp.ClientHttpProxyError as error:
            kind = ConnectionError if error.status >= 500 else OSError
            raise kind(f"the proxy answered with HTTP {error.status}") from None
        except aiohttp.ClientProxyConnectionError as error:
            raise ConnectionError(f"could not connect to the proxy ({error.strerror})") from None
        except aiohttp.ClientConnectorError as error:
            raise ConnectionError(f"could not connect ({error.strerror})") from None
        except TimeoutError:
            raise ConnectionError("the server stopped answering") from None
        except (aiohttp.ClientConnectionError, aiohttp.ClientPayloadError):
            raise ConnectionError("the connection dropped") from None
        except (aiohttp.ClientError, ValueError) as error:
            raise OSError(f"the URL or its answer is faulty ({type(error).__name__})") from None

    def _wait(self, coroutine: Any) -> Any:
        from fsspec.asyn import sync

        return sync(self._system.loop, coroutine)


class Bucket:
    """A `Driver` for S3 and Google Cloud Storage."""

    has_ranges = True
    tries = 2  # the packages try several times themselves

    def __init__(self, scheme: str, url: str) -> None:
        self.size: int | None = None
        self._url = url
        self._system = _file_system(scheme)
        self._file: Any = None

    def chunks(self, start: int, count: int | None) -> Generator[bytes, None, None]:
        with _in_our_words():
            self._file = self._file or self._system.open(self._url, "rb", cache_type="none")
            self.size = self._file.size
            self._file.seek(start)
            block = self._file.read(min(count or LARGEST_BLOCK, LARGEST_BLOCK))
        yield block

    def stamp(self) -> Stamp | None:
        with _in_our_words():
            details = self._system.info(self._url)
        return None if details["type"] == "directory" else _stamp(details)

    def listing(self, deep: bool) -> dict[str, Stamp]:
        with _in_our_words():
            if deep:
                listed = self._system.find(self._url, detail=True).values()
            else:
                listed = self._system.ls(self._url, detail=True)
        folder, found = self._url.partition("://")[2], {}
        for details in listed:
            own = details["name"].lstrip("/")
            if own.startswith(folder) and (name := own[len(folder) :]):
                if details["type"] != "directory" and not name.endswith("/"):
                    found[name] = _stamp(details)
                elif not deep:
                    found[name.rstrip("/") + "/"] = NO_STAMP
        return found


def _file_system(scheme: str) -> Any:
    kind = clients.kind_for(scheme)
    with _in_our_words():
        return clients.shared(kind, scheme)


def _check_status(status: int) -> None:
    if status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE):
        raise FileNotFoundError("no such file")
    if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        raise PermissionError(f"access was refused (HTTP {status})")
    if status >= 500 or status in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS):
        raise ConnectionError(f"the server is busy or failing (HTTP {status})")
    if status >= 300 and status != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
        raise OSError(f"the server answered with HTTP {status}")


@contextmanager
def _in_our_words() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise FileNotFoundError("no such file or folder") from None
    except Exception as error:  # the packages' errors have no common base
        cause = (
            names.printable(names.without_secrets(" ".join(str(error).split())))
            or type(error).__name__
        )
        if _is_refusal(error):
            raise PermissionError(f"access was refused ({cause})") from None
        raise (OSError if cause.startswith(_FAULTY) else ConnectionError)(cause) from None


def _is_refusal(error: Exception) -> bool:
    """gcsfs gives a 403 as a plain `OSError`, and a 401 as an error with a `code`."""
    return (
        isinstance(error, PermissionError)
        or re.search("Credential|RefreshError", type(error).__name__) is not None
        or str(error).startswith("Forbidden")
        or getattr(error, "code", None) == HTTPStatus.UNAUTHORIZED
    )


def _stamp(details: dict[str, Any]) -> Stamp:
    changed = details.get("LastModified") or details.get("mtime")
    return details["size"], _nanoseconds(changed) if isinstance(changed, datetime) else 0


def _nanoseconds(time: datetime) -> int:
    """Of whole seconds, since a listing may be more exact than the file's own headers."""
    return int(time.timestamp()) * 10**9
