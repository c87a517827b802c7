"""Forward and Viterbi against hmmlearn's compiled routines, and the operators that a GPU gets."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from hmmlearn import _hmmc
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks import timing
from torchepd import hmm

STATES = 3
RACES = [  # rows, frames, routine, the multiple of hmmlearn's speed aimed at
    (2048, 400, "viterbi", 1.0),
    (2048, 400, "forward", 2.0),
    (1, 360_000, "viterbi", 0.25),
    (1, 360_000, "forward", 0.7),
]
PEERS = {"viterbi": _hmmc.viterbi, "forward": _hmmc.forward_log}


class _Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += func.namespace == "aten"
        return func(*args, **(kwargs or {}))


def count_operators(function: Callable[..., object], rows: int, frames: int) -> int:
    """The operators, views included, that `function` dispatches for fake CUDA tensors."""
    with FakeTensorMode():
        shapes = [(rows, frames, STATES), (STATES, STATES), (STATES,)]
        model = [torch.zeros(shape, device="cuda") for shape in shapes]
        lengths = torch.full([rows], frames, device="cuda")
        with _Counter() as counter:
            function(*model, lengths)
    return counter.count


def speeds(rows: int, frames: int, routine: str, args: argparse.Namespace) -> tuple[float, float]:
    """Millions of frames a second: ours and hmmlearn's, once they are seen to agree."""
    torch.manual_seed(0)
    emissions = 2 * torch.randn(rows, frames, STATES)
    transitions, initial = torch.rand(STATES, STATES).softmax(1), torch.rand(STATES).softmax(0)
    on_device = [x.to(args.device) for x in (emissions, transitions.log(), initial.log())]
    ours = partial(getattr(hmm, routine), *on_device)
    peer = partial(PEERS[routine], initial.double().numpy(), transitions.double().numpy())
    peer_rows = list(emissions.double().numpy())

    def theirs() -> list[float]:
        return [peer(row)[0] for row in peer_rows]

    scores = ours()[1] if routine == "viterbi" else ours()
    torch.testing.assert_close(scores.cpu(), torch.tensor(theirs()), rtol=1e-5, atol=1e-3)
    times = timing.race({"ours": ours, "theirs": theirs}, args)
    return rows * frames / times["ours"] / 1e6, rows * frames / times["theirs"] / 1e6


def main() -> None:
    args = timing.parser(__doc__).parse_args()
    print("| Rows x frames | Routine | M frames/s | hmmlearn | Multiple | Target |")
    print("|---|---|---|---|---|---|")
    for rows, frames, routine, target in RACES:
        ours, theirs = speeds(rows, frames, routine, args)
        cells = f"{ours:.1f} | {theirs:.1f} | {ours / theirs:.2f} | {target:g}"
        print(f"| {rows:,} x {frames:,} | `{routine}` | {cells} |", flush=True)
    print("\n| Frames | `forward`, 1 row | `forward`, 2,048 rows | `viterbi` | `posteriors` |")
    print("|---|---|---|---|---|")
    cases = [(hmm.forward, 1), (hmm.forward, 2048), (hmm.viterbi, 1), (hmm.posteriors, 1)]
    for frames in (100, 10_000, 1_000_000):
        counts = [str(count_operators(function, rows, frames)) for function, rows in cases]
        print(f"| {frames:,} | {' | '.join(counts)} |", flush=True)


if __name__ == "__main__":
    main()
