"""One audio track of a container that FFmpeg has open: its frames, and the bytes that gave none."""

import itertools
from collections.abc import Iterator
from typing import Any

import av

from torchepd.io.audio.decoders import UndecodableError, check_track
from torchepd.io.audio.ffmpeg import losses
from torchepd.io.audio.ffmpeg.frames import Run, decoded, row_order
from torchepd.io.audio.ffmpeg.losses import Loss
from torchepd.io.audio.headers import mp3_counts_frames
from torchepd.io.audio.sources import View

# Containers that hold their own data. Playlists and scripts (hls, dash, concat, sdp) name other
# files or hosts, so they are missing here; and no protocol is allowed, should one get through.
_DEMUXERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dsf,dss,dts,dv,eac3,flac,flv,g722,gsm,ircam,loas,"
    "matroska,mov,mp3,mpc,mpc8,mpeg,mpegts,mxf,nistsphere,nut,ogg,oma,qcp,rm,shn,sox,tak,truehd,"
    "tta,voc,w64,wav,wv,xwma"
)
_LOCAL_ONLY = {"format_whitelist": _DEMUXERS, "protocol_whitelist": "none"}
_BY_INDEX = {"fflags": "+sortdts"}  # else AVI's demuxer passes over damage and counts no time
_UNSTAMPED = ("aac", "ac3", "amr", "dts", "eac3", "loas", "mp3", "w64", "wav")
_GAPLESS = ("flac", "tak", "wv")
_HEADERLESS = ("flv", "mpeg", "mpegts")  # their tracks are known only once they start
_LONG_SEARCH = {"analyzeduration": str(3600 * 10**6), "probesize": str(2**28)}
_TRUE_POSITIONS = {"fflags": "+noparse+nofillin"}
_UNDECLARED = ("asf", "flv", "matroska", "mpeg", "mpegts", "nut", "ogg")  # a track's length
# Demuxers that pass over damage in silence, with the padding that an intact file may hold.
_PADDING = {"asf": 0, "flv": 0, "matroska": 0, "mpeg": 4096, "nut": 0, "rm": 0}
_RETRIES = 256
_MEASURED = 30_000  # packets: about ten minutes


