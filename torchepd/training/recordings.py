"""A manifest's audio, decoded once and kept in memory."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchepd.evaluation.trials import read_trial
from torchepd.io.labels.manifests import Entry, read_manifest
from torchepd.io.labels.tally import SpeechLabel


@dataclass(frozen=True)
class Recording:
    """Mono float32 `(time,)` audio, with its speech in seconds, or None where unlabelled.

    Attributes:
        doubtful: stretches outside `segments` that may be speech; a hybrid learns nothing of them.
        weight: how often a hybrid's scenes draw on it, against the others.
    """

    id: str
    audio: np.ndarray
    segments: list[tuple[float, float]] | None = None
    extra: dict[str, Any] = field(default_factory=dict)
    doubtful: Sequence[tuple[float, float]] = ()
    weight: float = 1.0


def load_recordings(
    manifest: str | os.PathLike[str],
    sample_rate: int,
    *,
    split: str | None = None,
    keep: Callable[[Entry], bool] | None = None,
    speech_label: SpeechLabel = None,
) -> list[Recording]:
    """Decode a manifest's recordings into memory. None at all is an error.

    Args:
        manifest: in any format that torchepd reads.
        sample_rate: in Hz, to which all are converted.
        split: take only the rows with this `split`.
        keep: take only the rows that this accepts.
        speech_label: the text, or the texts, of the labels that are speech, if not all are.
    """
    entries = [
        entry
        for entry in read_manifest(manifest, speech_label=speech_label)
        if (split is None or entry.extra.get("split") == split) and (keep is None or keep(entry))
    ]
    if not entries:
        raise ValueError(f"{manifest}: no recordings" + (f" in split {split!r}" if split else ""))
    return [read_recording(entry, sample_rate) for entry in entries]


def read_recording(entry: Entry, sample_rate: int) -> Recording:
    """One row's audio at `sample_rate`, with its labels."""
    trial = read_trial(entry)
    if trial.audio.size == 0:
        raise ValueError(f"{entry.audio_filepath}: holds no samples")
    return Recording(entry.id, trial.at(sample_rate).audio, entry.segments, dict(entry.extra))
