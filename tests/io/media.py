"""Films and damaged files, made with PyAV."""

import io
from fractions import Fraction
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import av
import numpy as np
import soundfile
import soxr

from tests.recordings import encode

SAMPLE = Path(__file__).parents[2] / "examples" / "sample.wav"
# By name: FFmpeg's muxer, the audio codec, its rate, and a video codec that the container takes.
KINDS = {
    "mkv": ("matroska", "aac", 16000, "mpeg4"),
    "mkv-flac": ("matroska", "flac", 16000, "mpeg4"),
    "webm": ("webm", "libopus", 48000, "libvpx"),
    "mp4": ("mp4", "aac", 16000, "mpeg4"),
    "mp4-opus": ("mp4", "libopus", 48000, "mpeg4"),
    "mp4-fragments": ("mp4", "aac", 16000, "mpeg4"),
    "mov": ("mov", "alac", 16000, "mpeg4"),
    "ts": ("mpegts", "aac", 16000, "mpeg2video"),
    "ts-mp2": ("mpegts", "mp2", 16000, "mpeg2video"),
    "m2ts": ("mpegts", "ac3", 32000, "mpeg2video"),
    "mpg": ("mpeg", "mp2", 16000, "mpeg2video"),
    "flv": ("flv", "aac", 16000, "flv"),
    "asf": ("asf", "wmav2", 16000, "wmv2"),
    "avi": ("avi", "libmp3lame", 16000, "mpeg4"),
    "nut": ("nut", "mp2", 16000, "mpeg4"),
    "opus": ("ogg", "libopus", 48000, "libvpx"),
    "oga": ("ogg", "flac", 16000, "libvpx"),
    "mp3": ("mp3", "libmp3lame", 16000, None),
    "mp2": ("mp2", "mp2", 16000, None),
    "aac": ("adts", "aac", 16000, None),
    "ac3": ("ac3", "ac3", 32000, None),
    "flac": ("flac", "flac", 16000, None),
    "wv": ("wv", "wavpack", 16000, None),
    "wav-mp3": ("wav", "libmp3lame", 16000, None),
}
_OPTIONS = {
    "mp4-fragments": {"movflags": "empty_moov+delay_moov", "frag_duration": "500000"},
    "m2ts": {"mpegts_m2ts_mode": "1"},
}


@cache
def sample(rate=16000):
    return soxr.resample(soundfile.read(SAMPLE, dtype="float32")[0], 16000, rate)


@cache
def media(kind, *, video=False, start=0.0, gap=0.0, shift=0.0, tracks=1, default=None):
    """The sample, `start` s late and with a `gap` at 3.4 s, in the last of `tracks`.

    Args:
        shift: seconds added to all timestamps, the pictures' too.
        default: the track that is marked as such.
    """
    muxer, codec, rate, pictures = KINDS[kind]
    file = io.BytesIO()
    with av.open(file, "w", format=muxer, options=dict(_OPTIONS.get(kind, {}))) as container:
        film = video and container.add_stream(pictures, rate=25, width=16, height=16)
        streams = [container.add_stream(codec, rate=rate, layout="mono") for _ in range(tracks)]
        for index, stream in enumerate(streams):
            stream.bit_rate = 64000 if codec in ("ac3", "mp2") else 32000
            if default is not None:
                stream.disposition = av.stream.Disposition.default.value * (index == default)
        container.start_encoding()
        packets = []
        for stream in streams:
            voice = sample(rate) * (stream is streams[-1])
            frame = av.AudioFrame.from_ndarray(voice[None], format="flt", layout="mono")
            frame.rate, frame.pts, frame.time_base = rate, 0, Fraction(1, rate)
            for packet in [*stream.encode(frame), *stream.encode(None)]:
                if packet.pts is not None:
                    late = start + shift + gap * (packet.pts * packet.time_base >= 3.4)
                    packet.pts = packet.dts = packet.pts + round(late / packet.time_base)
                packets.append(packet)
        for number in range(round(25 * (8.2 + start + gap)) if film else 0):
            picture = av.VideoFrame.from_ndarray(np.zeros((24, 16), np.uint8), format="yuv420p")
            picture.pts = number + round(25 * shift)
            packets += film.encode(picture)
        packets += film.encode(None) if film else []
        container.mux(
            sorted(packets, key=lambda p: np.inf if p.dts is None else p.dts * p.time_base)
        )
    return file.getvalue()


def piped(muxer, codec, **options):
    """The sample as FFmpeg writes it where it cannot go back to fill in the header."""
    file = io.BytesIO()
    encode(SimpleNamespace(write=file.write), sample(), 16000, codec, format=muxer, options=options)
    return file.getvalue()


def written(format, subtype=None, audio=None, rate=16000, **options):
    """`(channels, time)`, by default the sample, as libsndfile writes it."""
    file = io.BytesIO()
    rows = np.atleast_2d(sample(rate) if audio is None else audio)
    with soundfile.SoundFile(file, "w", rate, len(rows), subtype, None, format, **options) as sound:
        for start in range(0, rows.shape[1], 16384):
            sound.write(rows[:, start : start + 16384].T)
    return file.getvalue()


def damaged(data, noise=False, at=0.2, share=1 / 12):
    """A `share` of the bytes overwritten, from `at` of the way in."""
    first, count = int(at * len(data)), int(share * len(data))
    junk = np.random.default_rng(first).bytes(count) if noise else bytes(count)
    return data[:first] + junk + data[first + count :]


def delay(samples, rate, start=6.4, end=7.4):
    """Seconds by which that stretch of the sample comes late in `(time,)` samples."""
    heard, words = (
        soxr.resample(samples, rate, 4000),
        sample(4000)[int(start * 4000) : int(end * 4000)],
    )
    heard = np.clip(heard, -1, 1)
    size = len(heard) + len(words)
    match = np.fft.irfft(np.fft.rfft(heard, size) * np.fft.rfft(words, size).conj(), size)
    return match.argmax() / 4000 - start
