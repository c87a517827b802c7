"""The two decoders, libsndfile and FFmpeg, behind one interface. Both read an open file."""

import io
import os
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import soundfile

# Containers that hold their own data. Playlists and scripts (hls, dash, concat, sdp) name other
# files or hosts, so they are missing here; and no protocol is allowed, should one get through.
_DEMUXERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dsf,dss,dts,dv,eac3,flac,flv,g722,gsm,ircam,loas,"
    "matroska,mov,mp3,mpc,mpc8,mpeg,mpegts,mxf,nistsphere,nut,ogg,oma,qcp,rm,shn,sox,tak,truehd,"
    "tta,voc,w64,wav,wv,xwma"
)
_LOCAL_ONLY = {"format_whitelist": _DEMUXERS, "protocol_whitelist": "none"}
_HEADERLESS = (".vox", ".gsm")
_DEPTHS = {"u8": "PCM_U8", "s16": "PCM_16", "s32": "PCM_32", "s64": "DOUBLE", "dbl": "DOUBLE"}


class UndecodableError(ValueError):
    """A decoder's complaint, which does not yet name the file."""


class _Forward(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Else soundfile seeks after each read, which is slow and upsets compressed streams."""
        return False


class _Seeker:
    """A file for FFmpeg. PyAV prints a traceback when a seek raises, as damaged files make it."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self.name, self.read, self.tell, self._seek = name, file.read, file.tell, file.seek

    def seek(self, offset: int, whence: int) -> int:
        try:
            return self._seek(offset, whence)
        except OSError:
            return -1


class Libsndfile:
    """Decodes with libsndfile.

    Attributes:
        frames: the length that the header declares; 0 where it declares none.
        container, subtype: in libsndfile's terms, to write the like.
    """

    def __init__(self, file: IO[bytes]) -> None:
        # Given a name, libsndfile takes anything for audio whose extension suggests so.
        by_name = str(getattr(file, "name", "")).lower().endswith(_HEADERLESS)
        try:
            if type(file) is not io.FileIO:
                self._sound = _Forward(file)
            else:
                self._sound = _Forward(file.name if by_name else os.dup(file.fileno()))
        except soundfile.LibsndfileError as error:
            raise UndecodableError(error.error_string) from error
        self.rate: int = self._sound.samplerate
        self.channels: int = self._sound.channels
        self.frames: int = self._sound.frames if self._sound.frames < 2**62 else 0
        self.container: str = self._sound.format
        self.subtype: str = self._sound.subtype
        self.skipped = 0
        self.steps: list[tuple[float, float]] = []

    def read(self, size: int, dtype: str) -> Iterator[np.ndarray]:
        """`(time, channels)` arrays of at most `size` frames."""
        left = self._sound.frames
        try:
            while left > 0 and len(part := self._sound.read(min(size, left), dtype, True)):
                left -= len(part)
                yield part
        except soundfile.LibsndfileError as error:
            raise UndecodableError(error.error_string.removeprefix("Error : ")) from error

    def close(self) -> None:
        """Release the decoder."""
        self._sound.close()


class FFmpeg:
    """Decodes the first audio stream with PyAV. `frames` may be an estimate.

    Attributes:
        skipped: damaged packets so far, each replaced by silence so that later times hold.
    """

    def __init__(self, file: IO[bytes], name: str, track: int | None) -> None:
        import av

        try:
            self._input = av.open(
                _Seeker(file, name),
                "r",
                container_options=dict(_LOCAL_ONLY),
                metadata_errors="ignore",
            )
        except (av.FFmpegError, OSError) as error:
            raise UndecodableError("") from error
        streams = self._input.streams.audio
        if track is not None and not 0 <= track < (count := len(streams)):
            self.close()
            raise ValueError(f"{name}: has no audio track {track}: it has {count}, counted from 0")
        default = av.stream.Disposition.default
        streams = (
            [streams[track]]
            if track is not None
            else sorted(streams, key=lambda s: default not in s.disposition)
        )
        if not streams or streams[0].codec_context is None or streams[0].format is None:
            self.close()
            raise UndecodableError(
                "no decoder knows its codec or sample size" if streams else "it has no audio stream"
            )
        self._stream = streams[0]
        codec = self._stream.codec_context
        self.rate: int = codec.sample_rate
        self.channels: int = codec.layout.nb_channels
        self.frames = self._frames_in(self._stream.duration)
        self.container = "MP3" if codec.name.startswith("mp3") else ""
        self.subtype = "MPEG_LAYER_III" if self.container else _subtype(codec)
        self.skipped = 0
        self.steps: list[tuple[float, float]] = []

    def read(self, size: int, dtype: str) -> Iterator[np.ndarray]:
        """`(time, channels)` arrays, a packet's worth each."""
        import av

        packed = {"float32": "flt", "float64": "dbl", "int32": "s32"}[dtype]
        layout = self._stream.codec_context.layout
        converter, shape, heard = av.AudioResampler(), None, False
        time = lead = 0.0
        origin = (self._input.start_time or 0) / av.time_base
        try:
            for packet in self._input.demux(self._stream):
                try:
                    frames = self._stream.decode(packet)
                except av.InvalidDataError:
                    self.skipped += 1
                    gap = min(self._frames_in(packet.duration), self.rate)
                    yield np.zeros((gap, self.channels), dtype)
                    continue
                for frame in frames:
                    # Joined MP3s and broadcasts change their rate or channels midway.
                    if shape != (shape := (frame.rate, frame.layout.name, frame.format.name)):
                        yield from self._arrays(converter.resample(None), dtype)
                        converter = av.AudioResampler(packed, layout, self.rate)
                    heard = True
                    if frame.time is not None and frame.time - origin - time - lead > 0.02:
                        lead = frame.time - origin - time
                        self.steps.append((time, lead))
                    time += frame.samples / frame.rate
                    yield from self._arrays(converter.resample(frame), dtype)
            yield from self._arrays(converter.resample(None), dtype)
        except av.FFmpegError as error:
            raise UndecodableError(error.strerror) from error
        if self.skipped and not heard:
            raise UndecodableError("no packet of it can be decoded")

    def close(self) -> None:
        """Release the decoder."""
        self._input.close()

    def _frames_in(self, ticks: int | None) -> int:
        return max(round((ticks or 0) * (self._stream.time_base or 0) * self.rate), 0)

    def _arrays(self, frames: list[Any], dtype: str) -> Iterator[np.ndarray]:
        for frame in frames:
            flat = np.frombuffer(frame.planes[0], dtype, frame.samples * self.channels)
            yield flat.reshape(-1, self.channels)


def _subtype(codec: Any) -> str:
    """The PCM that holds a codec's samples. Lossy codecs decode to floats, but have no depth."""
    if codec.name.startswith("pcm_f32"):
        return "FLOAT"
    depth = _DEPTHS.get(codec.format.packed.name, "PCM_16")
    return "PCM_24" if depth == "PCM_32" and not codec.name.startswith("pcm_s32") else depth
