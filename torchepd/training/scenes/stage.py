"""All that the kinds of scene draw on."""

from typing import NamedTuple

from torchepd.training.scenes.backdrop import Backdrop
from torchepd.training.scenes.bank import Banks
from torchepd.training.scenes.chances import Chances
from torchepd.training.scenes.mixer import Mixer
from torchepd.training.scenes.talkers import Talkers


class Stage(NamedTuple):
    """Speech, other sounds, rooms and filters, what mixes them, and how often."""

    talkers: Talkers
    singers: Talkers | None
    backdrop: Backdrop
    banks: Banks
    mixer: Mixer
    chances: Chances
