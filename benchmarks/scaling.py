"""Time and peak memory of `torchepd detect` as a file grows longer, and as files grow many."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import soundfile

from benchmarks import processes


def write_long(path: Path, minutes: int) -> None:
    """One WAV file, a minute at a time."""
    minute = processes.looped_sample(60)
    with soundfile.SoundFile(path, "w", processes.RATE, 1, format="WAV") as file:
        for _ in range(minutes):
            file.write(minute)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is not idle")
    args = parser.parse_args()
    processes.keep_to_two_cores()
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        inputs = {"One file of 8 seconds": processes.SAMPLE}
        for name, minutes in [("18 minutes", 18), ("3 hours", 180)]:
            write_long(root / name, minutes)
            inputs[f"One file of {name}"] = root / name
        for count in (2_000, 20_000):
            processes.write_clips(root / str(count), np.linspace(0.5, 1.5, count))
            inputs[f"{count:,} files of about 1 second"] = root / str(count)
        commands = {
            name: processes.detect_command(source, root / "out.jsonl", args.device)
            for name, source in inputs.items()
        }
        print("| Input | Seconds | Peak memory (MB) |\n|---|---|---|")
        for name, command in commands.items():
            seconds, megabytes = processes.cost([command], cpu_time=args.cpu_time)
            print(f"| {name} | {seconds:.1f} | {megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    main()
