"""Train `hybrid-large`, starting from `hybrid` before it is taught. Run it again to resume.

Whisper's encoder is frozen and costs far more than the rest, so a stock of scenes is encoded once.
A first model learns from a part of it, and labels the corpus's real talk. The rest of the stock
holds that talk too, and the model then learns from all. Its verdicts are kept for `recipes.taught`.
"""

import argparse
import gc
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import lightning
import torch
from numpy.random import Generator

import torchepd
from recipes import corpus, sources, stock
from recipes.growth import blend
from recipes.hybrid import BATCH, train
from recipes.stock import Shard
from torchepd import checkpoints
from torchepd.detectors.hybrid import Hybrid
from torchepd.detectors.hybrid_large import HybridLarge
from torchepd.detectors.neural.whisper import levelled
from torchepd.training.hybrids.task import HybridTask, scored
from torchepd.training.recordings import Recording
from torchepd.training.scenes.supply import Scenes, recolour, stacked
from torchepd.training.scenes.tracks import runs

SEED = 3
FIRST_SHARDS, SHARDS = 8, 36
FIRST_STEPS, STEPS = 700, 3500
RATE = 2.5e-3
SHARE = 0.6  # as for `blend`, of the parts that `hybrid` started
THRESHOLD = 0.45
# The encoder hears a short file otherwise than a part of a long one, so some of a shard's scenes
# are cut into pieces first. These are the sixteenths of it that get each count of pieces.
PIECES = {1: (0, 9), 2: (9, 12), 4: (12, 14), 8: (14, 15), 16: (15, 16)}
LEVELS = 25  # an encoded value is kept as a byte, in these parts of its standard deviation
TALK_WEIGHT, REPLY_WEIGHT = 5.0, 3.0


@torch.no_grad()
def started_from(small: Hybrid, **settings: Any) -> HybridLarge:
    """A new model whose first network gives the scores of `small`, and whose head adds nothing."""
    large = HybridLarge(**settings)
    weights = dict(small.state_dict())
    for name in ("weight", "bias"):
        own = weights.pop(f"network.head.{name}")
        getattr(large.network.head, name)[: len(own)] = own
        getattr(large.head.head, name).zero_()
    large.load_state_dict(weights, strict=False)
    return large


