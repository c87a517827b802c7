"""What the benchmarks share: their options and their clock."""

import argparse
import time
from collections.abc import Callable, Mapping

import torch


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options that every benchmark takes."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--device", default="cpu", help="where torchepd runs; peers use the CPU")
    options.add_argument("--repeats", type=int, default=5, help="the best run of these counts")
    options.add_argument("--cpu-time", action="store_true", help="for a machine that is not idle")
    return options


def race(
    entrants: Mapping[str, Callable[[], object]], args: argparse.Namespace, warm_ups: int = 2
) -> dict[str, float]:
    """Each entrant's best time in seconds, on one thread. They take turns, after `warm_ups`."""
    torch.set_num_threads(1)
    clock = time.process_time if args.cpu_time else time.perf_counter
    times: dict[str, list[float]] = {name: [] for name in entrants}
    for _ in range(warm_ups + args.repeats):
        for name, run in entrants.items():
            start = clock()
            run()
            if args.device != "cpu":
                torch.accelerator.synchronize()
            times[name].append(clock() - start)
    return {name: min(runs[warm_ups:]) for name, runs in times.items()}
