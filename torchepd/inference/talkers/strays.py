"""Noticing channels that hold the same talk, though their waveforms could not be matched.

A match needs them within half a second, and on one clock. The rise and fall of their bands needs
neither, but is too coarse to take a leak out by.
"""

import itertools
from collections.abc import Mapping

import numpy as np

from torchepd.inference.talkers.sketch import FRAME_RATE

_LAGS = np.arange(-5 * FRAME_RATE, 5 * FRAME_RATE + 1)  # frames
_NEAR = 4  # frames within which a match accounts for a likeness
_SURE = 3.0  # unrelated voices stay under half of this
_MOST_LEFT = 0.5  # of a likeness, once the leaks that were found are out
_ALIGNED = 0.25  # seconds


def strays(levels: np.ndarray, leaked: np.ndarray, matched: Mapping[tuple[int, int], float]) -> str:
    """A warning that names the first two such channels, or "".

    Args:
        levels: `(channels, frames, bands)`, logarithms of power that stop at the noise.
        leaked: `(channels, frames)` bool, the leaks that were found.
        matched: as `find_paths` gives it.
    """
    changes = levels[:, 2:] - levels[:, :-2]
    changes -= changes.mean(2, keepdims=True) / 2  # any two onsets are alike in the mean
    changes /= np.linalg.norm(changes, axis=2, keepdims=True) + 1
    for (first, second), likeness in _likenesses(changes).items():
        pair, peak = [first, second], likeness.max()
        delays = [matched.get((first, second), np.inf), -matched.get((second, first), np.inf)]
        is_matched = np.abs(_LAGS[:, None] - delays).min(1) <= _NEAR
        is_unmatched = peak > 3 * likeness[is_matched].max(initial=0)
        is_one_way = np.isinf(delays).sum() == 1 and leaked[pair].any()
        if peak < _SURE or not (is_unmatched or is_one_way):
            continue
        left = _likenesses(changes[pair] * ~leaked[pair, 1:-1, None])[0, 1]
        if left[likeness.argmax()] > max(_SURE, _MOST_LEFT * peak):
            late = abs(_LAGS[likeness.argmax()]) / FRAME_RATE
            cause = f"they are {late:.1f} s apart" if late > _ALIGNED else "their clocks may drift"
            return f"leaks between channels {first} and {second} stay in: {cause}; align them first"
    return ""


def _likenesses(changes: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """For each pair of channels, at each of `_LAGS`: their correlation, against chance's."""
    size = 1 << int(changes.shape[1] + _LAGS[-1]).bit_length()
    spectra, weights = (np.fft.rfft(x, size, 1) for x in (changes, np.square(changes).sum(2)))
    found = {}
    for first, second in itertools.combinations(range(len(changes)), 2):
        shared = np.fft.irfft((spectra[first].conj() * spectra[second]).sum(1))[_LAGS]
        overlap = np.fft.irfft(weights[first].conj() * weights[second])[_LAGS]
        found[first, second] = shared / np.sqrt(np.abs(overlap) + 1)
    return found
