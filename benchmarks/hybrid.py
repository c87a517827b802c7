"""The hybrids against Silero's fastest path, from waveforms in memory to segments."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

import torchepd
from benchmarks import timing
from benchmarks.clips import RATE, SAMPLE
from torchepd.io.audio.file import read_mono


def clips_of(count: int, shortest: float, longest: float) -> list[np.ndarray]:
    """Speech, of seeded lengths between those seconds."""
    rng, speech = np.random.default_rng(0), read_mono(SAMPLE)[0]
    sizes = rng.integers(shortest * RATE, longest * RATE, count, endpoint=True)
    return [np.resize(np.roll(speech, rng.integers(len(speech))), size) for size in sizes]


def main() -> None:
    options = timing.parser(__doc__)
    options.add_argument("--clips", type=int, default=64, help="for each row of the table")
    args = options.parse_args()
    import silero_vad

    model = silero_vad.load_silero_vad(sequence=True)
    silero = partial(silero_vad.get_speech_timestamps_sequence, model=model)
    hybrid, live = (torchepd.load(name).to(args.device) for name in ("hybrid", "hybrid-live"))
    detect = partial(torchepd.detect, sample_rate=RATE, detector=hybrid)

    def report(span: str, clips: list[np.ndarray], ours: dict[str, Callable[[], object]]) -> None:
        seconds = timing.race(ours | {"Silero": lambda: list(map(silero, clips))}, args)
        audio, theirs = sum(map(len, clips)) / RATE, seconds.pop("Silero")
        for name, taken in seconds.items():
            cells = f"{audio / taken:,.0f} | {audio / theirs:,.0f} | {theirs / taken:.1f}"
            print(f"| {name} | {span} | {cells} |", flush=True)

    print("| | Clips | Times real time | Silero | Multiple |\n|---|---|--:|--:|--:|")
    clips = clips_of(args.clips, 5, 15)
    batch = torch.nn.utils.rnn.pad_sequence([torch.from_numpy(c) for c in clips], batch_first=True)
    padded = batch.to(args.device), torch.tensor(list(map(len, clips)), device=args.device)
    batched = {
        "`hybrid`, one batch": hybrid,
        "`hybrid`, one batch, TorchScript": torch.jit.script(hybrid),
        "`hybrid-live`, one batch": live,
    }
    report("5 to 15 s", clips, {name: partial(d.segments, *padded) for name, d in batched.items()})
    for span, ends in {"1 to 8 s": (1, 8), "1 s": (1, 1), "8 s": (8, 8)}.items():
        clips = clips_of(args.clips, *ends)
        report(span, clips, {"`detect`, a clip at a time": lambda c=clips: list(map(detect, c))})


if __name__ == "__main__":
    main()
