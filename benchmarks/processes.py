"""For benchmarks of whole processes: their time and memory.

It imports no torch, since a child's peak memory starts from its parent's.
"""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple


class Cost(NamedTuple):
    """Seconds, and the megabytes that the largest process held."""

    seconds: float
    megabytes: float


def keep_to_two_cores() -> None:
    """Confine this process, and all that it starts, where the system allows."""
    if sys.platform == "linux":
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])


def seconds(run: Callable[[], object], cpu_time: bool) -> float:
    """On the wall; or half of what this process and its children took of the cores."""

    def used() -> float:
        return (time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])) / 2

    start = (clock := used if cpu_time else time.perf_counter)()
    run()
    return clock() - start


def detect_command(source: Path, output: Path, device: str) -> list[str]:
    """`torchepd detect` with its defaults."""
    words = ["detect", str(source), "-o", str(output), "--device", device, "--quiet"]
    return [sys.executable, "-m", "torchepd", *words]


def cost(commands: list[list[str]], *, cpu_time: bool) -> Cost:
    """Run the commands side by side, from their start to the last one's exit."""
    start = time.perf_counter()
    usages = []
    for process in [subprocess.Popen(command) for command in commands]:
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise SystemExit(f"failed: {process.args!r}")
        usages.append(usage)
    used = sum(usage.ru_utime + usage.ru_stime for usage in usages)
    peak = max(usage.ru_maxrss for usage in usages) * (1 if sys.platform == "darwin" else 1024)
    return Cost(used if cpu_time else time.perf_counter() - start, peak / 1e6)
