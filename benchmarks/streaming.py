"""hybrid-live beside Silero's streaming model: delay, cost of a chunk, and streams a core."""

import argparse
import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from silero_vad import VADIterator, load_silero_vad
from torch import Tensor

from benchmarks import timing
from recipes.corpus import manifest
from torchepd.cli.options import add_detector, add_segment_options, load_detector
from torchepd.detectors.base import Detector
from torchepd.streaming import Stream, StreamBatch
from torchepd.training.recordings import load_recordings

RATE, CHUNK = 16000, 512
SNR = 20.0
BATCHES = (64, 256, 512)
NAMES = ("hybrid-live", "Silero, TorchScript", "Silero, ONNX")

Clip = tuple[Tensor, float, float]  # audio, and its word's true start and end in seconds


def noisy_words(dev: bool) -> list[Clip]:
    """Each word 1 to 1.5 s into a stretch of held-out noise, with 1.2 s after it."""
    random = np.random.default_rng(0)
    noises = load_recordings(
        manifest("noise"), RATE, split="dev", keep=lambda row: row.extra.get("kind") != "babble"
    )
    words = load_recordings(
        manifest("speech" if dev else "eval-words"),
        RATE,
        split="dev" if dev else None,
        keep=lambda row: not dev or row.extra.get("source") == "commands",
    )
    clips = []
    for word, noise in zip(words, itertools.cycle(noises)):
        spans = word.segments or []
        start, end = spans[0][0], spans[-1][1]
        level = word.audio[round(start * RATE) : round(end * RATE)].std() * 10 ** (-SNR / 20)
        before = int(random.uniform(1.0, 1.5) * RATE)
        audio = np.pad(word.audio, (before, int(1.2 * RATE)))
        audio = audio[: len(audio) // CHUNK * CHUNK]
        background = np.resize(np.roll(noise.audio, random.integers(len(noise.audio))), len(audio))
        audio += background * (level / noise.audio.std())
        clips.append((torch.from_numpy(audio), start + before / RATE, end + before / RATE))
    return clips


def delays(clips: list[Clip], listen: Callable[[Tensor], list[tuple[float, float]]]) -> list[str]:
    """Table cells. `listen` gives each event, starts and ends by turns, as (time, when given)."""
    starts, ends = [], []
    for audio, start, end in clips:
        events = listen(audio)
        events += [(len(audio) / RATE,) * 2] * (len(events) % 2)  # a segment left open
        pairs = zip(events[0::2], events[1::2], strict=True)
        if hits := [(on[1], off[1]) for on, off in pairs if on[0] < end and off[0] > start]:
            starts.append(hits[0][0] - start)
            ends.append(hits[-1][1] - end)
    cells = [f"{np.percentile(d, rank) * 1000:.0f}" for d in (starts, ends) for rank in (50, 95)]
    return [*cells, f"{len(starts)} of {len(clips)}"]


def timed_chunks(audio: Tensor) -> Iterator[tuple[float, Tensor]]:
    """Each chunk, after the time at which it is complete."""
    return ((count * CHUNK / RATE, chunk) for count, chunk in enumerate(audio.split(CHUNK), 1))


def delay_columns(clips: list[Clip], detector: Detector) -> list[list[str]]:
    """Silero has its default options. Its two forms are one model, so it is run once."""
    stream, silero = Stream(RATE, detector=detector), VADIterator(load_silero_vad(onnx=True))

    def ours(audio: Tensor) -> list[tuple[float, float]]:
        events = [(e.time, now) for now, chunk in timed_chunks(audio) for e in stream.push(chunk)]
        stream.flush()
        return events

    def theirs(audio: Tensor) -> list[tuple[float, float]]:
        silero.reset_states()
        found = [(silero(chunk), now) for now, chunk in timed_chunks(audio)]
        return [(sample / RATE, now) for event, now in found if event for sample in event.values()]

    peer = delays(clips, theirs)
    return [delays(clips, ours), peer, peer]


def seconds_a_chunk(
    audio: Tensor, batch: int, detector: Detector, args: argparse.Namespace
) -> list[float]:
    """For `batch` streams, each at its own place in `audio`. Silero's batches give only scores."""
    count = 500 if batch == 1 else 10
    length = count * (args.repeats + 2) * CHUNK
    rows = audio.unfold(0, length, (len(audio) - length) // batch)[:batch]
    chunks = [chunk.contiguous() for chunk in rows.split(CHUNK, 1)]
    if batch == 1:
        chunks = [chunk[0] for chunk in chunks]
    ours = Stream(detector=detector) if batch == 1 else StreamBatch(batch, detector=detector)
    scripted, onnx = load_silero_vad(), load_silero_vad(onnx=True)

    def entrant(push: Callable[[Tensor], object]) -> Callable[[], object]:
        coming = iter(chunks)
        return lambda: [push(chunk) for chunk in itertools.islice(coming, count)]

    peers = [VADIterator(x) if batch == 1 else partial(x, sr=RATE) for x in (scripted, onnx)]
    pushes = [ours.push, *peers]
    with torch.no_grad():
        best = timing.race(dict(zip(NAMES, map(entrant, pushes), strict=True)), args)
    return [best[name] / count for name in NAMES]


def main() -> None:
    options = timing.parser(__doc__)
    add_detector(options, "hybrid-live")
    add_segment_options(options)
    options.add_argument("--dev", action="store_true", help="development words, for tuning")
    options.add_argument("--only", choices=("delay", "speed"), help="measure just this")
    args = options.parse_args()
    torch.set_num_threads(1)
    detector, clips = load_detector(args), noisy_words(args.dev)

    rows: list[tuple[str, ...]] = []
    if args.only != "speed":
        ranks = ("median", "95th percentile")
        labels = [f"{edge} delay, {rank} (ms)" for edge in ("Start", "End") for rank in ranks]
        rows += zip([*labels, "Words found"], *delay_columns(clips, detector), strict=True)
    if args.only != "delay":
        audio = torch.cat([clip[0] for clip in clips])
        single = seconds_a_chunk(audio, 1, detector, args)
        rows.append(("One stream, a 32 ms chunk (µs)", *(f"{cost * 1e6:.0f}" for cost in single)))
        for batch in BATCHES:
            held = [batch * CHUNK / RATE / c for c in seconds_a_chunk(audio, batch, detector, args)]
            rows.append((f"Streams a core, in batches of {batch}", *(f"{n:,.0f}" for n in held)))
    for row in [("", *NAMES), ("---", *["---:"] * len(NAMES)), *rows]:
        print("|", " | ".join(row), "|")


if __name__ == "__main__":
    main()
