"""Scores for found speech against a reference. Times are seconds; a rate of nothing is NaN."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchepd.compat import Upgradable

__all__ = ["Scores", "auc", "endpoint_errors", "grades"]

Spans = Iterable[Sequence[float]]
TOLERANCES = (0.025, 0.05, 0.1)
FRAME = 0.01
_SLACK = 1e-6  # so that 0.55 - 0.5 counts as within 0.05
_BINS = 4096


class Scores(Upgradable):
    """Adds up recordings. Rates are over time, and exact.

    Args:
        collar: seconds around each edge of the true speech, half on either side, that no rate
            counts. Whole segments and endpoints are scored as without it.

    Attributes:
        hit, missed, false_alarm, rejected: seconds of speech found, of speech missed, of other
            sound called speech, and of other sound left alone.
        recordings: how many were added.
        true_segments, lost_segments: the reference's segments, and those that none found touches.
        found_segments, invented_segments: the segments found, and those that touch no speech.
    """

    def __init__(self, *, collar: float = 0.0) -> None:
        if not 0 <= collar < math.inf:
            raise ValueError(f"collar must be 0 seconds or more, not {collar}")
        self.collar = collar
        self.hit = self.missed = self.false_alarm = self.rejected = 0.0
        self.recordings = 0
        self.true_segments = self.lost_segments = self.found_segments = self.invented_segments = 0
        self._errors: list[tuple[float, float]] = []
        self._counts: np.ndarray | None = np.zeros((2, _BINS))
        self._rows: list[dict[str, Any]] = []

    def add(
        self,
        reference: Spans,
        found: Spans,
        duration: float,
        *,
        probs: ArrayLike | None = None,
        frame_step: float = FRAME,
        id: str | None = None,
    ) -> None:
        """Count one recording. Segments may overlap, and are cut at its ends.

        Args:
            reference, found: the true speech and the speech found, as `(start, end)` seconds.
            duration: of the recording, in seconds.
            probs: `(frames,)` probabilities; the AUC needs them of every recording.
            frame_step: seconds from one of `probs` to the next.
            id: the recording's name in `per_recording`.
        """
        if not 0 <= duration < math.inf:
            raise ValueError(f"duration must be 0 seconds or more, not {duration}")
        whole, guess = merged(reference), merged(found, duration)
        truth, forgiven = merged(whole, duration), collars(whole, self.collar, duration)
        histograms = None if probs is None else _histograms(truth, forgiven, probs, frame_step)
        edges, (is_true, is_found, is_forgiven) = stretches(duration, truth, guess, forgiven)
        seconds = np.bincount(2 * is_true + is_found, np.diff(edges) * ~is_forgiven, 4)
        rejected, false_alarm, missed, hit = seconds.astype(float).tolist()
        counts = {
            "true_segments": len(truth),
            "lost_segments": _untouched(truth, guess),
            "found_segments": len(guess),
            "invented_segments": _untouched(guess, truth),
        }
        times = {"hit": hit, "missed": missed, "false_alarm": false_alarm, "rejected": rejected}
        for name, value in (times | counts).items():
            setattr(self, name, getattr(self, name) + value)
        self.recordings += 1
        start, end = endpoint_errors(truth, guess)
        if len(truth):
            self._errors.append((start, end))
        is_known = histograms is not None and self._counts is not None
        self._counts = self._counts + histograms if is_known else None  # type: ignore[operator]
        errors = {"start_error": start, "end_error": end}
        self._rows.append({"id": id} | _rates(times, histograms) | times | counts | errors)

    def per_recording(self) -> list[dict[str, Any]]:
        """Each recording's `id`, rates, seconds, segment counts, `start_error` and `end_error`."""
        return [dict(row) for row in self._rows]

    @property
    def errors(self) -> np.ndarray:
        """`(n, 2)`: `endpoint_errors` of each recording that holds speech."""
        return np.array(self._errors).reshape(-1, 2)

    def within(self, tolerance: float) -> tuple[float, float]:
        """The shares of starts and of ends that lie within `tolerance`; a miss fails both."""
        starts, ends = (abs(self.errors) <= tolerance + _SLACK).sum(0).tolist()
        return _share(starts, len(self._errors)), _share(ends, len(self._errors))

    def summary(self, *, tolerances: Sequence[float] = TOLERANCES) -> dict[str, Any]:
        """Every score by name, in types that JSON can hold; `tolerances` are those of `within`."""
        errors = self.errors[~np.isnan(self.errors[:, 0])]
        bias = np.median(errors, 0).tolist() if len(errors) else [math.nan] * 2
        within = [self.within(tolerance) for tolerance in tolerances]
        return {
            "recordings": self.recordings,
            **_rates(vars(self), self._counts),
            "true_segments": self.true_segments,
            "lost_segments": self.lost_segments,
            "found_segments": self.found_segments,
            "invented_segments": self.invented_segments,
            "median_start_error": bias[0],
            "median_end_error": bias[1],
            "within": [
                {"tolerance": tolerance, "starts": starts, "ends": ends}
                for tolerance, (starts, ends) in zip(tolerances, within, strict=True)
            ],
            "grades": grades(self.errors),
        }


