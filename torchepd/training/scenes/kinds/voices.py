"""Scenes of speech that is unlike read speech."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator

from torchepd.training.scenes import manners
from torchepd.training.scenes.sounds import RATE, log_uniform
from torchepd.training.scenes.stage import Stage
from torchepd.training.scenes.tracks import (
    LENGTH,
    Phrase,
    empty_track,
    say,
)


def shouting(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """Raised voices and screams: single words, the same word again, and short sentences."""
    voice = _in_a_manner(stage, rng, labels, partial(_shout, stage, rng), 0.6)
    return stage.mixer.mixed(rng, stage.mixer.heard(rng, voice, 0.5), labels, -rng.uniform(5, 50))


def calling(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """A word or two called to somebody far off, with one vowel held."""
    call = partial(_shout, stage, rng, hold=True)
    voice = _in_a_manner(stage, rng, labels, call, 0.7, longest=1.1)
    return stage.mixer.mixed(rng, stage.mixer.heard(rng, voice, 0.5), labels, -rng.uniform(10, 50))


def whispering(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """Whispers, close to the microphone."""
    voice = _in_a_manner(stage, rng, labels, lambda phrase: manners.whispered(rng, phrase), 0.2)
    return stage.mixer.mixed(rng, stage.mixer.heard(rng, voice, 0.2), labels, -rng.uniform(6, 40))


def _shout(stage: Stage, rng: Generator, phrase: Phrase, hold: bool = False) -> Phrase:
    cry = stage.backdrop.cry(rng) if rng.random() < stage.chances.real_cry else None
    return manners.shouted(rng, phrase, cry, log_uniform(rng, 0.25, 1.7) if hold else 0.0)


def _in_a_manner(
    stage: Stage,
    rng: Generator,
    labels: np.ndarray,
    manner: Callable[[Phrase], Phrase],
    words: float,
    longest: float = 3.0,
) -> np.ndarray:
    """A track of phrases said in `manner`, each first cut to `longest` seconds or less.

    `words` is the share drawn from the short recordings.
    """
    voice, at = empty_track(), int(rng.uniform(-0.2, 1.5) * RATE)
    while at < LENGTH:
        shares = stage.talkers.short if rng.random() < words else stage.talkers.any
        turn = stage.talkers.turn(rng, rng.uniform(0.7, longest), shares)
        for _ in range(
            rng.integers(2, 4)
            if len(turn.audio) < RATE and rng.random() < stage.chances.repeated_word
            else 1
        ):
            said = manner(turn) if rng.random() < stage.chances.in_manner else turn
            at = say(voice, labels, said, at, rng.uniform(-3, 3) - 20 * np.log10(said.level()))
            at += int(rng.uniform(0, 0.4) * RATE)
        at += int(rng.uniform(0.1, 1.5) * RATE)
    return voice
