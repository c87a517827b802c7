"""Run the CUDA tests and every benchmark that takes a device, and print one Markdown report."""

import argparse
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence

import torch

from torchepd.evaluation.report import markdown
from torchepd.inference.devices import choose_device

BENCHMARKS = {
    "The hybrids": "hybrid",
    "hybrid-large and hybrid-xl": "large",
    "Every detector": "detectors",
    "HMM inference": "hmm",
    "Streams": "streaming --only speed",
    "Feeding the GPU": "feed",
    "A folder of clips": "folder",
}


def steps(device: torch.device) -> dict[str, list[str]]:
    """The arguments of `python -m` for each step."""
    tests = ["pytest", "-q", "--tb=short", "-k", device.type]
    return {"Tests": tests} | {
        title: [*f"benchmarks.{command}".split(), "--device", str(device)]
        for title, command in BENCHMARKS.items()
    }


def run(commands: Mapping[str, Sequence[str]]) -> bool:
    """Print each command's output and then a table of the outcomes; whether all passed."""
    rows = []
    for title, command in commands.items():
        print(f"## {title}\n", flush=True)
        start = time.perf_counter()
        status = subprocess.run([sys.executable, "-m", *command]).returncode
        print(flush=True)
        outcome = f"failed with status {status}" if status else "passed"
        rows.append([title, " ".join(command), outcome, f"{time.perf_counter() - start:.0f}"])
    print(f"## Summary\n\n{markdown(['Step', 'python -m', 'Outcome', 'Seconds'], rows, labels=3)}")
    return all(row[2] == "passed" for row in rows)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    try:
        device = choose_device(parser.parse_args(argv).device)
    except ValueError as error:
        raise SystemExit(f"error: {error}") from None
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"# torchepd on {name}, with torch {torch.__version__}\n")
    return 0 if run(steps(device)) else 1


if __name__ == "__main__":
    sys.exit(main())
