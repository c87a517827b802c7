"""What headers and tags declare, where the decoders do not say or are too trusting."""

import re
import struct
from typing import Literal, NamedTuple

from torchepd.io.audio.sources import View

_UNKNOWN = 0xFFFFFFFF
# How the formats begin that expect no tag before them. MP3 and AAC do, and count it in their sizes.
_UNTAGGED = re.compile(
    rb"(?s)\0*?(RIF[FX]|RF64|BW64|riff|FORM|caff|\.snd|dns\.|NIST_|fLaC|OggS|wvpk|#!AMR"
    rb"|\x1aE\xdf\xa3|0&\xb2u|....ftyp)"
)
_Order = Literal["big", "little"]


class WavLength(NamedTuple):
    """Bytes of audio in a WAV or RF64 file.

    Attributes:
        declared: None where the writer, into a pipe or before a crash, never filled it in.
        held: all that follows the header, less the chunks and tags known to follow the audio.
        mended: by position, the bytes that would declare `held`; none if a WAV cannot.
    """

    declared: int | None
    held: int
    mended: dict[int, bytes]


def wav_length(view: View) -> WavLength | None:
    """None for any other kind of file."""
    head = view.at(0, 12)
    if head[:4] not in (b"RIFF", b"RIFX", b"RF64", b"BW64") or head[8:] != b"WAVE":
        return None
    order: _Order = "big" if head.startswith(b"RIFX") else "little"
    whole, long, long_at, start = int.from_bytes(head[4:8], order), None, 0, 12
    for _ in range(256):
        chunk = view.at(start, 24).ljust(24, b"\0")
        name, size = chunk[:4], int.from_bytes(chunk[4:8], order)
        if (start := start + 8) > view.size:
            break
        if name == b"ds64":
            (whole, long), long_at = struct.unpack_from("<QQ", chunk, 8), start
        elif name == b"data":
            declared, held = size if long is None else long, view.size - start
            is_placeholder = 0x7FFF0000 <= size <= 0x80000000 or size == _UNKNOWN
            if is_placeholder if long is None else long >= 2**63 - 1:
                declared = 0
            elif (end := start + declared + declared % 2) < view.size and (
                end < whole + 8 <= view.size or _is_metadata(view, end, order)
            ):
                return WavLength(declared, declared, {})
            if long is None:
                fields = {4: (view.size - 8, 4), start - 4: (held, 4)}
            else:
                fields = {long_at: (view.size - 8, 8), long_at + 8: (held, 8)}
            fits = long is not None or view.size < _UNKNOWN
            mended = {at: n.to_bytes(width, order) for at, (n, width) in fields.items() if fits}
            return WavLength(declared or None, held, mended)
        start += size + size % 2
    return None


def is_bare_wav(view: View) -> bool:
    """Whether a WAV file holds its format and its samples, and nothing else."""
    head = view.at(0, 44)
    return head[36:40] == b"data" and view.size <= 45 + int.from_bytes(head[40:], "little")


def completed(view: View) -> View:
    """An AIFF or AU file whose length was left at 0, with it filled in. Any other as it is."""
    head = view.at(0, 12)
    if head.startswith((b".snd", b"dns.")) and head[8:] == bytes(4):
        return view.patched({8: _UNKNOWN.to_bytes(4)})
    if head.startswith(b"FORM") and head[8:11] == b"AIF":
        start = view.at(0, 4096).find(b"SSND") + 8
        is_empty = start >= 8 and int.from_bytes(view.at(start - 4, 4)) <= 8
        if is_empty and view.size > start + 8 and not _is_metadata(view, start + 8, "big"):
            whole, held = (min(view.size - at, _UNKNOWN).to_bytes(4) for at in (8, start))
            return view.patched({4: whole, start - 4: held})
    return view


def after_tags(view: View, position: int) -> int:
    """The end of the ID3 and APE tags at `position`, which lie between joined MP3s too."""
    while True:
        head = view.at(position, 32).ljust(32, b"\0")
        if head.startswith(b"ID3"):
            size = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[9:5:-1]))
            position += 10 + size + 10 * bool(head[5] & 0x10)
        elif head.startswith(b"APETAGEX"):
            position += 32 + int.from_bytes(head[12:16], "little")
        elif head.startswith(b"TAG"):
            position += 128
        else:
            return position


def untagged(view: View) -> View:
    """A file less the tags that a program has put before it, as if it were an MP3."""
    start = after_tags(view, 0)
    found = _UNTAGGED.match(view.at(start, 2**16)) if start else None
    return view.after(start + found.start(1)) if found else view


def mp3_counts_frames(view: View) -> bool:
    """Whether an MP3's first frame states its length. Else FFmpeg guesses from the bit rate."""
    start = after_tags(view, 0)
    frame = view.at(start, 96)
    if found := re.search(
        rb"(?:Xing|Info)\0\0\0[\3\7\13\17]....(....)|VBRI.{6}(....)", frame, re.S
    ):
        return 16 * (view.size - start) <= 17 * int.from_bytes(found[1] or found[2])  # else joined
    return False


def _is_metadata(view: View, position: int, order: _Order) -> bool:
    head = view.at(position, 8)
    fits = position + int.from_bytes(head[4:], order) <= view.size
    return (head[:4].rstrip().isalnum() and fits) or after_tags(view, position) > position
