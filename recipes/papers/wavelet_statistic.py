"""What the wavelet MLR statistic can tell: controls, its peaks in noise, and phone boundaries."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from recipes.papers import endpoints, spoken
from recipes.papers.endpoints import Table
from torchepd.detectors.published.wavelet_mlr import PublishedWaveletMLR
from torchepd.detectors.wavelet_mlr import Segmenter, strongest
from torchepd.dsp.smoothing import moving_average
from torchepd.evaluation.trials import Noise, Trial, mix, read_trial
from torchepd.io.labels.manifests import Entry
from torchepd.training.hmms.monophones import phone_number

RATE = 8000
TOLERANCE = 0.02  # seconds between a boundary and the phone time that it counts for


_VARIANCES: dict[bytes, Tensor] = {}


class Remembering(PublishedWaveletMLR):
    """The rows differ only after step 5, so they share that work."""

    def log_variances(self, waveforms: Tensor, frames: Tensor) -> Tensor:
        key = hashlib.sha1(waveforms.numpy().tobytes() + frames.numpy().tobytes()).digest()
        if key not in _VARIANCES:
            _VARIANCES[key] = super().log_variances(waveforms, frames)
        return _VARIANCES[key]


def with_random_statistic(detector: Segmenter) -> Segmenter:
    """`detector`, whose changes of variance are from now on seeded random numbers."""
    changes, generator = detector.changes, torch.Generator().manual_seed(0)

    def random_changes(level: Tensor, frames: Tensor) -> Tensor:
        return changes(torch.randn(level.shape, generator=generator).cumsum(1), frames)

    vars(detector)["changes"] = random_changes
    return detector


def with_slower_statistic(detector: Segmenter) -> Segmenter:
    """`detector`, comparing segments that lie 50 ms apart rather than 10."""
    changes = detector.changes
    vars(detector)["changes"] = lambda level, n: changes(moving_average(level, 5, n), n)
    return detector


def with_squared_statistic(detector: Segmenter) -> Segmenter:
    """`detector` with step 6 read as the square of a logarithm, so that a fall is a peak too."""
    changes = detector.changes

    def squared_changes(level: Tensor, frames: Tensor) -> Tensor:
        return changes(level.diff(dim=1, prepend=level[:, :1]).square().cumsum(1), frames)

    vars(detector)["changes"] = squared_changes
    return detector


def closely_cut(trial: Trial, rng: np.random.Generator) -> Trial:
    """`trial` with only 30 to 80 ms left before its speech, and as much after it."""
    rate, (before, after) = trial.sample_rate, rng.uniform(0.03, 0.08, 2)
    first = max(round((trial.segments[0][0] - before) * rate), 0)
    return trial._replace(
        audio=trial.audio[first : round((trial.segments[-1][1] + after) * rate)],
        segments=[(start - first / rate, end - first / rate) for start, end in trial.segments],
    )


def peaks_table(by_snr: Mapping[int, Sequence[Trial]]) -> Table:
    """The peaks in the noise around each word, and whether the word's own ends rise above them."""
    detector, columns = PublishedWaveletMLR(), []
    for trials in by_snr.values():
        rates, starts, ends = [], [], []
        for waveforms, lengths, labels in endpoints.batches(trials):
            scores, frames = detector.score(waveforms, lengths), detector.frame_count(lengths)
            rises, least = detector.peaks(scores, frames)
            passing = strongest(rises, 2) & (rises > least)
            for row, (start, end) in enumerate((labels // detector.hop).tolist()):
                falls = scores[row, : frames[row], 1]
                rates.append(100 * passing[row, : start - 4].double().mean())
                starts.append(
                    rises[row, start - 4 : start + 5].max() > rises[row, : start - 4].max()
                )
                ends.append(falls[end - 4 : end + 5].max() > falls[end + 5 :].max())
        shares = (spoken.share(torch.stack(flags)) for flags in (starts, ends))
        columns.append([f"{np.mean(rates):.1f}", *shares])
    names = [
        "Peaks over the threshold in a second of noise",
        "Starts that top the noise before them, %",
        "Ends that top the noise after them, %",
    ]
    rows = [[name, *cells] for name, *cells in zip(names, *columns, strict=True)]
    return Table(["The statistic", *(f"{snr} dB" for snr in by_snr)], rows)


def matches(truth: Sequence[float], found: Sequence[float]) -> int:
    """How many of the ascending `truth` have one of the ascending `found` near, each used once."""
    count = at = 0
    for time in truth:
        while at < len(found) and found[at] < time - TOLERANCE:
            at += 1
        if at < len(found) and found[at] <= time + TOLERANCE:
            count, at = count + 1, at + 1
    return count


def boundary_scores(entries: Sequence[Entry], found: Sequence[Sequence[float]]) -> list[float]:
    """Precision, recall and F1 of times between two phones. Those at a pause do not count."""
    hits = claimed = wanted = 0
    for entry, times in zip(entries, found, strict=True):
        phones = entry.extra["phones"]
        pauses = [(a, b) for a, b, name in phones if phone_number(name) is None]
        truth, own = (
            [t for t in some if not any(a - TOLERANCE <= t <= b + TOLERANCE for a, b in pauses)]
            for some in ([start for start, _, _ in phones[1:]], times)
        )
        hits, claimed, wanted = hits + matches(truth, own), claimed + len(own), wanted + len(truth)
    return [hits / max(claimed, 1), hits / max(wanted, 1), 2 * hits / max(claimed + wanted, 1)]


def boundaries_table(
    entries: Sequence[Entry], detectors: Mapping[str, tuple[Segmenter, float]], seed: int
) -> Table:
    """Each detector, at its `strength`, against the phone times; and a clock, for chance."""
    clean = [read_trial(entry).at(RATE) for entry in entries]
    noisy = [[mix(trial, snr, Noise(), seed=seed) for trial in clean] for snr in (10, 0)]
    found = {
        name: [spoken.times(partial(d.boundaries, strength=s), own) for own in (clean, *noisy)]
        for name, (d, s) in detectors.items()
    }
    found["a boundary every 80 ms"] = [[np.arange(0, t.duration, 0.08).tolist() for t in clean]] * 3
    rows = []
    for name, conditions in found.items():
        first, *others = (boundary_scores(entries, times) for times in conditions)
        rows.append([name, *(f"{100 * x:.1f}" for x in (*first, *(o[2] for o in others)))])
    return Table(["Phone boundaries", "Precision", "Recall", "F1", "F1, 10 dB", "F1, 0 dB"], rows)
