"""Train `hybrid-xl`, starting from `hybrid` before it is taught. Run it again to resume.

`hybrid-large` labels the corpus's real talk, and a stock of scenes is composed with it. The model
learns from the part of it that is encoded. The stock and its probabilities serve `recipes.taught`.
"""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

import lightning
import torch
from numpy.random import Generator

from recipes import corpus, encoding, sources, stock
from recipes.hybrid import train
from torchepd import checkpoints
from torchepd.detectors import METHODS
from torchepd.training.hybrids.task import Costs, HybridTask
from torchepd.training.scenes.composer import Composer
from torchepd.training.scenes.supply import Scenes

SEED = 7
ENCODED_SHARDS, SHARDS = 20, 32
STEPS = 5000
RATE = 2.5e-3
COSTS = Costs(0.15, 0.45, 0.15, 0.2)
# Without these two, the listener learns its few hours by heart.
DROPOUT = 0.4  # on top of the task's
CROSSTALK = 0.4  # the spread of the gain at which another scene is added to each, backwards
LEANING = 0.55  # as for `lean_on_listener`
CUTS = {1: (0, 9), 2: (9, 12), 4: (12, 14), 8: (14, 15), 16: (15, 16)}


def compose(runs: Path) -> None:
    """Whatever the stock of scenes lacks."""

    @cache
    def composer() -> Composer:
        return sources.composer("train", encoding.labelled_talk(checkpoints.load("hybrid-large")))

    dev = stock.DEV
    stock.kept(runs, "scenes", dev, lambda: stock.composed(sources.composer("dev"), dev))
    for number in range(SHARDS):
        stock.kept(runs, "scenes", number, lambda n=number: stock.composed(composer(), n))


def drawn(shards: Sequence[stock.Shard], rng: Generator) -> Scenes:
    """A batch, with `CROSSTALK` in what was encoded, and without some of its channels."""
    batch = encoding.drawn(shards, CUTS, rng)
    gains = torch.from_numpy(rng.normal(0, CROSSTALK, (len(batch.encoded), 1, 1))).bfloat16()
    batch.encoded.addcmul_(batch.encoded.roll(1, 0).flip(1), gains)
    kept = rng.random((len(batch.encoded), 1, batch.encoded.shape[2])) >= DROPOUT
    batch.encoded.mul_(torch.from_numpy(kept / (1 - DROPOUT)).bfloat16())
    return batch


def main(argv: Sequence[str] | None = None) -> None:
    args = stock.parser(__doc__).parse_args(argv)
    folder, bfloat16 = args.runs / "hybrid-xl", not args.float32
    compose(args.runs)
    lightning.seed_everything(SEED)
    small = checkpoints.load(args.runs / "hybrid" / "untaught.safetensors")
    large = encoding.started_from(small, **METHODS["hybrid-xl"].settings).eval()
    large.half_encoder = bfloat16
    encoding.standardise(large, stock.read(args.runs, "scenes", 0))

    def stocked(number: int) -> stock.Shard:
        scenes = stock.read(args.runs, "scenes", number)
        encode = partial(encoding.encoded, large, scenes, CUTS)
        return scenes | stock.kept(args.runs, "encoded", number, encode)

    dev, *shards = map(stocked, [stock.DEV, *range(ENCODED_SHARDS)])
    if not (done := folder / "learned.safetensors").exists():
        data = stock.Stocked(partial(drawn, shards), encoding.held_out(dev, CUTS), SEED)
        task = HybridTask(large, rate=RATE, frames_only=0.6, costs=COSTS, bfloat16=bfloat16)
        train(task, data, args.steps or STEPS, folder / "learning")
        checkpoints.save(large, done)
    large.load_state_dict(checkpoints.read(done).state_dict())
    large.eval().requires_grad_(False)
    for number, shard in enumerate(shards):
        stock.kept(
            args.runs, "taught", number, partial(encoding.verdicts, large, shard, CUTS, bfloat16)
        )
    encoding.lean_on_listener(large, LEANING)
    checkpoints.save(large, args.output / "hybrid-xl.safetensors", credits=corpus.TAUGHT_CREDITS)


if __name__ == "__main__":
    main()
