"""For benchmarks of whole processes: audio to give them, and their time and memory.

It imports no torch, since a child's peak memory starts from its parent's.
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

RATE = 16000
SAMPLE = Path(__file__).parents[1] / "examples" / "sample.wav"


class Cost(NamedTuple):
    """Seconds, and the megabytes that the largest process held."""

    seconds: float
    megabytes: float


def keep_to_two_cores() -> None:
    """Confine this process, and all that it starts, where the system allows."""
    if sys.platform == "linux":
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])


def looped_sample(seconds: float) -> np.ndarray:
    """The example's speech, again and again, as 16-bit PCM."""
    return np.resize(soundfile.read(SAMPLE, dtype="int16")[0], round(seconds * RATE))


def write_clips(folder: Path, lengths: np.ndarray) -> None:
    """A WAV file for each of `lengths` seconds, a thousand to a subfolder."""
    source = looped_sample(lengths.max() + 10)
    starts = np.random.default_rng(0).integers(10 * RATE, size=len(lengths))
    for index, (start, seconds) in enumerate(zip(starts, lengths, strict=True)):
        path = folder / f"{index // 1000:03d}" / f"{index:06d}.wav"
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, source[start : start + round(seconds * RATE)], RATE)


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
