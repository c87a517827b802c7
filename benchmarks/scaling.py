"""Time and peak memory of `torchepd detect` as a file grows longer, and as clips grow many."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import soundfile

from benchmarks import clips, processes


def write_long(path: Path, minutes: int) -> None:
    """One WAV file, a minute at a time."""
    minute = clips.looped_sample(60)
    with soundfile.SoundFile(path, "w", clips.RATE, 1, format="WAV") as file:
        for _ in range(minutes):
            file.write(minute)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is not idle")
    clips.add_keep(parser)
    args = parser.parse_args()
    processes.keep_to_two_cores()
    with clips.store(args.keep) as stored, tempfile.TemporaryDirectory() as scratch:
        inputs = {"One file of 8 seconds": clips.SAMPLE}
        for name, minutes in [("18 minutes", 18), ("3 hours", 180)]:
            inputs[f"One file of {name}"] = stored(f"long-{minutes}", write_long, minutes)
        for count in (2_000, 20_000):
            lengths = np.linspace(0.5, 1.5, count)
            folder = stored(f"short-{count}", clips.write_clips, lengths, "flac")
            inputs[f"{count:,} FLAC files of about 1 second"] = folder
            shard = stored(f"short-{count}.tar", clips.write_archive, folder)
            inputs[f"The same {count:,} in a tar shard"] = shard
        commands = {
            name: processes.detect_command(source, Path(scratch) / "out.jsonl", args.device)
            for name, source in inputs.items()
        }
        print("| Input | Seconds | Peak memory (MB) |\n|---|---|---|")
        for name, command in commands.items():
            seconds, megabytes = processes.cost([command], cpu_time=args.cpu_time)
            print(f"| {name} | {seconds:.1f} | {megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    main()
