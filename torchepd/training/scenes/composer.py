"""Scenes: labelled speech laid out in time, put in a room, among other sounds."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.random import Generator

from torchepd.training.data import SPEECH
from torchepd.training.recordings import Recording
from torchepd.training.scenes import channel
from torchepd.training.scenes.backdrop import Backdrop
from torchepd.training.scenes.bank import Banks
from torchepd.training.scenes.chances import KINDS, Chances
from torchepd.training.scenes.kinds import MAKERS
from torchepd.training.scenes.mixer import Mixer
from torchepd.training.scenes.stage import Stage
from torchepd.training.scenes.talkers import Talkers
from torchepd.training.scenes.tracks import (
    FFT_SIZE,
    FRAMES,
    LENGTH,
    gaps,
    peaking_at_one,
    pick,
    say,
)

BRIDGED_FRAMES = 15
UNTOUCHED = ("edited", "clips")  # kinds that pass through no channel
ON_AIR = ("radio", "poor_line")
NEVER_ON_AIR = ("call", "whispering", "syllables")
LOUD = ("shouting", "calling", "screaming", "drawling")


class Composer:
    """Makes 6.4 s scenes at 16 kHz. All levels are dB over speech of unit power.

    A scene is float32 audio `(LENGTH,)`, and for each 10 ms frame `SILENCE`, `SPEECH` or `UNKNOWN`.

    Args:
        speech: labelled recordings; those without any speech serve as noise.
        noise: audio with no foreground speech. Made-up sounds are used as well.
        rooms: impulse responses. Simulated rooms are used as well.
        kinds: the share of each kind of scene.
        chances: how often each thing happens in them.
        songs: labelled singing. Made-up singing is used as well.
    """

    def __init__(
        self,
        speech: Sequence[Recording],
        noise: Sequence[np.ndarray] = (),
        rooms: Sequence[np.ndarray] = (),
        kinds: Mapping[str, float] = KINDS,
        chances: Chances | None = None,
        songs: Sequence[Recording] = (),
    ) -> None:
        for recording in speech:
            if recording.segments is None:
                raise ValueError(f"{recording.id}: has no segments; a hybrid needs labels")
        self.kinds = kinds
        banks, talkers = Banks(FFT_SIZE, rooms), Talkers([r for r in speech if r.segments])
        speechless = [*(Recording("", n) for n in noise), *(r for r in speech if not r.segments)]
        backdrop = Backdrop(speechless, talkers, banks)
        self.recorded = talkers  # what `excerpt` draws from
        singers = Talkers(songs) if songs else None
        self.stage = Stage(talkers, singers, backdrop, banks, Mixer(backdrop), chances or Chances())

    def kind(self, rng: Generator) -> str:
        """One of the kinds, drawn by its share."""
        return list(self.kinds)[pick(rng, np.cumsum(list(self.kinds.values())))]

    def scene(self, rng: Generator, kind: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """A scene of one `kind`."""
        kind = kind or self.kind(rng)
        labels, chances = np.zeros(FRAMES, np.int8), self.stage.chances
        audio = MAKERS[kind](self.stage, rng, labels)
        # Turns that nearly touch are one stretch of speech, as they are within a recording.
        for end, start in gaps(labels == SPEECH):
            if start - end < BRIDGED_FRAMES:
                labels[end:start] = SPEECH
        if kind in UNTOUCHED:
            return peaking_at_one(audio), labels
        channel.interrupt(rng, audio, labels)
        if kind in ON_AIR or (kind not in NEVER_ON_AIR and rng.random() < chances.on_air):
            return channel.transmitted(rng, audio, labels, self.stage.banks), labels
        loud = kind in LOUD or (kind == "foreground" and rng.random() < chances.overloaded_sounds)
        return channel.recorded(rng, audio, overloaded=loud), labels

    def excerpt(self, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """Like `scene`, but recordings just as they are, one after another."""
        audio, labels = np.zeros(LENGTH, np.float32), np.zeros(FRAMES, np.int8)
        at, talkers = 0, self.recorded
        while at < LENGTH:
            at = say(audio, labels, talkers.as_recorded(rng, talkers.long), at)
        return audio, labels
