"""One recording in; its segments out, or its frames' probabilities."""

import os
import warnings
from collections.abc import Mapping
from functools import cache
from typing import IO, Any, Protocol

import numpy as np
from torch import Tensor

from torchepd.checkpoints import load
from torchepd.detectors import DEFAULT, NAMED
from torchepd.detectors.base import Detector
from torchepd.inference.blocks import named
from torchepd.inference.configure import loaded, with_options
from torchepd.inference.layout import checked_channels, checked_index, checked_rate
from torchepd.inference.recording import Detected, Progress, detect_file, detect_samples
from torchepd.io.audio.clock import Clock, check_clock
from torchepd.io.audio.file import AudioFile
from torchepd.io.audio.sources import AudioSource, NamedBytes, name_of
from torchepd.segments import Segment
from torchepd.segments.options import given_options

_shipped = cache(load)


class _AudioDecoder(Protocol):
    def get_all_samples(self) -> Any: ...


_Encoded = str | os.PathLike[str] | bytes | bytearray | memoryview | IO[bytes]
Audio = _Encoded | Tensor | np.ndarray | Mapping[str, Any] | _AudioDecoder


def detect(
    audio: Audio,
    sample_rate: int | None = None,
    *,
    detector: str | os.PathLike[str] | Detector = DEFAULT,
    threshold: float | None = None,
    min_speech: float | None = None,
    min_silence: float | None = None,
    pad: float | None = None,
    pad_end: float | None = None,
    max_speech: float | None = None,
    min_level: float | None = None,
    max_chunk: float | None = None,
    min_chunk: float | None = None,
    clock: str = "samples",
    track: int | None = None,
    progress: Progress | None = None,
) -> list[Segment]:
    """Find the speech in one recording. An option left out takes the detector's default.

    Args:
        audio: a file, by its path, as bytes or open in binary mode; float or integer samples, as
            `(time,)`, `(channels, time)` or `(time, channels)`; or an audio value of `datasets`.
        sample_rate: in Hz; for samples only, since a file states its own.
        detector: a name, a checkpoint's path or a loaded detector.
        threshold: between 0 and 1; higher finds less speech.
        min_speech: seconds; shorter speech is dropped.
        min_silence: seconds; shorter pauses are bridged.
        pad: seconds added at both ends of each segment.
        pad_end: seconds added at the end, in place of `pad`.
        max_speech: seconds; longer segments are cut where they are least speech-like.
        min_level: dBFS, such as -40; quieter speech, such as echo, is left out.
        max_chunk: seconds; segments are grouped into chunks up to this long, cut at good pauses.
        min_chunk: seconds; the least length of a chunk, where the recording allows it.
        clock: "samples" counts the decoded samples; "player" follows the file's timestamps.
        track: which of a file's audio tracks, from 0; by default the one that a player plays.
        progress: is called with the seconds done and those in all, after every few minutes of
            audio and at the end. Where a file does not state its length, that is None till then.

    Returns:
        The stretches of speech, in order and apart, with times in seconds.

    Raises:
        OSError, ValueError: the message names the cause, and the file if there is one.

    Example:
        >>> import torchepd
        >>> segments = torchepd.detect("examples/sample.wav")
        >>> [round(segment.start) for segment in segments]
        [1, 4, 5]
    """
    options = given_options(locals())
    model = with_options(_resolved(detector), **options)
    found, played = _detected(audio, sample_rate, model, clock, track, progress)
    return played.segments(found.segments) if played else found.segments


