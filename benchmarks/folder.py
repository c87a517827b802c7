"""A folder of WAV clips on two cores, whole process: `torchepd detect` against a Silero loop.

The default 20 hours take 2.3 GB of scratch space and a few minutes. Needs silero-vad.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile

from benchmarks import processes

SHORTEST, LONGEST = 2.0, 14.0  # seconds


def silero_loop(folder: Path, half: int, output: Path) -> None:
    """Label every other clip by Silero's fastest path, one ONNX call for a block of frames."""
    import silero_vad
    import torch

    torch.set_num_threads(1)
    model = silero_vad.load_silero_vad(sequence=True)
    with output.open("w") as file:
        for path in sorted(folder.rglob("*.wav"))[half::2]:
            audio, _ = soundfile.read(path, dtype="float32")
            found = silero_vad.get_speech_timestamps_sequence(audio, model)
            print(json.dumps({"path": str(path), "segments": found}), file=file)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=20.0)
    parser.add_argument("--device", default="cpu", help="where torchepd runs; Silero uses the CPU")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is not idle")
    parser.add_argument("--silero", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.silero:
        silero_loop(Path(args.silero[0]), int(args.silero[1]), Path(args.silero[2]))
        return
    processes.keep_to_two_cores()
    count = round(args.hours * 3600 / ((SHORTEST + LONGEST) / 2))
    lengths = np.random.default_rng(0).permutation(np.linspace(SHORTEST, LONGEST, count))
    with tempfile.TemporaryDirectory() as scratch:
        clips, ours, *theirs = (Path(scratch) / name for name in ("clips", "ours", "0", "1"))
        processes.write_clips(clips, lengths)
        loop = [sys.executable, "-m", "benchmarks.folder", "--silero", str(clips)]
        entrants = {
            "`torchepd detect`": [processes.detect_command(clips, ours, args.device)],
            "Silero, two processes": [[*loop, path.name, str(path)] for path in theirs],
        }
        times = {k: processes.cost(v, cpu_time=args.cpu_time).seconds for k, v in entrants.items()}
        for outputs in ([ours], theirs):
            if sum(len(path.read_text().splitlines()) for path in outputs) != count:
                raise SystemExit("a run did not label every clip")
    print(f"| {count:,} clips, {args.hours:g} h | Seconds | Times real time | Times Silero |")
    print("|---|---|---|---|")
    for name, seconds in times.items():
        ratio = times["Silero, two processes"] / seconds
        print(f"| {name} | {seconds:.1f} | {lengths.sum() / seconds:,.0f} | {ratio:.1f} |")


if __name__ == "__main__":
    main()
