"""Which talker leaks into which channel, how late, how loud and how reverberant.

Loudness alone cannot tell whose a sound is, since gains differ. So each channel is measured against
its own loud moments, and where that leaves a doubt, a sound belongs where it arrives first.
"""

import itertools
from typing import NamedTuple

import numpy as np

from torchepd.inference.talkers.sketch import FRAME_RATE, STEP, TONES, Sketch

_LAGS = 8000  # in a second
_TURNS = np.exp(2j * np.pi * np.arange(256) / 256).astype(np.complex64)
# Deviations of a match. Unrelated voices reach 20 by chance, but hardly 5 twice at the same lag.
_TWICE, _ONCE = 6.5, 25.0
_PLAUSIBLE = 8.0  # enough for one short reply, once some leak is certain
_MOST_MISSING = 0.15  # the share of a supposed leak that may fail to arrive
_MOST_STEPS = 48  # that one estimate is made from
_LOUD = 97  # the percentile of a channel's steps that stands for its talker's level
_CLARITY = 0.3  # dB in a channel's favour for each dB by which that level clears its noise
_LOUDNESS = 0.05  # and for each dB of the level itself
_DOUBT = 8.0  # dB within which the earlier channel wins
_ROUND_TRIP = -8.0  # dB; two talkers' leaks into each other add up to less, whatever the gains
_ALIKE = 3.0  # dB
# The rooms that are tried: the reverberation's share of the power, and its seconds to fall 60 dB.
_ROOMS = ((0.05, 0.3), (0.4, 0.3), (0.8, 0.3), (0.4, 0.7), (0.8, 0.7), (0.4, 1.5), (0.8, 1.5))


class Path(NamedTuple):
    """The way of one channel's talker into another channel.

    Attributes:
        delay: frames; negative where the tracks are not aligned.
        room: one of `_ROOMS`.
        gains: `(bands,)`, of power.
    """

    source: int
    target: int
    delay: float
    room: tuple[float, float]
    gains: np.ndarray

    def leak(self, powers: np.ndarray) -> np.ndarray:
        """What arrives of the source's `(frames, bands)` powers."""
        frames = np.arange(len(powers)) - self.delay
        return self.gains * _at(_reverberant(powers, *self.room), frames)


def find_paths(
    sketch: Sketch, noise: np.ndarray
) -> tuple[list[Path], dict[tuple[int, int], float]]:
    """A path wherever two channels hold the same waveform. `noise` is shaped as the powers.

    With them, by source and target, the delay in frames of all that matched: copies and hum too.
    """
    powers, phases = sketch
    levels, floors = (_decibels(_by_step(x).mean((2, 3))) for x in (powers, noise))
    turns = _turns(levels, floors, phases)
    lags: dict[tuple[int, int], float] = {}
    losses: dict[tuple[int, int], float] = {}
    certain = set()
    for source, target in itertools.permutations(range(len(powers)), 2):
        steps = turns[source]
        if match := _match(phases, source, target, steps):
            lags[source, target], is_certain = match
            certain |= {(source, target)} if is_certain else set()
            losses[source, target] = float(np.median(levels[target, steps] - levels[source, steps]))

    def round_trip(source: int, target: int) -> float:
        return losses[source, target] + losses.get((target, source), -np.inf)

    # A channel whose "talker" is plainly another's has none.
    echoes = {
        source
        for (source, target), loss in losses.items()
        if (source, target) in certain
        and round_trip(source, target) > _ROUND_TRIP
        and (lags[source, target] or -loss) < 0
    }

    def is_leak(source: int, target: int) -> bool:
        has_own_talker = (target, source) in lags and target not in echoes
        # Of two copies, noise makes now one the louder and now the other, but never by much.
        has_own_talker &= round_trip(source, target) < _ROUND_TRIP
        is_copy = not lags[source, target] and abs(losses[source, target]) < _ALIKE
        return source not in echoes and (has_own_talker or not is_copy)

    fitted = (
        _fitted(powers, noise, *pair, lag * FRAME_RATE, turns[pair[0]])
        for pair, lag in lags.items()
        if is_leak(*pair)
    )
    paths = [path for path in fitted if path]
    paths = paths if any((path.source, path.target) in certain for path in paths) else []
    matched = certain | {(path.source, path.target) for path in paths}
    return paths, {pair: lags[pair] * FRAME_RATE for pair in matched}


