"""The report's whole process, as the manifest grows. Rows have three segments, and quality."""

import argparse
import json
import random
import sys
import tempfile
from pathlib import Path

import soundfile

from benchmarks import clips, processes

PROGRAM = "import sys; from torchepd.report import write_report; write_report(*sys.argv[1:])"


def write_rows(manifest: Path, audio: Path, count: int) -> None:
    """One in fifty has no speech."""
    draw = random.Random(0).random
    with manifest.open("w") as file:
        for index in range(count):
            highest = {"snr": 50, "level": -40, "clipped": 0.01, "bandwidth": 8000, "doubt": 1}
            row = {
                "id": str(index),
                "audio_filepath": str(audio),
                "duration": 15.0,
                "segments": [[1.1, 3.2], [4.3, 5.4], [6.5, 14.6]] if index % 50 else [],
                "quality": {name: round(top * draw(), 4) for name, top in highest.items()},
            }
            print(json.dumps(row), file=file)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10**4, 10**6])
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is not idle")
    args = parser.parse_args()
    print("| Rows | Seconds | Peak memory (MB) | Page (MB) |")
    print("|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as scratch:
        audio, manifest, page = (Path(scratch, name) for name in ("a.wav", "a.jsonl", "a.html"))
        soundfile.write(audio, clips.looped_sample(15), clips.RATE)
        for count in args.rows:
            write_rows(manifest, audio, count)
            command = [sys.executable, "-c", PROGRAM, str(manifest), str(page)]
            seconds, memory = processes.cost([command], cpu_time=args.cpu_time)
            size = page.stat().st_size / 1e6
            print(f"| {count:,} | {seconds:.1f} | {memory:.0f} | {size:.1f} |", flush=True)


if __name__ == "__main__":
    main()
