"""Files that hold one word, or one other sound, and next to nothing around it.

The front end measures each band against its local mean. In such a file that mean is the word's
own, so the word stands out of nothing, which never happens in a scene.
"""

from collections.abc import Sequence
from operator import itemgetter

from numpy.random import Generator

from torchepd.training.data import SPEECH
from torchepd.training.scenes.supply import Scenes, recolour, stacked
from torchepd.training.scenes.tracks import FRAMES, runs

FILES = 6  # cut from each scene
SIZES = (12, 16, 20, 24, 28, 32, 40, 48, 60, 76)  # frames


def closely_cut(rng: Generator, rows: Sequence[Scenes], margin: int) -> Scenes:
    """A batch of short files of one length, with at most `margin` frames around a word."""
    size = int(rng.choice(SIZES) + rng.integers(max(margin - 20, 0) + 1) // 4 * 4)
    starts = [(row, _start(rng, row, size, margin)) for row in rows for _ in range(FILES)]
    batch = stacked([row.each(itemgetter(slice(at, at + size))) for row, at in starts])
    recolour(rng, batch)
    unhear_edges(batch)
    return batch


def unhear_edges(batch: Scenes) -> None:
    """As in a file, where the windows of the first and last two frames cross its edge."""
    for frames in (batch.bands, batch.heard):
        frames[:, [0, 1, -2, -1]] = 0


def _start(rng: Generator, scene: Scenes, size: int, margin: int) -> int:
    """Of a file around a word that fits, within longer speech, or else anywhere."""
    spoken = runs((scene.labels == SPEECH).numpy())
    spoken = spoken[spoken[:, 1] - spoken[:, 0] >= size - margin]
    if len(spoken) == 0 or rng.random() < 0.15:
        return int(rng.integers(FRAMES - size + 1))
    first, last = min(spoken[rng.integers(len(spoken), size=2)], key=lambda run: run[1] - run[0])
    return int(min(max(rng.uniform(*sorted((first, last - size))), 0), FRAMES - size))