class Track:
    """Opens `view`, and picks the audio track `index`, or else the one that a player would.

    Attributes:
        kind: FFmpeg's name for the container.
        count: its audio tracks.
        is_stamped: whether timestamps are stored; else FFmpeg only counts the frames that it finds.
        is_gapless: whether only damage makes them jump.
    """

    def __init__(self, view: View, index: int | None, *, to_the_end: bool = False) -> None:
        self._input = _opened(view, {"ignore_length": "1"} if to_the_end else {})
        try:
            self.stream = _chosen(self._input.streams.audio, index)
        except ValueError:
            self.close()
            raise
        self.codec = self.stream.codec_context
        self.kind: str = self._input.format.name.partition(",")[0]
        self._is_ogg = self.kind == "ogg" and self.codec.name in ("opus", "vorbis")
        self.count = len(self._input.streams.audio)
        self.is_stamped, self.is_gapless = self.kind not in _UNSTAMPED, self.kind in _GAPLESS
        self.tick = float(self.stream.time_base or 0)
        self.decoded_bytes, self.decoded_seconds = 0, 0.0
        if self.kind == "mov" and hasattr(av.stream, "Discard"):  # the pictures are then not read
            for other in self._input.streams:
                if other is not self.stream:
                    other.discard = av.stream.Discard.all
        self._view = view
        self._ends: dict[int, int] = {}

    @property
    def origin(self) -> float:
        """The timestamp, in seconds, at which a player shows 0."""
        if self.kind == "flac" and self._input.start_time and self.stream.duration:
            return 0.0
        if self.kind in ("matroska", "mov") and len(self._input.streams) == self.count:
            return 0.0
        return (self._input.start_time or 0) / av.time_base

    @property
    def speakers(self) -> list[str]:
        """FFmpeg's name for the speaker of each decoded row, such as "FC" for the front centre."""
        layout = self.codec.layout
        return [layout.channels[index].name for index in row_order(layout, self._is_ogg)]

    @property
    def tags(self) -> dict[str, str]:
        """The file's and the track's, by FFmpeg's names."""
        tags = self.stream.metadata | self._input.metadata
        return {_text(name): _text(value) for name, value in tags.items()}

    def bit_rate(self) -> float:
        """Bits a second, without the container's; 0 if unknown. It uses up the first packets."""
        if self.codec.name == "vorbis" and self.codec.bit_rate:
            return self.codec.bit_rate  # nominal, which is what its encoder goes by
        size = ticks = 0
        for packet in itertools.islice(self._demuxed(), _MEASURED):
            if not isinstance(packet, Loss) and packet.duration:
                size, ticks = size + packet.size, ticks + packet.duration
        return 8 * size / (ticks * self.tick) if ticks * self.tick > 0 else 0.0

    @property
    def declared_seconds(self) -> float:
        """The track's length, gaps included; 0 where the file does not state it."""
        is_stated = mp3_counts_frames(self._view) if self.kind == "mp3" else self.is_stamped
        if not is_stated or self.kind in _UNDECLARED:
            return 0.0
        late = self.stream.start_time if self.kind == "mov" else 0  # fragments count from 0
        return max(((self.stream.duration or 0) - max(late or 0, 0)) * self.tick, 0.0)

    def seconds_unread(self, end: float) -> float:
        """How far the file claims to go past all of its tracks, of which ours ended at `end`."""
        streams = self._input.streams
        ends = [float(ticks * streams[index].time_base) for index, ticks in self._ends.items()]
        return self._stated_end and self._stated_end - max([end, *ends])

    def events(self, resumes: bool = False) -> Iterator[Run | Loss]:
        """The decoded frames, and a `Loss` for whatever gave none. `resumes` as in `Section`."""
        packets = self._packets()
        if resumes and self.kind == "ogg" and not self._is_ogg:
            packets = _after_first_page(packets)
        for event in decoded(packets, self.codec, is_ogg=self._is_ogg):
            if isinstance(event, Run):
                self.decoded_bytes += event.size
                self.decoded_seconds += event.seconds
            yield event

    def close(self) -> None:
        """Release the demuxer."""
        self._input.close()

    def _packets(self) -> Iterator[Any]:
        """Ours, with a `Loss` wherever the demuxer passed over something."""
        packets, view = self._demuxed(), self._view
        if self.kind in _PADDING:
            # An index may follow the packets; a stated length is the better test.
            end = None if self._stated_end else round(0.98 * view.size) - 4096
            return losses.unaccounted(packets, self.stream.index, _PADDING[self.kind], end)
        if self.kind == "mpegts":
            return losses.lost_sync(packets, view)
        if self.kind == "aac":
            return losses.skipped_junk(packets, view)
        if self.kind == "avi" or not self.is_stamped:
            return losses.glued_junk(packets, view, self.codec.name)
        return packets

    def _demuxed(self) -> Iterator[Any]:
        """Our packets; all tracks' where damage is told by the bytes that are left over."""
        streams = list(self._input.streams) if self.kind in _PADDING else [self.stream]
        stuck, position = 0, -1
        while True:
            try:
                packets = self._input.demux(streams)
                yield from packets if len(streams) == 1 else map(self._noted, packets)
                return
            except av.FFmpegError as error:
                stuck = stuck + 1 if self._view.tell() <= position else 0
                position = max(position, self._view.tell())
                if stuck > _RETRIES + self._view.size // 4096:
                    raise UndecodableError(error.strerror) from error
                yield Loss(0)

    def _noted(self, packet: Any) -> Any:
        if packet.pts is not None:
            ticks = packet.pts + (packet.duration or 0)
            self._ends[packet.stream_index] = max(ticks, self._ends.get(packet.stream_index, 0))
        return packet

    @property
    def _stated_end(self) -> float:
        """Seconds, where the header has them for the whole file. A track's own are a guess."""
        if self.kind not in ("matroska", "flv") or self.stream.duration:
            return 0.0
        return (self._input.duration or 0) / av.time_base


def _opened(view: View, options: dict[str, str]) -> Any:
    """The container, opened anew if what FFmpeg finds calls for other options."""

    def attempt(more: dict[str, str]) -> Any:
        view.seek(0)
        every = _LOCAL_ONLY | _BY_INDEX | options | more
        try:
            return av.open(view, "r", container_options=every, metadata_errors="surrogateescape")
        except (av.FFmpegError, OSError) as error:
            raise UndecodableError("") from error

    container = attempt({})
    kind, streams = container.format.name, container.streams.audio
    is_unheard = not streams or any(s.codec_context and not s.sample_rate for s in streams)
    if kind != "aac" and not (kind in _HEADERLESS and is_unheard):
        return container
    container.close()
    return attempt(_TRUE_POSITIONS if kind == "aac" else _LONG_SEARCH)


def _text(tag: str) -> str:
    """What is not UTF-8 is taken for Windows' Western text, as most such tags are."""
    data = tag.encode(errors="surrogateescape")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def _chosen(streams: Any, index: int | None) -> Any:
    if not streams:
        raise UndecodableError("it has no audio stream")
    check_track(index, len(streams))
    flags = av.stream.Disposition
    aside = flags.comment | flags.visual_impaired

    def rank(stream: Any) -> tuple[bool, bool, bool]:
        own = stream.disposition
        return not _is_decodable(stream), not own & flags.default, bool(own & aside)

    stream = min(streams, key=rank) if index is None else streams[index]
    if not _is_decodable(stream):
        raise UndecodableError("no decoder knows its codec or sample size")
    return stream


def _is_decodable(stream: Any) -> bool:
    return stream.codec_context is not None and stream.format is not None


def _after_first_page(packets: Iterator[Any]) -> Iterator[Any]:
    """FFmpeg takes that page to start at 0, whatever came before it."""
    first = getattr(next(packets, None), "pos", None)
    return itertools.dropwhile(lambda packet: getattr(packet, "pos", None) == first, packets)
