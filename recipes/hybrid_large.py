"""Train `hybrid-large`, starting from `hybrid` before it is taught. Run it again to resume.

A first model learns from a part of the stock of scenes, and labels the corpus's real talk. The rest
of the stock holds that talk too, and the model then learns from all.
"""

from collections.abc import Sequence
from copy import deepcopy
from functools import cache, partial

import lightning
import torch

from recipes import corpus, encoding, sources, stock
from recipes.growth import blend
from recipes.stock import Shard
from torchepd import checkpoints
from torchepd.training.hybrids.task import HybridTask
from torchepd.training.recordings import Recording
from torchepd.training.scenes import chances

SEED = 3
FIRST_SHARDS, SHARDS = 8, 36
FIRST_STEPS, STEPS = 700, 3500
RATE = 2.5e-3
SHARE = 0.6  # as for `blend`, of the parts that `hybrid` started
THRESHOLD = 0.45
CUTS = {1: (0, 10), 2: (10, 13), 4: (13, 15), 8: (15, 16)}
KINDS = chances.KINDS | {"phrases": 0.248, "buzzing": 0.0, "typing": 0.0}


def main(argv: Sequence[str] | None = None) -> None:
    args = stock.parser(__doc__).parse_args(argv)
    folder, bfloat16 = args.runs / "hybrid-large", not args.float32
    lightning.seed_everything(SEED)
    large = encoding.started_from(
        checkpoints.load(args.runs / "hybrid" / "untaught.safetensors")
    ).eval()
    large.half_encoder = bfloat16
    inherited = torch.nn.ModuleList([large.patterns, large.network])
    start = deepcopy(inherited)

    def stocked(numbers: Sequence[int], split: str, talk: Sequence[Recording] = ()) -> list[Shard]:
        composer = cache(partial(sources.composer, split, talk, kinds=KINDS))
        shards = []
        for number in numbers:
            scenes = stock.kept(
                folder, "scenes", number, lambda n=number: stock.composed(composer(), n)
            )
            if number == 0:
                encoding.standardise(large, scenes)
            encode = partial(encoding.encoded, large, scenes, CUTS)
            shards.append(scenes | stock.kept(folder, "encoded", number, encode))
        return shards

    def learn(stage: str, shards: list[Shard], steps: int) -> None:
        draw = partial(encoding.drawn, shards, stock.shares(shards, {}), CUTS)
        task = HybridTask(large, rate=RATE, frames_only=0.6, bfloat16=bfloat16)
        data = stock.Stocked(draw, dev, SEED + len(shards))
        encoding.learn(task, data, args.steps or steps, folder / stage)

    shards, [held_out] = stocked(range(FIRST_SHARDS), "train"), stocked([stock.DEV], "dev")
    dev = encoding.held_out(held_out, CUTS)
    learn("first", shards, FIRST_STEPS)
    shards += stocked(range(FIRST_SHARDS, SHARDS), "train", encoding.labelled_talk(large))
    learn("second", shards, STEPS)
    blend(inherited, start, SHARE)
    large.threshold = THRESHOLD
    checkpoints.save(large, args.output / "hybrid-large.safetensors", credits=corpus.TAUGHT_CREDITS)


if __name__ == "__main__":
    main()
