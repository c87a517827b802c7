"""What the recipes of `hybrid-large` and `hybrid-xl` share: a stock that is encoded once.

Whisper's encoder is frozen, and costs far more than the networks that learn.
"""

import gc
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.random import Generator

import torchepd
from recipes import sources, stock
from recipes.hybrid import BATCH, train
from recipes.short_files import unhear_edges
from recipes.stock import Shard
from torchepd import checkpoints
from torchepd.detectors.hybrid import Hybrid
from torchepd.detectors.hybrid_large import NOTES, HybridLarge
from torchepd.detectors.neural.durations import SCORES
from torchepd.detectors.neural.whisper import levelled
from torchepd.training.hybrids.task import HybridTask, scored
from torchepd.training.recordings import Recording
from torchepd.training.scenes.supply import Scenes, recolour, stacked
from torchepd.training.scenes.tracks import runs

LEVELS = 25  # an encoded value is kept as a byte, in these parts of its standard deviation
TALK_WEIGHT, REPLY_WEIGHT = 5.0, 3.0

# The encoder hears a short file otherwise than a part of a long one, so some of a shard's scenes
# are cut into pieces first. This holds the sixteenths of it that get each count of pieces.
Cuts = Mapping[int, tuple[int, int]]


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


@torch.no_grad()
def lean_on_listener(large: HybridLarge, share: float) -> None:
    """Move each frame's logit of speech a `share` of the way to the listener's own.

    The head trusts the first network too much. It met that on sounds which it knew by heart, and
    the listener with half of its channels gone.
    """
    logits = torch.arange(0, large.stride * SCORES, SCORES)
    parts = (large.head, 1 - share), (large.network, 1 - share), (large.listener, 1 + share)
    for network, factor in parts:
        network.head.weight[logits] *= factor
        network.head.bias[logits] *= factor
    large.head.stem.weight[:, logits] /= 1 - share  # so that the head is given what it was
    large.head.stem.weight[:, logits + NOTES] /= 1 + share


def rows_of(cuts: Cuts, pieces: int) -> range:
    """The rows of a shard that are cut into so many pieces."""
    return range(*(stock.SHARD * part // 16 for part in cuts[pieces]))


def batches(cuts: Cuts) -> list[tuple[slice, int]]:
    """A shard's rows, a few at a time, and the pieces that they are cut into."""
    return [
        (slice(first, min(first + 8, rows_of(cuts, pieces).stop)), pieces)
        for pieces in cuts
        for first in rows_of(cuts, pieces)[::8]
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
def encoded(large: HybridLarge, shard: Shard, cuts: Cuts) -> Shard:
    """What the encoder makes of a shard's `powers`."""
    parts = []
    for rows, pieces in batches(cuts):
        powers = shard["powers"][rows].float().unflatten(1, (pieces, -1)).flatten(0, 1)
        powers[:, [0, -1]] = 0  # as at the ends of a file
        found = large.encoded(powers, torch.full([len(powers)], powers.shape[1] // large.stride))
        parts.append((found * LEVELS).round().char().view(len(found) // pieces, -1, found.shape[2]))
    return {"encoded": torch.cat(parts)}


def as_files(batch: Scenes, pieces: int) -> Scenes:
    """Stocked scenes as `HybridTask` takes them, in the pieces that were encoded."""
    batch = batch._replace(encoded=batch.encoded.bfloat16().div_(LEVELS)).in_pieces(pieces)
    unhear_edges(batch)
    return batch


def drawn(shards: Sequence[Shard], shares: np.ndarray, cuts: Cuts, rng: Generator) -> Scenes:
    """A batch to learn from; `shares` are `stock.shares`."""
    pieces = int(rng.choice(list(cuts), p=[(b - a) / 16 for a, b in cuts.values()]))
    rows = rows_of(cuts, pieces)
    places = stock.places(rng, shares[:, rows.start : rows.stop], BATCH)
    batch = stacked([stock.taken(shards[shard], rows[row]) for shard, row in places])
    recolour(rng, batch)
    return as_files(batch, pieces)


def held_out(shard: Shard, cuts: Cuts) -> list[Scenes]:
    """All of a shard, in batches."""
    return [as_files(stock.taken(shard, rows), pieces) for rows, pieces in batches(cuts)]


def learn(task: HybridTask, data: stock.Stocked, steps: int, folder: Path) -> None:
    """Train one stage, or take the weights that it left beside `folder`; then freeze the model."""
    large, done = task.detector, folder.with_suffix(".safetensors")
    if not done.exists():
        gc.collect()  # a composer holds gigabytes, which the page cache now needs
        train(task, data, steps, folder)
        checkpoints.save(large, done)
    large.load_state_dict(checkpoints.read(done).state_dict())
    large.eval().requires_grad_(False)


@torch.no_grad()
def verdicts(large: HybridLarge, shard: Shard, cuts: Cuts, bfloat16: bool) -> Shard:
    """The model's probability of speech in each frame of a shard, before its HMM."""
    parts = []
    for rows, pieces in batches(cuts):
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
