"""The frames in which a channel holds nothing but other channels' talkers."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from torchepd.detectors.base import Detection, to_float
from torchepd.inference.talkers.paths import Path, find_paths
from torchepd.inference.talkers.sketch import FRAME_RATE, STEP, Sketch, joined, sketched
from torchepd.inference.talkers.strays import strays

STRETCH = 600  # steps that are searched together: five minutes, and the last up to twice that
_AT_ONCE = 20  # steps that are sketched together
_MARGIN = 4.5  # dB by which a band must exceed the leak and the noise
_FAINT = 1e-4  # of a talker's loud frames: breath and rustling, which keep no leak in
_MOST_EXCESS = 10.0  # dB of one band that count
_SURE, _LIKELY = 1.5, 0.4  # dB of mean excess that start own speech, and that continue it
_PAUSE = 16  # frames that own speech may pause for
_SOURCE_REACH = 0.5  # seconds by which a leak may be early or late
_LEAK_REACH = 20  # frames around a leak that a detector may count with it


class Leaks:
    """Listens in on one recording at `sample_rate`, in flat memory.

    Attributes:
        warning: after `spans`, that some leaks could not be found, or "".
    """

    def __init__(self, sample_rate: int) -> None:
        self.warning = ""
        self._hop = sample_rate // FRAME_RATE
        self._step = STEP * self._hop
        self._held: Tensor | None = None  # samples, from half a step before the next one
        self._sketches: list[Sketch] = []
        self._done = 0  # frames
        self._spans: list[list[np.ndarray]] = []

    def through(self, pieces: Iterable[Tensor]) -> Iterator[Tensor]:
        """The same `(channels, time)` pieces, of floats or PCM."""
        for piece in pieces:
            self._spans = self._spans or [[np.zeros((0, 2), np.int64)] for _ in piece]
            for part in piece.split(_AT_ONCE * self._step, 1) if len(piece) > 1 else ():
                self._add(to_float(part.cpu(), torch.float32).nan_to_num(0.0, 0.0, 0.0))
            yield piece

    def spans(self) -> list[np.ndarray]:
        """After the last piece, each channel's leaks: `(n, 2)` int64 samples, half-open."""
        if self._held is not None:
            # Zeros would pass for the recording's noise, so its end is mirrored.
            end = np.pad(self._held.numpy(), [(0, 0), (0, 2 * self._step)], "symmetric")
            self._add(torch.from_numpy(end[:, self._held.shape[1] :]))
            self._held = None
            self._mark(joined(self._sketches))
            self._sketches = []
        return [np.concatenate(own) for own in self._spans]

    def _add(self, samples: Tensor) -> None:
        held = (
            samples.new_zeros(len(samples), self._step // 2) if self._held is None else self._held
        )
        self._held = held = torch.cat([held, samples], 1)
        if (steps := held.shape[1] // self._step - 1) > 0:
            self._sketches.append(sketched(held[:, : (steps + 1) * self._step], self._hop))
            self._held = held[:, steps * self._step :]
        if sum(sketch.phases.shape[1] for sketch in self._sketches) >= 2 * STRETCH:
            powers, phases = joined(self._sketches)
            self._sketches = [Sketch(powers[:, STRETCH * STEP :], phases[:, STRETCH:])]
            self._mark(Sketch(powers[:, : STRETCH * STEP], phases[:, :STRETCH]))

    def _mark(self, sketch: Sketch) -> None:
        noise = _noise(sketch.powers)
        paths, matched = find_paths(sketch, noise)
        leaked = _leaked(sketch.powers, noise, paths)
        self.warning = self.warning or strays(np.log(sketch.powers + 4 * noise), leaked, matched)
        for own, row in zip(self._spans, leaked, strict=True):
            own.append((_runs(row) + self._done) * self._hop)
        self._done += sketch.powers.shape[1]


def without(
    found: Detection, leaked: Sequence[np.ndarray], hop: int, sample_rate: int = 16000
) -> Detection:
    """All channels' frames, less their `Leaks.spans`. Speech always stays in some channel."""
    marked = np.zeros(found.speech.shape, bool)
    for row, spans in zip(marked, leaked, strict=True):
        for start, end in (spans + hop // 2) // hop:
            row[start:end] = True
    speech, probs = found.speech.cpu().numpy(), found.probs.cpu().numpy()
    kept = speech & ~marked
    # A leak has a source: speech close by in some channel. Two cannot be each other's.
    has_source = np.zeros(speech.shape[1], bool)
    reach = round(_SOURCE_REACH * sample_rate / hop)
    for start, end in _runs(kept.any(0)):
        has_source[max(start - reach, 0) : end + reach] = True
    has_source &= ~(marked[speech.any(1)].all(0) & (speech.sum(0) > 1))
    for start, end in _runs(speech.any(0) & ~kept.any(0)):
        if not has_source[start:end].all():
            near = slice(max(start - 1, 0), end + 1)
            merit = (probs[:, near] * speech[:, near]).mean(1) + kept[:, near].any(1) / 2
            lacking = ~speech[merit.argmax(), start:end]
            marked[merit.argmax(), start:end] = False
            marked[:, start:end] &= ~(speech[:, start:end] & lacking)
    mask = torch.from_numpy(~marked).to(found.speech.device)
    return Detection(found.probs * mask, found.speech & mask, found.lengths)


def _leaked(powers: np.ndarray, noise: np.ndarray, paths: list[Path]) -> np.ndarray:
    """`(channels, frames)` bool."""
    leaked = np.zeros(powers.shape[:2], bool)
    # A channel passes on only what is its own, and not what has leaked into it.
    sources = powers * (powers > 2 * _leaks(paths, powers, np.maximum))
    leaks = np.maximum(_leaks(paths, sources, np.add), _leaks(paths, powers, np.maximum))
    for channel in {path.target for path in paths}:
        leak, floor = leaks[channel], noise[channel]
        leak[:-1] = np.maximum(leak[:-1], leak[1:] / 2)  # a delay need not be whole frames
        faint = _FAINT * np.percentile(sources[channel].mean(1), 99)
        excess = 10 * np.log10(powers[channel] / (leak + floor + faint) + 1e-10) - _MARGIN
        evidence = _around(excess.clip(0, _MOST_EXCESS).mean(1), 2).mean(1)
        own = np.zeros(len(evidence), bool)
        for start, end in _runs(evidence > _LIKELY):
            own[start:end] = evidence[start:end].max() > _SURE
        bridged = _around(np.asarray(_around(own, _PAUSE // 2).any(1)), _PAUSE // 2).all(1)
        leaked[channel] = _around((leak > floor / 2).sum(1) > 1, _LEAK_REACH).any(1) & ~bridged
    return leaked


def _leaks(paths: list[Path], powers: np.ndarray, combine: np.ufunc) -> np.ndarray:
    total = np.zeros_like(powers)
    for path in paths:
        combine(total[path.target], path.leak(powers[path.source]), out=total[path.target])
    return total


def _noise(powers: np.ndarray) -> np.ndarray:
    """Each band's steady power, from its quietest 0.3 s within five seconds."""
    channels, _, bands = powers.shape
    tenths = powers.reshape(channels, -1, 5, bands).mean(2).swapaxes(0, 1)
    means = _around(tenths, 1).mean(-1)
    lowest = _around(means, 50).min(-1).swapaxes(0, 1)
    least = 1e-6 * powers.mean(2, keepdims=True).max(1, keepdims=True) + 1e-15
    return np.repeat(np.maximum(1.7 * lowest, least), 5, 1)


def _around(values: np.ndarray, reach: int) -> np.ndarray:
    """With a last axis of each value's neighbours along the first."""
    padded = np.pad(values, [(reach, reach)] + [(0, 0)] * (values.ndim - 1), "edge")
    return sliding_window_view(padded, 2 * reach + 1, 0)


def _runs(mask: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
