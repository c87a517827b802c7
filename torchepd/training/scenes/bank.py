"""Sounds, rooms and filters to draw from: each made once, on first use, from its own seed."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from torchepd.training.scenes import acoustics, sounds


class Bank:
    """Up to `size` results of `make`. What a draw returns does not depend on earlier draws."""

    def __init__(self, make: Callable[[Generator], np.ndarray], size: int, salt: int) -> None:
        self.make, self.size, self.salt = make, size, salt
        self.made: dict[int, np.ndarray] = {}

    def draw(self, rng: Generator) -> np.ndarray:
        """One of them; callers must not change it."""
        index = int(rng.integers(self.size))
        if index not in self.made:
            made = self.make(np.random.default_rng([self.salt, index]))
            self.made[index] = made.astype(np.complex64 if np.iscomplexobj(made) else np.float32)
        return self.made[index]


class Banks:
    """All that a scene needs; filters are spectra for transforms of `fft_size` samples."""

    def __init__(self, fft_size: int, rooms: Sequence[np.ndarray]) -> None:
        self.fft_size, self.responses = fft_size, rooms
        self.hertz = np.fft.rfftfreq(fft_size, 1 / sounds.RATE)
        self.beds = Bank(self._bed, 3000, 0)
        self.events = Bank(self._event, 3000, 1)
        self.hiss = Bank(sounds.coloured, 200, 2)
        self.rhythms = Bank(sounds.rhythm, 100, 6)
        self.bustle = Bank(sounds.bustle, 300, 7)
        self.buzzes = Bank(sounds.buzz, 400, 12)
        self.keys = Bank(sounds.keys, 400, 13)
        self.rooms = Bank(self._room, 500, 3)
        self.colourings = Bank(self._colouring, 1000, 4)
        self.passbands = Bank(self._passband, 60, 5)
        self.narrow_bands = Bank(self._narrow_band, 200, 8)

    def _bed(self, rng: Generator) -> np.ndarray:
        return sounds.BEDS[rng.integers(len(sounds.BEDS))](rng)

    def _event(self, rng: Generator) -> np.ndarray:
        return sounds.EVENTS[rng.integers(len(sounds.EVENTS))](rng)

    def _room(self, rng: Generator) -> np.ndarray:
        if self.responses and rng.random() < 0.55:
            tail = acoustics.recorded_tail(
                rng, self.responses[int(rng.integers(len(self.responses)))]
            )
        else:
            tail = acoustics.simulated_tail(rng)
        return np.fft.rfft(tail / (np.linalg.norm(tail) + 1e-12), self.fft_size)

    def _colouring(self, rng: Generator) -> np.ndarray:
        return acoustics.colouring(rng, self.hertz)

    def _passband(self, rng: Generator) -> np.ndarray:
        return acoustics.passband(rng, self.hertz)

    def _narrow_band(self, rng: Generator) -> np.ndarray:
        return acoustics.narrow_band(rng, self.hertz)
