"""File to segments in each common format, against the limit that decoding and the model set.

    python -m benchmarks.formats

The limit is PyAV's bare decoding, with the frames thrown away, plus `detect` on the same speech as
16 kHz mono samples in memory. Mixing, resampling and every check come on top of it.
"""

import argparse
import itertools
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import av
import numpy as np
import soundfile
import torch

import torchepd
from benchmarks.clips import SAMPLE, add_keep, store
from benchmarks.timing import parser
from torchepd.dsp.resample import resample
from torchepd.io.audio.file import read_mono

CODECS = {"mp3": "libmp3lame", "m4a": "aac", "opus": "libopus"}
FORMATS = (*CODECS, "ogg", "flac", "wav")
RATES = (16000, 44100, 48000)


def write(path: Path, speech: np.ndarray, rate: int, channels: int) -> None:
    """Encode 16 kHz speech as the extension says, over faint noise that fills every band."""
    if path.suffix == ".opus" and rate == 44100:  # the codec lacks it; encoders convert likewise
        rate = 48000
    voice = resample(torch.from_numpy(speech), 16000, rate).numpy()
    rows = np.stack([np.roll(voice, 3 * n) / (1 + n / 4) for n in range(channels)])
    rows += np.random.default_rng(0).normal(0, 3e-4, rows.shape).astype(np.float32)
    if path.suffix[1:] not in CODECS:
        with soundfile.SoundFile(path, "w", rate, channels) as file:
            for start in range(0, len(voice), 16384):  # Vorbis overflows its stack on more
                file.write(rows[:, start : start + 16384].T)
        return
    layout = ("mono", "stereo")[channels - 1]
    with av.open(str(path), "w") as container:
        stream = container.add_stream(CODECS[path.suffix[1:]], rate=rate, layout=layout)
        stream.bit_rate = channels * (32_000 if rate == 16000 else 64_000)
        frame = av.AudioFrame.from_ndarray(rows, format="fltp", layout=layout)
        frame.rate, frame.pts = rate, 0
        container.mux(stream.encode(frame))
        container.mux(stream.encode(None))


def decode_only(path: Path) -> None:
    with av.open(str(path)) as container:
        for _ in container.decode(audio=0):
            pass


def compare(
    path: Path, speech: np.ndarray, detect: Callable[..., object], args: argparse.Namespace
) -> tuple[float, float]:
    """Medians of the file's time over the limit, and in seconds.

    Each round times both, so that a processor whose speed drifts slows them alike.
    """
    clock = time.process_time if args.cpu_time else time.perf_counter
    rounds = []
    for _ in range(1 + args.repeats):
        start = clock()
        decode_only(path)
        detect(speech, 16000)
        middle = clock()
        detect(path)
        taken = clock() - middle
        rounds.append((taken / (middle - start), taken))
    ratio, taken = np.median(rounds[1:], axis=0)
    return ratio, taken


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seconds", type=float, nargs="+", default=[5, 60], help="of each file")
    options.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS)
    add_keep(options)
    args = options.parse_args()
    torch.set_num_threads(1)
    detect = partial(torchepd.detect, detector=torchepd.load().to(args.device))
    shapes = list(itertools.product(RATES, (1, 2)))
    titles = [f"{rate / 1000:g} kHz {('mono', 'stereo')[count - 1]}" for rate, count in shapes]
    with store(args.keep) as stored:
        for seconds in args.seconds:
            speech = np.resize(read_mono(SAMPLE)[0], round(seconds * 16000))
            print(f"\n{seconds:g} s: time as a multiple of the limit (times real time)\n")
            print("| Format |", " | ".join(titles), "|\n" + "|---" * (len(titles) + 1) + "|")
            for suffix in args.formats:
                cells = []
                for rate, channels in shapes:
                    name = f"{seconds:g}-{rate}-{channels}.{suffix}"
                    path = stored(name, write, speech, rate, channels)
                    ratio, taken = compare(path, speech, detect, args)
                    cells.append(f"{ratio:.2f} ({seconds / taken:,.0f})")
                print(f"| {suffix} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
