"""`hybrid-large` and `hybrid-xl` against a peer, from waveforms in memory to segments."""

import copy
from functools import partial

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

import torchepd
from benchmarks import peers, timing
from benchmarks.hybrid import RATE, clips_of
from tests.simulated import plugged_in
from torchepd.detectors.base import Detector

NAMES = ("hybrid-large", "hybrid-xl")
SECONDS = 12.8  # two windows of the encoder


def multiplications(detector: Detector) -> float:
    """For a second of audio, in products, convolutions and attention."""
    audio = torch.randn(1, round(SECONDS * RATE), requires_grad=True)  # so no kernel stands in
    with sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
        detector(audio)
    return counter.get_total_flops() / 2 / SECONDS


def memory(detector: Detector) -> tuple[int, float]:
    """Bytes of its weights on the simulated GPU, and the most more for each second in a batch."""
    with plugged_in() as gpu:
        moved = copy.deepcopy(detector).to(gpu.device)
        weights = gpu.peak = gpu.used
        moved(torch.randn(2, round(SECONDS * RATE)).to(gpu.device))
        return weights, (gpu.peak - weights) / (2 * SECONDS)


def main() -> None:
    options = timing.parser(__doc__)
    options.add_argument("--clips", type=int, default=16, help="in the batch")
    options.add_argument("--minutes", type=float, default=2, help="of the long recording")
    options.set_defaults(repeats=2)
    args = options.parse_args()
    try:
        title_of_peer, peer = "pyannote", peers.pyannote()
    except ImportError:  # it is installed by hand; see docs/evaluation.md
        title_of_peer, peer = "Silero", peers.silero()
    detectors = {}
    print("| | Multiplications a second | Weights | Memory a second |\n|---|--:|--:|--:|")
    for name in NAMES:
        exact = torchepd.load(name)
        count, (weights, working) = multiplications(exact), memory(exact)
        print(
            f"| `{name}` | {count / 1e9:.2f} G | {weights / 1e6:.0f} MB | {working / 1e6:.1f} MB |"
        )
        half = copy.copy(exact.to(args.device))
        half.half_encoder = True
        detectors |= {f"`{name}`": exact, f"`{name}`, `half_encoder`": half}

    clips, [long] = clips_of(args.clips, 5, 15), clips_of(1, args.minutes * 60, args.minutes * 60)
    batch = torch.nn.utils.rnn.pad_sequence([torch.from_numpy(c) for c in clips], batch_first=True)
    padded = batch.to(args.device), torch.tensor(list(map(len, clips)), device=args.device)
    cases = {
        "One batch, of 5 to 15 s": (clips, lambda detector: detector.segments(*padded)),
        f"One of {args.minutes * 60:g} s": (
            [long],
            lambda detector: torchepd.detect(long, RATE, detector=detector),
        ),
    }
    print(f"\n| Clips | | Times real time | {title_of_peer} | Multiple |\n|---|---|--:|--:|--:|")
    for title, (audio, run) in cases.items():
        ours = {name: partial(run, detector) for name, detector in detectors.items()}
        other = {"peer": lambda audio=audio: list(map(peer, audio))}
        seconds = timing.race(ours | other, args, warm_ups=1)
        length, theirs = sum(map(len, audio)) / RATE, seconds.pop("peer")
        for name, taken in seconds.items():
            cells = f"{length / taken:,.0f} | {length / theirs:,.0f} | {theirs / taken:.2f}"
            print(f"| {title} | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