def endpoint_errors(reference: Spans, found: Spans) -> tuple[float, float]:
    """How late a recording's speech was found to start and to end; NaN if it was missed.

    `reference` and `found` are `(start, end)` seconds. Segments that lie wholly before or after the
    reference's speech are false alarms, not endpoints.
    """
    truth, guess = merged(reference), merged(found)
    if len(truth):
        start, end = truth[0, 0], truth[-1, 1]
        near = guess[(guess[:, 0] < end) & (guess[:, 1] > start)]
        if len(near):
            return float(near[0, 0] - start), float(near[-1, 1] - end)
    return math.nan, math.nan


def grades(errors: ArrayLike) -> dict[str, float]:
    """The share of endpoints off by 0-4 (A), 5-9 (B), 10-15 (C) and more 10 ms frames (D).

    `errors` are seconds, of any shape. A missed endpoint, NaN, is a D.
    """
    frames = np.floor((abs(np.asarray(errors, float)).ravel() + _SLACK) / FRAME + 0.5)
    counts = np.bincount(np.searchsorted([4, 9, 15], frames), minlength=4).tolist()
    return {grade: _share(n, len(frames)) for grade, n in zip("ABCD", counts, strict=True)}


def auc(speech: ArrayLike, scores: ArrayLike) -> float:
    """The area under the ROC curve of frames' `scores`, given which frames are `speech`."""
    speech, scores = np.asarray(speech, bool), np.asarray(scores, float)
    if speech.shape != scores.shape or np.isnan(scores).any():
        raise ValueError("auc needs one score for each frame, none of them NaN")
    values, ranks = np.unique(scores, return_inverse=True)
    return _area(*(np.bincount(ranks[kind], minlength=len(values)) for kind in (~speech, speech)))


def merged(spans: Spans, duration: float = math.inf) -> np.ndarray:
    """`(n, 2)` sorted, apart, not empty, and between 0 and `duration`."""
    joined: list[list[float]] = []
    for start, end in sorted((float(span[0]), float(span[1])) for span in spans):
        if not start <= end:
            raise ValueError(f"a segment cannot run from {start:g} s to {end:g} s")
        start, end = max(start, 0.0), min(end, duration)
        if joined and start <= joined[-1][1]:
            joined[-1][1] = max(end, joined[-1][1])
        elif start < end:
            joined.append([start, end])
    return np.array(joined).reshape(-1, 2)


def covered(spans: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Which `times` lie in the half-open `merged` spans."""
    return np.searchsorted(spans.ravel(), times, "right") % 2 == 1


def collars(spans: np.ndarray, collar: float, duration: float) -> np.ndarray:
    """The `merged` time within half of `collar` of an edge of `spans`."""
    return merged(spans.reshape(-1, 1) + np.array([-collar, collar]) / 2, duration)


def stretches(duration: float, *layers: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """A recording cut at every edge of these `merged` spans: the cuts, and what each covers."""
    edges = np.unique(np.concatenate([[0.0, duration], *(spans.ravel() for spans in layers)]))
    middles = (edges[1:] + edges[:-1]) / 2
    return edges, [covered(spans, middles) for spans in layers]


def _rates(times: Mapping[str, float], histograms: np.ndarray | None) -> dict[str, float]:
    hit, missed, false_alarm = times["hit"], times["missed"], times["false_alarm"]
    speech, other = hit + missed, false_alarm + times["rejected"]
    recall, specificity = _share(hit, speech), _share(times["rejected"], other)
    return {
        "seconds": speech + other,
        "p_as": recall,
        "p_an": specificity,
        "p_a": _share(hit + times["rejected"], speech + other),
        "p_b": recall * specificity,
        "precision": _share(hit, hit + false_alarm),
        "recall": recall,
        "f1": _share(2 * hit, hit + speech + false_alarm),
        "auc": math.nan if histograms is None else _area(*histograms),
        "miss_rate": _share(missed, speech),
        "false_alarm_rate": _share(false_alarm, other),
        "detection_error_rate": _share(missed + false_alarm, speech),
    }


def _untouched(spans: np.ndarray, others: np.ndarray) -> int:
    """How many of the `merged` spans overlap none of the `merged` others."""
    over_before = np.searchsorted(others[:, 1], spans[:, 0] + _SLACK, "right")
    begun_before_end = np.searchsorted(others[:, 0], spans[:, 1] - _SLACK)
    return int((begun_before_end <= over_before).sum())


def _histograms(
    truth: np.ndarray, forgiven: np.ndarray, probs: ArrayLike, frame_step: float
) -> np.ndarray:
    """`(2, bins)` seconds of non-speech and of speech by log-odds, so memory stays bounded."""
    values = np.asarray(probs, float)
    if values.ndim != 1 or not ((values >= 0) & (values <= 1)).all():
        raise ValueError("probs must be one probability, from 0 to 1, for each frame")
    values = values.clip(1e-8, 1 - 1e-8)
    bins = ((np.log(values / (1 - values)) / 40 + 0.5) * _BINS).astype(int)
    middles = (np.arange(len(values)) + 0.5) * frame_step
    places = (bins + _BINS * covered(truth, middles))[~covered(forgiven, middles)]
    return np.bincount(places, minlength=2 * _BINS).reshape(2, -1) * frame_step


def _area(other: np.ndarray, speech: np.ndarray) -> float:
    """The AUC from both classes' weights at ascending scores; a tie counts half."""
    wins = speech @ (np.cumsum(other) - other / 2)
    return _share(float(wins), float(speech.sum()) * float(other.sum()))


def _share(part: float, whole: float) -> float:
    return part / whole if whole > 0 else math.nan
