"""A folder of clips on two cores, whole process: `torchepd detect` against a Silero loop.

The defaults take 2.3 GB of scratch space and a few minutes. Needs silero-vad.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import clips, processes

HOURS = {"wav": 20.0, "mix": 10.0}


def with_pyav(path: Path) -> np.ndarray:
    """16 kHz mono samples. The resampler is given all frames at once, which is the fastest way."""
    import av

    fifo, resampler = av.AudioFifo(), av.AudioResampler("flt", "mono", clips.RATE)
    with av.open(str(path)) as container:
        for frame in container.decode(audio=0):
            frame.pts = None
            fifo.write(frame)
    frames = [*resampler.resample(fifo.read()), *resampler.resample(None)]
    return np.concatenate([frame.to_ndarray()[0] for frame in frames])


def with_soundfile(path: Path) -> np.ndarray:
    """For files that are 16 kHz mono already. PyAV's opening of a WAV would handicap Silero."""
    import soundfile

    return soundfile.read(path, dtype="float32")[0]


READERS = {"PyAV": with_pyav, "soundfile": with_soundfile}


def silero_loop(folder: Path, reader: str, half: int, output: Path) -> None:
    """Label every other clip by Silero's fastest path, one ONNX call for a block of frames."""
    import silero_vad
    import torch

    torch.set_num_threads(1)
    model = silero_vad.load_silero_vad(sequence=True)
    with output.open("w") as file:
        for path in clips.files_in(folder)[half::2]:
            found = silero_vad.get_speech_timestamps_sequence(READERS[reader](path), model)
            print(json.dumps({"path": str(path), "segments": found}), file=file)


def race(folder: Path, reader: str, args: argparse.Namespace) -> tuple[float, float, float]:
    """Seconds: of the audio, of our run, and of the peer's."""
    with tempfile.TemporaryDirectory() as scratch:
        ours, *theirs = (Path(scratch) / name for name in ("ours", "0", "1"))
        loop = [sys.executable, "-m", "benchmarks.folder", "--silero", str(folder), reader]
        entrants = [
            [processes.detect_command(folder, ours, args.device)],
            [[*loop, path.name, str(path)] for path in theirs],
        ]
        own, peer = (processes.cost(each, cpu_time=args.cpu_time).seconds for each in entrants)
        count = len(clips.files_in(folder))
        for outputs in ([ours], theirs):
            if sum(len(path.read_text().splitlines()) for path in outputs) != count:
                raise SystemExit("a run did not label every clip")
        return sum(json.loads(row)["duration"] for row in ours.read_text().splitlines()), own, peer


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=HOURS, default=HOURS)
    parser.add_argument("--hours", type=float, help="of each set")
    parser.add_argument("--reader", choices=READERS, default="soundfile", help="for Silero's WAV")
    parser.add_argument("--device", default="cpu", help="where torchepd runs; Silero uses the CPU")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is not idle")
    parser.add_argument("--silero", nargs=4, help=argparse.SUPPRESS)
    clips.add_keep(parser)
    args = parser.parse_args()
    if args.silero:
        folder, reader, half, output = args.silero
        silero_loop(Path(folder), reader, int(half), Path(output))
        return
    processes.keep_to_two_cores()
    print("| Clips | `torchepd detect` (s) | Times real time | Silero (s) | Times Silero |")
    print("|---|---|---|---|---|")
    with clips.store(args.keep) as stored:
        for name in args.sets:
            hours = args.hours or HOURS[name]
            folder = clips.data_set(stored, name, hours)
            audio, own, peer = race(folder, args.reader if name == "wav" else "PyAV", args)
            cells = f"{own:.1f} | {audio / own:,.0f} | {peer:.1f} | {peer / own:.1f}"
            print(f"| {clips.TITLES[name]}, {hours:g} h | {cells} |", flush=True)


if __name__ == "__main__":
    main()