def rows_of(pieces: int) -> range:
    """The rows of a shard that are cut into so many pieces."""
    return range(*(stock.SHARD * part // 16 for part in PIECES[pieces]))


def batches() -> list[tuple[slice, int]]:
    """A shard's rows, a few at a time, and the pieces that they are cut into."""
    return [
        (slice(first, min(first + 8, rows_of(pieces).stop)), pieces)
        for pieces in PIECES
        for first in rows_of(pieces)[::8]
    ]


@torch.no_grad()
def standardise(large: HybridLarge, shard: Shard) -> None:
    """Set the `centre` and `spread` of the encoder's channels."""
    spectra = levelled(shard["powers"][:64].float())
    frames = torch.full([1], spectra.shape[1])
    found = torch.cat([large.encoder(row, frames)[0] for row in spectra.split(1)])
    large.centre.copy_(found.mean(0))
    large.spread.copy_(found.std(0))


@torch.no_grad()
def encoded(large: HybridLarge, shard: Shard) -> Shard:
    """What the encoder makes of a shard's `powers`."""
    parts = []
    for rows, pieces in batches():
        powers = shard["powers"][rows].float().unflatten(1, (pieces, -1)).flatten(0, 1)
        powers[:, [0, -1]] = 0  # as at the ends of a file
        found = large.encoded(powers, torch.full([len(powers)], powers.shape[1] // large.stride))
        parts.append((found * LEVELS).round().char().view(len(found) // pieces, -1, found.shape[2]))
    return {"encoded": torch.cat(parts)}


def as_files(batch: Scenes, pieces: int) -> Scenes:
    """Stocked scenes as `HybridTask` takes them, in the pieces that were encoded."""
    batch = batch._replace(encoded=batch.encoded.bfloat16().div_(LEVELS)).in_pieces(pieces)
    for frames in (batch.bands, batch.heard):
        frames[:, [0, 1, -2, -1]] = 0
    return batch


def drawn(shards: Sequence[Shard], rng: Generator) -> Scenes:
    """A batch to learn from."""
    pieces = int(rng.choice(list(PIECES), p=[(b - a) / 16 for a, b in PIECES.values()]))
    places = zip(rng.choice(len(shards), BATCH), rng.choice(rows_of(pieces), BATCH), strict=True)
    batch = stacked([stock.taken(shards[shard], int(row)) for shard, row in places])
    recolour(rng, batch)
    return as_files(batch, pieces)


@torch.no_grad()
def verdicts(large: HybridLarge, shard: Shard, bfloat16: bool) -> Shard:
    """The model's probability of speech in each frame of a shard, before its HMM."""
    parts = []
    for rows, pieces in batches():
        logits = scored(large, as_files(stock.taken(shard, rows), pieces), bfloat16)[0][..., 0]
        parts.append(logits.sigmoid().half().view(len(logits) // pieces, -1))
    return {"taught": torch.cat(parts)}


def labelled_talk(large: HybridLarge) -> list[Recording]:
    """The real conversations, model-labelled, and each short reply in them as a recording too."""
    rows = []
    for row in sources.recordings("talk"):
        probs = large(torch.from_numpy(row.audio)[None]).probs[0].numpy()
        # These recordings hold little but voices, so what the model is unsure of is speech.
        segments, doubtful = ([(a, b) for a, b in runs(probs > p) / 100] for p in (0.25, 0.02))
        rows.append(replace(row, segments=segments, doubtful=doubtful, weight=TALK_WEIGHT))
        for start, end, _ in torchepd.detect(
            row.audio, 16000, detector=large, min_silence=0.4, pad=0
        ):
            if 0.15 < end - start < 1.2 and start > 0.2:
                clip = row.audio[round((start - 0.2) * 16000) : round((end + 0.2) * 16000)]
                rows.append(
                    Recording(row.id, clip, [(0.2, 0.2 + end - start)], weight=REPLY_WEIGHT)
                )
    return rows


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--steps", type=int, help="of each stage, for a quick trial")
    add("--float32", action="store_true", help="for processors without bfloat16")
    add("--runs", type=Path, default=Path("runs"), help="keeps the stock and the state to resume")
    add("--output", type=Path, default=checkpoints.WEIGHTS, help="a folder")
    args = parser.parse_args(argv)
    folder, bfloat16 = args.runs / "hybrid-large", not args.float32
    lightning.seed_everything(SEED)
    large = started_from(checkpoints.load(args.runs / "hybrid" / "untaught.safetensors")).eval()
    large.half_encoder = bfloat16
    inherited = torch.nn.ModuleList([large.patterns, large.network])
    start = deepcopy(inherited)

    def stocked(numbers: Sequence[int], split: str, talk: Sequence[Recording] = ()) -> list[Shard]:
        composer = cache(partial(sources.composer, split, talk))
        shards = []
        for number in numbers:
            scenes = stock.kept(
                args.runs, "scenes", number, lambda n=number: stock.composed(composer(), n)
            )
            if number == 0:
                standardise(large, scenes)
            shards.append(
                scenes | stock.kept(args.runs, "encoded", number, partial(encoded, large, scenes))
            )
        return shards

    def learn(stage: str, shards: list[Shard], steps: int) -> None:
        done = folder / f"{stage}.safetensors"
        if not done.exists():
            gc.collect()  # a composer holds gigabytes, which the page cache now needs
            data = stock.Stocked(partial(drawn, shards), dev, SEED + len(shards))
            task = HybridTask(large, rate=RATE, frames_only=0.6, bfloat16=bfloat16)
            train(task, data, args.steps or steps, folder / stage)
            checkpoints.save(large, done)
        large.load_state_dict(checkpoints.read(done).state_dict())
        large.eval().requires_grad_(False)

    shards, [held_out] = stocked(range(FIRST_SHARDS), "train"), stocked([stock.DEV], "dev")
    dev = [as_files(stock.taken(held_out, rows), pieces) for rows, pieces in batches()]
    learn("first", shards, FIRST_STEPS)
    shards += stocked(range(FIRST_SHARDS, SHARDS), "train", labelled_talk(large))
    learn("second", shards, STEPS)
    for number, shard in enumerate(shards):
        stock.kept(args.runs, "taught", number, partial(verdicts, large, shard, bfloat16))
    blend(inherited, start, SHARE)
    large.threshold = THRESHOLD
    checkpoints.save(large, args.output / "hybrid-large.safetensors", credits=corpus.TAUGHT_CREDITS)


if __name__ == "__main__":
    main()
