"""FLAC clips inside each kind of archive against the same clips as files, on two cores.

Start-up is left out, since it would hide a difference; listing the inputs is included.
"""

import statistics
from functools import partial
from pathlib import Path

import torch

from benchmarks import clips, processes, timing
from torchepd.batch import detect_files

KINDS = ("tar", "tar.gz", "zip", "parquet")


def label(source: Path, device: str, count: int) -> None:
    """Run the engine, and see that it left no clip out."""
    if sum(not result.error for result in detect_files(source, device=device)) != count:
        raise SystemExit(f"{source}: not every clip was labelled")


def main() -> None:
    """Print the table: medians of rounds in which the entrants take turns."""
    parser = timing.parser(__doc__)
    parser.set_defaults(repeats=3)
    parser.add_argument("--hours", type=float, default=3.0)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    clips.add_keep(parser)
    args = parser.parse_args()
    processes.keep_to_two_cores()
    torch.set_num_threads(1)
    lengths = clips.usual_lengths(args.hours)
    with clips.store(args.keep) as stored:
        sources = {"Files": stored(f"flac-{args.hours:g}", clips.write_clips, lengths, "flac")}
        for kind in args.kinds:
            name = f"flac-{args.hours:g}.{kind}"
            sources[f"`.{kind}`"] = stored(name, clips.write_archive, sources["Files"])
        label(clips.SAMPLE, args.device, 1)  # imports
        runs = [partial(label, path, args.device, len(lengths)) for path in sources.values()]
        rounds = [[processes.seconds(r, args.cpu_time) for r in runs] for _ in range(args.repeats)]
    print(f"| {len(lengths):,} FLAC clips, {args.hours:g} h | Times real time | Share |")
    print("|---|---|---|")
    for index, name in enumerate(sources):
        speed = lengths.sum() / statistics.median(times[index] for times in rounds)
        share = statistics.median(times[0] / times[index] for times in rounds)
        print(f"| {name} | {speed:,.0f} | {share:.0%} |")


if __name__ == "__main__":
    main()
