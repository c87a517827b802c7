"""Time every registered detector on a batch of recordings, and Silero VAD beside them."""

import importlib.util
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from benchmarks import timing
from benchmarks.clips import RATE, SAMPLE
from torchepd.checkpoints import load
from torchepd.detectors import METHODS
from torchepd.dsp.resample import resample
from torchepd.inference.devices import choose_device
from torchepd.io.audio.file import read_mono


def recordings(path: Path, rows: int, seconds: float) -> Tensor:
    """`(rows, time)` at `RATE`: the file looped, each row from another point of it."""
    samples, rate = read_mono(path)
    audio = resample(torch.from_numpy(samples), rate, RATE)
    starts = torch.arange(rows).unsqueeze(1) * (len(audio) // rows)
    return audio[(starts + torch.arange(round(seconds * RATE))) % len(audio)]


def silero_paths(waveforms: Tensor) -> dict[str, Callable[[], object]]:
    """Each of Silero's ways to frame probabilities that is installed."""
    if importlib.util.find_spec("silero_vad") is None:
        return {}
    from silero_vad import load_silero_vad

    paths: dict[str, Callable[[], object]] = {
        "TorchScript, batched": partial(load_silero_vad().audio_forward, waveforms, RATE)
    }
    if importlib.util.find_spec("onnxruntime") is not None:
        paths["ONNX, batched"] = partial(load_silero_vad(onnx=True).audio_forward, waveforms, RATE)
        if importlib.util.find_spec("silero_vad.sequence_vad") is not None:
            model = load_silero_vad(sequence=True)
            paths["ONNX, row by row"] = lambda: [model.audio_forward(x) for x in waveforms.numpy()]
    return {f"Silero VAD, {name}": run for name, run in paths.items()}


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("names", nargs="*", default=list(METHODS), help="by default, all")
    parser.add_argument("--audio", type=Path, default=SAMPLE)
    parser.add_argument("--rows", type=int, default=32)
    parser.add_argument("--seconds", type=float, default=5.0, help="of each row")
    parser.set_defaults(repeats=3)
    args = parser.parse_args()

    device = choose_device(args.device)
    waveforms = recordings(args.audio, args.rows, args.seconds)
    entrants: dict[str, Callable[[], object]] = {}
    for name in args.names:
        detector = load(name).to(device)
        batch = resample(waveforms, RATE, detector.sample_rate).to(device)
        entrants[f"`{name}`"] = partial(detector.segments, batch)
    peers = silero_paths(waveforms)
    with torch.inference_mode():
        times = timing.race(entrants | peers, args)

    silero = min((times[name] for name in peers), default=None)
    print("| Detector | Times real time |" + (" Times Silero |" if silero else ""))
    print("|---|--:|" + ("--:|" if silero else ""))
    for name, seconds in times.items():
        ratio = f" {silero / seconds:.1f} |" if silero else ""
        print(f"| {name} | {waveforms.numel() / RATE / seconds:,.0f} |{ratio}")


if __name__ == "__main__":
    main()
