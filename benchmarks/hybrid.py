"""The hybrids against Silero's fastest path, from waveforms in memory to segments."""

from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchepd
from benchmarks import timing
from torchepd.io.audio import read_mono

RATE = 16000
SAMPLE = Path(__file__).parents[1] / "examples" / "sample.wav"


def main() -> None:
    options = timing.parser(__doc__)
    options.add_argument("--clips", type=int, default=64, help="of 5 to 15 s, in one padded batch")
    args = options.parse_args()
    import silero_vad

    rng = np.random.default_rng(0)
    speech = read_mono(SAMPLE)[0]
    sizes = rng.integers(5 * RATE, 15 * RATE, args.clips)
    clips = [np.resize(np.roll(speech, rng.integers(len(speech))), size) for size in sizes]
    batch = torch.nn.utils.rnn.pad_sequence([torch.from_numpy(c) for c in clips], batch_first=True)
    batch, lengths = batch.to(args.device), torch.from_numpy(sizes).to(args.device)

    model = silero_vad.load_silero_vad(sequence=True)
    hybrid, live = (torchepd.load(name).to(args.device) for name in ("hybrid", "hybrid-live"))
    rows = [row[None, :size] for row, size in zip(batch, sizes, strict=True)]
    seconds = timing.race(
        {
            "Silero": lambda: [silero_vad.get_speech_timestamps_sequence(c, model) for c in clips],
            "`hybrid`": partial(hybrid.segments, batch, lengths),
            "`hybrid`, TorchScript": partial(torch.jit.script(hybrid).segments, batch, lengths),
            "`hybrid`, a clip at a time": lambda: [hybrid.segments(row) for row in rows],
            "`hybrid-live`": partial(live.segments, batch, lengths),
        },
        args,
    )
    print("| | Times real time | Times Silero |\n|---|--:|--:|")
    for name, taken in seconds.items():
        print(f"| {name} | {sizes.sum() / RATE / taken:,.0f} | {seconds['Silero'] / taken:.1f} |")


if __name__ == "__main__":
    main()
