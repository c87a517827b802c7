"""The corpus as the hybrids' scenes draw on it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from recipes import corpus
from recipes.relabel import with_doubts, with_fricatives, with_loud_frames
from torchepd.detectors.neural.front_end import SAMPLE_RATE
from torchepd.training.recordings import Recording, load_recordings
from torchepd.training.scenes.chances import KINDS
from torchepd.training.scenes.composer import Composer

# Acted lines are the only excited speech, and these the rarest sounds; there are too many babies.
WEIGHTS = {
    **dict.fromkeys(["banglaser", "emodb", "games"], 1.6),
    **dict.fromkeys(["esc10", "musan", "mssnsd", "blanket", "ambient", "game-sounds"], 2.0),
    "donateacry": 0.55,
}


def recordings(*manifests: str, split: str | None = None) -> list[Recording]:
    """The rows of the corpus's `manifests`."""
    paths = [corpus.manifest(name) for name in manifests]
    return [row for path in paths for row in load_recordings(path, SAMPLE_RATE, split=split)]


def composer(
    split: str,
    talk: Sequence[Recording] = (),
    *,
    plain: bool = False,
    kinds: Mapping[str, float] = KINDS,
) -> Composer:
    """Scenes of the speakers and the sounds of `split`, and of labelled `talk`.

    The small hybrids' first stages are `plain`: they hear no real coughs and no singing.
    """
    rows = [with_doubts(with_fricatives(r)) for r in recordings("speech", "voices", split=split)]
    sounds = recordings("noise", "sounds", *([] if plain else ["coughs"]), split=split)
    # Words can be made out in the babble, and a distant talker is speech.
    rows += [replace(row, segments=[]) for row in sounds if row.extra["kind"] != "babble"]
    rows = [replace(row, weight=WEIGHTS.get(row.extra["source"], 1.0)) for row in rows]
    songs = [] if plain else [with_loud_frames(row) for row in recordings("sung", split=split)]
    rooms = [row.audio for row in recordings("rooms", "small-rooms")]
    return Composer([*rows, *talk], rooms=rooms, kinds=kinds, songs=songs)
