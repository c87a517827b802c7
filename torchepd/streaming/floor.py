"""The floor of `dsp/level.py`, applied as frames arrive."""

import numpy as np


def margin_of(hop: int, sample_rate: int) -> int:
    """The frames to either side on whose level a frame depends."""
    return sample_rate // 20 // hop + sample_rate // 4 // hop


class Floor:
    """Silences the frames of several streams that have nothing loud near them.

    A frame that nothing loud precedes has to wait for what follows it. As the rows advance
    together, it holds back the frames of all of them.

    Args:
        received, settled: the samples and the frames that came before it; they count as silence.
    """

    def __init__(self, rows: int, hop: int, sample_rate: int, received: int, settled: int) -> None:
        self._hop = hop
        self._window = 2 * (sample_rate // 20 // hop) + 1  # frames
        self._reach = sample_rate // 4 // hop
        self._margin = margin_of(hop, sample_rate)
        self._rest = np.zeros((rows, received % hop), np.float32)  # samples short of a frame
        self._powers = np.zeros((rows, self._margin + received // hop - settled))  # see `_near`
        self._held = np.zeros((rows, 0), np.float32)

    def add(self, samples: np.ndarray) -> None:
        """Take the next `(rows, time)`, ahead of the frames that they settle."""
        self._rest, self._powers = self._with(samples, slice(None))

    def loud(self, frames: int, ahead: int, level: float) -> np.ndarray:
        """For the next `frames`, whether the 0.1 s that ends `ahead` frames after each is loud."""
        first = self._margin + self._held.shape[1] + ahead + 1 - self._window
        return self._loud_windows(self._powers[:, first:], frames, level)

    def advance(self, probs: np.ndarray, level: float, unimportant: float) -> np.ndarray:
        """Take the next probabilities, `(rows, frames)`; give those now certain.

        Args:
            unimportant: a probability up to this need not wait, since it might as well be 0.
        """
        held = np.concatenate([self._held, probs], 1)
        near = self._near(self._powers, held.shape[1], level)
        settled = max(self._powers.shape[1] - 2 * self._margin, 0)
        is_open = (~near & (held > unimportant))[:, settled:].any(0)
        count = settled + int(is_open.argmax()) if is_open.any() else held.shape[1]
        self._held, self._powers = held[:, count:], self._powers[:, count:]
        return (held * near)[:, :count]

    def finish(
        self, rows: slice, samples: np.ndarray, probs: np.ndarray, level: float
    ) -> np.ndarray:
        """All that `rows` still owe, given their last. They go on as having had no samples."""
        held = np.concatenate([self._held[rows], probs], 1)
        near = self._near(self._with(samples, rows)[1], held.shape[1], level)
        self._rest[rows], self._powers[rows], self._held[rows] = 0.0, 0.0, 0.0
        return held * near

    def _with(self, samples: np.ndarray, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        samples = np.concatenate([self._rest[rows], samples], 1)
        count = samples.shape[1] // self._hop
        frames = samples[:, : count * self._hop].reshape(len(samples), count, self._hop)
        powers = np.concatenate([self._powers[rows], frames.var(2)], 1)
        return samples[:, count * self._hop :].copy(), powers

    def _near(self, powers: np.ndarray, count: int, level: float) -> np.ndarray:
        """For `count` frames, by the `powers` from a margin before them. The rest count as 0."""
        loud = self._loud_windows(powers, count + 2 * self._reach, level)
        return _moving_sums(loud, 2 * self._reach + 1) > 0

    def _loud_windows(self, powers: np.ndarray, count: int, level: float) -> np.ndarray:
        known = np.zeros((len(powers), count + self._window - 1))
        known[:, : powers.shape[1]] = powers[:, : known.shape[1]]
        return _moving_sums(known, self._window) >= self._window * 10.0 ** (level / 10)


def _moving_sums(rows: np.ndarray, size: int) -> np.ndarray:
    totals = np.zeros((len(rows), rows.shape[1] + 1))
    rows.cumsum(1, out=totals[:, 1:])
    return totals[:, size:] - totals[:, :-size]
