"""Giving a new file its source's tags and layout of speakers, as far as its format has room.

libsndfile writes a few tags and no layout, so the rest is put in once it has closed the file.
"""

import os
import re
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO, Literal

import soundfile

from torchepd.io.audio.samples import SPEAKERS

# Tags that describe the old file's bytes, length or loudness, and so are not true of a cut.
_STALE = re.compile(
    r"(?i)encoder(_\w+)?|(\w+_)?brands?|minor_version|handler_name|vendor_id|itun(smpb|norm)"
    r"|(duration|bps|number_of_|_statistics_|replaygain_|r128_|mp3gain_|id3v2_priv|sample_).*"
    r"|tlen|length|time_reference|timecode|cuesheet|chapter\d.*|waveformatextensible_channel_mask"
)
_MOST_BYTES = 48_000  # of tags, which must share one Ogg page with the codebooks
_LONGEST_PLAIN = 1000  # bytes of a tag that libsndfile can read again
# By FFmpeg's name of a tag: libsndfile's, a Vorbis comment's, and an ID3 frame's.
_PLAIN = {"track": "tracknumber", "author": "artist"} | {
    name: name for name in ("title", "artist", "album", "date", "genre", "comment", "copyright")
}
_VORBIS = {"track": "TRACKNUMBER", "disc": "DISCNUMBER", "album_artist": "ALBUMARTIST"}
_ID3 = {
    "album": "TALB",
    "album_artist": "TPE2",
    "artist": "TPE1",
    "composer": "TCOM",
    "copyright": "TCOP",
    "date": "TDRC",
    "disc": "TPOS",
    "encoded_by": "TENC",
    "genre": "TCON",
    "language": "TLAN",
    "performer": "TPE3",
    "publisher": "TPUB",
    "title": "TIT2",
    "track": "TRCK",
}
_WAVS = ("WAV", "WAVEX", "RF64")
_OGG_SPEAKERS = ["FL", "FC", "FR", "SL", "SR", "BL", "BR", "BC", "LFE"]
_CAF_BITMAP = 0x10000  # the kind of layout that is given as a WAV file's
_EXTENSIBLE = 0xFFFE
_GUID_END = bytes.fromhex("000000001000800000aa00389b71")  # after a WAV format's number
_BLOCK = 2**20  # bytes


class Metadata:
    """What a source says of itself. `tags` and `speakers` are those of `AudioFile`."""

    def __init__(self, tags: Mapping[str, str], speakers: Sequence[str]) -> None:
        self._speakers = speakers
        self._mask = sum(1 << SPEAKERS.index(name) for name in speakers)
        self._tags = {
            name: text
            for name, text in tags.items()
            if text and not _STALE.fullmatch(name) and (name, text) != ("language", "und")
        }
        while len(_comments(self._tags)) > _MOST_BYTES:
            del self._tags[max(self._tags, key=lambda name: len(self._tags[name]))]
        self._plain = {
            _PLAIN[name.lower()]: text
            for name, text in self._tags.items()
            if name.lower() in _PLAIN and len(text.encode()) <= _LONGEST_PLAIN
        }

    def channel_order(self, container: str) -> list[int] | slice:
        """The source's channel for each of the new file's. Ogg has an order of its own."""
        if not self._speakers:
            return slice(None)
        ranked = [*_OGG_SPEAKERS, *SPEAKERS] if container == "OGG" else SPEAKERS
        return [self._speakers.index(name) for name in sorted(self._speakers, key=ranked.index)]

    def begin(self, sound: soundfile.SoundFile) -> None:
        """Set the tags that libsndfile writes itself, before the first sample."""
        if sound.format in (*_WAVS, "AIFF"):
            for name, text in self._plain.items():
                setattr(sound, name, text)

    def finish(self, path: Path, container: str) -> None:
        """Put the rest into the closed file."""
        if not (self._tags or self._mask):
            return
        tags, mask = self._tags, self._mask
        layout = struct.pack(">III", _CAF_BITMAP, mask, 0) if mask else b""
        with path.open("r+b") as file:
            if container == "MP3":
                _splice(file, 0, 0, _id3(tags))
            elif container == "OGG":
                _set_ogg_comments(file, _comments(tags))
            elif container == "FLAC":
                declared = {"WAVEFORMATEXTENSIBLE_CHANNEL_MASK": hex(mask)} if mask else {}
                _set_flac_comments(file, _comments(tags | declared))
            elif container == "CAF":
                _add_caf_chunks(file, {b"chan": layout, b"info": _caf_strings(tags)})
            elif container == "AIFF":
                _append_chunks(file, {b"CHAN": layout, b"ID3 ": _id3(tags)}, "big")
            elif container == "W64" and mask:
                _set_w64_mask(file, mask)
            elif container in _WAVS:
                if mask:
                    _set_wav_mask(file, mask)
                if len(self._plain) < len(tags):
                    _append_chunks(file, {b"id3 ": _id3(tags)}, "little")


def _comments(tags: Mapping[str, str]) -> bytes:
    """Vorbis comments, from their count on."""
    fields = [
        f"{_VORBIS.get(name.lower()) or re.sub('[^ -<>-}]', '_', name)}={text}".encode()
        for name, text in tags.items()
    ]
    sized = (struct.pack("<I", len(field)) + field for field in fields)
    return struct.pack("<I", len(fields)) + b"".join(sized)


