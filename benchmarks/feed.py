"""How fast two cores feed a GPU, against two processes that only decode to 16 kHz samples.

The GPU's part is left out: its reading of shared memory, and the detector with its launches. All
else is the pipeline's own, from files to segments. `--device cuda` adds a run with a real GPU.
The command collects garbage less often than Python does, which `detect_files` leaves alone; so both
are timed.
"""

import argparse
import gc
import multiprocessing
import statistics
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torchepd
from benchmarks import clips, processes, timing
from torchepd.batch import detect_files
from torchepd.batch.plan.inputs import Inputs
from torchepd.batch.plan.jobs import Job
from torchepd.batch.plan.options import Options
from torchepd.batch.work import dispatch
from torchepd.batch.work.batching import Batcher, Fetch
from torchepd.batch.work.pipeline import Pipeline
from torchepd.batch.work.transfers import Transfers
from torchepd.batch.work.windows import Window
from torchepd.cli import YOUNG_OBJECTS
from torchepd.inference.pieces import pieces_at
from torchepd.io.audio.file import AudioFile

HOURS = {"mix": 2.0, "wav": 20.0}


class _NoTransfers(Transfers):
    def _upload(self, samples: Tensor) -> Tensor:
        return torch.empty(samples.shape, device="meta")


class InstantGpu(Batcher):
    """Answers each batch at once, with what the detector finds in the looped example."""

    def __init__(self) -> None:
        speech = torch.from_numpy(clips.looped_sample(clips.LONGEST + 2))
        self._found = torchepd.load()(speech.unsqueeze(0))
        super().__init__(torchepd.load().to("meta"))
        self.transfers = _NoTransfers(self.device, self.transfers.room)
        self.fills: list[float] = []

    def _launch(self, batch: list[Window], width: int) -> Fetch:
        padding = torch.empty(width, device="meta")
        _ = [(w.samples(), padding[w.length :]) for w in batch]  # as for joining them
        lengths = torch.tensor([window.length for window in batch])
        self.fills.append(int(lengths.sum()) / self.full_budget)
        count = -(-width // self.detector.hop)
        inside = torch.arange(count) < self.detector.frame_count(lengths).unsqueeze(1)
        probs, speech = self._found.probs[:, :count], self._found.speech[:, :count]
        return lambda: [probs.expand(len(batch), -1), speech & inside]


def decode(jobs: Sequence[Job]) -> None:
    """Decode, mix and resample, and throw the samples away."""
    for job in jobs:
        with AudioFile(job.path) as audio:
            for _ in pieces_at(audio, clips.RATE):
                pass


def decode_in_two(jobs: Sequence[Job]) -> None:
    """Each process takes the next 16 files, so that both end together."""
    with multiprocessing.get_context("fork").Pool(2) as pool:
        pool.map(decode, [jobs[first : first + 16] for first in range(0, len(jobs), 16)], 1)


def feed(gpu: InstantGpu, jobs: Sequence[Job], *, as_command: bool = False) -> float:
    """Run the pipeline with its default workers; the seconds of audio."""
    usual = gc.get_threshold()
    gc.set_threshold(YOUNG_OBJECTS if as_command else usual[0])
    tasks = dispatch.process(Pipeline(gpu, Options()), jobs)
    seconds = sum(outcome.frames / outcome.rate for pairs in tasks for _, outcome in pairs)
    gc.set_threshold(*usual)
    return seconds


def row_for(folder: Path, args: argparse.Namespace) -> list[str]:
    """The cells of one data set: medians of rounds in which the entrants take turns."""
    with Inputs([folder], Options()) as inputs:
        jobs = inputs.jobs()
    decode(jobs[:100])  # imports, for all forks to inherit
    gpu, audio = InstantGpu(), []
    entrants = [partial(decode_in_two, jobs), partial(feed, gpu, jobs, as_command=True)]
    entrants.append(lambda: audio.append(feed(gpu, jobs)))
    if args.device != "cpu":
        entrants.append(lambda: list(detect_files(folder, device=args.device)))
    rounds = [
        [processes.seconds(run, args.cpu_time) for run in entrants] for _ in range(args.repeats)
    ]
    speeds = [f"{audio[0] / statistics.median(own):,.0f}" for own in zip(*rounds, strict=True)]
    shares = [f"{statistics.median(t[0] / t[own] for t in rounds):.0%}" for own in (1, 2)]
    return [*speeds[:2], *shares, f"{statistics.mean(gpu.fills):.0%}", *speeds[3:]]


def main() -> None:
    """Print the table. Speeds are times real time."""
    parser = timing.parser(__doc__)
    parser.set_defaults(repeats=3)
    parser.add_argument("--sets", nargs="+", choices=HOURS, default=HOURS)
    parser.add_argument("--hours", type=float, help="of each set")
    clips.add_keep(parser)
    args = parser.parse_args()
    processes.keep_to_two_cores()
    torch.set_num_threads(1)
    titles = ["Clips", "Decoding only", "Feeding", "Share", "From Python", "Batches' fill"]
    titles += [f"With {args.device}"] * (args.device != "cpu")
    print("|", " | ".join(titles), "|\n" + "|---" * len(titles) + "|")
    with clips.store(args.keep) as stored:
        for name in args.sets:
            hours = args.hours or HOURS[name]
            cells = row_for(clips.data_set(stored, name, hours), args)
            print(f"| {clips.TITLES[name]}, {hours:g} h |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
