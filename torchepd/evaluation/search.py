"""The search for segment options, over frames that the detector has decided on once."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchepd.detectors.base import Detection, Detector
from torchepd.evaluation.trials import Trial
from torchepd.inference import blocks
from torchepd.inference.configure import with_options
from torchepd.metrics import collars, merged, stretches

Grid = Mapping[str, Sequence[float]]
_PADS = (0.0, 0.015, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.5)
GRID: Grid = {
    "threshold": (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98),
    "min_silence": (0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0, 1.5, 2.0),
    "min_speech": (0.0, 0.05, 0.1, 0.15, 0.2, 0.3),  # more would drop whole words
    "pad": _PADS,
    "pad_end": _PADS,
}
WORTHWHILE = 1e-4  # of the time; no option moves for less


class Decided(NamedTuple):
    """A labelled recording, without its audio.

    Attributes:
        speech: `(frames, thresholds)` bool, the detector's decisions.
        samples: its length at the detector's rate; `duration` is in seconds.
    """

    id: str
    segments: Sequence[tuple[float, float]]
    duration: float
    speech: Tensor
    samples: int


def decide(detector: Detector, trial: Trial, thresholds: Sequence[float]) -> Decided:
    """The decisions at each threshold. In many methods they are no plain `probs > threshold`."""
    audio = torch.tensor(trial.at(detector.sample_rate).audio, dtype=torch.float32)
    parts = []
    for window, kept, _ in blocks.windows(detector, [audio[None]]):
        rows, once = blocks.to_device(window, detector.anchor.device), _scoring_once(detector)
        with torch.no_grad():
            found = [once(rows, None, threshold).speech[0, kept] for threshold in thresholds]
        parts.append(torch.stack(found, 1).cpu())
    return Decided(trial.id, trial.segments, trial.duration, torch.cat(parts), len(audio))


def _scoring_once(detector: Detector) -> Detector:
    """A copy for one row of audio, which keeps that row's scores."""
    scores: list[Tensor] = []

    def score(waveforms: Tensor, lengths: Tensor) -> Tensor:
        if not scores:
            scores.append(detector.score(waveforms, lengths))
        return scores[0]

    twin = copy.copy(detector)
    vars(twin)["score"] = score
    return twin


class Search:
    """Finds the options on `grid` that cost least: `miss_cost` times missed time, plus false time.

    `recordings` hold a decision for each of the grid's thresholds.
    """

    def __init__(
        self,
        detector: Detector,
        recordings: Sequence[Decided],
        grid: Grid,
        miss_cost: float,
        collar: float,
    ) -> None:
        # Cuts and chunks are left out: they serve what comes next, and say nothing about speech.
        self.detector = with_options(detector, max_speech=np.inf, max_chunk=np.inf, min_chunk=0.0)
        self.grid, self.batches = grid, list(_batches(recordings))
        self.durations = np.array([recording.duration for recording in recordings])
        # With the recordings end to end, `worth` adds up what it saves to call each moment speech.
        self.offsets = self.durations.cumsum() - self.durations
        times, worth, at_stake = [np.zeros(1)], [np.zeros(1)], []
        for offset, (_, segments, duration, *_) in zip(self.offsets, recordings, strict=True):
            layers = merged(segments, duration), collars(merged(segments), collar, duration)
            edges, (is_speech, is_forgiven) = stretches(duration, *layers)
            seconds = np.diff(edges) * ~is_forgiven
            times.append(offset + edges[1:])
            worth.append(np.where(is_speech, miss_cost, -1.0) * seconds)
            at_stake.append(miss_cost * seconds[is_speech].sum())
        self.times, self.worth = np.concatenate(times), np.concatenate(worth).cumsum()
        self.at_stake = np.array(at_stake)
        self._costs: dict[tuple[float, ...], np.ndarray] = {}

    def best(self, start: dict[str, float], among: np.ndarray) -> dict[str, float]:
        """Downhill from `start`, a point of the grid, on the recordings that `among` flags."""
        least = WORTHWHILE * self.durations[among].sum()
        while True:
            candidates = [start, *self._moves(start)]
            totals = np.array([self.costs(options)[among].sum() for options in candidates])
            if totals[0] - totals.min() <= least:
                return start
            start = candidates[totals.round(6).argmin()]

    def costs(self, options: Mapping[str, float]) -> np.ndarray:
        """Each recording's cost, in seconds."""
        key = tuple(options[name] for name in self.grid)
        if key not in self._costs:
            rows, spans = self.segments(options)
            ends = np.interp(spans + self.offsets[rows, None], self.times, self.worth)
            saved = np.bincount(rows, ends[:, 1] - ends[:, 0], len(self.durations))
            self._costs[key] = self.at_stake - saved
        return self._costs[key]

    def segments(self, options: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
        """All that is found: each segment's recording, `(n,)`, and its `(n, 2)` seconds."""
        level = self.grid["threshold"].index(options["threshold"])
        rules = {name: value for name, value in options.items() if name != "threshold"}
        parts = []
        for places, speech, samples in self.batches:
            frames = Detection(torch.zeros(len(places), 0), speech[level], samples)
            spans = self.detector.segments_of(frames, samples, **rules).numpy()
            parts.append(np.column_stack([places[spans[:, 0]], spans[:, 1:]]))
        found = np.concatenate(parts)
        rows, seconds = found[:, 0], found[:, 1:] / self.detector.sample_rate
        return rows, np.minimum(seconds, self.durations[rows, None])

    def _moves(self, options: dict[str, float]) -> Iterator[dict[str, float]]:
        """Any value of one option, the nearest first; or a step in two, since they trade off."""
        steps = {}
        for name, values in self.grid.items():
            at = values.index(options[name])
            steps[name] = [values[i] for i in (at - 1, at + 1) if 0 <= i < len(values)]
            for value in np.take(values, abs(np.arange(len(values)) - at).argsort()).tolist():
                yield options | {name: value}
        for first, second in combinations(steps, 2):
            for one, other in product(steps[first], steps[second]):
                yield options | {first: one, second: other}


def _batches(recordings: Sequence[Decided]) -> Iterator[tuple[np.ndarray, Tensor, Tensor]]:
    """Recordings of like length: their places, `(thresholds, batch, frames)`, and their samples."""
    octaves = np.array([len(recording.speech).bit_length() for recording in recordings])
    for octave in np.unique(octaves):
        places = np.flatnonzero(octaves == octave)
        alike = [recordings[place] for place in places.tolist()]
        speech = pad_sequence([recording.speech for recording in alike], batch_first=True)
        samples = torch.tensor([recording.samples for recording in alike])
        yield places, speech.permute(2, 0, 1).contiguous(), samples
