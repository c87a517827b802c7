"""What does hybrid-live lack beside hybrid: its front end, or its look-ahead?

It trains four small live networks alike, on the stock of scenes that `recipes.hybrid_xl` left.
Each is scored on `dev` scenes, at the threshold where it calls 2% of the speechless ones speech.
"""

import argparse
from itertools import product
from pathlib import Path

import lightning
import torch

from recipes import hybrid, hybrid_xl, lessons, stock, taught
from torchepd.detectors.hybrid_live import HybridLive
from torchepd.evaluation import report
from torchepd.training.data import SPEECH
from torchepd.training.fit import fit
from torchepd.training.hybrids.task import FROM_SCRATCH_RATE, HybridTask, scored

STAGE = lessons.WIDENING._replace(steps=1500, rate=FROM_SCRATCH_RATE)
COLUMNS = {"Whispers": ("syllables", "whispering"), "Phrases": ("phrases",)}


@torch.no_grad()
def missed(detector: HybridLive, dev: stock.Shard) -> list[str]:
    """The share of the speech in each of `COLUMNS`."""
    batches = [stock.taken(dev, slice(row, row + 32)) for row in range(0, stock.SHARD, 32)]
    logits = torch.cat([scored(detector.eval(), batch, False)[0][..., 0] for batch in batches])
    spoken = dev["labels"] == SPEECH
    lost = logits < logits[~spoken.any(1)].quantile(0.98)
    cells = []
    for kinds in COLUMNS.values():
        rows = torch.isin(dev["kinds"], torch.tensor([*map(stock.KINDS.index, kinds)]))
        cells.append(report.percent(float(lost[rows][spoken[rows]].float().mean())))
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="holds the stock")
    parser.add_argument("--float32", action="store_true", help="for processors without bfloat16")
    args = parser.parse_args()
    shards = [stock.read(args.runs, "scenes", number) for number in range(hybrid_xl.SHARDS)]
    draw = taught.batches(shards, STAGE)
    rows = []
    for patterns, delay in product((0, 32), (3, 20)):
        lightning.seed_everything(0, verbose=False)
        detector = HybridLive(patterns=patterns, delay=delay, **hybrid.PLANS["hybrid-live"].size)
        task = HybridTask(
            detector, rate=STAGE.rate, frames_only=1.0, costs=STAGE.costs, bfloat16=not args.float32
        )
        fit(task, stock.Stocked(draw, [], 0), steps=STAGE.steps, enable_progress_bar=False)
        ahead = f"{detector.look_ahead / detector.sample_rate * 1000:.0f} ms"
        cells = missed(detector, stock.read(args.runs, "scenes", stock.DEV))
        rows.append(["With" if patterns else "Without", ahead, *cells])
    print(report.markdown(["Convolutions along frequency", "Looks ahead", *COLUMNS], rows))


if __name__ == "__main__":
    main()
