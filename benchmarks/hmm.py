"""Forward and Viterbi as multiples of hmmlearn's fastest compiled routines, over many shapes."""

import argparse
import math
import random
import statistics
from functools import partial

import torch
from hmmlearn import _hmmc

from benchmarks import timing
from torchepd import hmm

STATES = (2, 3, 5, 8, 12, 32, 128, 256)
SHAPES = ((1, 100), (1, 2000), (1, 20_000), (1, 360_000), (8, 500), (64, 1000), (2048, 100))
ROUTINES = ("viterbi", "forward")
LARGEST = 3.3e8  # frames times states squared, on which hmmlearn spends about half a second
SHORTEST = 3e5  # smaller calls are timed several in a row


def multiple(rows: int, frames: int, states: int, routine: str, args: argparse.Namespace) -> float:
    """Our speed over hmmlearn's, once the two are seen to agree.

    hmmlearn gets what it wants ready-made: float64 rows, and for `forward_scaling` their `exp`.
    """
    torch.manual_seed(0)
    emissions = 2 * torch.randn(rows, frames, states)
    transitions, initial = torch.rand(states, states).softmax(1), torch.rand(states).softmax(0)
    if args.left_to_right:
        transitions, initial, _ = hmm.left_to_right(states)
    on_device = [x.to(args.device) for x in (emissions, transitions.log(), initial.log())]
    ours = partial(getattr(hmm, routine), *on_device)
    model = initial.double().numpy(), transitions.double().numpy()
    if routine == "viterbi":
        peer, peer_rows = partial(_hmmc.viterbi, *model), list(emissions.double().numpy())
    else:
        peer = partial(_hmmc.forward_scaling, *model)
        peer_rows = list(emissions.double().exp().numpy())

    scores = ours()[1] if routine == "viterbi" else ours()
    if routine == "viterbi" or not args.left_to_right:  # scaling loses the paths that trail far
        assert abs(scores[-1].item() - peer(peer_rows[-1])[0]) < 1e-5 * frames
    calls = max(int(SHORTEST / (rows * frames * states**2)), 1)

    def repeat_ours() -> None:
        for _ in range(calls):
            ours()

    def repeat_theirs() -> None:
        for row in peer_rows * calls:
            peer(row)

    times = timing.race({"ours": repeat_ours, "theirs": repeat_theirs}, args, warm_ups=0)
    return times["theirs"] / times["ours"]


def as_text(cell: list[float]) -> str:
    return " / ".join(f"{value:.{1 if value >= 1 else 2}f}" for value in cell)


def grid(args: argparse.Namespace) -> list[list[float]]:
    """Print a table of the `ROUTINES`' multiples, and give its cells."""
    print(f"| Rows x frames | {' | '.join(f'{states} states' for states in STATES)} |")
    print("|---" + "|--:" * len(STATES) + "|")
    found: list[list[float]] = []
    for rows, frames in SHAPES:
        sizes = [states for states in STATES if rows * frames * states**2 <= args.largest]
        cells = [[multiple(rows, frames, n, name, args) for name in ROUTINES] for n in sizes]
        texts = [*map(as_text, cells), *[""] * (len(STATES) - len(cells))]
        print(f"| {rows:,} x {frames:,} | {' | '.join(texts)} |", flush=True)
        found += cells
    return found


def off_the_grid(args: argparse.Namespace) -> list[list[float]]:
    """Like `grid`, for seeded shapes that are spread evenly over its logarithms."""
    rng, found = random.Random(0), list[list[float]]()
    print(f"| Rows x frames x states | {' / '.join(ROUTINES)} |\n|---|--:|")
    while len(found) < args.random:
        rows, frames, states = (
            round(math.exp(rng.uniform(math.log(low), math.log(high))))
            for low, high in [(1, 2048), (100, 360_000), (2, 256)]
        )
        if rows * frames * max(states**2, 64) <= args.largest / 4:
            found.append([multiple(rows, frames, states, name, args) for name in ROUTINES])
            print(f"| {rows:,} x {frames:,} x {states} | {as_text(found[-1])} |", flush=True)
    return found


def main() -> None:
    options = timing.parser(__doc__)
    options.add_argument("--left-to-right", action="store_true", help="rather than every arc")
    options.add_argument("--largest", type=float, default=LARGEST, help="frames times states²")
    options.add_argument("--random", type=int, metavar="N", help="N shapes off the grid instead")
    args = options.parse_args()
    found = off_the_grid(args) if args.random else grid(args)
    print(f"\n| | {' | '.join(ROUTINES)} |\n|---|--:|--:|")
    for title, summary in [("Geometric mean", statistics.geometric_mean), ("Least", min)]:
        cells = (f"{summary(values):.2f}" for values in zip(*found, strict=True))
        print(f"| {title} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