def _id3(tags: Mapping[str, str]) -> bytes:
    """An ID3v2.4 tag in UTF-8, or nothing."""

    def sized(data: bytes, between: bytes = b"") -> bytes:
        return bytes(len(data) >> shift & 0x7F for shift in (21, 14, 7, 0)) + between + data

    frames = b""
    for name, text in tags.items():
        frame = _ID3.get(name.lower(), name)
        if name.lower() == "comment":
            frame, text = "COMM", f"XXX\0{text}"  # in no language, and with no heading
        elif lyrics := re.fullmatch("lyrics-([a-zX]{3})", name):
            frame, text = "USLT", f"{lyrics[1]}\0{text}"
        elif not re.fullmatch("T(?!XXX)[A-Z]{2}[A-Z1-4]", frame):  # FFmpeg leaves some as they are
            frame, text = "TXXX", f"{name}\0{text}"
        frames += frame.encode() + sized(f"\3{text}".encode(), bytes(2))
    return frames and b"ID3\4\0\0" + sized(frames)


def _caf_strings(tags: Mapping[str, str]) -> bytes:
    strings = "".join(f"{name}\0{text}\0" for name, text in tags.items()).encode()
    return strings and struct.pack(">I", len(tags)) + strings


def _with_comments(old: bytes, comments: bytes) -> bytes:
    """The encoder's name, with which `old` begins, and then `comments`."""
    return old[: 4 + int.from_bytes(old[:4], "little")] + comments


def _set_flac_comments(file: BinaryIO, comments: bytes) -> None:
    file.seek(start := 42)  # libFLAC puts them right after the stream's description
    head = file.read(4)
    old = file.read(int.from_bytes(head[1:]))
    new = _with_comments(old, comments)
    _splice(file, start, 4 + len(old), head[:1] + len(new).to_bytes(3) + new)


def _set_ogg_comments(file: BinaryIO, comments: bytes) -> None:
    """They are the first packet of the second page."""
    from torchepd.io.audio.ffmpeg.sections import sealed

    def page() -> tuple[bytes, bytes, bytes]:
        return (head := file.read(27)), (sizes := file.read(head[26])), file.read(sum(sizes))

    start = len(b"".join(page()))
    head, sizes, body = page()
    count = len(sizes) - len(sizes.lstrip(b"\xff")) + 1  # the segments of the first packet
    mark, end = (b"OpusTags", b"") if body.startswith(b"Opus") else (b"\3vorbis", b"\1")
    packet = mark + _with_comments(body[len(mark) :], comments) + end
    table = b"\xff" * (len(packet) // 255) + bytes([len(packet) % 255]) + sizes[count:]
    new = head[:26] + bytes([len(table)]) + table + packet + body[sum(sizes[:count]) :]
    _splice(file, start, len(head + sizes + body), sealed(new))


def _set_wav_mask(file: BinaryIO, mask: int) -> None:
    head = file.read(256)
    start = head.index(b"fmt ") + 8
    if int.from_bytes(head[start : start + 2], "little") == _EXTENSIBLE:
        _splice(file, start + 20, 4, struct.pack("<I", mask))


def _set_w64_mask(file: BinaryIO, mask: int) -> None:
    head = file.read(80)  # up to the end of the plain format, which starts at 64
    size, kind, rest, bits = struct.unpack_from("<Q2s12sH", head, 56)
    extended = struct.pack("<QH12sHHHI", 64, _EXTENSIBLE, rest, bits, 22, bits, mask)
    _splice(file, 56, size - 16, extended + kind + _GUID_END)
    _splice(file, 16, 8, struct.pack("<Q", file.seek(0, os.SEEK_END)))


def _add_caf_chunks(file: BinaryIO, chunks: Mapping[bytes, bytes]) -> None:
    sized = (name + len(data).to_bytes(8) + data for name, data in chunks.items() if data)
    _splice(file, 52, 0, b"".join(sized))  # after the description, which must come first


def _append_chunks(
    file: BinaryIO, chunks: Mapping[bytes, bytes], order: Literal["big", "little"]
) -> None:
    file.seek(0)
    at, width = (20, 8) if file.read(4) == b"RF64" else (4, 4)
    file.write(bytes(file.seek(0, os.SEEK_END) % 2))
    for name, data in chunks.items():
        if data:
            file.write(name + len(data).to_bytes(4, order) + data + bytes(len(data) % 2))
    _splice(file, at, width, (file.tell() - 8).to_bytes(width, order))


def _splice(file: BinaryIO, start: int, count: int, new: bytes) -> None:
    """Put `new` in place of `count` bytes. What follows is moved, in flat memory."""
    end, shift = file.seek(0, os.SEEK_END), len(new) - count
    blocks = range(start + count, end, _BLOCK) if shift else range(0)
    for position in blocks[::-1] if shift > 0 else blocks:
        file.seek(position)
        block = file.read(min(_BLOCK, end - position))
        file.seek(position + shift)
        file.write(block)
    file.truncate(end + shift)
    file.seek(start)
    file.write(new)
