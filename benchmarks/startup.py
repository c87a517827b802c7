"""What `torchepd detect` takes on one short file, with and without compiled kernels on disk."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import timing

ROOT = Path(__file__).parents[1]


def seconds(checkout: Path, cache: Path, args: argparse.Namespace) -> float:
    """For one process, from its start to its end."""
    command = [sys.executable, "-m", "torchepd", "detect", str(ROOT / "examples" / "sample.wav")]
    variables = {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": str(cache), "OMP_NUM_THREADS": "1"}
    clock = (lambda: sum(os.times()[2:4])) if args.cpu_time else time.perf_counter
    start = clock()
    subprocess.run(
        command, cwd=checkout, env=os.environ | variables, check=True, capture_output=True
    )
    return clock() - start


def main() -> None:
    options = timing.parser(__doc__)
    options.add_argument("--against", type=Path, help="another checkout, to time in turn")
    args = options.parse_args()
    with tempfile.TemporaryDirectory() as name:
        cache, blocked = Path(name, "cache"), Path(name, "file")
        blocked.touch()  # nobody can make a folder in it
        cases = {"Kernels in the cache": (ROOT, cache), "First run, or no cache": (ROOT, blocked)}
        if args.against:
            cases[str(args.against)] = args.against.resolve(), cache
        runs = [[seconds(*case, args) for case in cases.values()] for _ in range(1 + args.repeats)]
    print("| | Seconds |\n|---|--:|")
    for title, *times in zip(cases, *runs[1:], strict=True):
        print(f"| {title} | {min(times):.2f} |")


if __name__ == "__main__":
    main()
