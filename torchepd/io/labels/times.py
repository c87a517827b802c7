"""Times as people, Windows and spreadsheets write them."""

import math
import re

_CLOCK = re.compile(r"(?:(\d+):)?(\d+):([0-5]\d(?:\.\d*)?)")
_GROUPED = re.compile(r"\d{1,3}(?:([ ,.'\xa0\u202f])\d{3})(?:\1\d{3})*(?!\1)[.,]\d+")


def to_seconds(value: object) -> float:
    """A time from a number, or from text such as 1.5, 1,5, 1,234.5, 1.5 s or 0:01.5."""
    seconds = math.nan
    try:
        if isinstance(value, str):
            seconds = _parse(value.strip().removesuffix("s").strip())
        elif isinstance(value, int | float) and not isinstance(value, bool):
            seconds = float(value)
    except (ValueError, OverflowError):
        pass
    if not 0 <= seconds < math.inf:
        raise ValueError(f"{value!r} is not a time in seconds, 0 or more")
    return seconds


def is_time(text: str) -> bool:
    """Whether `to_seconds` takes `text`."""
    try:
        to_seconds(text)
    except ValueError:
        return False
    return True


def format_seconds(seconds: float) -> str:
    """Plain decimals, enough for any sample at 16 kHz."""
    return f"{seconds:.7f}".rstrip("0").rstrip(".")


def _parse(text: str) -> float:
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    if clock := _CLOCK.fullmatch(text):
        return round(3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3]), 9)
    return float(text)
