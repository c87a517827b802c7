"""Labelled recordings, and seeded mixtures of them with noise."""

import math
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchepd.dsp.resample import resample
from torchepd.io.audio.file import read_mono
from torchepd.io.labels.manifests import Entry, read_manifest
from torchepd.io.labels.tally import SpeechLabel
from torchepd.metrics import merged

File = str | os.PathLike[str]


class Trial(NamedTuple):
    """A labelled recording.

    Attributes:
        id: its name.
        audio: mono float32 `(time,)`.
        sample_rate: in Hz.
        segments: its true speech, as `(start, end)` seconds.
    """

    id: str
    audio: np.ndarray
    sample_rate: int
    segments: Sequence[tuple[float, float]]

    @property
    def duration(self) -> float:
        """In seconds."""
        return len(self.audio) / self.sample_rate

    def at(self, sample_rate: int) -> "Trial":
        """The same recording, resampled."""
        if sample_rate == self.sample_rate:
            return self
        audio = resample(torch.tensor(self.audio), self.sample_rate, sample_rate).numpy()
        return self._replace(audio=audio, sample_rate=sample_rate)


def labelled_entries(
    manifest: File,
    *,
    split: str | None = None,
    audio_dir: File | None = None,
    speech_label: SpeechLabel = None,
    on_warning: Callable[[str], None] | None = None,
) -> list[Entry]:
    """The rows of `split`, every one of which must have segments, if only an empty list."""
    entries = read_manifest(
        manifest, audio_dir=audio_dir, speech_label=speech_label, on_warning=on_warning
    )
    entries = [entry for entry in entries if split in (None, entry.extra.get("split"))]
    if not entries:
        raise ValueError(f"{manifest}: no recordings" + (f" in split {split!r}" if split else ""))
    for entry in entries:
        if entry.segments is None:
            raise ValueError(f"{manifest}: {entry.id} has no segments to score against")
    return entries


def read_trial(entry: Entry) -> Trial:
    """A row's audio, from its track: the channel that it names, or else all of them mixed."""
    audio, rate = read_mono(entry.audio_filepath, entry.extra.get("channel"), entry.track)
    return Trial(entry.id, audio, rate, entry.segments or [])


def read_trials(
    recordings: File | Iterable[Trial | Entry],
    speech_label: SpeechLabel,
    on_error: Callable[[str], None] | None,
) -> Iterator[Trial]:
    """One at a time. With `on_error`, a file that cannot be read is reported and left out."""
    if isinstance(recordings, str | os.PathLike):
        recordings = labelled_entries(recordings, speech_label=speech_label)
    elif speech_label:
        raise ValueError("speech_label picks among labels, so `recordings` must be a manifest")
    for row in recordings:
        try:
            yield read_trial(row) if isinstance(row, Entry) else Trial(*row)
        except (OSError, ValueError) as error:
            if on_error is None:
                raise
            on_error(str(error))


class Noise:
    """Clips to draw noise from, each read when first drawn; without any, the noise is white."""

    def __init__(self, clips: Sequence[Entry | Trial] = ()) -> None:
        self.clips = clips
        self._ready: dict[tuple[int, int], tuple[np.ndarray, float]] = {}

    @classmethod
    def read(cls, manifest: File, split: str | None = None) -> "Noise":
        """A manifest's clips: those of `split`, if it has splits."""
        entries = read_manifest(manifest)
        if split is not None and any("split" in entry.extra for entry in entries):
            entries = [entry for entry in entries if entry.extra.get("split") == split]
        if not entries:
            raise ValueError(f"{manifest}: no noise" + (f" in split {split!r}" if split else ""))
        return cls(entries)

    def draw(self, rng: np.random.Generator, length: int, sample_rate: int) -> np.ndarray:
        """`(length,)` of unit power; less in a lull, which is not raised to the clip's level."""
        if not self.clips:
            return rng.standard_normal(length, np.float32)
        clip, level = self._clip(int(rng.integers(len(self.clips))), sample_rate)
        excerpt = np.resize(np.roll(clip, -rng.integers(len(clip))), length)
        return excerpt / np.float32(max(_rms(excerpt), 0.5 * level))

    def _clip(self, index: int, sample_rate: int) -> tuple[np.ndarray, float]:
        if (index, sample_rate) not in self._ready:
            source = self.clips[index]
            trial = source if isinstance(source, Trial) else read_trial(source)
            audio = trial.at(sample_rate).audio
            if (level := _rms(audio)) == 0:
                raise ValueError(f"the noise {source.id} is silent")
            self._ready[index, sample_rate] = audio, level
        return self._ready[index, sample_rate]


def mix(
    trial: Trial, snr: float | None, noise: Noise, *, silence: float = 0.0, seed: int = 0
) -> Trial:
    """`trial` with half to all of `silence` seconds at each end, and then noise over the whole.

    `snr` is in dB over the speech, or over all of a recording that has none; None adds no noise.
    What is drawn depends only on `seed` and the trial's id.
    """
    rng = np.random.default_rng([seed, zlib.crc32(trial.id.encode(errors="replace"))])
    rate = trial.sample_rate
    before, after = (round(share * silence * rate) for share in rng.uniform(0.5, 1.0, 2))
    audio = np.pad(trial.audio, (before, after))
    if snr is not None and len(audio):
        spans = (merged(trial.segments, trial.duration) * rate).round().astype(int)
        speech = np.concatenate([trial.audio[start:end] for start, end in spans] or [trial.audio])
        gain = _rms(speech) * 10 ** (-snr / 20)
        audio = audio + np.float32(gain) * noise.draw(rng, len(audio), rate)
        audio /= max(float(abs(audio).max()), 1.0)  # for systems that convert to integer PCM
    shifted = merged(trial.segments, trial.duration) + before / rate
    return Trial(trial.id, audio, rate, [(start, end) for start, end in shifted.tolist()])


def _rms(audio: np.ndarray) -> float:
    return math.sqrt(float(np.square(audio, dtype=np.float64).sum()) / max(len(audio), 1))
