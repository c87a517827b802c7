"""`detect`: one recording in, its segments out."""

import os
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchepd.checkpoints import load
from torchepd.detectors import DEFAULT, METHODS
from torchepd.detectors.base import Detector, to_float
from torchepd.dsp.resample import resample
from torchepd.io.audio import mix_down, read_audio
from torchepd.segments import Segment, mean_probs

_shipped = cache(load)


def detect(
    audio: str | os.PathLike[str] | Tensor | np.ndarray,
    sample_rate: int | None = None,
    *,
    detector: str | os.PathLike[str] | Detector = DEFAULT,
    threshold: float | None = None,
    min_speech: float | None = None,
    min_silence: float | None = None,
    pad: float | None = None,
    max_speech: float | None = None,
) -> list[Segment]:
    """Find the speech in one recording. An option left out takes the detector's default.

    Args:
        audio: a file, or `(time,)` or `(channels, time)` samples, float or integer PCM.
        sample_rate: in Hz; for samples only, since a file states its own.
        detector: a name, a checkpoint's path or a loaded detector.
        threshold: between 0 and 1; higher finds less speech.
        min_speech: seconds; shorter speech is dropped.
        min_silence: seconds; shorter pauses are bridged.
        pad: seconds added at both ends of each segment.
        max_speech: seconds; longer segments are cut where they are least speech-like.
    """
    if not isinstance(detector, Detector):
        detector = _shipped(detector) if detector in METHODS else load(detector)
    if isinstance(audio, str | os.PathLike):
        audio, sample_rate = read_audio(audio)
    if sample_rate is None or sample_rate <= 0:
        raise ValueError(f"samples need their sample_rate in Hz, not {sample_rate}")
    samples = audio.detach().cpu() if isinstance(audio, Tensor) else torch.tensor(audio.copy())
    if samples.dim() not in (1, 2):
        raise ValueError(f"audio must be (time,) or (channels, time), not {list(samples.shape)}")
    samples = to_float(samples, torch.float32)
    mono = samples if samples.dim() == 1 else torch.from_numpy(mix_down(samples.numpy()))
    with torch.no_grad():
        row = resample(mono.to(detector.anchor.device), sample_rate, detector.sample_rate)[None]
        frames = detector(row, None, threshold)
        lengths = detector.checked_lengths(row, None)
        found = detector.segments_of(frames, lengths, min_speech, min_silence, pad, max_speech)
    scores = mean_probs(found, frames.probs, detector.hop).tolist()
    rate, duration = detector.sample_rate, len(mono) / sample_rate
    return [
        Segment(start / rate, min(end / rate, duration), score)
        for (_, start, end), score in zip(found.tolist(), scores, strict=True)
    ]
