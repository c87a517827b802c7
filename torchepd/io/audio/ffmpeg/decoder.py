"""Decoding with FFmpeg, through PyAV: a file's sections and frames become one run of samples."""

import itertools
from collections.abc import Iterator
from contextlib import closing
from functools import cached_property

import numpy as np

from torchepd.io.audio.clock import NOTICEABLE
from torchepd.io.audio.decoders import UndecodableError
from torchepd.io.audio.ffmpeg.losses import Loss
from torchepd.io.audio.ffmpeg.sections import Section, sections_of
from torchepd.io.audio.ffmpeg.timeline import Placed, Timeline
from torchepd.io.audio.ffmpeg.track import Track
from torchepd.io.audio.samples import PART, Part, conformed
from torchepd.io.audio.sources import View

_DEPTHS = {"u8": "PCM_U8", "s16": "PCM_16", "s32": "PCM_32", "s64": "DOUBLE", "dbl": "DOUBLE"}
_OPUS_RATES = (8000, 12000, 16000, 24000)
_CUT_SHORT = 0.5  # seconds


class FFmpeg:
    """A `Decoder` for one track of any container. `to_the_end` ignores a WAV header's length."""

    def __init__(self, view: View, track: int | None, *, to_the_end: bool = False) -> None:
        self._view, self._index, self._to_the_end = view, track, to_the_end
        sections = sections_of(view)
        self._sections = list(itertools.islice(sections, 2))
        self._later = sections
        self._track = self._open(self._sections[0])
        codec, is_whole = self._track.codec, len(self._sections) == 1
        self.rate = self.decoded_rate = int(codec.sample_rate)
        self.channels: int = codec.layout.nb_channels
        self.tracks = self._track.count
        self.container, self.subtype = _encoding(self._track)
        if self.subtype == "OPUS" and (is_whole or self._sections[1].lost):
            self.rate = _original_rate(codec.extradata)
        self.frames = round(self._track.declared_seconds * self.rate) if is_whole else 0
        self._earlier_byte_rate = max(codec.bit_rate or 0, 32_000) / 8
        self._timeline = Timeline(view.size, self._byte_rate)
        self.steps = self._timeline.steps
        self.warnings: list[str] = []

    def read(self, dtype: str, rate: int) -> Iterator[Part]:
        parts = conformed(self._with_silence(self._placed()), rate, self.channels)
        if self.subtype == "VORBIS" and len(self._sections) == 1:
            parts = _unpadded(parts, self._track.stream.duration or 0)
        yield from parts
        timeline = self._timeline
        if timeline.damaged_from is not None:
            if timeline.time <= timeline.silence:
                raise UndecodableError("no packet of it can be decoded")
            damage = f"damaged at {timeline.damaged_from:.2f} s"
            if timeline.silence >= 0.005:
                damage += f": {timeline.silence:.2f} s in all count as silence"
            self.warnings.insert(0, damage)

    def close(self) -> None:
        self._track.close()

    def speakers(self) -> list[str]:
        """As in `AudioFile`."""
        return self._track.speakers

    def tags(self) -> dict[str, str]:
        """As in `AudioFile`."""
        return self._track.tags

    def bit_rate(self) -> float:
        """As in `AudioFile`. Nothing can be read afterwards."""
        return self._track.bit_rate()

    def _open(self, section: Section) -> Track:
        return Track(self._view.of(section.parts), self._index, to_the_end=self._to_the_end)

    def _placed(self) -> Placed:
        timeline = self._timeline
        for number, section in enumerate(itertools.chain(self._sections, self._later)):
            if number and not self._move_to(section):
                lost = section.lost + sum(map(len, section.parts[section.resumes :]))
                if section.parts:
                    yield timeline.fill(lost / self._byte_rate())
                elif lost > NOTICEABLE * self._byte_rate():
                    timeline.note_damage()
                continue
            track = self._track
            events = track.events(section.resumes)
            if section.resumes:
                events = itertools.chain([Loss(section.lost)], events)
            else:
                if section.lost:
                    yield timeline.fill(section.lost / self._byte_rate())
                timeline.start_at(track.origin)
            if track.is_stamped:
                yield from timeline.by_timestamp(events, track.tick, track.is_gapless)
            else:
                yield from timeline.by_count(events, lambda lost: lost * self._lost_byte_seconds)
        self._settle_length()

    def _move_to(self, section: Section) -> bool:
        try:
            track = self._open(section)
        except UndecodableError:
            return False
        self._earlier_byte_rate = self._byte_rate()
        self._track.close()
        self._track = track
        return True

    def _settle_length(self) -> None:
        """Make `frames` what the file should have given, now that its gaps are known."""
        timeline, track = self._timeline, self._track
        self.frames -= round(max(timeline.lead, 0.0) * self.rate)
        unread = track.seconds_unread(timeline.origin + timeline.time + timeline.lead)
        if unread > _CUT_SHORT:
            self.warnings.append(f"seems damaged or cut short: its last {unread:.2f} s are missing")
        if self.frames < (timeline.time + _CUT_SHORT) * self.rate:
            self.frames = 0

    def _byte_rate(self) -> float:
        """Bytes a second, in the latest section that gave any audio."""
        track = self._track
        if track.decoded_bytes and track.decoded_seconds:
            return track.decoded_bytes / track.decoded_seconds
        return self._earlier_byte_rate

    @cached_property
    def _lost_byte_seconds(self) -> float:
        """How long a lost byte lasted. Bit rates vary, so this decodes the whole file once more."""
        with closing(self._open(self._sections[0])) as track:
            lost = sum(event.size for event in track.events() if isinstance(event, Loss))
            usual = track.decoded_seconds / max(track.decoded_bytes, 1)
            exact = (track.declared_seconds - track.decoded_seconds) / max(lost, 1)
        return exact if usual / 8 < exact < usual * 4 else usual

    def _with_silence(self, events: Placed) -> Iterator[tuple[Part, int]]:
        """The samples with their rates."""
        rate = self.decoded_rate
        for event in events:
            if isinstance(event, float):
                count = round(event * rate)
                for start in range(0, count, PART):
                    yield np.zeros((self.channels, min(PART, count - start)), np.float32), rate
            else:
                rate = event[1]
                yield event


def _unpadded(parts: Iterator[Part], frames: int) -> Iterator[Part]:
    """FFmpeg leaves the padding on the last block of Vorbis that fills only one page."""
    for part in parts:
        count = len(part[0])
        yield [row[:frames] for row in part] if 0 < frames < count < frames + 4096 else part
        frames -= count


def _original_rate(opus_header: bytes) -> int:
    """Opus's next rate up from the one that was encoded. FFmpeg always decodes at 48 kHz."""
    original = int.from_bytes(opus_header[12:16], "little")
    return next((rate for rate in _OPUS_RATES if 0 < original <= rate), 48000)


def _encoding(track: Track) -> tuple[str, str]:
    """Container and subtype in libsndfile's terms; for codecs that it lacks, the PCM that fits."""
    codec = track.codec
    if track.kind == "ogg" and codec.name in ("vorbis", "opus"):
        return "OGG", codec.name.upper()
    if codec.name.startswith("mp3"):
        return "MP3", "MPEG_LAYER_III"
    if codec.name.startswith("pcm_f32"):
        return "", "FLOAT"
    depth = _DEPTHS.get(codec.format.packed.name, "PCM_16")  # lossy codecs' floats have no depth
    return "", "PCM_24" if depth == "PCM_32" and not codec.name.startswith("pcm_s32") else depth
