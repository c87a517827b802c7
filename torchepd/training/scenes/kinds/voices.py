"""Scenes of speech that is unlike read speech."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator

from torchepd.training.scenes import acoustics, manners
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


def screaming(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """Single words at the top of a voice, close to a microphone that cannot take them."""
    voice = _in_a_manner(stage, rng, labels, partial(_scream, stage, rng), 0.85, longest=1.2)
    return stage.mixer.mixed(rng, stage.mixer.heard(rng, voice, 0.5), labels, -rng.uniform(15, 55))


def drawling(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """Single words, called out slowly."""
    voice = _in_a_manner(stage, rng, labels, partial(manners.drawled, rng), 0.9, longest=0.9)
    return stage.mixer.mixed(rng, stage.mixer.heard(rng, voice, 0.3), labels, -rng.uniform(15, 55))


def syllables(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """Single whispered syllables, far apart."""
    voice, at = empty_track(), int(rng.uniform(0, 1.5) * RATE)
    while at < LENGTH:
        said = manners.whispered(
            rng, stage.talkers.turn(rng, rng.uniform(0.3, 0.8), stage.talkers.short)
        )
        at = say(voice, labels, said, at, rng.uniform(-3, 3) - 20 * np.log10(said.level()))
        at += int(rng.uniform(0.3, 1.8) * RATE)
    return stage.mixer.mixed(rng, stage.mixer.heard(rng, voice, 0.15), labels, -rng.uniform(12, 45))


def singing(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """Real singers' held notes and scales, or spoken words put to a tune."""
    if stage.singers is None or rng.random() < stage.chances.sung_words:
        voice = _in_a_manner(
            stage, rng, labels, lambda words: manners.sung(rng, words, _song(stage, rng)), 0.4, 2.0
        )
    else:
        voice, at = empty_track(), int(rng.uniform(-2.5, 1.5) * RATE)
        while at < LENGTH:
            at = say(voice, labels, stage.singers.turn(rng, log_uniform(rng, 0.8, 9)), at)
            at += int(rng.uniform(0.2, 1.5) * RATE)
    return stage.mixer.mixed(rng, stage.mixer.heard(rng, voice, 0.35), labels, -rng.uniform(4, 55))


def replies(stage: Stage, rng: Generator, labels: np.ndarray) -> np.ndarray:
    """A listener's side of a call: "mm-hm", "uh" and single words, with long waits between."""
    voice, at = empty_track(), int(rng.uniform(0, 2) * RATE)
    while at < LENGTH:
        draw, said = (
            rng.random(),
            stage.talkers.turn(rng, rng.uniform(0.5, 1.5), stage.talkers.short),
        )
        if draw < stage.chances.hummed_reply:
            said = manners.hummed(rng, said)
        elif draw < stage.chances.hummed_reply + stage.chances.hesitant_reply:
            said = manners.hesitation(rng, said)
        at = say(voice, labels, said, at, rng.uniform(-10, 2)) + int(rng.uniform(0.4, 3) * RATE)
    if rng.random() < stage.chances.sounds_in_pauses:
        stage.backdrop.add_foreground(rng, voice, labels)
    return stage.mixer.mixed(rng, stage.mixer.heard(rng, voice, 0.2), labels, -rng.uniform(12, 55))


def _song(stage: Stage, rng: Generator) -> np.ndarray | None:
    """Sometimes, the voice of a real singer."""
    if stage.singers is None or rng.random() >= stage.chances.real_singer:
        return None
    return stage.singers.turn(rng, 3.0).audio


def _scream(stage: Stage, rng: Generator, phrase: Phrase) -> Phrase:
    if rng.random() < stage.chances.hurried_scream:  # no vocoder, so the voice stays a real one
        factor = acoustics.speed(rng, 1.2, 1.7)
        audio = acoustics.change_speed(
            np.diff(phrase.audio, prepend=0) + phrase.audio * 0.2, factor
        )
        return Phrase(audio, phrase.spans / factor, phrase.doubts / factor)
    if (song := _song(stage, rng)) is not None:
        song = acoustics.change_speed(song, acoustics.speed(rng, 1, 1.8))
    return manners.shouted(rng, phrase, song, log_uniform(rng, 0.1, 1.2), rng.uniform(1, 1.6))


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
