"""Text files as people, Windows and spreadsheets save them, read in blocks and within limits."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from torchepd.io.remote import Remote

MOST_BYTES = 10**10
MOST_LINES = 10**8
LONGEST_LINE = 32 * 10**6  # characters
LARGEST_WHOLE = 250 * 10**6  # of what must be held at once
# Manifests shrink 5 to 50 times in gzip, and a repeated line over 250 times.
MOST_SHRINKING, ANY_SHRINKING_BYTES = 200, 16 * 10**6
_BLOCK = 2**20
_HEAD = 2**16
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class TextFile:
    """A file in UTF-8, -16 or -32, gzipped or not, that can be read through many times.

    Opening it makes one fast pass, so a file past the limits is refused before a row is parsed.
    Bytes that are no text become U+FFFD, unless `require_exact` refuses them.

    Attributes:
        head: its first lines.
        opening: its first 4,096 characters after any white space.
    """

    def __init__(self, path: Path | Remote) -> None:
        self.path = path
        self.head = self.opening = ""
        self._doubtful = False
        self._piped: bytes | None = None
        if isinstance(path, Remote):
            with path.open() as download:
                self._piped = download.read(LARGEST_WHOLE + 1)
            self._require(len(self._piped), LARGEST_WHOLE, "bytes from a URL; gzip it")
        elif not path.exists():
            raise FileNotFoundError(f"{path}: no such file")
        elif not path.is_file():  # a pipe can be read only once
            with path.open("rb") as pipe:
                self._piped = pipe.read(LARGEST_WHOLE + 1)
            self._require(len(self._piped), LARGEST_WHOLE, "bytes from a pipe")
        self._survey()

    def require_exact(self) -> None:
        """Refuse a legacy code page, which cannot be told from another."""
        for _ in self._decoded("strict") if self._doubtful else ():
            pass

    def blocks(self) -> Iterator[str]:
        """The text with plain line feeds, in pieces that may end anywhere."""
        held, last = "", "\n"
        for block in self._decoded("replace"):
            block = held + block
            whole = max(len(block.rstrip("\r\x1a")), len(block) - 2)
            block, held = _with_line_feeds(block[:whole]), block[whole:]
            if "\ufeff" in block:  # joined files keep their marks
                block = re.sub("\n\ufeff+", "\n", last + block)[1:]
            last = block[-1:] or last
            yield block
        yield _with_line_feeds(held).removesuffix("\x1a")

    def passages(self) -> Iterator[str]:
        """The text in pieces of whole lines."""
        held: list[str] = []
        for block in self.blocks():
            lines, feed, rest = block.rpartition("\n")
            if feed:
                yield "".join([*held, lines, feed])
                held.clear()
            held.append(rest)
            self._require(sum(map(len, held)), LONGEST_LINE, "characters in a line")
        yield "".join(held)

    def lines(self) -> Iterator[tuple[int, str]]:
        """The lines that hold something, stripped, each with its number."""
        first = 1
        for passage in self.passages():
            if not passage.isspace():
                for number, line in enumerate(passage.split("\n"), first):
                    if line := line.strip():
                        yield number, line
            first += passage.count("\n")

    def whole(self) -> str:
        """All of the text."""
        self._require(self._length, LARGEST_WHOLE, "characters in a file of this format")
        return "".join(self.blocks())

    def _survey(self) -> None:
        self._length = lines = line_length = 0
        for block in self.blocks():
            if "\0" in block:
                raise ValueError(f"{self.path}: not a text file")
            self._doubtful = self._doubtful or "\ufffd" in block
            self.head += block[: _HEAD - len(self.head)]
            if len(self.opening) < 4096:
                self.opening = (self.opening + block).lstrip()[:4096]
            self._length, feeds = self._length + len(block), block.count("\n")
            lines += feeds
            self._require(lines, MOST_LINES, "lines")
            line_length += block.index("\n") if feeds else len(block)
            if not self.opening.startswith("["):  # a JSON array may be all on one line
                self._require(line_length, LONGEST_LINE, "characters in a line")
            line_length = len(block) - block.rindex("\n") - 1 if feeds else line_length

    def _decoded(self, errors: str) -> Iterator[str]:
        decoder, encoding, line = None, "", 1
        try:
            for data in self._unpacked():
                if decoder is None:
                    encoding = encoding_of(data)
                    decoder = codecs.getincrementaldecoder(encoding)(errors)
                yield (block := decoder.decode(data, final=not data))
                line += block.count("\n") if errors == "strict" else 0
        except UnicodeDecodeError as error:
            line += error.object.count(b"\n", 0, error.start)
            raise ValueError(
                f"{self.path}, line {line}: not {encoding.upper()} text; save the file as UTF-8"
            ) from None

    def _unpacked(self) -> Iterator[bytes]:
        """Blocks of bytes, and an empty one last."""
        held = self._piped
        with Path(str(self.path)).open("rb") if held is None else io.BytesIO(held) as raw:
            self._require(raw.seek(0, io.SEEK_END), MOST_BYTES, "bytes")
            raw.seek(0)
            is_packed, size = raw.read(2) == b"\x1f\x8b", 0
            raw.seek(0)
            file = gzip.GzipFile(fileobj=raw) if is_packed else raw
            try:
                while data := file.read(_BLOCK):
                    size += len(data)
                    self._require(size, MOST_BYTES, "bytes")
                    if size > max(MOST_SHRINKING * raw.tell(), ANY_SHRINKING_BYTES):
                        raise ValueError(
                            f"{self.path}: unpacks to over {MOST_SHRINKING} times its size, the "
                            "limit for gzip; if it is sound, unpack it first"
                        )
                    yield data
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise ValueError(f"{self.path}: a damaged gzip file: {error}") from None
        yield b""

    def _require(self, count: int, limit: int, unit: str) -> None:
        if count > limit:
            raise ValueError(f"{self.path}: is over the limit of {limit:,} {unit}")


def exact_text(path: Path | Remote) -> TextFile:
    """A file whose words matter, and not only its numbers."""
    text = TextFile(path)
    text.require_exact()
    return text


def encoding_of(data: bytes) -> str:
    """By the byte-order mark, or by the zeros that UTF-16 puts into every other byte."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) // 4 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _with_line_feeds(text: str) -> str:
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