def _turns(levels: np.ndarray, floors: np.ndarray, phases: np.ndarray) -> list[np.ndarray]:
    """For each channel, some steps in which its own talker is the one who speaks."""
    loud = np.percentile(levels, _LOUD, axis=1, keepdims=True)
    clarity = np.minimum(loud - np.median(floors, 1, keepdims=True), 60)
    scores = levels - loud + _CLARITY * clarity + _LOUDNESS * loud
    scores[levels < floors + 3] = -np.inf
    best = np.where(np.isfinite(scores.max(0)), scores.argmax(0), -1)
    owners, leads = best.copy(), np.zeros(len(best))
    for first, rival in itertools.permutations(range(len(levels)), 2):
        close = np.flatnonzero((best == first) & (scores[rival] > scores[first] - _DOUBT))
        match = _match(phases, rival, first, _loudest(close, levels[first]))
        lead, is_certain = match or (0.0, False)
        if is_certain:
            earlier = close[leads[close] < lead]
            owners[earlier], leads[earlier] = rival, lead
    return [_loudest(np.flatnonzero(owners == own), row) for own, row in enumerate(levels)]


def _loudest(steps: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Spread over the louder half of `steps`."""
    ranked = steps[np.argsort(-levels[steps], kind="stable")][: max(len(steps) // 2, 8)]
    return ranked[:: len(ranked) // _MOST_STEPS + 1]


def _match(
    phases: np.ndarray, source: int, target: int, steps: np.ndarray
) -> tuple[float, bool] | None:
    """Seconds by which the target seems to repeat the source, and whether it certainly does.

    This is Knapp and Carter's cross-correlation of phases alone (GCC-PHAT).
    """
    if not len(steps):
        return None
    halves = np.array_split(np.sort(steps), 2)
    spectra = np.stack([_TURNS[phases[target, own] - phases[source, own]].sum(0) for own in halves])
    early, late = np.fft.fftshift(
        np.fft.irfft(np.pad(spectra, [(0, 0), (TONES.start, 0)]), _LAGS), 1
    )
    early, late, match = (np.abs(row) / (row.std() + 1e-20) for row in (early, late, early + late))
    is_certain = np.minimum(early, late).max() > _TWICE or match.max() > _ONCE
    return (int(match.argmax()) / _LAGS - 0.5, is_certain) if match.max() > _PLAUSIBLE else None


def _fitted(
    powers: np.ndarray, noise: np.ndarray, source: int, target: int, delay: float, steps: np.ndarray
) -> Path | None:
    """The room and gains that fit best. Medians pass over the target's own talker.

    None if the target does not rise with the source, and so shares only a hum or a noise.
    """
    arrived, floor = (_by_step(x)[target, steps].reshape(-1, x.shape[2]) for x in (powers, noise))
    frames = steps * STEP + np.arange(-2 * STEP, STEP)[:, None]  # with what still rings
    spoken = _at(powers[source], frames - delay)
    fits = []
    for room in _ROOMS:
        sent = _reverberant(spoken, *room)[-STEP:].swapaxes(0, 1).reshape(arrived.shape)
        strong = np.argpartition(sent, -len(sent) // 3, axis=0)[-len(sent) // 3 :]
        ratios = np.maximum(arrived - floor, 0) / (sent + 1e-20)
        gains = np.median(np.take_along_axis(ratios, strong, 0), 0)
        misfit = np.abs(_decibels(arrived + floor) - _decibels(gains * sent + 2 * floor)).mean()
        fits.append((misfit, room, gains, gains * sent))
    _, room, gains, leak = min(fits, key=lambda fit: fit[0])
    arrived, leak, floor = (x.reshape(-1, 5, x.shape[1]).mean(1) for x in (arrived, leak, floor))
    audible = leak > np.maximum(2 * floor, leak.max(0) / 50)
    if (
        audible.any(0).sum() < 2
        or np.mean(6 * arrived[audible] < (leak + floor)[audible]) > _MOST_MISSING
    ):
        return None
    return Path(source, target, delay, room, gains)


def _reverberant(powers: np.ndarray, share: float, seconds: float) -> np.ndarray:
    """Along the first axis."""
    decay = 1e-6 ** (1 / (seconds * FRAME_RATE))
    tail = powers * (share * (1 - decay))
    for reach in (1, 2, 4, 8, 16, 32):
        tail[reach:] += decay**reach * tail[:-reach]
    return (1 - share) * powers + tail


def _at(powers: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """`(frames, bands)` powers, read between the frames."""
    share, whole = np.modf(frames.clip(0, len(powers) - 1))
    before, after = (
        powers[whole.astype(int)],
        powers[np.minimum(whole + 1, len(powers) - 1).astype(int)],
    )
    return before + (after - before) * share[..., None].astype(np.float32)


def _by_step(powers: np.ndarray) -> np.ndarray:
    return powers.reshape(len(powers), -1, STEP, powers.shape[2])


def _decibels(powers: np.ndarray) -> np.ndarray:
    return 10 * np.log10(powers + 1e-20)
