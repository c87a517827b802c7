"""`hybrid-large` against pyannote's segmentation model, from waveforms in memory to segments."""

import copy
from functools import partial

import torch

import torchepd
from benchmarks import peers, timing
from benchmarks.hybrid import RATE, clips_of


def main() -> None:
    options = timing.parser(__doc__)
    options.add_argument("--clips", type=int, default=32, help="in the batch")
    options.add_argument("--minutes", type=float, default=5, help="of the long recording")
    options.set_defaults(repeats=3)
    args = options.parse_args()
    pyannote, exact = peers.pyannote(), torchepd.load("hybrid-large").to(args.device)
    half = copy.copy(exact)
    half.half_encoder = True
    detectors = {"float32": exact, "`half_encoder`": half}

    clips, [long] = clips_of(args.clips, 5, 15), clips_of(1, args.minutes * 60, args.minutes * 60)
    batch = torch.nn.utils.rnn.pad_sequence([torch.from_numpy(c) for c in clips], batch_first=True)
    padded = batch.to(args.device), torch.tensor(list(map(len, clips)), device=args.device)
    cases = {
        "One batch, of 5 to 15 s": (clips, lambda detector: detector.segments(*padded)),
        f"One of {args.minutes:g} minutes": (
            [long],
            lambda detector: torchepd.detect(long, RATE, detector=detector),
        ),
    }
    print("| Clips | | Times real time | pyannote | Multiple |\n|---|---|--:|--:|--:|")
    for title, (audio, run) in cases.items():
        ours = {name: partial(run, detector) for name, detector in detectors.items()}
        peer = {"pyannote": lambda audio=audio: list(map(pyannote, audio))}
        seconds = timing.race(ours | peer, args, warm_ups=1)
        length, theirs = sum(map(len, audio)) / RATE, seconds.pop("pyannote")
        for name, taken in seconds.items():
            cells = f"{length / taken:,.0f} | {length / theirs:,.0f} | {theirs / taken:.1f}"
            print(f"| {title} | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
