"""Every system hears every recording, in every condition."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchepd.checkpoints import load
from torchepd.detectors.base import Detector
from torchepd.detectors.model import uncompiled
from torchepd.evaluation.trials import File, Noise, Trial, mix, read_trials
from torchepd.inference.recording import detect_samples
from torchepd.io.labels.manifests import Entry
from torchepd.io.labels.tally import SpeechLabel
from torchepd.metrics import FRAME, Scores, Spans


class Found(NamedTuple):
    """`segments` in seconds and, for the AUC, `probs` `(frames,)`, one each `frame_step`."""

    segments: Spans
    probs: np.ndarray | None = None
    frame_step: float = FRAME


class Result(NamedTuple):
    """The `scores` of the system `name` at one `snr` in dB, which is None without added noise."""

    name: str
    snr: float | None
    scores: Scores


Finder = Callable[[np.ndarray, int], Found | Spans]
System = File | Detector | Finder


def evaluate(
    systems: Mapping[str, System],
    recordings: File | Iterable[Trial | Entry],
    *,
    snrs: Sequence[float | None] = (None,),
    noise: File | Noise | None = None,
    silence: float = 0.0,
    seed: int = 0,
    collar: float = 0.0,
    on_error: Callable[[str], None] | None = None,
    speech_label: SpeechLabel = None,
) -> list[Result]:
    """Score `systems`, holding one recording in memory at a time. Results are ordered by SNR.

    Args:
        systems: by the name to report: a detector, its name or checkpoint, or a function from
            mono float32 samples and their rate to `(start, end)` seconds or a `Found`.
        recordings: a labelled manifest, or any number of `Trial` tuples.
        snrs: dB over the speech at which to add noise; None adds none.
        noise: a manifest of audio without speech; by default the noise is white.
        silence: add half to all of this many seconds at each end, before the noise.
        seed: with a recording's id, fixes its silence and its noise.
        collar: seconds around each true edge, half on either side, that no rate counts.
        on_error: takes the message about a file that cannot be read, which is then left out.
        speech_label: the text, or the texts, of the labels that are speech, if not all are.

    Example:
        >>> import soundfile
        >>> from torchepd.evaluation import Trial, evaluate
        >>> audio, rate = soundfile.read("examples/sample.wav", dtype="float32")
        >>> trial = Trial("sample", audio, rate, [(0.95, 3.05), (3.85, 4.4), (5.15, 7.4)])
        >>> [result] = evaluate({"ours": "hybrid"}, [trial], snrs=[10])
        >>> result.scores.true_segments, result.scores.lost_segments
        (3, 0)
    """
    if not snrs or not all(snr is None or abs(snr) <= 200 for snr in snrs):
        raise ValueError(f"snrs must hold dB from -200 to 200, or None, not {list(snrs)}")
    if noise is not None and all(snr is None for snr in snrs):
        raise ValueError("noise needs an SNR to be added at")
    if not (0 <= silence < math.inf and seed >= 0):
        raise ValueError("silence and seed must be 0 or more")
    if not isinstance(noise, Noise):
        noise = Noise() if noise is None else Noise.read(noise)
    finders = {name: _finder(system) for name, system in systems.items()}
    results = {snr: [Result(name, snr, Scores(collar=collar)) for name in finders] for snr in snrs}
    for clean in read_trials(recordings, speech_label, on_error):
        for snr, scored in results.items():
            trial = mix(clean, snr, noise, silence=silence, seed=seed)
            for name, _, scores in scored:
                try:
                    _count(finders[name], trial, scores)
                except ValueError as error:
                    raise ValueError(f"{name} on {trial.id}: {error}") from error
    return [result for scored in results.values() for result in scored]


def run_detector(detector: Detector, audio: np.ndarray, sample_rate: int) -> Found:
    """What `torchepd.detect` finds in mono float samples, with the frames' probabilities."""
    samples = torch.tensor(audio, dtype=torch.float32)[None]
    segments, found = detect_samples(detector, samples, sample_rate)
    spans = [(segment.start, segment.end) for segment in segments]
    return Found(spans, found.probs[0].numpy(), detector.hop / detector.sample_rate)


def _finder(system: System) -> Finder:
    if isinstance(system, str | os.PathLike):
        system = load(system)
    if not isinstance(detector := uncompiled(system), Detector):
        return detector
    return lambda audio, sample_rate: run_detector(detector, audio, sample_rate)


def _count(finder: Finder, trial: Trial, scores: Scores) -> None:
    answer = finder(trial.audio.copy(), trial.sample_rate)  # one system cannot spoil the next's
    segments, probs, step = answer if isinstance(answer, Found) else Found(answer)
    scores.add(trial.segments, segments, trial.duration, probs=probs, frame_step=step, id=trial.id)
