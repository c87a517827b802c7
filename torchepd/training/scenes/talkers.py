"""Labelled recordings as a supply of phrases, in varied voices."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from torchepd.training.recordings import Recording
from torchepd.training.scenes import acoustics
from torchepd.training.scenes.sounds import RATE
from torchepd.training.scenes.tracks import LENGTH, Phrase, pick

_FADE = np.linspace(1, 0, RATE // 50, dtype=np.float32)


class Talkers:
    """Draws from recordings that hold speech. The speech of every phrase has unit power."""

    def __init__(self, speech: Sequence[Recording]) -> None:
        self.phrases = [
            Phrase(
                r.audio, *(np.reshape(s, (-1, 2)) * RATE for s in (r.segments or [], r.doubtful))
            )
            for r in speech
        ]
        seconds = np.array([len(r.audio) / RATE for r in speech])
        weights = np.array([r.weight for r in speech])
        self.any = np.cumsum(weights)
        self.long = np.cumsum(weights * seconds)
        self.short = np.cumsum(weights / np.maximum(seconds, 1))

    def as_recorded(self, rng: Generator, shares: np.ndarray) -> Phrase:
        """A recording, or a scene's length of it; `shares` is `any`, `long` or `short`."""
        whole = self.phrases[pick(rng, shares)]
        first = int(rng.integers(max(len(whole.audio) - LENGTH, 0) + 1))
        part = whole.cut(first, first + LENGTH)
        return part._replace(
            audio=part.audio / np.float32((part if part.spans.size else whole).level())
        )

    def phrase(self, rng: Generator, shares: np.ndarray) -> Phrase:
        """`as_recorded`, but mostly slower and deeper, or faster and higher."""
        phrase = self.as_recorded(rng, shares)
        if rng.random() < 0.35:
            return phrase
        factor = acoustics.speed(rng, 0.78, 1.25 if rng.random() < 0.75 else 1.55)
        audio = acoustics.change_speed(phrase.audio, factor)
        return Phrase(audio, phrase.spans / factor, phrase.doubts / factor)

    def turn(self, rng: Generator, seconds: float, shares: np.ndarray | None = None) -> Phrase:
        """At most `seconds` from where some speech starts, with next to nothing around it."""
        phrase = self.phrase(rng, self.any if shares is None else shares)
        if not phrase.spans.size:
            return phrase.cut(0, seconds * RATE)
        first = phrase.spans[rng.integers(len(phrase.spans)) * (rng.random() < 0.5), 0]
        last = first + seconds * RATE
        ends = phrase.spans[(phrase.spans[:, 1] > first) & (phrase.spans[:, 1] < last), 1]
        turn = phrase.cut(first - 0.03 * RATE, ends[-1] + 0.05 * RATE if len(ends) else last)
        turn.audio[-len(_FADE) :] *= _FADE[-len(turn.audio) :]
        return turn._replace(audio=turn.audio / np.float32(turn.level()))