def probabilities(
    audio: Audio,
    sample_rate: int | None = None,
    *,
    detector: str | os.PathLike[str] | Detector = DEFAULT,
    clock: str = "samples",
    track: int | None = None,
    progress: Progress | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """How speech-like each frame of one recording is: what `detect` makes its segments from.

    Args:
        audio, sample_rate, detector, clock, track, progress: as for `detect`.

    Returns:
        `(frames,)` each: the second at which a frame starts, and its probability, from 0 to 1.

    Example:
        >>> import torchepd
        >>> times, probs = torchepd.probabilities("examples/sample.wav")
        >>> times[:3].tolist(), round(float(times[probs > 0.5][0]))
        ([0.0, 0.01, 0.02], 1)
    """
    model = _resolved(detector)
    found, played = _detected(audio, sample_rate, model, clock, track, progress)
    probs = found.frames.probs[0].numpy()
    times = np.arange(len(probs)) * model.hop / model.sample_rate
    return np.fromiter(map(played.time, times), float) if played else times, probs


def _resolved(detector: str | os.PathLike[str] | Detector) -> Detector:
    return (
        _shipped(detector) if isinstance(detector, str) and detector in NAMED else loaded(detector)
    )


def _detected(
    audio: Audio,
    sample_rate: int | None,
    detector: Detector,
    clock: str,
    track: int | None,
    progress: Progress | None,
) -> tuple[Detected, Clock | None]:
    """What was found, on the samples' clock; and the player's clock, if that is wanted."""
    check_clock(clock)
    track = checked_index("track", track)
    if clock == "player" and hasattr(audio, "get_all_samples"):
        raise ValueError('clock="player" needs the file itself: use Audio(decode=False)')
    source, sample_rate = _unwrapped(audio, sample_rate)
    if isinstance(source, Tensor | np.ndarray):
        if track:
            raise ValueError(f"samples have no track {track}; only files have several")
        channels, rate = checked_channels(source), checked_rate(sample_rate)
        return detect_samples(detector, channels, rate, progress), None

    with AudioFile(source, track) as file:
        if sample_rate not in (None, file.rate):
            raise ValueError(f"{file.path}: is at {file.rate} Hz; leave sample_rate out")
        try:
            found = detect_file(detector, file, progress)
        except ValueError as error:
            raise ValueError(named(error, file.path)) from None
    for warning in (file.warning_on(clock), "" if found.segments else file.no_speech_warning):
        if warning:
            warnings.warn(f"{file.path}: {warning}", stacklevel=3)
    return found, file.clock if clock == "player" else None


def _unwrapped(audio: Any, rate: Any) -> tuple[AudioSource | Tensor | np.ndarray, Any]:
    """Samples or a file, and the rate that came with them or from the caller."""
    if isinstance(audio, Tensor | np.ndarray | str | os.PathLike) or hasattr(audio, "read"):
        return audio, rate
    if isinstance(audio, bytes | bytearray | memoryview):
        return NamedBytes("<bytes>", bytes(audio)), rate
    if hasattr(audio, "get_all_samples"):  # torchcodec's decoder, which `datasets` hands out
        try:
            decoded = audio.get_all_samples()
        except RuntimeError as error:
            name = getattr(getattr(audio, "metadata", None), "path", None) or "<decoder>"
            raise ValueError(named(error, name_of(name))) from error
        samples, own_rate = decoded.data, decoded.sample_rate
    elif not isinstance(audio, Mapping):
        raise TypeError(
            "audio must be a path, bytes, a binary file, a tensor, an array or an audio value of "
            f"`datasets`, not {type(audio).__name__}"
        )
    elif audio.get("array") is not None:
        samples, own_rate = audio["array"], audio.get("sampling_rate", rate)
    elif audio.get("bytes") is not None:
        return NamedBytes(str(audio.get("path") or "<bytes>"), bytes(audio["bytes"])), rate
    elif audio.get("path"):
        return os.fspath(audio["path"]), rate
    else:
        raise ValueError(f'audio holds no "array", "bytes" or "path"; its keys are {list(audio)}')
    if getattr(own_rate, "ndim", None) == 0:  # as `with_format("torch")` gives it
        own_rate = own_rate.item()
    if rate not in (None, own_rate):
        raise ValueError(f"the audio is at {own_rate} Hz; leave sample_rate out")
    return samples if isinstance(samples, Tensor) else np.asarray(samples), own_rate
