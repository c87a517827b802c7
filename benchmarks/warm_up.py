"""What the first calls of a scripted transform take, each transform in a new process."""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks import timing
from benchmarks.clips import SAMPLE

ROOT = Path(__file__).parents[1]
TRANSFORMS = ("Trim", "RemoveSilence", "WaveletDenoise", "MFCC")
PROGRAM = """
import sys, time, soundfile, torch, torchepd.transforms
name, path, clock = sys.argv[1], sys.argv[2], getattr(time, sys.argv[3])
audio = torch.from_numpy(soundfile.read(path, dtype="float32")[0])
transform, marks = getattr(torchepd.transforms, name)(), [clock()]
script = torch.jit.script(transform)
for _ in range(4):
    marks.append(clock())
    script(audio)
print([later - mark for mark, later in zip(marks, [*marks[1:], clock()])])
"""


def seconds(checkout: Path, name: str, args: argparse.Namespace) -> list[float]:
    """For scripting, and for each of four calls."""
    clock = "process_time" if args.cpu_time else "perf_counter"
    command = [sys.executable, "-W", "ignore", "-c", PROGRAM, name, str(SAMPLE), clock]
    variables = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(command, cwd=checkout, env=variables))


def main() -> None:
    options = timing.parser(__doc__)
    options.add_argument("--against", type=Path, help="another checkout, to time in turn")
    args = options.parse_args()
    checkouts = {"": ROOT} | ({f", {args.against}": args.against.resolve()} if args.against else {})
    print("| Seconds | Scripting | First call | Second | Third | Fourth |\n|---" + "|--:" * 5 + "|")
    for name in TRANSFORMS:
        for mark, checkout in checkouts.items():
            runs = [seconds(checkout, name, args) for _ in range(args.repeats)]
            cells = " | ".join(f"{min(times):.3f}" for times in zip(*runs, strict=True))
            print(f"| `{name}`{mark} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
