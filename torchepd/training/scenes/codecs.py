"""Audio through lossy codecs at low bit rates and back, with its timing kept."""

import io
from functools import cache
from typing import NamedTuple

import av
import numpy as np
import soundfile
import soxr
from numpy.random import Generator
from scipy import signal

from torchepd.training.scenes.sounds import RATE
from torchepd.training.scenes.tracks import pick

_SPARE = 4800  # samples, more than any codec's delay


class Codec(NamedTuple):
    """FFmpeg's encoder and decoder, or libsndfile's WAV subtype alone; `share` is how often."""

    encoder: str
    decoder: str | None
    rate: int
    bits: int
    share: float


# The slow encoders have small shares.
CODECS = (
    Codec("libmp3lame", "mp3float", 8000, 8000, 4),
    Codec("libmp3lame", "mp3float", 8000, 16000, 1),
    Codec("libmp3lame", "mp3float", 16000, 8000, 1),
    Codec("libmp3lame", "mp3float", 16000, 16000, 1.5),
    Codec("libopus", "libopus", 8000, 6000, 2),
    Codec("libopus", "libopus", 16000, 9000, 0.7),
    Codec("aac", "aac", 8000, 8000, 0.7),
    Codec("g723_1", "g723_1", 8000, 6300, 0.15),
    Codec("g726", "g726", 8000, 16000, 1.5),
    Codec("GSM610", None, 8000, 13000, 1),
    Codec("ULAW", None, 8000, 64000, 0.5),
    Codec("IMA_ADPCM", None, 8000, 32000, 0.5),
)
_OPTIONS = {
    "libmp3lame": {"compression_level": "7"},
    "libopus": {"compression_level": "0", "application": "voip"},
    "aac": {"aac_coder": "fast"},
}


@cache
def available() -> tuple[Codec, ...]:
    """Those that this build of FFmpeg has."""
    return tuple(c for c in CODECS if c.decoder is None or c.encoder in av.codecs_available)


def through_any(rng: Generator, audio: np.ndarray) -> np.ndarray:
    """`through` a codec drawn by its share."""
    return through(audio, available()[pick(rng, np.cumsum([c.share for c in available()]))])


def through(audio: np.ndarray, codec: Codec) -> np.ndarray:
    """`(time,)` float32 at 16 kHz, peaking at 1 or less, encoded and decoded again."""
    return _round_trip(audio, codec)[_delay(codec) :][: len(audio)]


@cache
def _delay(codec: Codec) -> int:
    sweep = signal.chirp(np.arange(RATE) / RATE, 300, 1, 2000).astype(np.float32) / 2
    likeness = signal.correlate(_round_trip(sweep, codec), sweep)[len(sweep) - 1 :]
    return int(np.abs(likeness[: _SPARE // 2]).argmax())


def _round_trip(audio: np.ndarray, codec: Codec) -> np.ndarray:
    narrow = soxr.resample(np.pad(audio, (0, _SPARE)), RATE, codec.rate, "LQ")
    pcm = (np.clip(narrow * 0.7, -1, 1) * 32767).astype(np.int16)
    if codec.decoder is None:
        encoded = io.BytesIO()
        soundfile.write(encoded, pcm, codec.rate, codec.encoder, format="WAV")
        encoded.seek(0)
        decoded, rate = soundfile.read(encoded, len(pcm), dtype="float32")
    else:
        decoded, rate = _through_ffmpeg(pcm, codec, codec.decoder)
    return soxr.resample(decoded, rate, RATE, "LQ")


def _through_ffmpeg(pcm: np.ndarray, codec: Codec, decoder_name: str) -> tuple[np.ndarray, int]:
    encoder, decoder = av.Codec(codec.encoder, "w").create("audio"), av.Codec(decoder_name)
    formats = encoder.codec.audio_formats or []
    encoder.sample_rate, encoder.layout, encoder.format = codec.rate, "mono", formats[0]
    encoder.bit_rate, encoder.options = codec.bits, dict(_OPTIONS.get(codec.encoder, {}))
    frame = av.AudioFrame.from_ndarray(pcm[None], "s16", "mono")
    frame.sample_rate = codec.rate
    packets = [*encoder.encode(frame), *encoder.encode(None)]
    reader = decoder.create("audio")
    reader.sample_rate, reader.layout, reader.extradata = codec.rate, "mono", encoder.extradata
    if codec.encoder == "g726":  # a bare stream does not say how wide its codes are
        reader.options = {"bits_per_coded_sample": str(codec.bits // codec.rate)}
    frames = [frame for packet in packets for frame in reader.decode(packet)]
    joined = b"".join(memoryview(f.planes[0])[: f.samples * f.format.bytes] for f in frames)
    if frames[0].format.bytes == 2:
        return np.frombuffer(joined, np.int16) / np.float32(32768), frames[0].sample_rate
    return np.frombuffer(joined, np.float32), frames[0].sample_rate
