"""The objects in JSON Lines or in one JSON array, a row at a time: `json` holds all at once."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from torchepd.io.labels.records import Reading
from torchepd.io.labels.text_files import LONGEST_LINE, TextFile

Row = dict[str, Any]
_SPACE = re.compile(r"\s*")
_DECODER = json.JSONDecoder()


def rows(text: TextFile, reading: Reading) -> Iterator[tuple[int, Row]]:
    """Each row with its line's number; bad ones go to `reading`."""
    if text.opening.startswith("["):
        array = _Array(text.blocks())
        try:
            for element in array:
                yield from _objects(text, array.line, element, reading)
        except _Malformed as error:
            with reading.row(text.path, array.line):
                raise ValueError(f"not valid JSON: {error}") from None
        return
    is_one_object = text.opening.partition("\n")[0].strip() == "{"
    for number, line in [(0, text.whole())] if is_one_object else text.lines():
        if not line.startswith(("#", "//")):
            value: Any = []
            with reading.row(text.path, number):
                value = parsed(line)
            for element in value if isinstance(value, list) else [value]:
                yield from _objects(text, number, element, reading)


def rows_with(text: TextFile, *keys: str) -> Iterator[Row]:
    """The sound rows that have one of `keys`, for a look ahead. Quick where there are none."""
    before, overlap = "", max(map(len, keys)) + 1
    for block in text.blocks():
        before = before[-overlap:] + block
        if any(f'"{key}"' in before for key in keys):
            quiet = Reading(on_error=lambda message: None)
            yield from (row for _, row in rows(text, quiet) if not row.keys().isdisjoint(keys))
            return


def parsed(line: str) -> Any:
    """The value of some JSON, or a `ValueError` that says where it breaks."""
    try:
        if len(line) > LONGEST_LINE:
            raise ValueError(f"is over the limit of {LONGEST_LINE:,} characters in a row")
        return json.loads(line)
    except (json.JSONDecodeError, RecursionError) as error:
        cause = str(error).partition(" (char")[0].replace("line 1 ", "")
        raise ValueError(f"not valid JSON: {cause}") from None


def json_line(row: Mapping[str, Any]) -> str:
    """One line of JSON. What would break a line, or is no text, is escaped."""
    line = json.dumps(row, ensure_ascii=False).encode(errors="backslashreplace").decode()
    for separator in "\x85\u2028\u2029":
        line = line.replace(separator, f"\\u{ord(separator):04x}")
    return f"{line}\n"


def _objects(text: TextFile, number: int, element: Any, reading: Reading) -> list[tuple[int, Row]]:
    if isinstance(element, dict):
        return [(number, element)]
    with reading.row(text.path, number):
        raise ValueError('expected an object such as {"audio_filepath": "a.wav"}')
    return []


class _Malformed(Exception):
    pass


class _Array:
    """The elements of a JSON array that arrives in blocks. `line` is where the latest began."""

    def __init__(self, blocks: Iterator[str]) -> None:
        self.line = 1
        self._blocks = blocks
        self._text, self._at, self._counted = "", 0, 0

    def __iter__(self) -> Iterator[Any]:
        self._take("[")
        while self._peek() != "]":
            yield self._element()
            if self._peek() != "]":
                self._take(",")
        self._take("]")
        if self._peek():
            raise _Malformed("more follows the array")

    def _take(self, mark: str) -> None:
        if self._peek() != mark:
            raise _Malformed(f"expected {mark!r}" if self._peek() else "the array is never closed")
        self._at += 1

    def _peek(self) -> str:
        """The next character after white space, or "" at the end."""
        while True:
            self._at = space.end() if (space := _SPACE.match(self._text, self._at)) else self._at
            self.line += self._text.count("\n", self._counted, self._at)
            self._counted = self._at
            if self._at < len(self._text) or not self._extend():
                return self._text[self._at : self._at + 1]

    def _element(self) -> Any:
        while True:
            try:
                element, self._at = _DECODER.raw_decode(self._text, self._at)
                return element
            except (ValueError, RecursionError) as error:
                cause = getattr(error, "msg", str(error))
            if len(self._text) - self._at > LONGEST_LINE:
                raise _Malformed(f"{cause}, or a row over the limit of {LONGEST_LINE:,} characters")
            if not self._extend():
                raise _Malformed(cause)

    def _extend(self) -> bool:
        """Double what is still to parse, so that a long row is tried only a few times."""
        parts, added = [self._text[self._at :]], 0
        for block in self._blocks:
            parts.append(block)
            added += len(block)
            if added > max(min(len(parts[0]), LONGEST_LINE - len(parts[0])), 0):
                break
        self._text, self._at, self._counted = "".join(parts), 0, 0
        return added > 0
