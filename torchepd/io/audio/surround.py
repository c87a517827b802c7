"""Mixing a film's channels so that music and effects do not bury its dialogue.

The channels are added up, so speech outside the centre is heard as in any mix. Only while the
centre's spectrum changes from syllable to syllable, as speech does, are the channels that change
less turned down to under it.
"""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

_FRAME_RATE = 25
_BANDS = np.array([150, 350, 600, 950, 1400, 2000, 2800, 3800])  # edges, in Hz
# Frames each way: of a syllable, of the judgement, for which it holds, and of a change of gain.
_SYLLABLE, _JUDGED, _HOLD, _RAMP = 7, 15, 50, 4
_REACH = _JUDGED + 2 * _HOLD + _RAMP + 2
_SPEECH = 1.5  # dB of change
_ANSWER = 0.6  # of the dialogue's change, from which a channel is heard in its pauses
_PAUSE = 0.01  # of a channel's peak, under which it is silent
_BREATHING = 0.15  # the share of silence that speech has at least, and music seldom
_FAINT = 0.001  # of the others' power; a centre under that holds no dialogue
_UNDER = 0.003  # of the centre's power, which the others may have together
_RANGE, _SILENCE = 1e-5, 1e-8  # powers that count for nothing: of the peak, and of full scale


def mixed(pieces: Iterable[np.ndarray], centre: int, rate: int) -> Iterator[np.ndarray]:
    """Float32 `(channels, time)` pieces as `(1, time)` ones of the same lengths."""
    waiting: deque[tuple[np.ndarray, int]] = deque()  # each with its count of frames
    powers: list[np.ndarray] = []  # of `past` frames, and of those that wait
    past = 0
    for piece in itertools.chain(pieces, [None]):
        if piece is not None:
            powers += list(own := _band_powers(piece, rate))
            waiting.append((piece, len(own)))
        while waiting and (piece is None or len(powers) >= past + waiting[0][1] + _REACH):
            first, count = waiting.popleft()
            with np.errstate(all="ignore"):  # the detector names NaN and infinity
                mix = _weighted(first, centre, _gains(np.array(powers), centre)[past:][:count])
            yield mix[None]
            del powers[: max(past + count - _REACH, 0)]
            past = min(past + count, _REACH)


def _band_powers(piece: np.ndarray, rate: int) -> np.ndarray:
    """`(frames, channels, bands)`. The last frame also stands for what is left over."""
    size = rate // _FRAME_RATE
    rows = torch.from_numpy(piece)
    if rows.shape[1] < size:
        rows = torch.nn.functional.pad(rows, [0, size - rows.shape[1]])
    window = torch.hann_window(size, dtype=torch.float32, device="cpu") * (2.3 / size)
    edges = np.unique(np.minimum(_BANDS // _FRAME_RATE, size // 2))
    spectra = torch.fft.rfft(rows.unfold(1, size, size) * window)[:, :, : edges[-1]]
    return np.add.reduceat(spectra.abs().square().numpy(), edges[:-1], 2).swapaxes(0, 1)


def _gains(bands: np.ndarray, centre: int) -> np.ndarray:
    """The amplitudes, `(frames, channels)`."""
    powers = bands.sum(2)
    peaks = _around(powers, _JUDGED).max(-1)
    changes = _changes(bands + _RANGE * peaks[..., None] + _SILENCE)
    scores = _around(_around(changes, _JUDGED).mean(-1), _HOLD).max(-1)
    peaks, dialogue = _around(peaks, _HOLD).max(-1), scores[:, [centre]]

    is_silent = _around(powers, 2).max(-1) < _PAUSE * peaks
    breathes = np.minimum(_around(is_silent, _HOLD).mean(-1) / _BREATHING, 1)
    ranks = scores * (0.15 + breathes)
    lately = _around(_around(changes, _SYLLABLE).mean(-1), _SYLLABLE).max(-1)
    answers = is_silent[:, [centre]] & (lately > _ANSWER * dialogue)
    is_lesser = (dialogue > _SPEECH) & (ranks < ranks[:, [centre]]) & ~answers

    share = peaks[:, [centre]] / ((peaks * is_lesser).sum(1, keepdims=True) + _SILENCE)
    gains = np.where(is_lesser & (share > _FAINT), np.minimum(_UNDER * share, 1), 1)
    return np.exp(_around(np.log(gains + _SILENCE) / 2, _RAMP).mean(-1)).astype(np.float32)


def _changes(bands: np.ndarray) -> np.ndarray:
    """The dB by which a frame's spectrum differs in shape from its syllable's."""
    levels = 10 * np.log10(bands)
    swings = _around(levels - _around(levels, _SYLLABLE).mean(-1), 1).mean(-1)
    return np.abs(swings - swings.mean(2, keepdims=True)).mean(2)  # a drum moves all bands alike


def _weighted(piece: np.ndarray, centre: int, gains: np.ndarray) -> np.ndarray:
    """The sum, in which a channel in opposite phase to those before it is turned over."""
    mix = piece[centre].copy()
    lengths = np.diff(np.arange(len(gains) + 1) * len(mix) // len(gains))
    for channel in range(len(piece)):
        if channel != centre:
            row = piece[channel] * np.repeat(gains[:, channel], lengths)
            mix += -row if row @ mix < 0 else row
    return mix


def _around(values: np.ndarray, reach: int) -> np.ndarray:
    """With a last axis of each value's neighbours along the first."""
    padded = np.pad(values, [(reach, reach)] + [(0, 0)] * (values.ndim - 1), "reflect")
    return sliding_window_view(padded, 2 * reach + 1, 0)
